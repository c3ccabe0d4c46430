"""The detector's gains from the sinogram alone, with no solve. Fine rings go, and the broadest stay.

In each octave along the detector, what the views have in common is the gains' and the object's. A Wiener filter parts
them, since the object's share is about as large as the differences between the views, or far larger than any gain.
"""

import numpy as np
from scipy.ndimage import convolve1d, gaussian_filter1d

from ._readings import Readings, quantile, view_blocks
from ._stripes import rough_stripes

_BLOCKS = 24
_SMOOTH = np.array([-1, 0, 9, 16, 9, 0, -1]) / 32  # halves the band, and passes a cubic whole
_FIRST = np.array([-1, 4, 10, 4, -1]) / 16
_OCTAVES = 5
_LONE = 2.0  # times the spread that all columns have
_USUAL = 2.0  # times the gains' variance: what is much larger, over several columns, is the object's


def stripes_in(readings: Readings, spreads: np.ndarray) -> np.ndarray:
    """Each column's offset or, in emission, the logarithm of its gain. `spreads` are their likely sizes."""
    blocks = view_blocks(readings.lines, _BLOCKS)
    effect = blocks.mean(0).clip(blocks.max() / 1000) if readings.mode == "emission" else np.ones(len(spreads))
    # A lone stripe's broad part would pass for the object's, so what plainly stands out goes first.
    is_lone = spreads > _LONE * spreads.min()
    found = rough_stripes(readings) * is_lone if is_lone.any() else np.zeros(len(spreads))
    blocks, likely, passed = blocks - found, (spreads * effect) ** 2, np.ones(1)
    for octave in range(_OCTAVES):
        taps = _FIRST if not octave else np.kron(_SMOOTH, np.eye(1, 2 ** (octave - 1))[0])[: 3 * 2**octave + 1]
        if 2 * len(taps) > len(spreads):
            break
        smooth, kept = _smoothed(blocks, taps), np.convolve(passed, taps)
        band, reach = blocks - smooth, 1.5 * 2**octave
        prior = convolve1d(likely, (np.pad(passed, len(taps) // 2) - kept) ** 2, mode="mirror")
        # Edges pass a column in a few of the views, which then count for little.
        scatter = gaussian_filter1d((band - quantile(band, 0.5)) ** 2, reach, mode="mirror")
        weights = 1 / (scatter + quantile(scatter, 0.3) + prior / 1e4)
        common, error = (weights * band).sum(0) / weights.sum(0), 2**octave / weights.sum(0)
        total = np.maximum(prior + error, gaussian_filter1d(common**2, reach, mode="mirror") / _USUAL)
        found += common * prior / total
        blocks, passed = smooth, kept
    return np.log1p((found / effect).clip(-0.99)) if readings.mode == "emission" else found


def _smoothed(views: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """A slope at an end of the detector goes on beyond it."""
    half = len(taps) // 2
    return convolve1d(np.pad(views, [(0, 0), (half, half)], "reflect", reflect_type="odd"), taps)[:, half:-half]
