"""Which part of the circle a scan's source covers."""

from typing import NamedTuple

import numpy as np

_OPENING = 3.5  # a gap this many times wider than any other is where the scan ends, and no mere dropped view or two


class Orbit(NamedTuple):
    """In degrees."""

    places: np.ndarray  # of the views, from the start of the arc
    shares: np.ndarray  # of the arc that each view stands for
    length: float  # 360 for a full turn

    @property
    def is_closed(self) -> bool:
        return self.length == 360


def orbit_of(angles: np.ndarray) -> Orbit:
    """An open arc reaches half a step past its first and last views."""
    directions, index, repeats = np.unique(np.round(angles % 360, 4) % 360, return_inverse=True, return_counts=True)
    gaps = np.diff(directions, append=directions[0] + 360)
    widest, start, length = int(gaps.argmax()), directions[0], 360.0
    others = np.delete(gaps, widest)
    if len(others) and gaps[widest] > _OPENING * others.max():
        step = float(np.median(others))
        start, length = directions[(widest + 1) % len(gaps)] - step / 2, float(others.sum()) + step
        gaps[widest] = step
    return Orbit((directions[index] - start) % 360, ((gaps + np.roll(gaps, 1)) / 2 / repeats)[index], length)
