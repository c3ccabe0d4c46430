"""Which part of the circle a scan's source covers, and how the rays that measure one line share it."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

_OPENING = 3.5  # a gap this many times wider than any other is where the scan ends, and no mere dropped view or two
_ARC_TAPER = 30.0  # degrees over which a short scan fades in and out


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


def redundancy(
    orbit: Orbit, views: np.ndarray, across: np.ndarray, left: float, right: float, focus: float
) -> np.ndarray:
    """Each ray's share of its line, as (views, columns). `across` and the detector's ends are in bins from the axis.

    Two opposite rays share by how far each is from the ends of the arc and from the detector's edges. That one rule
    serves full turns, short scans and offset detectors.
    """
    taper = max(min(-left, right, (right - left) / 4), 2.0)

    def on_detector(across: np.ndarray) -> np.ndarray:
        """Its tails never reach zero, so the shares stay smooth where the views are padded."""
        return log_expit(12 * (np.minimum(across - left, right - across) / taper - 0.5))

    def on_arc(places: np.ndarray) -> np.ndarray:
        inside = np.clip(np.minimum(places, orbit.length - places) / _ARC_TAPER, 0, 1)
        with np.errstate(divide="ignore"):
            return 0 * places if orbit.is_closed else 2 * np.log(np.sin(np.pi / 2 * inside))

    own = orbit.places[views, None]
    opposite = (own + 180 - 2 * np.rad2deg(np.arctan(across / focus))) % 360
    return expit(on_detector(across) - on_detector(-across) + on_arc(own) - on_arc(opposite))
