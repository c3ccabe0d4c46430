"""Batches of scans, projected on a grid twice as fine as the one that is solved for."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage

import torchmm as mm
from experts.scenes import between
from torchmm.imaging._noise import Noise
from torchmm.imaging._problem import Problem
from torchmm.imaging.adaptive._rounds import round_steps
from torchmm.imaging.adaptive._scan import ScanEvidence
from torchmm.imaging.tomography._backprojection import Backprojection, Inverse, inverse_of
from torchmm.imaging.tomography._scanner import Scanner

from .lessons import Lesson
from .scenes import Stock

COUNT, SIDE, VIEWS = 8, 72, (12, 20, 32, 48, 64, 80, 110, 160)
LOCAL_BINS = 58  # the field of a local scan is wider than its detector
MODES = {"transmission": 0.7, "emission": 0.2, "linear": 0.1}


class Rig(NamedTuple):
    scanner: Scanner
    projector: mm.Operator
    fine: mm.Operator
    inverse: Inverse


@functools.cache
def _rig(views: int, degrees: int, bins: int) -> Rig:
    scanner, center = Scanner(np.arange(views) * degrees / views, bins, 1.0, None), (bins - 1) / 2
    fine = mm.Radon((2 * SIDE,) * 2, scanner.angles, 2 * bins)
    return Rig(scanner, scanner.projector(SIDE, center), fine, inverse_of(scanner, SIDE, center))


def _ellipse(random: Generator, sizes: tuple[float, float], reach: float) -> np.ndarray:
    y, x = np.indices((2 * SIDE,) * 2) / SIDE - 1 + 0.5 / SIDE
    turned = (x + 1j * y - reach * complex(*random.uniform(-0.7, 0.7, 2))) * np.exp(1j * random.uniform(0, np.pi))
    size = between(random, *sizes)
    return np.hypot(turned.real / size, turned.imag / (size * random.uniform(0.6, 1))) < 1


def _specimen(stock: Stock, random: Generator, is_local: bool) -> np.ndarray:
    """A scene on a matrix, a few materials, or a matrix with inclusions and pores."""
    image, kind = stock.scene((2 * SIDE,) * 2), random.random()
    if kind < 0.7:
        image = image + between(random, 0.02, 1)
    elif kind < 0.8:
        smooth = ndimage.gaussian_filter(image, between(random, 1, 4))
        cuts = np.sort(np.quantile(smooth, random.uniform(0.1, 0.95, random.integers(1, 4))))
        image = (random.random(4) * (random.random(4) < 0.8) + 0.01)[np.searchsorted(cuts, smooth)]
    else:
        flat = np.ones_like(image)
        for _ in range(int(between(random, 2, 25))):
            flat[_ellipse(random, (0.03, 0.3), 0.8)] = random.choice([0, between(random, 0.3, 3)], p=[0.25, 0.75])
        image = flat * (1 + (random.random() < 0.4) * between(random, 0.02, 0.4) * image)
    if is_local:
        return image
    disc = np.hypot(*(np.indices(image.shape) - SIDE + 0.5)) < random.uniform(0.75, 0.98) * SIDE
    return (image + 0.002) * (disc if random.random() < 0.6 else _ellipse(random, (0.55, 0.88), 0.1))


def scanned(stock: Stock, ndim: int, random: Generator) -> Lesson:
    mode = random.choice(list(MODES), p=list(MODES.values()))
    is_local, degrees = mode != "emission" and random.random() < 0.2, 125 if random.random() < 0.08 else 180
    rig = _rig(int(random.choice(VIEWS)), degrees, LOCAL_BINS if is_local else SIDE)

    def each(low: float, high: float) -> torch.Tensor:
        return torch.tensor([between(random, low, high) for _ in range(COUNT)]).view(-1, 1, 1)

    def projected(image: torch.Tensor) -> torch.Tensor:
        return rig.fine(image).unflatten(-1, (-1, 2)).mean(-1) / 2

    fine = torch.from_numpy(np.array([_specimen(stock, random, is_local) for _ in range(COUNT)], np.float32))
    lines = projected(fine)
    scale = (each(2, 10000) if mode == "emission" else each(0.3, 3.5)) / lines.amax((1, 2), keepdim=True)
    lines, truth, factors = scale * lines, scale * torch.nn.functional.avg_pool2d(fine, 2), None
    blank, background, noise = None, torch.zeros(()), Noise(1.0, 1.0)
    if mode == "linear":
        noise = Noise(1.0, 0.0, between(random, 0.003, 0.1) ** 2)
        data = lines + noise.intercept**0.5 * torch.from_numpy(random.standard_normal(lines.shape, np.float32))
    else:
        if mode == "transmission":
            blank = each(200, 4e5)
        elif random.random() < 0.5:  # attenuation by an oval body, and the detectors' efficiencies
            uneven = torch.from_numpy(random.uniform(0.7, 1.3, lines.shape[1:]).astype(np.float32))
            factors = torch.exp(-between(random, 0.3, 2.5) / SIDE * projected((fine > 0).float().mean(0))) * uneven
        seen = lines if factors is None else factors * lines
        background = background if blank is not None else each(0.003, 0.5) * seen.mean((1, 2), keepdim=True)
        mean = seen + background if blank is None else blank * torch.exp(-lines)
        data = torch.from_numpy(random.poisson(mean.numpy())).float()

    matrix = truth.mean((1, 2), keepdim=True).expand_as(truth).contiguous()
    direct = Backprojection(rig.inverse, known=(matrix, rig.projector(matrix)) if is_local else None)
    operator = rig.projector if factors is None else mm.Diagonal(factors) @ rig.projector
    model = data, None, background, operator, direct.start, "gaussian" if mode == "linear" else "poisson", 1
    problem = Problem(*model, lambda x: x, blank=blank, factors=factors, pilot=direct.pilot, span=rig.scanner.span)
    radius = torch.from_numpy(np.hypot(*(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2)))
    scored = torch.where(radius < LOCAL_BINS / 2, 1.0, 0.15 if is_local else 1.0).expand_as(truth)
    return Lesson(ScanEvidence(problem, noise), truth, scored, steps=math.ceil(np.mean(round_steps(problem))))
