"""Noise that neighbours share, as after drizzling, registering or demosaicing.

White noise has a flat spectrum. Resampled noise falls towards the high frequencies as (1 − a·sin²(πf))² along each
axis, which is what a kernel of three taps does. It is measured on the quietest patches, where the PSF passes nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SIDE, _MOST_PATCHES = 16, 400
_SHARES = np.linspace(0, 0.95, 20)  # the values of a that are tried
_LEAK = 0.1  # of the power at a frequency, that the sharpest scene could put there, for it to count as noise
_FEWEST_FREQUENCIES = 48
_LEAST, _CERTAIN = 0.2, 5.0  # a smaller a does no harm; and standard errors
_SINES = np.sin(np.pi * np.fft.fftfreq(_SIDE)) ** 2


class Sharing(NamedTuple):
    shares: tuple[float, float]  # a, along the last two axes
    spectrum: np.ndarray  # as measured, over the variance

    def passed_by(self, filters: np.ndarray) -> float:
        """The mean power that filters of unit norm give, over the variance. They end with rows and columns."""
        gains = np.abs(np.fft.fft2(filters, (_SIDE, _SIDE))) ** 2
        return float((gains * self.spectrum).sum() / gains.sum())


def relative_power(share: float, sines: float | np.ndarray) -> np.ndarray:
    """Along one axis, over the variance, where sin²(πf) is `sines`."""
    return np.square(1 - share * sines) / (1 - share + 3 * share**2 / 8)


def find_sharing(data: np.ndarray, psf: np.ndarray) -> Sharing | None:
    """`data` is NaN where it is masked. None if the noise is white, or nothing can be told."""
    if psf.ndim < 2 or min(data.shape[-2:]) < 2 * _SIDE or (found := _quiet_spectrum(data)) is None:
        return None
    power, patches = found
    plane = np.abs(psf).reshape(-1, *psf.shape[-2:]).sum(0)
    waves = [np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(_SIDE), np.arange(n))) for n in plane.shape]
    passed = np.abs(waves[0] @ plane @ waves[1].T / plane.sum()) ** 2
    is_clean = power[:3, :3].max() * passed < _LEAK * power
    if is_clean.sum() < _FEWEST_FREQUENCIES:
        return None
    # Under a PSF that is too wide the scene leaks further, but does not tilt the outer half too.
    height = np.add.outer(_SINES, _SINES)
    is_outer = is_clean & (height >= np.median(height[is_clean]))
    shares, _, variance = _fitted(power, is_clean)
    outer, gain, _ = _fitted(power, is_outer)
    # Patches overlap, a window joins neighbouring frequencies, and each frequency stands twice.
    if min(max(shares), max(outer)) < _LEAST or gain * patches / 16 < _CERTAIN**2:
        return None
    return Sharing(shares, power / variance)


def _quiet_spectrum(data: np.ndarray) -> tuple[np.ndarray, int] | None:
    """The median power at each frequency, and the patches behind it."""
    windows = sliding_window_view(data, (_SIDE, _SIDE), (-2, -1))[..., :: _SIDE // 2, :: _SIDE // 2, :, :]
    count = int(np.prod(windows.shape[:-2]))
    patches = windows[
        np.unravel_index(np.linspace(0, count - 1, min(count, _MOST_PATCHES)).astype(int), windows.shape[:-2])
    ]
    patches = patches[np.ptp(patches, axis=(1, 2)) > 0].astype(float)  # neither masked nor flat
    if len(patches) < 8:
        return None
    taper = np.sin(np.pi * (np.arange(_SIDE) + 0.5) / _SIDE) ** 2
    patches = (patches - patches.mean((1, 2), keepdims=True)) / np.abs(patches).max()
    powers = np.abs(np.fft.fft2(patches * np.outer(taper, taper))) ** 2
    quiet = powers[np.argsort(powers.sum((1, 2)))[: len(powers) // 2]]
    power = np.median(quiet, 0)
    return (power, len(quiet)) if power.min() > 0 else None


def _fitted(power: np.ndarray, where: np.ndarray) -> tuple[tuple[float, float], float, float]:
    """The best shares; how much better they fit the logarithms than white noise, in squares; and the variance."""
    rows, columns = (np.log([relative_power(share, _SINES[at]) for share in _SHARES]) for at in np.nonzero(where))
    misfits = np.log(power[where]) - rows[:, None] - columns
    squares = misfits.var(-1) * where.sum()
    row, column = np.unravel_index(squares.argmin(), squares.shape)
    shares = round(float(_SHARES[row]), 2), round(float(_SHARES[column]), 2)
    return shares, float(squares[0, 0] - squares.min()), float(np.exp(misfits[row, column].mean()))
