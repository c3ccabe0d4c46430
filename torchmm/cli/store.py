"""The imaging calls' `Store`: finished tiles and slabs go to a draft beside the output, which all ranks fill."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchmm.cli import console
from torchmm.cli.ranks import Alone
from torchmm.io.draft import Draft
from torchmm.io.lazy import Region
from torchmm.io.writing import Output

MOST_INTERRUPTED = 2**26  # values in a result that is still written after Ctrl-C, which must answer soon


class Glimpse(NamedTuple):
    """One plane of a result that is not held, for the report. `place` is its index, with channels or slices first."""

    place: tuple[Any, ...]
    image: np.ndarray
    prediction: np.ndarray


class DraftStore:
    """`plan` is all that decides the result, as JSON. `limit` bounds the bytes of the input that are held at once."""

    draft: Draft

    def __init__(
        self, output: Output, ranks: Alone, plan: dict[str, Any], memory: int | None, limit: float, resume: bool
    ) -> None:
        self.output, self.ranks, self.plan, self.memory, self.limit, self.resume = (
            output,
            ranks,
            plan,
            memory,
            limit,
            resume,
        )
        self.rank, self.size = ranks.rank, ranks.size
        self.holds = self.is_complete = True
        self.glimpse: Glimpse | None = None
        self._is_open = self._has_joined = self._is_apart = False
        self._off_centre = math.inf

    def agree(self, layout: list[int]) -> list[int]:
        earlier = Draft.left_by(self.output, "layout") if self.resume and self.rank == 0 else None
        if earlier is not None and self.memory in (None, earlier["memory"]):  # what is free differs from run to run
            layout = earlier["layout"]
        self.plan = self.ranks.exchange({**self.plan, "layout": layout})[0]
        return self.plan["layout"]

    def open(self, shape: Sequence[int], dtype: str, regions: list[Region], may_hold: bool) -> bool:
        self.draft = Draft(self.output, shape, dtype, regions, self.plan)
        for rank in range(self.size):  # in turn, for they may or may not share a disk
            is_needed = len(regions) > 1 or not may_hold
            if rank == self.rank and (self.draft.folder.exists() or (rank == 0 and is_needed)):
                self._start()
            self.ranks.exchange(None)
        self._is_open = True
        self.holds = may_hold and not self._finished()
        return self.holds

    def _start(self) -> None:
        if self.rank == 0 and (finished := self._finished()):
            fate = "went on from" if self.resume else "without --resume, started again and dropped"
        else:
            finished = 0
        self.draft.start(self.resume)
        if finished:
            console.say(f"{fate} the {finished} finished piece(s) in {self.draft.folder.name}")
        if not self._finished():
            self.draft.discard()  # it comes back with the first part, so a job that fails early leaves nothing

    def _finished(self) -> int:
        return sum(1 for _ in self.draft.folder.glob("piece-*.json"))

    def put(self, number: int, values: Any) -> None:
        if not self._has_joined:
            self.draft.join()
            self.draft.remember("layout", {"layout": self.plan["layout"], "memory": self.memory})
            self._has_joined = True
        self.draft.put(number, values if isinstance(values, np.ndarray) else values.cpu().numpy())

    def show(self, place: tuple[Any, ...], image: Any, prediction: Any) -> None:
        middles = [place[0] + 0.5, *((side.start + side.stop) / 2 for side in place[1:])]
        off_centre = sum(abs(middle / length - 0.5) for middle, length in zip(middles, self.draft.shape, strict=True))
        if off_centre < self._off_centre and not self.holds:
            if image.ndim == 3:
                plane = len(image) // 2
                place, image, prediction = (
                    (place[0], place[1].start + plane, *place[2:]),
                    image[plane],
                    prediction[plane],
                )
            self.glimpse = Glimpse(place, image.cpu().numpy().copy(), prediction.cpu().numpy().copy())
            self._off_centre = off_centre

    def remember(self, name: str, record: Any) -> None:
        self.draft.remember(f"piece-{name}", record)

    def recall(self, name: str) -> Any:
        return self.draft.recall(f"piece-{name}") if self.resume else None

    def exchange(self, value: Any) -> list[Any]:
        return self.ranks.exchange(value)

    def close(self, is_stopped: bool) -> list[int]:
        if self.holds:
            return []
        self.is_complete = not is_stopped or math.prod(self.draft.shape) <= MOST_INTERRUPTED
        if not self.is_complete:
            return []
        self.ranks.exchange(None)
        missing = [set(each) for each in self.ranks.exchange(self.draft.missing())]
        self._is_apart = bool(missing[0] - missing[self.rank])
        for number in sorted(missing[0]):  # on another machine's disk, if any rank has it
            if (owner := next((rank for rank, own in enumerate(missing) if number not in own), None)) is not None:
                values = self.ranks.fetch(self.draft.part(number) if owner == self.rank else None, owner)
                if self.rank == 0:
                    self.put(number, values)
        return self.draft.missing() if is_stopped and self.rank == 0 else []

    def leave(self, is_written: bool) -> None:
        """Delete the draft, unless it has work that a later run can go on from."""
        if not self._is_open or not (self.rank == 0 or self._is_apart):
            return
        if is_written or not (finished := self._finished()):
            self.draft.discard()
        elif self.rank == 0:
            kept = f"{self.draft.folder.name} keeps {finished} finished piece(s)"
            console.say(f"{kept}; the same command with --resume goes on from there")
