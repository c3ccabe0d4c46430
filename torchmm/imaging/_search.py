"""Choose a prior and its weight by their score on held-out data, in a few rough, warm-started solves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ._arguments import counted
from ._holdout import KEPT, Holdout, hold_out_noise, hold_out_views
from ._noise import Noise
from ._priors import Priors
from ._problem import Problem

_STRIDE = math.log(3)
_MOST_TRIALS = 9
_MOST_ITERATIONS = 100
_SETTLED = 0.02

Solver = Callable[[Problem, str, float, Tensor], Tensor]


@dataclass
class _Trial:
    position: float  # the logarithm of the pull
    score: float
    x: Tensor


def choose(
    sample: Problem, noise: Noise, priors: Priors, names: Sequence[str], seed: int, solve: Solver
) -> tuple[str, float]:
    """The best of the priors in `names`, and its weight."""
    random = np.random.default_rng(seed)
    holdout = (hold_out_views if priors.is_tomography else hold_out_noise)(sample, noise, random)
    position, x = math.log(_pull_of_noise(holdout.fitted, noise, random)), holdout.fitted.start
    found = []
    for name in names:
        trials = _bracket(holdout, priors, name, position, x, solve)
        position, score = _lowest(trials)
        x = min(trials, key=lambda trial: trial.score).x
        found.append((score, name, position))
    _, name, position = min(found)
    return name, priors.weight(name, math.exp(position) * KEPT**0.5)


def has_settled(losses: list[float]) -> bool:
    """Whether a trial has gone far enough to be scored: its last steps gained little beside what came before."""
    if len(losses) < 4:
        return False
    return len(losses) >= _MOST_ITERATIONS or losses[-3] - losses[-1] <= _SETTLED * (losses[0] - losses[-1])


def _bracket(holdout: Holdout, priors: Priors, name: str, position: float, x: Tensor, solve: Solver) -> list[_Trial]:
    """Trials a stride apart, in order, until the best has a worse one on each side."""

    def attempt(position: float, start: Tensor) -> _Trial:
        x = solve(holdout.fitted, name, priors.weight(name, math.exp(position)), start)
        return _Trial(position, holdout.score(x), x)

    trials = [attempt(position, x)]
    while len(trials) < _MOST_TRIALS:
        best = min(trials, key=lambda trial: trial.score)
        if best is trials[0]:
            trials.insert(0, attempt(best.position - _STRIDE, best.x))
        elif best is trials[-1]:
            trials.append(attempt(best.position + _STRIDE, best.x))
        else:
            break
    return trials


def _lowest(trials: list[_Trial]) -> tuple[float, float]:
    """The position and value of the minimum of a parabola through the best trial and its neighbours."""
    scores = [trial.score for trial in trials]
    best = int(np.argmin(scores))
    if not 0 < best < len(trials) - 1:
        return trials[best].position, scores[best]
    below, at, above = scores[best - 1 : best + 2]
    shift = (below - above) / (2 * (below - 2 * at + above))
    return trials[best].position + shift * _STRIDE, at - (below - above) * shift / 4


def _pull_of_noise(problem: Problem, noise: Noise, random: np.random.Generator) -> float:
    """The size of the gradient that noise gives the likelihood at a pixel. A good prior pulls about as hard."""
    mean = problem.predict(problem.start).double()
    mean = mean.clamp(min=float(mean.abs().mean()) / 10)
    signs = torch.from_numpy(random.choice([-1.0, 1.0], mean.shape)).to(mean)
    slopes = signs * noise.variance(mean).sqrt()
    if problem.noise == "poisson":
        slopes /= mean
    if problem.blank is not None:
        slopes *= mean - problem.background
    pull = float(problem.operator.T(counted(slopes, problem.mask).to(problem.data)).double().square().mean().sqrt())
    return pull if 0 < pull < math.inf else 1.0
