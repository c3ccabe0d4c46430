"""Rows and columns of the sensor that are too dim or too bright, each pixel by too little to be an outlier."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._windows import correlated, span
from ._floor import spread
from ._outliers import CERTAIN, Outliers, Variance
from ._psf import Kernel

_MOST_ROWS, _FEWEST = 256, 16  # that are pooled; and samples along each side
_SPAN = 2  # standard deviations, that noise alone leaves between the highest and the lowest of four values
_MOST = 0.1  # of the lines; more are a pattern, and no fault of single ones


@dataclass
class Lines:
    """The linear test for outliers, across the rows and across the columns."""

    tests: dict[int, Outliers]

    @classmethod
    def for_kernel(cls, kernel: Kernel) -> "Lines":
        psf = kernel.values
        if psf.ndim < 2:
            return cls({})
        plane = psf[int(psf.flatten(1).amax(1).argmax())] if psf.ndim == 3 else psf
        profiles = {-2: plane.sum(1), -1: plane.sum(0)}
        return cls({axis: Outliers.for_kernel(replace(kernel, values=each)) for axis, each in profiles.items()})

    def find(self, values: np.ndarray, seen: np.ndarray, variance: Variance) -> np.ndarray:
        """Where they lie in one channel, as an array that broadcasts to it."""
        found = np.zeros(values.shape[-2:], bool)
        for axis, test in self.tests.items() if min(values.shape[-2:]) >= _FEWEST else ():
            rows, counts = (np.moveaxis(each, axis, -1) for each in (values, seen))
            picked = np.linspace(0, rows[..., 0].size - 1, min(rows[..., 0].size, _MOST_ROWS)).astype(int)
            at = np.unravel_index(picked, rows.shape[:-1])
            np.moveaxis(found, axis, 0)[_faulty(test, np.where(counts[at], rows[at], 0), counts[at], variance)] = True
        return found


def _faulty(test: Outliers, rows: np.ndarray, seen: np.ndarray, variance: Variance) -> np.ndarray:
    stencil, reach = test.stencil, len(test.stencil) // 2
    away, contrast = correlated(rows, stencil), span(rows, stencil.shape, with_middle=False)
    noise = variance(correlated(rows, np.full_like(stencil, 1 / len(stencil))).astype(float))
    leak = test.leaks[-1] * (contrast - _SPAN * np.sqrt(noise)).clip(0)
    noise = noise * (stencil @ stencil)
    noise = np.maximum(noise, max(np.median(noise), (float(np.ptp(rows)) / 1e5) ** 2))
    is_whole = correlated(seen.astype(rows.dtype), np.ones_like(stencil)) > len(stencil) - 0.5
    is_whole[:, :reach] = is_whole[:, -reach:] = False
    weights = np.divide(is_whole, noise + leak**2, out=np.zeros(rows.shape), where=noise > 0)
    error = np.sqrt(weights.sum(0))
    is_known = is_whole.sum(0) >= _FEWEST
    scores, allowed = (
        np.divide((weights * each).sum(0), error, out=0 * error, where=is_known & (error > 0)) for each in (away, leak)
    )
    # A faulty line disturbs its neighbours' scores too, but less than its own.
    is_highest = np.abs(scores) == ndimage.maximum_filter1d(np.abs(scores), len(stencil))
    found = is_highest & (np.abs(scores) - allowed > CERTAIN * max(spread(scores), 1))
    return found if found.mean() <= _MOST else np.zeros_like(found)
