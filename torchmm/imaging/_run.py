"""Run a job: calibrate it, settle what was left automatic on its sample, solve it part by part, and check the fit.

The final solves start afresh from the data, so the image depends on the settings and not on how they were found.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..solve import Result
from ..terms import Term
from ._fit import Fit, FitWarning, check_fit, too_dark
from ._job import Job
from ._ledger import Account, Ledger
from ._pilot import Pilot
from ._problem import Problem
from ._request import Request, is_auto
from ._result import ImagingResult
from ._solving import Stopped, solve, trial
from .choice._noise import Noise, measure_noise
from .choice._priors import Priors
from .choice._search import Search

_CAUTIOUS = (
    "The data hold more than blur and independent noise (compression, resampling or a wrong PSF?), "
    "so the weight is a cautious one."
)


@dataclass
class _Settings:
    prior: str | Term | None
    weight: float | None
    eps: float | None = None
    term: Term | None = None


def run(job: Job, request: Request) -> ImagingResult:
    """The result, with its `x` and `prediction` laid out as the job's. Its warnings are raised too."""
    return announced(restore(job, request), depth=1)


def announced(result: ImagingResult, depth: int = 0) -> ImagingResult:
    """Raise the result's warnings at the user's line. `depth` counts the calls between here and the public one."""
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=3 + depth)
    return result


def restore(job: Job, request: Request, ledger: Ledger | None = None) -> ImagingResult:
    ledger, noise, note = ledger or Ledger(job), None, ""
    try:
        if request.calibrate:
            job.calibrate(Pilot(request, job.psf))
        sample = job.sample()
        noise, note = measure_noise(sample, job.psf, request.gain)
        job.notes += (darkness := too_dark(sample, noise, request.bounds[0]))
        job.warnings += darkness
        settings = _choose(job, sample, noise, ledger.settled(request))
        del sample
    except Stopped as stop:
        eps = Priors.for_problem(stop.problem, job.psf is None, request.eps).eps(stop.name)
        settings, account = _Settings(stop.name, stop.weight, eps), Account([stop.result])
        _keep_unfinished(job, stop.problem, stop.result.x)
    else:
        chosen = {"prior": settings.prior, "weight": settings.weight, "eps": settings.eps}
        account = ledger.solve(lambda part, label: _solve_part(job, part, settings.term, noise, request, label), chosen)

    account = ledger.pooled(account)
    fit = Fit.pooled([] if account.is_stopped else account.fits)
    if fit.is_poor:
        with suppress(Stopped):
            if cause := job.diagnose(fit, Pilot(request, job.psf)):
                job.warnings.append(fit.complaint(cause))
    return ImagingResult(
        x=job.image,
        prediction=job.prediction,
        prior=settings.prior,
        weight=settings.weight,
        eps=settings.eps,
        noise=job.noise,
        gain=noise.gain if noise else request.gain or 1.0,
        center=None,
        notes=job.notes + [note] * bool(note),
        calibration=job.calibration,
        misfit=fit.misfit,
        warnings=job.warnings,
        **outcome(account.results, job.image),
    )


def _choose(job: Job, sample: Problem, noise: Noise, request: Request) -> _Settings:
    prior, weight = request.prior, request.weight
    if not isinstance(prior, str):
        return _Settings(prior, weight, term=prior)
    priors = Priors.for_problem(sample, job.psf is None, request.eps)

    def attempt(problem: Problem, name: str, weight: float, start: Tensor) -> Tensor:
        return trial(request, problem, priors.term(name, weight), start, name, weight, "trying")

    if weight is None:
        search = Search(sample, noise, priors, request.seed, attempt)
        prior, weight = search.choose(_candidates(request) if is_auto(prior) else [prior])
        job.notes += [] if search.trusts_noise else [_CAUTIOUS]
    return _Settings(prior, weight, priors.eps(prior), priors.term(prior, weight) if weight else None)


def _candidates(request: Request) -> list[str]:
    lower = request.bounds[0]
    return ["tv", "rdp"] if lower is not None and lower >= 0 else ["tv", "roughness"]


def _solve_part(
    job: Job, part: Any, term: Term | None, noise: Noise, request: Request, label: str
) -> tuple[Result, Fit]:
    problem = job.problem(part)
    result = solve(problem, term, problem.start, request, label)
    job.record(problem, result.x)
    return replace(result, x=job.image), check_fit(problem, result.x, noise)  # lets go of the padded image


def _keep_unfinished(job: Job, sample: Problem, x: Tensor) -> None:
    """Fill in what can be had at once: the start for the first part, and x where the sample lies."""
    for part in job.parts[:1]:
        problem = job.problem(part)
        job.record(problem, problem.start)
    if sample.place is not None:
        job.record(sample, x)


def outcome(results: Sequence[Result], image: Tensor) -> dict[str, Any]:
    """How the parts ended, as one."""
    if not results:
        return {
            "loss": image.new_zeros(0),
            "converged": True,
            "reason": "tolerance",
            "iterations": 0,
            "history": [],
        }
    worst = max(results, key=lambda result: (result.reason == "stopped", not result.converged))
    return {
        "loss": worst.loss if len(results) == 1 else torch.cat([result.loss.reshape(-1) for result in results]),
        "converged": worst.converged,
        "reason": worst.reason,
        "iterations": sum(result.iterations for result in results),
        "history": [status for result in results for status in result.history],
        "gap": worst.gap,
    }
