"""A flat field for a scan that has none, from the air beside the sample.

Nothing lets through more than air, so the beam is a smooth surface under all the line integrals. A mount that swings
across the detector's edge does not mislead it, as it would a search of each row.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, label, uniform_filter

from ..calibration._beam import beyond_noise
from ..calibration._readings import CHI_SQUARE_MEDIAN

_FITTED = 2**16  # readings
_SURE = 2.5  # standard deviations
_EVEN = 1e-3  # of the contrast: what air is allowed where there is no noise
_PEAK = 1.3  # times as many values as in a range as wide, just beyond
_FEWEST = 8  # readings of air that say something of their row


class Air(NamedTuple):
    """Both are (rows, bins)."""

    offsets: np.ndarray  # the line integrals that air has under the flat that was assumed
    shaded: np.ndarray  # by the collimator or the housing


def measure_air(blocks: np.ndarray) -> Air | None:
    """From line integrals of shape (rows, runs of views, bins). None if they show no air."""
    rows, _, bins = blocks.shape
    smooth = uniform_filter(blocks, (3, 1, 3), mode="nearest")
    down, across = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, bins), indexing="ij")
    design = np.stack([np.ones_like(down), across, down, down**2], -1)
    row, run, column = np.random.default_rng(0).integers(smooth.shape, size=(_FITTED, 3)).T
    fit, allowed = _floor_under(smooth[row, run, column], design[row, column])
    surface = design @ fit
    excess = smooth - surface[:, None].astype(smooth.dtype)

    # Rows have gains of their own. Each is judged with its neighbours, so that a dim one is not taken for matter.
    is_air = uniform_filter(excess, (5, 1, 1), mode="nearest") <= allowed
    bends = np.diff(blocks, 2)[is_air[..., 1:-1]]  # the noise, with the pixels' own gains
    if bends.size < _FEWEST:
        return None
    variance = float(np.median(bends**2)) / CHI_SQUARE_MEDIAN / 6
    # Air is a peak among the values, and even to within the noise or far better than the sample is. The thinnest part
    # of a sample that fills the view is neither.
    is_peak = (excess <= allowed).sum() >= _PEAK * ((allowed < excess) & (excess <= 3 * allowed)).sum()
    if not is_peak or allowed > max(_SURE * np.sqrt(variance) / 2, excess.max() / 8):
        return None

    counts = is_air.sum((1, 2))
    levels = ((blocks - surface[:, None]) * is_air).sum((1, 2)) / counts.clip(1) * (counts >= _FEWEST)
    levels = beyond_noise(levels, variance / max(float(np.median(is_air.any(1).sum(1))), 1), 0)
    return Air(surface + levels[:, None], _shaded(excess))


def _floor_under(values: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, float]:
    """The combination of `terms` that fits the lowest values, and how far above it they scatter."""
    lowest, highest = np.quantile(values, [0.02, 0.98])
    fit, allowed = np.array([lowest, 0, 0, 0]), (highest - lowest) / 8
    for _ in range(12):
        is_air = values - terms @ fit <= allowed
        # Where air is on one side only, the slight bias to zero keeps the beam level.
        stiffness = np.diag([0, 1e-3, 1e-3, 1e-3]) * is_air.sum()
        fit = np.linalg.lstsq(terms[is_air].T @ terms[is_air] + stiffness, terms[is_air].T @ values[is_air], None)[0]
        below = np.minimum(values - terms @ fit, 0)  # no matter makes these, so they show how air scatters
        allowed = max(_SURE * np.sqrt((below**2).sum() / max(np.count_nonzero(below), 1)), _EVEN * (highest - lowest))
    return fit, float(allowed)


def _shaded(excess: np.ndarray) -> np.ndarray:
    """Patches at the detector's corners that are dark in every view. A sample that is so would cross the middle too."""
    least = excess.min(1)
    patches = label(least > np.quantile(excess, 0.98) / 2)[0]
    rows, bins = patches.shape
    corners = set(patches[[0, 0, -1, -1], [0, -1, 0, -1]]) - {0, *patches[rows // 2], *patches[:, bins // 2]}
    return binary_dilation(np.isin(patches, list(corners)), iterations=2)
