"""The level of the darkest flat part of an array: an image's background, or the camera's offset under a bead."""

import numpy as np
from scipy import ndimage

_BOX = 49  # values averaged, which divides the noise by seven
_SIGMAS_IN_A_MAD = 1.4826


def spread(values: np.ndarray) -> float:
    """A standard deviation that a few large values do not change."""
    return _SIGMAS_IN_A_MAD * float(np.median(np.abs(values - np.median(values))))


def dark_level(values: np.ndarray, seen: np.ndarray | None = None) -> float:
    """The lowest local means lie below a flat floor by their own noise, so climb from them to the nearest mode."""
    seen = np.ones(values.shape, bool) if seen is None else seen
    if not seen.any():
        return 0.0
    box = [min(n, round(_BOX ** (1 / values.ndim))) for n in values.shape]
    share = ndimage.uniform_filter(seen.astype(float), box)
    means = ndimage.uniform_filter(np.where(seen, values, 0.0), box)[seen] / share[seen]
    level = lowest = float(np.quantile(means, 0.01, method="lower"))
    scatter = (values[seen] - means)[means <= np.quantile(means, 0.1)]
    noise = (spread(scatter) or float(scatter.std())) / np.sqrt(np.prod(box))
    for _ in range(10):
        near = means[np.abs(means - level) <= 1.5 * noise]
        level = min(float(near.mean()), lowest + 2.5 * noise) if near.size else level
    return level
