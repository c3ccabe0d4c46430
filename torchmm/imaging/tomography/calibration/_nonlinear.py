"""Columns with a gain and an offset. No single factor mends one, so it is masked.

Such a column departs from its neighbours in most of the views, though they agree with each other. As the object turns,
the departure follows a line that misses the origin.
"""

import numpy as np
from scipy.ndimage import median_filter

from ._readings import Readings

_VIEWS, _FEWEST = 120, 24
_SURE = 7.0  # standard errors
_EXPLAINED = 0.4  # of what a gain alone leaves
_STANDS_OUT = 1.5  # times the roughness of the columns around
_AGAINST_BENDS = 1.5  # times what the noise and the view's own bends would give, in the median view
_BANDS = ((0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0))  # the columns on each side that may be faulty too
_REACH = 4


def nonlinear_columns(readings: Readings) -> np.ndarray:
    stride = 1 + len(readings.known) // (_VIEWS + 1)
    ratio, response, background = (a[::stride] for a in (readings.ratio, readings.response, readings.background))
    found = np.zeros(ratio.shape[1], bool)
    if min(ratio.shape) < _FEWEST:
        return found
    roughness = np.pad(np.median(np.abs(np.diff(ratio, 2)), axis=0), 1, "edge")
    suspects = np.flatnonzero(roughness > _STANDS_OUT * median_filter(roughness, 21, mode="mirror"))
    for column in suspects[np.argsort(-roughness[suspects])]:
        if _REACH <= column < len(found) - _REACH:
            own = response[:, column]
            variance = readings.noise(ratio[:, column] * own + background[:, column]) / own**2
            for below, above in _BANDS:
                places = np.array([-below - 2, -below - 1, above + 1, above + 2])
                if not found[column + places].any():
                    views = ratio[:, column + places], ratio[:, column]
                    found[column] |= _is_nonlinear(places, *views, variance, readings.mode == "linear")
    return found & readings.known.any(0)


def _is_nonlinear(places: np.ndarray, beside: np.ndarray, own: np.ndarray, variance: np.ndarray, is_linear: bool) -> bool:
    """`beside` has the readings of four columns, at these `places` from the one that is judged."""
    expected = beside @ np.linalg.pinv(np.vander(places, 3))[-1]
    # Where the view bends, the neighbours say little.
    bends = np.abs(np.diff(np.diff(beside) / np.diff(places))).sum(1) * (places[2] - places[1]) / 6
    scales = 1 / np.sqrt(2 * variance + bends**2 + np.finfo(float).tiny)
    apart, design = (own - expected) * scales, np.stack([np.ones_like(own), expected], 1) * scales[:, None]
    if not np.median(np.abs(apart)) > _AGAINST_BENDS:
        return False
    design /= np.linalg.norm(design, axis=0) + np.finfo(float).tiny
    by_gain, by_both = (
        ((apart - terms @ np.linalg.lstsq(terms, apart, rcond=None)[0]) ** 2).sum()
        for terms in (design[:, [int(not is_linear)]], design)
    )
    return bool(by_gain - by_both > max(_EXPLAINED * by_gain, _SURE**2 * max(by_both / len(own), 1)))
