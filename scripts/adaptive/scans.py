"""Batches of scans: transmission and emission, projected on a grid twice as fine as the one that is solved for."""

import functools

import numpy as np
import torch
from numpy.random import Generator

import torchmm as mm
from experts.scenes import between
from torchmm.imaging._noise import Noise
from torchmm.imaging._problem import Problem
from torchmm.imaging.adaptive._scan import ScanEvidence
from torchmm.imaging.tomography._fbp import feasible, filtered_backprojection, measured_lines

from .lessons import Lesson
from .scenes import Stock

COUNT, SIDE, VIEWS = 8, 72, (16, 24, 40, 64, 100, 160)


@functools.cache
def _projector(side: int, views: int) -> mm.Operator:
    return mm.Radon((side, side), torch.arange(views) * 180 / views, detectors=side)


def scanned(stock: Stock, ndim: int, random: Generator) -> Lesson:
    views, is_emission = int(random.choice(VIEWS)), random.random() < 0.25

    def each(low: float, high: float) -> torch.Tensor:
        return torch.tensor([between(random, low, high) for _ in range(COUNT)]).view(-1, 1, 1)

    fine = torch.from_numpy(np.array([stock.scene((2 * SIDE,) * 2) for _ in range(COUNT)]))
    radius = torch.from_numpy(np.hypot(*(np.indices(fine.shape[1:]) - SIDE + 0.5)))
    fine = (fine + each(0.02, 1)) * (radius < each(0.7, 0.98) * SIDE)
    lines = _projector(2 * SIDE, views)(fine).unflatten(-1, (SIDE, 2)).mean(-1) / 2
    scale = (each(3, 3000) if is_emission else each(0.5, 3.5)) / lines.amax((1, 2), keepdim=True)
    truth = scale * torch.nn.functional.avg_pool2d(fine, 2)
    blank, background = (None, each(0.1, 3)) if is_emission else (each(200, 1e5), torch.zeros(()))
    mean = scale * lines + background if blank is None else blank * torch.exp(-scale * lines)
    data, projector = torch.from_numpy(random.poisson(mean.numpy())).float(), _projector(SIDE, views)

    def guess(problem: Problem) -> torch.Tensor:
        angles = np.arange(views) * 180 / views
        return feasible(filtered_backprojection(measured_lines(problem), projector, angles, 1.0), problem)

    problem = Problem(data, None, background, projector, guess, "poisson", 1, lambda x: x, blank=blank)
    return Lesson(ScanEvidence(problem, Noise(1.0, 1.0)), truth, torch.ones_like(truth))
