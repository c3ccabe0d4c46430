"""Readings that no object could give: blank views, columns that do not respond, and spikes in one view."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label, maximum_filter1d, median_filter, uniform_filter1d

from ._readings import Readings, quantile, view_blocks

_SURE = 6.0  # standard deviations
_NEXT_TO_NOTHING = 0.03  # of the usual signal
_VIEWS = 128  # on which a column is judged
_ROUNDING = 1e-12
_MUCH = 3.0  # a ratio that sampling alone does not cause


class DeafColumns(NamedTuple):
    flags: np.ndarray
    offsets: np.ndarray  # of their line integrals from their neighbours'; in emission, of the logarithms


def blank_views(readings: Readings) -> np.ndarray:
    """Views with no beam, or with no object between views that show one."""
    seen = readings.known.sum(1) > 0
    blank = np.zeros_like(seen)
    if readings.mode != "linear":
        totals = readings.ratio.sum(1)
        usual = np.median(totals[seen])
        noise = np.sqrt((readings.noise(readings.expected + readings.background) / readings.response**2).sum(1))
        blank = (totals < _NEXT_TO_NOTHING * usual) & (usual > _SURE * np.median(noise))
    width = max(1, readings.lines.shape[1] // 16)
    energies = uniform_filter1d(readings.lines, width, mode="reflect").var(1)
    usual = np.median(energies[seen])
    if usual > _SURE**2 * readings.typical_variance / width:
        for (run,) in find_objects(label(energies < usual / _MUCH**3)[0]):
            # An object that leaves the detector does so gradually.
            beside = [energies[view] for view in (run.start - 1, run.stop) if 0 <= view < len(energies)]
            blank[run] |= min(beside) > usual / _MUCH
    return blank & seen


def deaf_columns(readings: Readings) -> DeafColumns:
    """Dead and stuck columns: far from their neighbours, and not following them as the object turns."""
    stride = 1 + len(readings.known) // _VIEWS
    ratio, response, background = (a[::stride] for a in (readings.ratio, readings.response, readings.background))
    width, is_transmission = 2 * max(4, ratio.shape[1] // 64) + 1, readings.mode == "transmission"
    ratio = ratio.clip(*np.sort(ratio, axis=0)[[len(ratio) // 20, -1 - len(ratio) // 20]])  # without its zingers
    own = ratio.mean(0)
    level = median_filter(own, width, mode="mirror" if is_transmission else "constant")  # beyond the ends is nothing
    noise = (readings.noise(level * response + background) / response**2).mean(0) / len(ratio)
    apart = np.abs(own - level) > _SURE * np.sqrt(noise)

    raw = readings.signal[::stride] + background
    is_constant = (np.abs(np.diff(raw, axis=0)) <= _ROUNDING * np.abs(raw[1:])).mean(0) > 0.9
    stuck = is_constant & ~median_filter(is_constant, width, mode="mirror")
    dead = (readings.mode != "linear") & (np.abs(own) < _NEXT_TO_NOTHING * level)
    # A hot column has noise of its own. A tube's wall does not follow its neighbours either, but is never so bright.
    if readings.mode == "linear":
        is_bright = own < min(0, level.min(), max(own[0], own[-1])) - _SURE * np.sqrt(noise)
    else:
        is_bright = own > (1.1 if is_transmission else _MUCH) * max(level.max(), min(own[0], own[-1]))
    hot = is_bright & (is_bright.any() and _MUCH * _slow_spread(ratio) < _slow_spread(along_bins(ratio, width)))
    flags = apart & (stuck | dead | hot) & readings.known.any(0)
    if readings.mode == "linear":
        return DeafColumns(flags, (own - level) * flags)
    with np.errstate(divide="ignore"):
        logarithms = np.log(np.divide(own, level, out=np.ones_like(own), where=flags & (level > 0)).clip(0))
    return DeafColumns(flags, logarithms if readings.mode == "emission" else -logarithms)


def _slow_spread(values: np.ndarray) -> np.ndarray:
    return view_blocks(values, 8).std(0)


def spikes(readings: Readings, angles: np.ndarray) -> np.ndarray:
    """Zingers. A small thing in the object stands out from its bins too, but it is nearby in the next views."""
    ratio, bins = readings.ratio, readings.ratio.shape[1]
    heights = ratio - along_bins(ratio, 7)
    heights -= quantile(heights[:: 1 + len(heights) // _VIEWS], 0.5)  # a stripe
    between = (ratio - heights / 2) * readings.response + readings.background
    least = _SURE * np.sqrt(readings.noise(between)) / readings.response
    # In few views of a detailed object, spikes of its own are common.
    sizes = np.abs(heights) / least
    sizes /= max(1, _MUCH * quantile(sizes.ravel()[:: 1 + sizes.size // 2**14 * 2], 0.98))
    candidates = (sizes > 1) & readings.known
    if candidates.any():
        candidates &= np.abs(heights) > _NEXT_TO_NOTHING * np.median(np.ptp(ratio - heights, axis=1))
    if not candidates.any():
        return candidates

    reach = 2 * int(np.ceil(np.radians(np.median(np.diff(angles))) * bins / 2)) + 3
    before, after = _beside(ratio)
    jumps, changes = ratio - (before + after) / 2, after - before
    changes[[0, -1]] = changes[[1, -2]]
    jumps, changes = (values - quantile(values.T, 0.5)[:, None] for values in (jumps, changes))  # the beam
    candidates &= jumps * np.sign(heights) > np.maximum(least, np.abs(heights) / _MUCH)
    # A plate or a crack seen edge on is a spike in one view, but the next has the same matter, spread out.
    gained = uniform_filter1d(jumps, reach, mode="nearest") * reach * np.sign(heights)
    impossible = (ratio > 1) & (heights > 0) & (readings.mode == "transmission")
    candidates &= impossible | (gained > np.abs(heights) / _MUCH)

    # Either the next views have nothing like it, or they agree with each other and not with it.
    found = candidates & (jumps * np.sign(heights) > _MUCH * maximum_filter1d(np.abs(changes), reach))
    found[[0, -1]] = False
    for _ in range(3):  # one zinger may shelter another
        nearby = np.minimum(*_beside(maximum_filter1d(np.abs(heights) * ~found, reach)))
        found |= candidates & (np.abs(heights) > _MUCH * nearby)
    # An object's own peak passes these tests now and then, but only just.
    return found & (np.square(sizes[found] - 1).sum() > 1)


def along_bins(values: np.ndarray, width: int) -> np.ndarray:
    """A running median along the last axis. SciPy's is far faster on one long row."""
    half = width // 2
    padded = np.pad(values, [(0, 0), (half, half)], "reflect")
    return median_filter(padded.ravel(), width).reshape(padded.shape)[:, half:-half]


def _beside(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The views before and after each view; an end view has its one neighbour twice."""
    padded = np.pad(values, [(1, 1), (0, 0)], "reflect")
    return padded[:-2], padded[2:]
