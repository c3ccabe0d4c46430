"""Run a job: calibrate it, settle what was left automatic on its sample, solve it part by part, and check the fit.

The final solves start afresh from the data, so the image depends on the settings and not on how they were found.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..solve import Result, minimize
from ..terms import Term
from ._fit import CUT_SHORT, Fit, FitWarning, check_fit, too_dark
from ._job import Job
from ._ledger import Account, Ledger
from ._pilot import Pilot
from ._problem import Problem
from ._request import Request
from ._result import ImagingResult
from ._settings import Settings, choose, start_for
from ._solving import Stopped, solve
from .choice._noise import Noise, measure_noise
from .choice._priors import Priors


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
        settings = choose(job, sample, noise, ledger.settled(request))
        del sample
    except Stopped as stop:
        eps = Priors.for_problem(stop.problem, job.psf is None, request.eps).eps(stop.name)
        settings, account = Settings(stop.name, stop.weight, eps), Account([stop.result])
        _keep_unfinished(job, stop.problem, stop.result.x)
    else:
        chosen = {"prior": settings.prior, "weight": settings.weight, "eps": settings.eps}
        account = ledger.solve(lambda part, label: _solve_part(job, part, settings, noise, request, label), chosen)

    account = ledger.pooled(account)
    fit = Fit.pooled([] if account.is_stopped else account.fits)
    if fit.is_poor and fit.is_cut_short:
        if not job.warnings:  # an earlier warning names a likelier cause
            job.warnings.append(fit.complaint(CUT_SHORT))
    elif fit.is_poor:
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


def _solve_part(
    job: Job, part: Any, settings: Settings, noise: Noise, request: Request, label: str
) -> tuple[Result, Fit]:
    problem = job.problem(part)
    if settings.joint and settings.term is not None:
        result = _solve_in_blocks(problem, settings.joint, settings.term, request, label)
    elif settings.term is not None:
        result = solve(problem, [settings.term], start_for(job, problem), request, label)
    else:
        result = solve(problem, [], problem.start, request, label)
    job.record(problem, result.x)
    fit = check_fit(problem, result.x, noise, result.reason == "max_iter" and "max_iter" in request.options)
    return replace(result, x=job.image), fit  # lets go of the padded image


def _solve_in_blocks(part: Problem, joint: list[Term], alone: Term, request: Request, label: str) -> Result:
    """Each slice's loss is that of the slice alone."""
    assert part.stack is not None
    results = part.stack.solve(part, lambda block: solve(block, joint, block.start, request, label))
    x = results[-1].x
    loss = minimize(x, [part.likelihood(), alone], bounds=request.bounds, batch_dims=1, max_iter=0).loss
    return replace(Result(x, **outcome(results, x)), loss=loss)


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
