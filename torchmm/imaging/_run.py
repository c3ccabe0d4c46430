"""Run a job: settle what was left automatic on its sample, then solve it part by part.

The final solves start afresh from the data, so the image depends on the settings and not on how they were found.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..solve import Result, minimize
from ..terms import Term
from ._arguments import counted, on_host
from ._problem import Job, Problem
from ._request import Request, is_auto
from ._result import ImagingResult
from .choice._noise import Noise, measure_noise
from .choice._priors import Priors
from .choice._search import Search, has_settled

_MISFIT = (
    "The data hold more than blur and independent noise (hot pixels, compression or a wrong PSF?), "
    "so the weight is a cautious one."
)


class _Stopped(Exception):
    """The user's callback ended a trial of the search."""

    def __init__(self, result: Result, name: str, weight: float) -> None:
        self.result, self.name, self.weight = result, name, weight


def run(job: Job, request: Request) -> ImagingResult:
    """The result, with its `x` and `prediction` laid out as the job's."""
    sample = job.sample()
    noise, note = measure_noise(sample, job.psf, request.gain)
    notes = job.notes + _too_dark(sample, noise, request)
    prior, weight, eps = request.prior, request.weight, None
    term = prior if isinstance(prior, Term) else None
    results: list[Result] = []
    if isinstance(prior, str):
        priors = Priors.for_problem(sample, job.psf is None, request.eps)
        if weight is None:
            names = _candidates(request) if is_auto(prior) else [prior]
            search = Search(sample, noise, priors, request.seed, partial(_trial, request, priors))
            try:
                prior, weight = search.choose(names)
            except _Stopped as stop:
                prior, weight, results = stop.name, stop.weight, [stop.result]
                _keep_unfinished(job, sample, stop.result.x)
            notes += [] if search.trusts_noise else [_MISFIT]
            del search
        eps, term = priors.eps(prior), priors.term(prior, weight) if weight else None
    del sample

    for number, part in enumerate([] if results else job.parts, 1):
        label = "solving" + f" part {number} of {len(job.parts)}" * (len(job.parts) > 1)
        results.append(_solve_part(job, part, term, request, label))
        if results[-1].reason == "stopped":
            break
    settings: dict[str, Any] = {"prior": prior, "weight": weight, "eps": eps, "noise": job.noise, "gain": noise.gain}
    notes += [note] * bool(note)
    return ImagingResult(
        x=job.image, prediction=job.prediction, center=None, notes=notes, **settings, **_outcome(results, job)
    )


def _too_dark(sample: Problem, noise: Noise, request: Request) -> list[str]:
    """A note if no image within the bounds can reach much of the data."""
    if sample.blank is not None or request.bounds[0] != 0:
        return []
    shortfall = on_host(counted(sample.background - sample.data, sample.mask))
    share = float((shortfall > 4 * noise.variance(sample.background).sqrt()).double().mean())
    advice = "check the background, or pass bounds=None to allow negative values"
    return [f"{share:.0%} of the data lie well below the background: {advice}."] if share > 0.02 else []


def _candidates(request: Request) -> list[str]:
    lower = request.bounds[0]
    return ["tv", "rdp"] if lower is not None and lower >= 0 else ["tv", "roughness"]


def _solve(
    problem: Problem, term: Term | None, start: Tensor, request: Request, label: str, rough: bool = False
) -> Result:
    stopped, losses = False, []

    def watch(x: Tensor, status: Any) -> bool:
        nonlocal stopped
        stopped = request.callback is not None and bool(request.callback(problem.window(x), status))
        if rough:
            losses.append(float(on_host(status.loss).sum()))
        return stopped or (rough and has_settled(losses))

    terms = [problem.likelihood()] + ([] if term is None else [term])
    if isinstance(request.progress, str):
        label = f"{request.progress}: {label}"
    result = minimize(
        start,
        terms,
        bounds=request.bounds,
        batch_dims=problem.batch_dims,
        progress=bool(request.progress) and label,
        callback=watch if rough or request.callback else None,
        **({} if rough else request.options),
    )
    if stopped:
        return replace(result, reason="stopped", converged=False)
    return replace(result, reason="tolerance") if rough else result


def _trial(request: Request, priors: Priors, problem: Problem, name: str, weight: float, start: Tensor) -> Tensor:
    result = _solve(problem, priors.term(name, weight), start, request, f"trying {name} {weight:.2g}", rough=True)
    if result.reason == "stopped":
        raise _Stopped(result, name, weight)
    return result.x


def _solve_part(job: Job, part: Any, term: Term | None, request: Request, label: str) -> Result:
    problem = job.problem(part)
    result = _solve(problem, term, problem.start, request, label)
    job.record(problem, result.x)
    result.x = job.image  # lets go of the padded one
    return result


def _keep_unfinished(job: Job, sample: Problem, x: Tensor) -> None:
    """Fill in what can be had at once: the start for the first part, and x where the sample lies."""
    for part in job.parts[:1]:
        problem = job.problem(part)
        job.record(problem, problem.start)
    if sample.place is not None:
        job.record(sample, x)


def _outcome(results: list[Result], job: Job) -> dict[str, Any]:
    """How the parts ended, as one."""
    if not results:
        return {
            "loss": job.image.new_zeros(0),
            "converged": True,
            "reason": "tolerance",
            "iterations": 0,
            "history": [],
        }
    worst = max(results, key=lambda result: (result.reason == "stopped", not result.converged))
    return {
        "loss": worst.loss if len(results) == 1 else torch.cat([torch.as_tensor(result.loss) for result in results]),
        "converged": worst.converged,
        "reason": worst.reason,
        "iterations": sum(result.iterations for result in results),
        "history": [status for result in results for status in result.history],
        "gap": worst.gap,
    }
