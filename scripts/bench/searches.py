"""The paper's claim: the same directions under the MM search, a strong Wolfe search and backtracking.

The other two are given what ours has: the carried image of x, so that a trial costs no operator product, and the wall.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

import torchmm as mm
from torchmm._engine.iteration import HEADROOM
from torchmm._engine.objective import Ray
from torchmm._engine.point import Point
from torchmm.linesearch import Options

from .problems import Problem
from .race import Run, Solver
from .solvers import ours

Along = Callable[[float], tuple[float, float]]


def backtracking(along: Along, value: float, slope: float, first: float, limit: float) -> float:
    step = min(first, limit)
    while step > 1e-10 and not along(step)[0] <= value + 1e-4 * step * slope:
        step /= 2
    return step


def strong_wolfe(along: Along, value: float, slope: float, first: float, limit: float, curvature: float) -> float:
    unit = min(first, limit)  # SciPy tries 1 first
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        step = scipy.optimize.line_search(
            lambda z: along(unit * z[0])[0],
            lambda z: np.array([unit * along(unit * z[0])[1]]),
            np.zeros(1),
            np.ones(1),
            np.array([unit * slope]),
            value,
            c2=curvature,
            amax=limit / unit,
        )[0]
    return (
        backtracking(along, value, slope, limit if limit < 4 * first else first, limit) if step is None else unit * step
    )


def with_search(problem: Problem, run: Run, direction: str, rule: Callable[..., float]) -> None:
    x = problem.start()
    optimizer = mm.MM([x], problem.terms(), bounds=(0, None), direction=direction)
    iteration = optimizer._current_solver([x]).iteration
    objective = iteration.objective
    offset = objective.bindings[0][1].offset

    def search(point: Point, ray: Ray, options: Options, predicted: None) -> np.float64:
        arguments, changes = objective.arguments(*point.place), objective.arguments(ray.direction, ray.deltas)
        seen = {}

        def along(step: float) -> tuple[float, float]:
            if step not in seen:
                moved = [u + step * change for u, change in zip(arguments, changes, strict=True)]
                locals_ = [one.evaluate(u) for (_, one), u in zip(objective.bindings, moved, strict=True)]
                slope = sum(float(local.gradient @ change) for local, change in zip(locals_, changes, strict=True))
                seen[step] = sum(float(local.value) for local in locals_), slope
            return seen[step]

        nearness = 0.0 if offset is None else -float((changes[0] / (point.place.images[0] + offset)).min())
        limit = min(float(ray.cap), 0.99 / nearness if nearness > 0 else math.inf, 1e6)
        first = 1 / HEADROOM if direction == "lbfgs" else 1.0
        return np.float64(rule(along, float(point.scores.value), float(ray.slope), first, limit))

    iteration.search = search
    while optimizer._monitor().reason == "running":
        optimizer.step()
        run.see(x)


def searches(direction: str) -> dict[str, Solver]:
    found: dict[str, Solver] = {f"MM, J = {j}": partial(ours, direction=direction, mm_iters=j) for j in (1, 2, 3, 5)}
    wolfe = partial(strong_wolfe, curvature=0.9 if direction == "lbfgs" else 0.1)
    for name, rule in (("strong Wolfe", wolfe), ("backtracking", backtracking)):
        found[name] = partial(with_search, direction=direction, rule=rule)
    return found
