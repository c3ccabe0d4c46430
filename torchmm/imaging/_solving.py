"""Solve one problem: to the end for the result, or roughly for a trial."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .._engine.stopping import Status
from ..solve import Result, minimize
from ..solve._run import Onlooker, Surrendered
from ..terms import FieldOfExperts, Term
from ._arguments import on_host
from ._memory import give_back
from ._problem import Problem
from ._request import Request
from ._settling import Settling

_MOST_ITERATIONS = 60
_SETTLED = 0.02
_LARGE = 2**21  # unknowns, from which the holes that setting up has left in the heap are worth the time to close


class Stopped(Exception):
    """The user's callback ended a trial."""

    def __init__(self, result: Result, problem: Problem, name: str, weight: float) -> None:
        self.result, self.problem, self.name, self.weight = result, problem, name, weight


def solve(problem: Problem, priors: list[Term], start: Tensor, request: Request, label: str) -> Result:
    """To the user's `tol` or, without one, until the image has settled. With no prior it never would.

    A start that is not the problem's own is overwritten.
    """
    first = start if start is problem.start else Surrendered(start)
    if start.numel() > _LARGE:
        give_back()
    if not priors or request.options.get("tol") is not None:
        return _minimize(problem, priors, first, request, label, None, request.options)
    settling = Settling(problem)
    result = _minimize(problem, priors, first, request, label, settling.is_over, request.options)
    x, loss = settling.kept(result.x, result.loss)
    if not settling.settled.all() or result.reason == "stopped":
        return replace(result, x=x, loss=loss)
    *earlier, last = result.history
    last = replace(last, loss=loss, reason="tolerance", reasons=np.full(loss.shape, "tolerance").tolist())
    return replace(result, x=x, loss=loss, converged=True, reason="tolerance", history=[*earlier, last])


def trial(
    request: Request,
    problem: Problem,
    priors: Term | list[Term],
    start: Tensor,
    name: str,
    weight: float,
    verb: str,
    steps: int = 0,
) -> Tensor:
    """A rough solution with `priors`, which are the prior `name` at `weight`. It takes `steps`, unless that is 0."""
    losses = []

    def is_over(x: Tensor, status: Status) -> bool:
        losses.append(float(on_host(status.loss).sum()))
        return len(losses) >= steps if steps else _can_be_scored(losses)

    terms = priors if isinstance(priors, list) else [priors]
    result = _minimize(problem, terms, start, request, f"{verb} {name} {weight:.2g}", is_over, {})
    if result.reason == "stopped":
        raise Stopped(result, problem, name, weight)
    return result.x


def _minimize(
    problem: Problem,
    priors: list[Term],
    start: Tensor | Surrendered,
    request: Request,
    label: str,
    is_over: Callable[[Tensor, Status], bool] | None,
    options: dict[str, Any],
) -> Result:
    """The reason is "stopped" only if the user's callback asked for that."""
    stopped = False

    def watch(x: Tensor, status: Status) -> bool:
        nonlocal stopped
        stopped = request.callback is not None and bool(request.callback(problem.window(x), status))
        return stopped or (is_over is not None and is_over(x, status))

    if any(isinstance(prior, FieldOfExperts) for prior in priors):
        options = {"mm_iters": 1, **options}  # each further move would filter the image again, and gain little
    if isinstance(request.progress, str):
        label = f"{request.progress}: {label}"
    result = minimize(
        start,
        [each for each in (problem.likelihood(), problem.censored, *priors) if each is not None],
        bounds=request.bounds,
        batch_dims=problem.batch_dims,
        progress=bool(request.progress) and label,
        callback=watch if request.callback else is_over and Onlooker(is_over),
        **options,
    )
    if stopped:
        return replace(result, reason="stopped", converged=False)
    return replace(result, reason="tolerance") if result.reason == "stopped" else result


def _can_be_scored(losses: list[float]) -> bool:
    """Whether a trial has gone far enough to be scored: its last steps gained little beside what came before."""
    if len(losses) < 4:
        return False
    return len(losses) >= _MOST_ITERATIONS or losses[-3] - losses[-1] <= _SETTLED * (losses[0] - losses[-1])
