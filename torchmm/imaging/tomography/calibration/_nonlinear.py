"""Columns with a gain and an offset. No single factor mends one, so it is masked.

Such a column departs from its neighbours in most of the views, though they agree with each other. As the object turns,
the departure follows a line that misses the origin.
"""

import functools

import numpy as np
from scipy.ndimage import median_filter

from ._readings import Readings, quantile

_VIEWS, _FEWEST = 120, 24
_DARKEST = 0.85  # a quantile of the departures
_SURE = 7.0  # standard errors
_EXPLAINED = 0.4  # of what a gain alone leaves
_STANDS_OUT = 1.5  # times the roughness of the columns around
_AGAINST_BENDS = 1.5  # times what the noise and the view's own bends would give, in the median view
_ALIKE = 2.0
_MUCH_LIKELIER = 3.0  # times less is asked of a faulty column's neighbour
_BANDS = ((0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0))  # the columns on each side that may be faulty too
_PLACES = np.array([[-below - 2, -below - 1, above + 1, above + 2] for below, above in _BANDS])
_REACH = 4


def nonlinear_columns(readings: Readings) -> np.ndarray:
    stride = 1 + len(readings.known) // (_VIEWS + 1)
    ratio, response, background = (a[::stride] for a in (readings.ratio, readings.response, readings.background))
    found = np.zeros(ratio.shape[1], bool)
    if min(ratio.shape) < _FEWEST:
        return found
    variance = readings.noise(ratio * response + background) / response**2
    bends = np.abs(np.diff(ratio, 2))
    roughness = np.stack([quantile(bends, 0.5), quantile(bends / np.sqrt(variance[:, 1:-1]), _DARKEST)])
    roughness = np.pad(roughness, [(0, 0), (1, 1)], "edge")
    suspects = np.flatnonzero((roughness > _STANDS_OUT * median_filter(roughness, (1, 21), mode="mirror")).any(0))
    suspects = suspects[(suspects >= _REACH) & (suspects < len(found) - _REACH)]
    if not len(suspects):
        return found
    suspects = suspects[np.argsort(-roughness[0, suspects])]
    own, variance = ratio[:, suspects], variance[:, suspects]
    departures = np.array(
        [
            _departures(places, ratio[:, suspects[:, None] + places], own, variance, readings.mode == "linear")
            for places in _PLACES
        ]
    )
    for index in np.flatnonzero(departures.any(0)):
        column = suspects[index]
        is_sound = ~found[column + _PLACES].any(1)
        least = _AGAINST_BENDS / (_MUCH_LIKELIER if found[column - 1] or found[column + 1] else 1)
        found[column] = (departures[is_sound, index] > least).any()
    return found & readings.known.any(0)


def _departures(
    places: np.ndarray, beside: np.ndarray, own: np.ndarray, variance: np.ndarray, is_linear: bool
) -> np.ndarray:
    """Of each column in its median view, beside its doubt; or 0 unless a gain and an offset explain that.

    `beside` has the readings of four columns, at these `places` from each that is judged.
    """
    expected = beside @ _parabola_at_zero(*places.tolist())
    # Where the view bends, the neighbours say little.
    slopes = np.diff(np.eye(4), axis=1) / np.diff(places)
    bends = np.abs(beside @ np.diff(slopes)) @ np.full(2, (places[2] - places[1]) / 6)
    scales = 1 / np.sqrt(2 * variance + bends**2 + np.finfo(float).tiny)
    apart = (own - expected) * scales
    sizes, (gain, offset) = np.abs(apart), (expected * scales, scales)[:: -1 if is_linear else 1]
    apart, offset = _less(gain, apart), _less(gain, offset)
    by_gain, by_both = ((each**2).sum(0) for each in (apart, _less(offset, apart)))
    # A small offset shows only in deep shadows. Fewer views will do if the neighbours are straight in them.
    in_few = quantile(sizes * (bends**2 < 4 * variance), _DARKEST) / 2 * (by_both < len(own))
    sizes = np.maximum(quantile(sizes, 0.5), in_few)
    swings = beside[..., 1:3].std(0)
    sizes *= swings.max(1) <= _ALIKE * swings.min(1)  # or else an outline runs between them
    return sizes * (by_gain - by_both > np.maximum(_EXPLAINED * by_gain, _SURE**2 * np.maximum(by_both / len(own), 1)))


@functools.cache
def _parabola_at_zero(*places: int) -> np.ndarray:
    """The weights of values at these places in the parabola that fits them."""
    return np.linalg.pinv(np.vander(places, 3))[-1]


def _less(term: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What a multiple of `term` leaves of each column."""
    return values - term * ((term * values).sum(0) / ((term**2).sum(0) + np.finfo(float).tiny))
