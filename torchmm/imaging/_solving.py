"""Solve one problem: to the end for the result, or roughly for a trial."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..solve import Result, minimize
from ..terms import Term
from ._arguments import on_host
from ._problem import Problem
from ._request import Request

_MOST_ITERATIONS = 60
_SETTLED = 0.02


class Stopped(Exception):
    """The user's callback ended a trial."""

    def __init__(self, result: Result, problem: Problem, name: str, weight: float) -> None:
        self.result, self.problem, self.name, self.weight = result, problem, name, weight


def solve(
    problem: Problem,
    term: Term | None,
    start: Tensor,
    request: Request,
    label: str,
    rough: bool = False,
    steps: int = 0,
) -> Result:
    """A `rough` solve ends after `steps` iterations or, if that is 0, once it has settled."""
    stopped, losses = False, []

    def watch(x: Tensor, status: Any) -> bool:
        nonlocal stopped
        stopped = request.callback is not None and bool(request.callback(problem.window(x), status))
        if rough:
            losses.append(float(on_host(status.loss).sum()))
        return stopped or (rough and (len(losses) >= steps if steps else _has_settled(losses)))

    terms = [each for each in (problem.likelihood(), problem.censored, term) if each is not None]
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


def trial(
    request: Request, problem: Problem, term: Term, start: Tensor, name: str, weight: float, verb: str, steps: int = 0
) -> Tensor:
    """A rough solution with `term`, which is the prior `name` at `weight`."""
    result = solve(problem, term, start, request, f"{verb} {name} {weight:.2g}", rough=True, steps=steps)
    if result.reason == "stopped":
        raise Stopped(result, problem, name, weight)
    return result.x


def _has_settled(losses: list[float]) -> bool:
    """Whether a trial has gone far enough to be scored: its last steps gained little beside what came before."""
    if len(losses) < 4:
        return False
    return len(losses) >= _MOST_ITERATIONS or losses[-3] - losses[-1] <= _SETTLED * (losses[0] - losses[-1])
