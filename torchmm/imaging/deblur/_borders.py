"""What was never measured, and was filled with zeros when the image was deskewed, registered or stitched.

Darkness comes on gradually, since it is blurred, and zeros grow more frequent towards it. A border begins at once.
"""

import numpy as np

from ._psf import Kernel

_SHARPEST = 0.6  # of the light in one sample along an axis: under a sharper PSF a real edge begins at once too
_STRAY_ZEROS = 0.02  # of the measured samples beside a border
_ABRUPT, _WHOLE = 0.4, 0.85  # the first sample over the third: for a border, and for one that blends in no zeros


def unmeasured(values: np.ndarray, seen: np.ndarray, kernel: Kernel) -> np.ndarray | None:
    """In one channel."""
    zeros, psf = (values == 0) & seen, kernel.values.abs()
    if values.ndim < 2 or not zeros.any():
        return None
    axes = [a for a, n in enumerate(psf.shape) if psf.movedim(a, 0).reshape(n, -1).sum(1).max() < _SHARPEST * psf.sum()]
    area = ~_grown(_grown(~zeros, [-1]), [-2])
    area = _grown(_grown(area, [-1]), [-2]) | zeros.all(-1, keepdims=True) | zeros.all(-2, keepdims=True)
    if not axes or area.sum() < min(values.shape[-2:]):  # less than one row could be chance
        return None
    for _ in range(3):  # into the tips of wedges
        area = _grown(area, [-2, -1]) & zeros
    rings, reached = [], area
    for _ in range(3):
        rings.append(_grown(reached, axes) & ~reached)
        reached = reached | rings[-1]
    first, second, third = (np.abs(values[ring & seen]) for ring in rings)
    if not first.size or not third.size or np.mean(np.concatenate([first, second, third]) == 0) > _STRAY_ZEROS:
        return None
    ratio = np.median(first) / np.median(third)
    return None if ratio < _ABRUPT else area if ratio > _WHOLE else area | (rings[0] & seen)


def _grown(area: np.ndarray, axes: list[int]) -> np.ndarray:
    grown = area.copy()
    for axis in axes:
        grown.swapaxes(0, axis)[1:] |= area.swapaxes(0, axis)[:-1]
        grown.swapaxes(0, axis)[:-1] |= area.swapaxes(0, axis)[1:]
    return grown
