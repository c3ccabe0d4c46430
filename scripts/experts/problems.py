"""Small reconstructions whose right answers are known: blur or a CT scan, and then photon noise."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import torchmm as mm

from . import scenes
from .scenes import Shape, between

BLURRED, SCANNED = {2: (96, 96), 3: (20, 28, 28)}, {2: (96, 96), 3: (6, 48, 48)}
SHARE_SCANNED = 0.15
SCENES = [scenes.leaves, scenes.filaments, scenes.blobs, scenes.membranes, scenes.stars, scenes.texture, scenes.mixture]
SHARES = {2: [0.42, 0.17, 0.05, 0.05, 0.07, 0.11, 0.13], 3: [0.1, 0.25, 0.15, 0.12, 0.06, 0.04, 0.28]}


@dataclass
class Problem:
    truth: Tensor
    data: mm.Term
    start: Tensor
    noise: float  # in the data's gradient
    bright: float
    x: Tensor | None = None  # the latest solution
    offset: float = 0  # the logarithm of its own factor on the weight, as a user's search would find one


def draw(random: Generator, ndim: int, images: list[np.ndarray]) -> Problem:
    """From the given images if there are any, else from the formulas."""
    scanned = random.uniform() < SHARE_SCANNED
    shape = (SCANNED if scanned else BLURRED)[ndim]
    if images:
        scene = _crop(random, images, shape)
    else:
        scene = (scenes.leaves if scanned else random.choice(SCENES, p=SHARES[ndim]))(random, shape)
    return (_scanned if scanned else _blurred)(random, torch.from_numpy(scene).float())


def _blurred(random: Generator, scene: Tensor) -> Problem:
    width, photons = between(random, 1, 2.5 if scene.ndim == 2 else 2), between(random, 20, 4000)
    if scene.ndim == 3:
        psf, photons = mm.psf.gaussian([width * random.uniform(1, 1.6), width, width]), photons / 3
    else:
        psf = mm.psf.airy(2 * width, 31) if random.uniform() < 0.2 else mm.psf.gaussian(width)
    blur, truth = mm.Convolution(psf, scene.shape, method="fft"), photons * scene
    background, blurred = between(random, 0.5, 5 + photons / 20), blur(truth).clamp(min=0)
    counts = _counted(random, blurred + background)
    start = blur.T(counts - background).clamp(min=0)
    noise = float(psf.norm() / counts.mean().sqrt())
    return Problem(truth, mm.Poisson(counts, blur, background), start, noise, float(start.quantile(0.99)))


def _scanned(random: Generator, scene: Tensor) -> Problem:
    side, views = scene.shape[-1], int(random.choice([3, 5, 9])) * scene.shape[-1] // 9
    axis, radon = torch.linspace(-1, 1, side), _radon(side, views)
    scene = scene * ((0.95 - axis.hypot(axis[:, None])) * side / 2).clamp(0, 1)
    truth, blank = scene * random.uniform(1, 3) / radon(scene).max(), between(random, 500, 5e4)
    counts = _counted(random, blank * torch.exp(-radon(truth)))
    data = mm.Transmission(counts, radon, blank)
    start = mm.minimize(torch.zeros_like(truth), [data], bounds=(0, None), max_iter=3).x
    return Problem(truth, data, start, float(views * counts.mean()) ** 0.5, float(start.quantile(0.99)))


@functools.cache
def _radon(side: int, views: int) -> mm.Radon:
    return mm.Radon((side, side), np.arange(views) * 180 / views)


def _counted(random: Generator, mean: Tensor) -> Tensor:
    return torch.from_numpy(random.poisson(mean.numpy())).float()


def _crop(random: Generator, images: list[np.ndarray], shape: Shape) -> np.ndarray:
    """A piece with some light in it. An image that is too small is mirrored."""
    for _ in range(1000):
        image = images[random.integers(len(images))]
        corner = [random.integers(max(n - m, 0) + 1) for n, m in zip(image.shape, shape, strict=True)]
        piece = image[tuple(slice(a, a + m) for a, m in zip(corner, shape, strict=True))].astype(float).clip(0)
        piece = np.pad(piece, [(0, m - n) for n, m in zip(piece.shape, shape, strict=True)], "symmetric")
        if (bright := np.quantile(piece, 0.995)) > piece.min():
            return piece / bright
    raise SystemExit("the images are blank nearly everywhere")
