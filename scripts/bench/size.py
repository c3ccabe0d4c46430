"""Batches, large projectors and memory. Peak memory is measured in a fresh process."""

import multiprocessing
import resource
import statistics
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import psutil
import torch

import torchmm as mm
from torchmm.imaging.phantoms import scene, shepp_logan

from .problems import Problem
from .race import now, seconds_per_call
from .tables import table

GIB = 2**30


def batch_gain(problem: Problem, slices: int = 8, steps: int = 15) -> float:
    """How many times faster noisy copies of a problem go as one batch than one at a time."""
    generator = torch.Generator(problem.counts.device).manual_seed(0)
    counts = torch.poisson(problem.counts.expand(slices, -1, -1), generator=generator)

    def solve(data: torch.Tensor) -> None:
        x = problem.start().expand(*data.shape[:-2], -1, -1).clone()
        term = Problem(**{**vars(problem), "counts": data}).data_term()
        mm.MM([x], [term, problem.prior()], bounds=(0, None), batch_dims=data.ndim - 2, max_iter=steps).step()

    alone = seconds_per_call(lambda: [solve(one) for one in counts], counts.device, 1, 2)
    return alone / seconds_per_call(lambda: solve(counts), counts.device, 1, 2)


def _pair(operator: mm.Operator, x: torch.Tensor, rounds: int = 2) -> float:
    return seconds_per_call(lambda: operator.T(operator(x)), x.device, 1, rounds)


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def build_seconds(device: torch.device, beam: Callable[..., mm.Operator], *distances: float) -> float:
    start = now(device)
    projector = beam((512, 512), np.arange(360) / (1 if distances else 2), *distances)
    projector.T(projector(torch.ones(512, 512, device=device)))
    return now(device) - start


def large_slice() -> tuple[float, float]:
    """Seconds for a pair at 1024² with 720 views, and the peak bytes of a process that reconstructs it."""
    angles, phantom = np.arange(720) / 4, shepp_logan(1024).float()
    radon = mm.Radon(phantom.shape, angles, 1024)
    seconds = _pair(radon, phantom)
    mm.reconstruct(torch.poisson(radon(phantom)), angles, prior="tv", weight=10.0, max_iter=8)
    return seconds, _peak()


def other_projectors() -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import astra
        import deepinv

    angles, x = np.arange(720) / 4, shepp_logan(1024).float()
    geometry = astra.create_proj_geom("parallel", 1.0, 1024, np.radians(angles))
    theirs = astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(1024, 1024)))
    options = {"circle": True, "parallel_computation": False, "adjoint_via_backprop": False, "normalize": False}
    physics = deepinv.physics.Tomography(torch.tensor(angles).float(), 1024, **options)
    pairs = {
        "ASTRA": lambda: theirs.BP(theirs.FP(x.numpy())),
        "deepinv": lambda: physics.A_adjoint(physics.A(x[None, None])),
    }
    seconds = {}
    for name, pair in pairs.items():
        start = now(x.device)
        pair()
        seconds[name] = now(x.device) - start
    return seconds


def large_stack() -> float:
    """The peak memory of deblurring a 256³ stack, in padded images."""
    psf = mm.psf.gaussian((2.0, 2.0, 2.0))
    mm.deconvolve(torch.rand(32, 32, 32), psf, prior="tv", weight=0.01, max_iter=4)  # loads code
    before = psutil.Process().memory_info().rss
    stack = torch.poisson((100 * scene(256).float() + 1).expand(256, -1, -1))
    mm.deconvolve(stack, psf, prior="tv", weight=0.01, max_iter=8)
    return (_peak() - before) / (4 * np.prod([255 + length for length in psf.shape]))


def scaling(side: int) -> tuple[float, float, float]:
    """Seconds for an iteration and for a pair, and peak bytes, when deblurring a square of this side."""
    mm.deconvolve(torch.rand(96, 96), mm.psf.gaussian(2.0), prior="tv", weight=0.01, max_iter=4)  # loads code
    before = psutil.Process().memory_info().rss
    blur, x = mm.Convolution(mm.psf.gaussian(2.0), (side, side), "periodic"), torch.ones(side, side)
    counts = torch.poisson(blur(500 * scene(500).float().repeat(4, 4)[:side, :side]) + 1)
    optimizer = mm.MM([x], [mm.Poisson(counts, blur, 1.0), mm.TotalVariation(0.015, 5.0)], bounds=(0, None))
    return seconds_per_call(optimizer.step, x.device, 6, 3), _pair(blur, x, 10), _peak() - before


