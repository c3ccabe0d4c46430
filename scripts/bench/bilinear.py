"""Blind deconvolution and factorisation of counts: closure calls until the fit is as good as the truth's."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal
import skimage
import torch
from torch import Tensor
from torch.nn.functional import pad

import torchmm as mm

from .solvers import minimize_alone
from .tables import geometric_mean, table

BUDGET = 1500  # closure calls
SEEDS = range(10, 15)
SIDE, PSF_SIDE = 64, 11


class Bilinear(NamedTuple):
    name: str
    model: Callable[..., Tensor]
    counts: Tensor
    background: float
    truth: list[Tensor]
    start: list[Tensor]
    prior: Callable[..., Tensor | float] = lambda *factors: 0.0

    def plain(self, *factors: Tensor) -> Tensor:
        mean, counts = self.model(*factors) + self.background, self.counts
        return (mean - counts + torch.xlogy(counts, counts / mean + (counts == 0))).sum() + self.prior(*factors)


def _tensor(array: Any) -> Tensor:
    return torch.tensor(array, dtype=torch.float32)


def _blurred(image: Tensor, psf: Tensor) -> Tensor:
    kernel = pad(psf, (0, SIDE - PSF_SIDE) * 2).roll((-(PSF_SIDE // 2),) * 2, (0, 1))
    return torch.fft.irfft2(torch.fft.rfft2(image) * torch.fft.rfft2(kernel), image.shape)


def _blurred_by_shape(image: Tensor, psf: Tensor) -> Tensor:
    return _blurred(image, psf / psf.sum())


def _variation(weight: float, image: Tensor, psf: Tensor) -> Tensor:
    down, across = image.diff(dim=0, append=image[-1:]), image.diff(dim=1, append=image[:, -1:])
    return weight * ((down**2 + across**2 + 1).sqrt() - 1).sum()


def _gaussian(down: float, across: float) -> np.ndarray:
    offsets = np.arange(PSF_SIDE) - PSF_SIDE // 2
    psf = np.exp(-0.5 * ((offsets[:, None] / down) ** 2 + (offsets / across) ** 2))
    return psf / psf.sum()


def problems(seed: int) -> Iterator[Bilinear]:
    random = np.random.default_rng(seed)

    def blind(name: str, scene: np.ndarray, background: float, model: Callable[..., Tensor]) -> Bilinear:
        psf = _gaussian(*random.uniform(1.0, 1.8, 2))
        counts = random.poisson(scipy.signal.convolve2d(scene, psf, "same", "wrap") + background)
        start = np.full(scene.shape, counts.mean()), _gaussian(2.2, 2.2)
        return Bilinear(
            name, model, _tensor(counts), background, *([*map(_tensor, one)] for one in ((scene, psf), start))
        )

    def factorised(name: str, left: np.ndarray, right: np.ndarray, background: float) -> Bilinear:
        counts, start = (
            random.poisson(left @ right + background),
            [random.uniform(0.5, 1.5, f.shape) for f in (left, right)],
        )
        return Bilinear(
            name, torch.matmul, _tensor(counts), background, [*map(_tensor, (left, right))], [*map(_tensor, start)]
        )

    stars = random.uniform(200, 3000, (SIDE, SIDE)) * (random.random((SIDE, SIDE)) < 0.01)
    camera = 500 * skimage.transform.resize(skimage.data.camera(), (SIDE, SIDE), anti_aliasing=True)
    phantom = 300 * skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIDE, SIDE), anti_aliasing=True)
    yield blind("blind: stars", stars, 2.0, _blurred)
    yield blind("blind: camera", camera, 1.0, _blurred)
    yield blind("blind: phantom, PSF of sum 1, a prior", phantom, 1.0, _blurred_by_shape)._replace(
        prior=partial(_variation, 0.01)
    )
    peaks = np.exp(-((np.arange(60) - np.array([[10], [22], [35], [48]])) ** 2) / 40)
    yield factorised("factors: spectra", 30 * random.random((150, 4)) ** 4, peaks, 0.01)
    yield factorised("factors: topics", 200 * random.dirichlet([0.3] * 8, 120), random.dirichlet([0.1] * 200, 8), 0.001)
    yield factorised("factors: dense", random.gamma(2, 2, (80, 5)), random.gamma(1, 2, (5, 100)), 0.1)


class Reached(Exception):
    pass


class Count:
    """Makes closures that end the run at the goal."""

    def __init__(self, goal: float) -> None:
        self.goal, self.calls = goal, 0

    def closure(self, params: list[Tensor], loss_of: Callable[..., Tensor]) -> Callable[[], Tensor]:
        def closure() -> Tensor:
            self.calls += 1
            for param in params:
                param.grad = None
            loss = loss_of(*params)
            loss.backward()
            if loss <= self.goal or self.calls >= BUDGET:
                raise Reached
            return loss

        return closure


def ours(problem: Bilinear, count: Count, with_term: bool) -> None:
    params = [start.clone().requires_grad_() for start in problem.start]
    likelihood = mm.Poisson(problem.counts, background=problem.background)

    def on_output(*factors: Tensor) -> Tensor:
        return likelihood(problem.model(*factors)) + problem.prior(*factors)

    optimizer, closure = (
        mm.MM(params, bounds=(0, None)),
        count.closure(params, on_output if with_term else problem.plain),
    )
    while optimizer.status.reason == "running":
        optimizer.step(closure)


def on_roots(problem: Bilinear, count: Count) -> None:
    roots = [start.sqrt().requires_grad_() for start in problem.start]
    closure = count.closure(roots, lambda *roots: problem.plain(*(root * root for root in roots)))
    tight = {"tolerance_grad": 0, "tolerance_change": 0, "max_eval": BUDGET}
    torch.optim.LBFGS(roots, max_iter=BUDGET, line_search_fn="strong_wolfe", **tight).step(closure)


def lbfgsb(problem: Bilinear, count: Count) -> None:
    params = [start.double().requires_grad_() for start in problem.start]
    closure = count.closure(params, problem.plain)

    def function(flat: np.ndarray) -> tuple[float, np.ndarray]:
        torch.nn.utils.vector_to_parameters(torch.tensor(flat), params)
        return closure().item(), np.concatenate([param.grad.ravel() for param in params])

    start = np.concatenate([start.double().ravel() for start in problem.start])
    options = {"ftol": 0, "gtol": 0}
    minimize_alone(function, start, jac=True, method="L-BFGS-B", bounds=scipy.optimize.Bounds(0), options=options)


SOLVERS: dict[str, Callable[[Bilinear, Count], None]] = {
    "L-BFGS-B": lbfgsb,
    "torch LBFGS on z²": on_roots,
    "`Poisson` on the output": partial(ours, with_term=True),
    "a plain closure": partial(ours, with_term=False),
}


def cost(solver: Callable[[Bilinear, Count], None], problem: Bilinear) -> tuple[int, float]:
    """Calls and seconds. A solver that gives up is charged the whole budget."""
    count, started = Count(float(problem.plain(*problem.truth))), time.perf_counter()
    with contextlib.suppress(Reached):
        solver(problem, count)
        return BUDGET, math.inf
    return count.calls, time.perf_counter() - started


def costs(problem: Bilinear) -> list[tuple[int, float]]:
    return [cost(solver, problem) for solver in SOLVERS.values()]


def ratios(found: list[tuple[int, float]], column: int = 0) -> list[float]:
    """Our two forms over the better peer: in calls, or with `column` 1 in seconds."""
    return [own[column] / min(peer[column] for peer in found[:2]) for own in found[2:]]


def report() -> str:
    costs(next(problems(0))._replace(start=next(problems(0)).truth))  # loads code
    runs = [{problem.name: costs(problem) for problem in problems(seed)} for seed in SEEDS]
    rows, means = [], []
    for name in runs[0]:
        calls = [statistics.median(run[name][number][0] for run in runs) for number in range(len(SOLVERS))]
        by_seed = [ratios(run[name]) + ratios(run[name], 1) for run in runs]
        means.append([geometric_mean(list(column)) for column in zip(*by_seed, strict=True)])
        shown = [f"> {BUDGET}" if number >= BUDGET else number for number in calls]
        rows.append([name, *shown, *(f"{mean:.2f}" for mean in means[-1])])
    overall = [geometric_mean(list(column)) for column in zip(*means, strict=True)]
    rows.append(["geometric mean", *[""] * len(SOLVERS), *(f"{mean:.2f}" for mean in overall)])
    return table(["calls", *SOLVERS, "ratio: output", "plain", "in time: output", "plain"], rows)
