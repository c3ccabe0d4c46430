"""Point spread functions to train on. Each is a function of a factor on its width, so that it can be given wrongly."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, special

from experts.scenes import Shape, between

Optics = Callable[[float], np.ndarray]
_PUPIL = 64  # samples along its grid's side


def plane_optics(random: Generator) -> Optics:
    """Gaussian, Airy or Moffat, round or not; an aberrated pupil; a disc; or a camera's shake."""
    kind = random.choice(6, p=[0.27, 0.27, 0.27, 0.11, 0.03, 0.05])
    width = random.uniform(2.6, 5.6) if random.random() < 0.7 else between(random, 1, 11)
    place = (np.indices((31, 31)) - 15).T @ [1, 1j] * np.exp(1j * random.uniform(0, np.pi))
    stretch = between(random, 1, 1.8) if random.random() < 0.2 else 1
    radius = np.hypot(place.real * stretch**0.5, place.imag / stretch**0.5) + 1e-9
    aberrations, wing = random.normal(0, random.uniform(0.3, 1.3), 4), random.choice([3, random.uniform(1.6, 4.5)])
    path = np.exp(1j * np.cumsum(random.normal(0, 0.15, 60)) + 1j * random.uniform(0, 7)).cumsum() / 60
    reach = random.choice([5, 5, 0])

    def psf(factor: float) -> np.ndarray:
        r = radius / (width * factor)
        if kind == 3:
            return _focused(min(0.5 / (width * factor), 0.45), np.zeros(1), aberrations, 15)[0]
        if kind == 5:
            trail, at = np.zeros((31, 31)), (path - path.mean()) * 2 * width * factor + 15.5 + 15.5j
            np.add.at(trail, (at.real.astype(int), at.imag.astype(int)), 1)
            return ndimage.gaussian_filter(trail, 0.6)
        if kind == 4:
            return ((0.6 - r) * width + 0.5).clip(0, 1)
        shapes = (
            np.exp(-2.773 * r**2),
            (special.j1(3.233 * r) / r) ** 2,
            (1 + 4 * (2 ** (1 / wing) - 1) * r**2) ** -wing,
        )
        return shapes[kind][reach : 31 - reach, reach : 31 - reach]

    return psf


def stack_optics(random: Generator, shape: Shape) -> Optics:
    """Widefield, shallow or as deep as the grid; confocal; or Gaussian."""
    kind, is_usual = random.choice(3, p=[0.58, 0.33, 0.09]), random.random() < 0.7
    cutoff = random.uniform(0.12, 0.16) if is_usual else between(random, 0.09, 0.4)
    step = 2.5 if is_usual else between(random, 0.2, 1) / cutoff
    aberrations = random.normal(size=4) * [0.3, 0.3, 0.3, 1] * (not is_usual and random.random() < 0.5)
    depth, half = (5, 7) if kind else (10, 15)
    if not kind and not is_usual:
        depth, half = random.choice([depth, 3, shape[0]]), random.choice([half, min(shape[1:]) // 2 - 1])
    depth = min(depth, (shape[0] - 1) // 2)
    widths = between(random, 0.7, 2.2) * np.array([between(random, 0.2, 2), 1, 1])
    widths = random.permutation(widths) if random.random() < 0.25 else widths

    def psf(factor: float) -> np.ndarray:
        if kind == 2:
            offsets = np.indices((2 * depth + 1, 15, 15)).T - [depth, 7, 7]
            return np.exp(-0.5 * ((offsets / (widths * factor)) ** 2).sum(-1)).T
        return _focused(cutoff / factor, step * np.arange(-depth, depth + 1), aberrations, half) ** (1 + kind)

    return psf


def _focused(cutoff: float, depths: np.ndarray, aberrations: np.ndarray, half: int) -> np.ndarray:
    """The light of a scalar pupil at these depths, in pixels; with astigmatism, coma, trefoil and spherical error."""
    wave = (np.fft.fftfreq(_PUPIL) + 1j * np.fft.fftfreq(_PUPIL)[:, None]) / cutoff
    rho = abs(wave)
    modes = (wave**2).real, wave.imag * (3 * rho**2 - 2), (wave**3).imag, 6 * rho**4 - 6 * rho**2
    pupil = ((1 - rho) * cutoff * _PUPIL + 0.5).clip(0, 1) * np.exp(1j * np.tensordot(aberrations, modes, 1))
    lit, field = pupil != 0, np.zeros((len(depths), _PUPIL, _PUPIL), "c8")
    axial = cutoff * np.sqrt((1 / 0.85**2 - rho[lit] ** 2).clip(0))
    field[:, lit] = pupil[lit] * np.exp(2j * np.pi * axial * depths[:, None])
    around = np.arange(-half, half + 1)
    return abs(fft.ifft2(field)[:, around[:, None], around]) ** 2