def deep_stack() -> tuple[float, float, float]:
    """For a 40×256×256 stack: seconds for an iteration and for a pair, and the images of memory gained in 50 steps."""
    shape, generator = (40, 256, 256), torch.Generator().manual_seed(0)
    blur, x = mm.Convolution(mm.psf.gaussian((2.5, 1.6, 1.6)), shape), torch.ones(shape)
    counts = torch.poisson(blur(4000 * torch.rand(shape, generator=generator) ** 200).clamp(min=0) + 5, generator)
    optimizer = mm.MM([x], [mm.Poisson(counts, blur, 5.0), mm.TotalVariation(0.002, 1.0)], bounds=(0, None))
    for _ in range(10):
        optimizer.step()
    before = psutil.Process().memory_info().rss
    seconds = seconds_per_call(optimizer.step, x.device, 10, 5)
    gained = (psutil.Process().memory_info().rss - before) / x.nbytes
    return seconds, _pair(blur, x, 10), gained


def small_images(sides: tuple[int, ...] = (32, 64, 90, 128, 256, 512, 1024)) -> str:
    """An iteration of deblurring at each size. The sizes take turns, so that the machine's moods hit all alike."""
    problems, times = [], dict[int, list[float]]()
    for side in sides:
        blur = mm.Convolution(mm.psf.gaussian(2.0), (side, side), "periodic")
        counts = torch.poisson(blur(500 * scene(side).float()) + 1, torch.Generator().manual_seed(0))
        problems.append(Problem(str(side), blur, counts, 0.015, 5.0, 1.0))
    for _ in range(15):
        for side, problem in zip(sides, problems, strict=True):
            optimizer = mm.MM([problem.start()], problem.terms(), bounds=(0, None))
            times.setdefault(side, []).append(seconds_per_call(optimizer.step, problem.counts.device, 12, 1))
    medians = {side: statistics.median(own) for side, own in times.items()}
    rows = [
        ["an iteration, ms", *(f"{1000 * seconds:.2f}" for seconds in medians.values())],
        ["over that at 128²", *(f"{seconds / medians[128]:.2f}" for seconds in medians.values())],
    ]
    return table(["", *(f"{side}²" for side in sides)], rows)


def growth_over_steps(steps: int = 10000) -> float:
    """Resident bytes gained between the 500th step and the last, on a problem that keeps changing."""
    blur, x = mm.Convolution(mm.psf.gaussian(2.0), (96, 96)), torch.ones(96, 96)
    prior = mm.TotalVariation(0.01, 1.0)
    optimizer = mm.MM(
        [x], [mm.Poisson(torch.poisson(blur(100 * scene(96).float()) + 1), blur, 1.0), prior], bounds=(0, None)
    )
    for step in range(steps):
        if step == 500:
            before = psutil.Process().memory_info().rss
        prior.weight = 0.01 * (1 + step // 20 % 2)
        optimizer.step()
    return psutil.Process().memory_info().rss - before


def report(device: torch.device) -> str:
    pair, peak = _apart(large_slice)
    small, large = _apart(scaling, 512), _apart(scaling, 1620)
    iteration, blurring, gained = _apart(deep_stack)
    ratios = [f"{after / before:.1f}" for before, after in zip(small, large, strict=True)]
    rows = [
        ["building `Radon` at 512², 360 views", f"{_apart(build_seconds, device, mm.Radon):.1f} s"],
        ["building `FanBeam` likewise", f"{_apart(build_seconds, device, mm.FanBeam, 1000, 500):.1f} s"],
        ["1024², 720 views: a pair on CPU", f"{pair:.2f} s"],
        *(
            [f"the same with {name}", f"{seconds:.1f} s ({seconds / pair:.0f}×)"]
            for name, seconds in other_projectors().items()
        ),
        ["1024², 720 views: peak memory of the whole process", f"{peak / GIB:.2f} GiB"],
        ["deblurring 40×256×256: an iteration", f"{1000 * iteration:.0f} ms, {iteration / blurring:.2f} pairs"],
        ["the same: memory gained over 50 iterations", f"{gained:.1f} images"],
        ["deblurring 256³: peak memory", f"{_apart(large_stack):.1f} padded images"],
        ["512² to 1620² (10× the pixels): iteration, pair, memory", "×, ".join(ratios) + "×"],
        ["memory gained over 10,000 steps", f"{_apart(growth_over_steps) / 2**20:.1f} MiB"],
    ]
    return table(["measure", "result"], rows)
