"""Hot and dead pixels and cosmic rays: values that stand out from their neighbours as no blurred scene can.

A pixel is compared with what its neighbours predict. Real detail also departs from that, by a share of the local
contrast that depends on the PSF alone, so the share is measured on points and lines seen through the PSF. A camera's
faults lie in its frames, so a stack is searched plane by plane.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from .._quiet_filters import quiet_filters
from .._windows import correlated, median, span
from ._psf import Kernel

CERTAIN = 5.5  # standard deviations; noise passes them once in 26 million values
_SIDE = 5
_NARROWEST = 0.65  # the true PSF may be this much narrower than the given one
_SAFETY = 1.3
_MOST = 0.1  # of a plane; more than this is a wrong model and no fault of single pixels
_NO_NOISE = 1e-5  # of the plane's range stands for the noise where there is none
_CANVAS = 41
_LINEAR = 2  # the last of the tests; the others use medians

Variance = Callable[[np.ndarray], np.ndarray]


@dataclass
class Outliers:
    """The tests for one PSF. `leaks` has, for each test, the largest departure of a scene over its local contrast."""

    stencil: np.ndarray  # gives a value less its best linear prediction
    leaks: list[float]

    @classmethod
    def for_kernel(cls, kernel: Kernel) -> "Outliers":
        psf = kernel.scaled(_NARROWEST).values.double()
        if psf.ndim == 3:
            psf = psf[int(psf.flatten(1).amax(1).argmax())]
        filters = quiet_filters([_SIDE] * psf.ndim, psf)
        stencil = filters @ filters[len(filters) // 2]
        tests = cls((stencil / max(stencil[len(filters) // 2], 1 / 100)).reshape([_SIDE] * psf.ndim), [])
        scenes = np.array([signal.fftconvolve(scene, psf.numpy(), "same") for scene in _sharp_scenes(psf.ndim)])
        peaks = scenes.max(tuple(range(1, scenes.ndim)), keepdims=True)
        for test in range(3):
            away, contrast = tests._departures(test, scenes.astype(kernel.values.numpy().dtype))
            leak = float((np.abs(away) / (contrast + peaks / 100)).max())
            tests.leaks.append(_SAFETY * leak)
        return tests

    def find(
        self, planes: np.ndarray, seen: np.ndarray, ceiling: float, variance: Variance, sigmas: float
    ) -> np.ndarray:
        """Where the values of one or more planes are outliers. `variance` gives the noise's, at given values."""
        shape, stencil = planes.shape, self.stencil
        planes, seen = (each.reshape(-1, *shape[-stencil.ndim :]) for each in (planes, seen))
        planes, found = (
            np.array([_filled(*each) for each in zip(planes, seen, strict=True)]),
            np.zeros(seen.shape, bool),
        )
        # In these units the data's squares cannot leave the dtype's range.
        unit = float(np.ptp(planes)) or 1.0
        mean = correlated(planes, np.full_like(stencil, 1 / stencil.size))
        for test, leak in enumerate(self.leaks):
            away, contrast = self._departures(test, planes)
            excess = np.abs(away) - leak * contrast
            # The variance halfway there allows for the long tail of small counts.
            variances = variance(np.maximum(planes - away / 2, mean).astype(float).reshape(shape)) / unit**2
            variances = variances.astype(planes.dtype).reshape(planes.shape)
            noise = np.sqrt(correlated(variances, stencil**2) if test == _LINEAR else variances)
            suspects = seen & (excess > (noise + _NO_NOISE) * (sigmas * unit))
            for at in np.flatnonzero(suspects.reshape(len(planes), -1).any(1)):
                new, size = suspects[at], np.abs(away[at])
                if test == _LINEAR:  # it is spoilt by a fault, a clipped value or an edge nearby
                    new &= size == ndimage.maximum_filter(size, _SIDE)
                    new &= ndimage.minimum_filter(
                        seen[at] & ~found[at] & (planes[at] < ceiling), _SIDE, mode="constant"
                    )
                new[np.ix_(*[[0, -1]] * new.ndim)] = False  # a star beyond a corner can light that pixel alone
                new[new] = excess[at][new] > sigmas * _scatter_around(size, new)
                planes[at][new] -= away[at][new]
                found[at] |= new
        found[[own.sum() > _MOST * counted.sum() for own, counted in zip(found, seen, strict=True)]] = False
        return found.reshape(shape)

    def _departures(self, test: int, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value less its prediction, and the contrast around it.

        A wide median sees past tracks and clusters, a narrow one follows the scene better, and the stencil best.
        """
        ndim = self.stencil.ndim
        if test == _LINEAR:
            return correlated(plane, self.stencil), span(plane, self.stencil.shape, with_middle=False)
        # The edge is repeated: a mirror would fold the flank of a star beyond it into a ridge sharper than the PSF.
        around = median(plane, (_SIDE - 2 * test,) * ndim)
        return plane - around, span(around, (_SIDE + 2 - 2 * test,) * ndim)


def _filled(plane: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """With the nearest value that was seen in the place of each that was not."""
    if seen.all() or not seen.any():
        return np.where(seen, plane, 0)
    return plane[tuple(ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True))]


def _scatter_around(away: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The noise near each place, in case its model is wrong there. A third of normal values lie within 0.43."""
    windows = sliding_window_view(np.pad(np.abs(away), _SIDE - 1, "reflect"), [2 * _SIDE - 1] * away.ndim)
    return (
        np.quantile(windows[places], 1 / 3, axis=tuple(range(1, away.ndim + 1))) / 0.43 if places.any() else np.zeros(0)
    )


def _sharp_scenes(ndim: int) -> Iterator[np.ndarray]:
    """A point, lines at several angles, and a crowd of points."""
    offsets = np.indices([_CANVAS] * ndim) - _CANVAS // 2
    yield 1.0 * (offsets == 0).all(0)
    inside = (np.abs(offsets) < _CANVAS // 3).all(0)
    for angle in np.arange(8 * (ndim - 1)) * np.pi / 8:
        yield inside * (1 - np.abs(offsets[0] * np.cos(angle) + offsets[1] * np.sin(angle))).clip(0)
    yield inside * (np.random.default_rng(0).random(inside.shape) < 0.05) + 1.0 * (offsets == 0).all(0)
