"""Columns with a gain and an offset. No single factor mends one, so it is masked.

As the object turns, such a column departs from its neighbours along a line that misses the origin. It is the sign of
the departure in the light and in the shade that tells; an object's own edges pass through in a few views.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ._readings import Readings

_VIEWS = 160
_SURE = 7.0  # standard errors
_EXPLAINED = 0.5  # of what a gain alone leaves
_STANDS_OUT = 4.0  # times the departure of the columns around
_WIDTHS = 1, 2, 3  # of a band of such columns


def nonlinear_columns(readings: Readings) -> np.ndarray:
    stride = 1 + len(readings.known) // _VIEWS
    ratio, response, background = (a[::stride] for a in (readings.ratio, readings.response, readings.background))
    variance, found = readings.noise(ratio * response + background) / response**2, np.zeros(ratio.shape[1], bool)
    if min(ratio.shape) < 24 or not (scale := np.ptp(ratio)) > 0:
        return found
    ratio, variance = (ratio / scale).astype(np.float32), (variance / scale**2 + 1e-8).astype(np.float32)
    for width in _WIDTHS:
        inner = slice(width + 1, -width - 1)
        sizes, is_sure = _departures(ratio, variance[:, inner], width, readings.mode == "linear")
        is_sure &= sizes > _STANDS_OUT * median_filter(sizes, 8 * width + 7, mode="mirror")
        # A faulty column spoils the estimate of those beside it, by half as much.
        is_sure &= sizes > 0.7 * maximum_filter1d(sizes, 2 * width + 3)
        found[inner] |= is_sure
        if is_sure.any() and not found.all():
            ratio = np.stack([np.interp(np.arange(len(found)), np.flatnonzero(~found), view[~found]) for view in ratio])
    return found & readings.known.any(0)


def _departures(ratio: np.ndarray, variance: np.ndarray, width: int, is_linear: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each column that has room: the size of what no gain explains, and whether that is beyond doubt."""
    own, before, after, first, last = (
        ratio[:, width + 1 + step : ratio.shape[1] - width - 1 + step]
        for step in (0, -width, width, -width - 1, width + 1)
    )
    expected = (before + after) / 2
    # Where the view bends, the neighbours say little.
    bends = np.abs(first + last - 2 * expected) * (width**2 / (2 * width + 1))
    weights, apart = 1 / (1.5 * variance + 4 * bends**2), own - expected
    usual, other = (np.ones_like(own), expected) if is_linear else (expected, np.ones_like(own))

    def dot(one: np.ndarray, two: np.ndarray) -> np.ndarray:
        return np.einsum("vb,vb,vb->b", weights, one, two).astype(float)

    length = dot(usual, usual) + np.finfo(np.float32).tiny
    apart, other = (each - usual * (dot(each, usual) / length).astype(np.float32) for each in (apart, other))
    total, explained = dot(apart, apart), dot(apart, other) ** 2 / (dot(other, other) + np.finfo(np.float32).tiny)
    is_sure = (explained > _EXPLAINED * total) & (explained > _SURE**2 * np.maximum((total - explained) / len(own), 1))
    return np.sqrt(explained / weights.sum(0)), is_sure
