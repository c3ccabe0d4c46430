"""A flat field for a scan that has none, from the air beside the sample.

Nothing lets through more than air, so the beam is a smooth surface under all the line integrals. A mount that swings
across the detector's edge does not mislead it, as it would a search of each row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, label, uniform_filter

from ..calibration._beam import _beyond_noise, find_air
from ..calibration._correction import is_judged
from ..calibration._readings import CHI_SQUARE_MEDIAN, Readings

_FITTED = 2**16  # readings
_SURE = 2.5  # standard deviations
_FEWEST = 8  # readings of air that say something of their row


class Air(NamedTuple):
    """Both are (rows, bins)."""

    offsets: np.ndarray  # the line integrals that air has under the flat that was assumed
    shaded: np.ndarray  # by the collimator or the housing


def shows_air(readings: Readings) -> bool:
    """Whether an end of this row is clear, in a third of the views at least."""
    if not is_judged(readings):
        return False
    rim = max(2, readings.lines.shape[1] // 32)
    for end in (readings.lines[:, :rim], readings.lines[:, -rim:]):
        clear = np.sort(np.argsort(end.mean(1))[: max(len(end) // 3, 12)])
        arrays = {name: getattr(readings, name)[clear] for name in ("signal", "response", "background", "known")}
        if find_air(replace(readings, **arrays), tolerant=True):
            return True
    return False


def measure_air(blocks: np.ndarray) -> Air:
    """From line integrals of shape (rows, runs of views, bins)."""
    rows, _, bins = blocks.shape
    smooth = uniform_filter(blocks, (3, 1, 3), mode="nearest")
    down, across = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, bins), indexing="ij")
    design = np.stack([np.ones_like(down), across, down, down**2], -1)
    # Differences between columns show the noise together with the pixels' own gains.
    noise = float(np.sqrt(np.median(np.diff(smooth[..., ::3]) ** 2) / CHI_SQUARE_MEDIAN / 2)) if bins > 3 else 0.0

    picks = np.random.default_rng(0).integers(smooth.shape, size=(_FITTED, 3)).T
    values, terms = smooth[tuple(picks)], design[picks[0], picks[2]]
    fit, allowed = np.array([np.quantile(values, 0.02), 0, 0, 0]), np.ptp(np.quantile(values, [0.02, 0.98])) / 8
    for _ in range(12):  # each round allows less matter in what is taken for air
        excess = values - terms @ fit
        is_air = excess <= allowed
        # Where air is on one side only, the slight pull to zero keeps the beam level.
        stiffness = np.diag([0, 1e-3, 1e-3, 1e-3]) * is_air.sum()
        fit = np.linalg.solve(terms[is_air].T @ terms[is_air] + stiffness, terms[is_air].T @ values[is_air])
        below = np.minimum(values - terms @ fit, 0)  # no matter makes these, so they show how air scatters
        scatter = np.sqrt((below**2).sum() / max(np.count_nonzero(below), 1))
        allowed = max(min(0.7 * allowed, _SURE * scatter), _SURE * min(noise, scatter), 0)
    surface = design @ fit

    # Rows have gains of their own. Each is judged with its neighbours, so that a dim one is not taken for matter.
    excess = smooth - surface[:, None]
    is_air = uniform_filter(excess, (5, 1, 1), mode="nearest") <= allowed
    counts = is_air.sum((1, 2))
    levels = ((blocks - surface[:, None]) * is_air).sum((1, 2)) / counts.clip(1) * (counts >= _FEWEST)
    pixels = max(float(np.median(is_air.any(1).sum(1))), 1)
    levels = _beyond_noise(levels, (3 * noise) ** 2 / pixels, 0)
    return Air(surface + levels[:, None], _shaded(excess))


def _shaded(excess: np.ndarray) -> np.ndarray:
    """Patches at the detector's corners that are dark in every view. A sample that is so would cross the middle too."""
    least = excess.min(1)
    patches = label(least > np.quantile(excess, 0.98) / 2)[0]
    rows, bins = patches.shape
    corners = set(patches[[0, 0, -1, -1], [0, -1, 0, -1]]) - {0, *patches[rows // 2], *patches[:, bins // 2]}
    return binary_dilation(np.isin(patches, list(corners)), iterations=2)
