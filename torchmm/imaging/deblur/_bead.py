"""Put right a PSF that is still as the camera or an FFT left it. A clean one comes back as it is."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ._floor import spread

_CLEAR = 4.0  # standard deviations by which light must stand out from the floor's noise
_STRAY = 0.01  # of the light: a floor that holds less does no harm


@dataclass
class Mended:
    """A PSF, the offset taken from it, the samples by which it was moved, and whether its noisy floor was cleared."""

    values: np.ndarray
    offset: float = 0.0
    shift: tuple[int, ...] = ()
    is_cleared: bool = False


def mend_psf(psf: np.ndarray, signed: bool, names: frozenset[str]) -> Mended:
    """`signed` says that negative values may be meant. `names` are those of the corrections that may be made."""
    floor, noise = _floor(psf) if "psf_offset" in names else (0.0, 0.0)
    has_offset = abs(floor) > noise / 2 and abs(floor) * psf.size > _STRAY * (psf - floor).sum()
    # Clipping a floor's noise at zero would make an offset of it.
    is_noisy = noise > 0 and (has_offset or (not signed and -psf.clip(max=0).sum() > _STRAY * psf.sum()))
    values = psf - floor if has_offset else psf
    shift = _unwrapping(values) if "psf_shift" in names else np.zeros(psf.ndim, int)
    values = np.roll(values, shift, range(psf.ndim))
    if is_noisy:
        values = _above_noise(values)
    if has_offset and "psf_shift" in names:
        values, centring = _centred(values.clip(0))
        shift = shift + centring
    return Mended(values, float(floor * has_offset), tuple(shift.tolist()) * bool(shift.any()), bool(is_noisy))


def _floor(psf: np.ndarray) -> tuple[float, float]:
    """The level and the noise of the flat floor on which the light stands; zeros if there is no such floor.

    Tails keep falling and a box has no peak, so neither passes for a floor.
    """
    rim = np.zeros(psf.shape, bool)
    for axis in np.flatnonzero(np.array(psf.shape) >= 9):
        rim.swapaxes(0, axis)[[0, -1]] = True
    if not rim.any():
        return 0.0, 0.0
    level = float(np.median(psf[rim]))
    # Differences along the rim, of high order so that a smooth tail leaves none.
    steps = np.diff(psf, 4, longest := int(np.argmax(psf.shape)))
    darkest = ndimage.uniform_filter(psf, 3).take(range(2, psf.shape[longest] - 2), longest)
    noise = spread(steps[darkest <= np.median(darkest)]) / np.sqrt(70)
    if psf.min() >= 0 and level < 3 * noise and (psf % 1).any():
        noise = 0.0  # noise this large would go negative, unless it is that of counts: these are a model's rings
    on_floor = np.abs(psf - level) <= 2.5 * noise + abs(level) / 100
    if on_floor.mean() < 1 / 3 or on_floor[rim].mean() < 0.7 or psf.max() - level <= 2 * _CLEAR * noise + level / 10:
        return 0.0, 0.0
    return float(psf[on_floor].mean()), noise * (noise > abs(level) / 1000)


def _unwrapping(psf: np.ndarray) -> np.ndarray:
    """The roll that brings together light which lies at both ends of an axis, as `fftshift` does."""
    shift = np.zeros(psf.ndim, int)
    power = psf.clip(0) ** 2
    for axis, length in enumerate(psf.shape):
        profile = power.swapaxes(0, axis).reshape(length, -1).sum(1)
        is_at_the_ends = profile.argmax() in (0, 1, length - 1) and profile[length // 2] < profile.max() / 10
        if length > 3 and is_at_the_ends and _variance(np.roll(profile, length // 2)) < _variance(profile) / 2:
            shift[axis] = length // 2
    return shift


def _variance(profile: np.ndarray) -> float:
    return float(np.cov(np.arange(len(profile)), aweights=profile, ddof=0))


def _above_noise(psf: np.ndarray) -> np.ndarray:
    """The light that is joined to the peak, each part smoothed no more than it takes to stand out from the noise."""
    kept, known = np.zeros_like(psf), np.zeros(psf.shape, bool)
    for width in (0, 1, 2):
        # Leaving out what is known keeps the bright core from bleeding into its surroundings.
        rest = ndimage.gaussian_filter(np.where(known, 0, psf), width)
        share = ndimage.gaussian_filter(1.0 - known, width)
        found = ~known & (rest > _CLEAR * spread(rest[~known]))
        kept[found] = rest[found] / share[found]
        labels, _ = ndimage.label(known | found, np.ones([3] * psf.ndim))
        known = labels == np.argmax(np.bincount(labels.ravel(), kept.ravel() * (labels.ravel() > 0)))
        kept[~known] = 0
    return kept if kept.any() else psf


def _centred(psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A bead lies wherever it happened to be in the frame, which says nothing about the image."""
    core = psf * (psf > psf.max() / 5)
    away = np.array(ndimage.center_of_mass(core)) - np.array(psf.shape) // 2
    if np.abs(away).max() <= 1:
        return psf, np.zeros(psf.ndim, int)
    shift = -away.round().astype(int)
    return np.pad(psf, [(2 * max(step, 0), 2 * max(-step, 0)) for step in shift]), shift
