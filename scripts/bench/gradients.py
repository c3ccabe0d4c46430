"""The gradient of a 256² solution with respect to its PSF, data and weight, beside unrolled Richardson-Lucy's."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchmm as mm

from .problems import BUILDERS, Problem
from .race import now
from .size import _apart, _peak
from .tables import table

PROBLEMS = ("camera", "stars")
LENGTHS = (25, 100, 400)  # iterations
MOST_SOLVES = 1.5  # the target for a backward pass
MIB = 2**20


class Pass(NamedTuple):
    forward: float  # seconds
    backward: float
    iterations: int


Method = Callable[[Problem, Tensor, Tensor, int | None], tuple[Tensor, int]]


def implicit(problem: Problem, psf: Tensor, counts: Tensor, iterations: int | None, learns: bool = True) -> Any:
    """To the default tolerance, or for a given number of iterations."""
    weight = counts.new_tensor(problem.weight).requires_grad_(learns)
    blur = mm.Convolution(psf, counts.shape, "periodic")
    terms = [mm.Poisson(counts, blur, problem.background), mm.TotalVariation(weight, problem.eps)]
    limits = {} if iterations is None else {"tol": 1e-30, "max_iter": iterations}
    with warnings.catch_warnings():
        if iterations is not None:
            warnings.filterwarnings("ignore", "minimize has not converged")
        result = mm.minimize(problem.start(), terms, bounds=(0, None), differentiable=learns, **limits)
    return result.x, result.iterations


def unrolled(problem: Problem, psf: Tensor, counts: Tensor, iterations: int | None) -> tuple[Tensor, int]:
    """In plain torch, with the PSF's spectrum made once. It has no prior."""
    assert iterations is not None
    padded = torch.nn.functional.pad(psf, (0, counts.shape[1] - psf.shape[1], 0, counts.shape[0] - psf.shape[0]))
    spectrum, x = torch.fft.rfft2(padded.roll([-(k // 2) for k in psf.shape], (0, 1))), problem.start()
    for _ in range(iterations):
        mean = torch.fft.irfft2(torch.fft.rfft2(x) * spectrum) + problem.background
        x = x * torch.fft.irfft2(torch.fft.rfft2(counts / mean) * spectrum.conj()) / psf.sum()
    return x, iterations


def one_pass(method: Method, problem: Problem, iterations: int | None) -> Pass:
    """The loss is the squared distance from the counts, so that every pixel has a gradient."""
    device = problem.counts.device
    psf, counts = mm.psf.gaussian(2.0, device=device).requires_grad_(), problem.counts.clone().requires_grad_()
    start = now(device)
    x, done = method(problem, psf, counts, iterations)
    middle = now(device)
    (x - problem.counts).square().sum().backward()
    assert psf.grad is not None and psf.grad.isfinite().all()
    return Pass(middle - start, now(device) - middle, done)


def quickest(method: Method, problem: Problem, iterations: int | None, rounds: int = 3) -> Pass:
    return Pass(*map(min, zip(*(one_pass(method, problem, iterations) for _ in range(rounds)), strict=True)))


def plain_solve(problem: Problem, rounds: int = 3) -> float:
    device, seconds = problem.counts.device, []
    for _ in range(rounds):
        start = now(device)
        implicit(problem, mm.psf.gaussian(2.0, device=device), problem.counts, None, learns=False)
        seconds.append(now(device) - start)
    return min(seconds)


def peak_bytes(method: Method, iterations: int, device: torch.device) -> tuple[float, int]:
    """Of a process that makes one pass, or of its GPU; and the iterations made."""
    done = one_pass(method, BUILDERS["stars"]().to(torch.float32, device), iterations).iterations
    return torch.cuda.max_memory_allocated(device) if device.type == "cuda" else _peak(), done


def report(device: torch.device) -> str:
    rows = []
    for name in PROBLEMS:
        problem = BUILDERS[name]().to(torch.float32, device)
        solve, ours = plain_solve(problem), quickest(implicit, problem, None)
        theirs = quickest(unrolled, problem, ours.iterations)
        ratios = (seconds / solve for seconds in (ours.forward, ours.backward, theirs.forward, theirs.backward))
        verdict = "met" if ours.backward <= MOST_SOLVES * solve else "missed"
        rows.append([name, ours.iterations, *(f"{ratio:.2f}" for ratio in ratios), verdict])
    header = ["in plain solves", "iterations", "forward", "backward", "unrolled: forward", "unrolled: backward"]
    times = table([*header, f"backward ≤ {MOST_SOLVES}"], rows)

    rows = []
    for label, method in (("`differentiable=True`", implicit), ("unrolled Richardson-Lucy", unrolled)):
        peaks = [_apart(peak_bytes, method, iterations, device) for iterations in LENGTHS]
        rows.append([label, *(f"{(peak - peaks[0][0]) / MIB:+.0f} ({done})" for peak, done in peaks)])
    memory = table(["peak MiB over the shortest run (iterations)", *(f"up to {n}" for n in LENGTHS)], rows)
    return f"{times}\n\n{memory}"
