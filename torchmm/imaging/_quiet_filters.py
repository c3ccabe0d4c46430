"""Noise without the signal: the output of small filters that pass only what the blur has removed from the scene."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import minimum_filter
from torch import Tensor

from ._arrays import on_host
from ._shared_noise import Sharing

_SIDES = {1: (9, 4, 2), 2: (5, 3, 2), 3: (3, 2)}  # of the filters, by the number of axes
_PATCH = 256
_FEWEST = 16
_MOST = 2**19
_PLENTY = 2**16
_GRID = 32


class Patches(NamedTuple):
    levels: np.ndarray
    variances: np.ndarray
    samples: int  # behind them all; 0 if too few


def noise_in_patches(data: np.ndarray, psf: Tensor | None, sharing: Sharing | None = None) -> Patches:
    """Each patch's mean and noise variance.

    `data` has channels or slices first, and is NaN where masked. Without a `psf` it is taken to be smooth.
    """
    while data.size > _MOST:
        axis = int(np.argmax(data.shape))
        data = data.take(np.arange(data.shape[axis] // 8, data.shape[axis] * 7 // 8), axis)
    axes = [axis for axis in range(1, data.ndim) if data.shape[axis] >= 8]
    if not axes:
        return Patches(np.zeros(0), np.zeros(0), 0)
    known = ~np.isnan(data)
    for side in _SIDES[len(axes)]:  # a scattered mask leaves room for only a small filter
        shape = [min(side, n // 2) if axis in axes else 1 for axis, n in enumerate(data.shape)]
        if minimum_filter(known, shape).sum() >= known.sum() / 4:
            break
    filters = quiet_filters(shape[1:], psf)
    # Windows that overlap tell little more than those that do not, so a large image does without some.
    stride = 1 if psf is None else min(math.ceil((data.size / _PLENTY) ** (1 / len(axes))), side)
    windows = sliding_window_view(data, shape)[
        tuple(slice(None, None, stride if a in axes else 1) for a in range(data.ndim))
    ]
    grid = windows.shape[: data.ndim]
    # A product for each row: one for all would wake BLAS's threads, which then spin against torch's.
    taps = np.moveaxis(windows, data.ndim - 1, -1).astype(float, order="C").reshape(*grid[:-1], -1, grid[-1])
    level = (filters**2).mean(1) @ taps
    taps -= taps[..., :1, :].copy()
    outputs = filters.T @ taps
    power = np.einsum("...ij,...ij->...j", outputs, outputs) / filters.shape[1]
    if sharing is not None:
        power /= sharing.passed_by(filters.T.reshape(-1, *shape[-2:]))
    sums = np.stack([~np.isnan(power), np.nan_to_num(level), np.nan_to_num(power)])
    for axis in axes:
        length = power.shape[axis]
        pieces = max(1, round(length * min(stride, 2) / _PATCH ** (1 / len(axes))))
        sums = np.add.reduceat(sums, np.arange(pieces) * length // pieces, axis + 1)
    sizes, totals, squares = sums.reshape(3, -1)
    kept = (squares > 0) & (sizes >= sizes.max() / 8)  # saturated and empty patches say nothing
    samples = int(sizes[kept].sum())
    return Patches(totals[kept] / sizes[kept], squares[kept] / sizes[kept], samples * (samples >= _FEWEST))


def quiet_filters(shape: list[int], psf: Tensor | None) -> np.ndarray:
    """Orthonormal columns of sum zero that let through least of a blurred scene with a 1/f² spectrum."""
    blur = np.ones([1] * len(shape)) if psf is None else on_host(psf).numpy()
    grid = [max(_GRID, n) for n in blur.shape]
    frequencies = np.meshgrid(*map(np.fft.fftfreq, grid), indexing="ij", sparse=True)
    scene = 1 / (sum(np.sin(np.pi * f) ** 2 for f in frequencies) + 1 / _GRID**2)
    spectrum = scene**2 if psf is None else scene * np.abs(np.fft.fftn(blur, grid, range(len(grid)))) ** 2
    taps = np.array(list(itertools.product(*map(range, shape))))
    covariance = np.fft.ifftn(spectrum).real[tuple((taps[:, None] - taps).transpose(2, 0, 1))]
    zero_sum = np.linalg.svd(np.ones((1, len(taps))))[2][1:].T
    leaks, filters = np.linalg.eigh(zero_sum.T @ covariance @ zero_sum)
    return zero_sum @ filters[:, leaks <= max(1.5 * leaks[0], 1e-5 * covariance[0, 0])]
