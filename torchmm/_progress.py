"""A progress bar for a solve whose length is not known: it fills as the residual falls towards the tolerance."""

import math
import sys
from dataclasses import dataclass

from tqdm.auto import tqdm

LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"


@dataclass
class _Notice:
    is_wanted: bool = False  # whether the latest call asked for progress
    was_given: bool = False


COMPILING = _Notice()


def tell_of_compiling() -> None:
    """Once, and only where a bar would show."""
    if COMPILING.is_wanted and not COMPILING.was_given and getattr(sys.stderr, "isatty", bool)():
        COMPILING.was_given = True
        tqdm.write("Compiling for this processor. Later runs will start sooner.", sys.stderr)


def counting(label: bool | str, total: int) -> tqdm:
    """A bar for so many slices, if there is a label."""
    return tqdm(total=total, desc=str(label), unit="slice", disable=None if label else True, leave=False)


class Progress:
    def __init__(self, label: bool | str, goal: float, max_iter: int) -> None:
        name = label if isinstance(label, str) else "minimize"
        COMPILING.is_wanted = bool(label)
        # disable=None keeps the bar out of pipes and logs.
        self.bar = (
            tqdm(total=1.0, desc=name, bar_format=LAYOUT, disable=None, leave=False, smoothing=0) if label else None
        )
        self.goal, self.max_iter = goal, max_iter
        self.first: float | None = None

    def show(self, iteration: int, residual: float) -> None:
        if self.bar is None or self.bar.disable:
            return
        self.first = self.first or residual
        done = iteration / self.max_iter
        if self.first > self.goal and residual > 0:
            # The first decades come much faster than the last.
            done = max(done, max(0.0, math.log(self.first / residual) / math.log(self.first / self.goal)) ** 2)
        self.bar.set_postfix_str(f"iteration {iteration}, residual {residual:.1e}", refresh=False)
        self.bar.update(max(0.0, min(done, 0.99) - self.bar.n))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
