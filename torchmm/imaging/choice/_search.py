"""Choose a prior's weight by its score on held-out data, in a few rough, warm-started solves."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._arrays import counted, on_host
from .._noise import Noise
from .._problem import Problem
from ._holdout import hold_out_noise, hold_out_views
from ._priors import Priors

_DOUBT = 2.5  # standard errors
_POINTS = 6.0  # the skewness of a field of stars
_MOST_TRIALS = 8
_STRIDE = math.log(3)  # from one trial to the next
_BELOW_RULE = math.log(3)  # under that, the learned prior makes specks, which take longer to grow than a trial lasts
# Blur hides most of what a low weight adds to an image, so the score can stay flat while the image falls apart.
# A lower weight must gain this share of what its change to the image would show in data with no blur.
_PENALTY = 1.5e-3

Solver = Callable[[Problem, str, float, Tensor | None], Tensor]


@dataclass
class _Trial:
    name: str
    position: float  # the logarithm of the strength
    x: Tensor
    misfits: Tensor
    holes: Tensor
    penalty: float = 0.0

    @property
    def stride(self) -> float:
        """To the next trial. The learned prior is good over a narrower range of weights."""
        return math.log(2) if self.name == "learned" else _STRIDE


class Search:
    """The weight of the prior `name` for `sample`. `solve(problem, name, weight, start)` gives a rough solution.

    The start is None where there is none yet.
    """

    def __init__(self, sample: Problem, noise: Noise, priors: Priors, name: str, seed: int, solve: Solver) -> None:
        random = np.random.default_rng(seed)
        self.holdout = (hold_out_views if priors.is_tomography else hold_out_noise)(sample, noise, random)
        self.strength = noise_gradient(self.holdout.fitted, noise, random)
        self.noise, self.priors, self.name, self.solve = noise, priors, name, solve
        self.expected = 0.0  # the position of the first trial
        self.trusts_noise = True  # until the holes show that the split rewards fitting something that is no scene

    def guess(self) -> float:
        """With no trial."""
        return self.priors.weight(self.name, self._first_strength())

    def weight(self) -> float:
        # This one is not scored: a cold start settles further from its minimum than the warm ones do.
        fitted = self.holdout.fitted
        x = self.solve(fitted, self.name, self.guess(), None)
        # What the model cannot explain acts as more noise.
        excess = float((self._excess(x, fitted.data, fitted.mask) / 2).sqrt().clamp(1, 27))
        self.expected = math.log(self._first_strength() * excess)
        return self._weight(self._bracket(self._attempt(self.name, self.expected, x)))

    def _first_strength(self) -> float:
        """The noise's or, for the learned prior, that of a rule from its training: less, the clearer the scene."""
        if self.name != "learned":
            return self.strength
        fitted = self.holdout.fitted
        unit = self.noise.gain if fitted.noise == "poisson" else float(self.noise.variance(fitted.data).mean())
        clarity = self.priors.contrast * self.strength / (4 * unit) if unit > 0 else 1.0
        return self.strength * min(max(clarity, 0.01), 1000) ** -0.44 * (1 if self.priors.is_tomography else 0.7)

    def _weight(self, trials: list[_Trial]) -> float:
        name, position = trials[0].name, self._lowest(trials)
        aliasing = self._aliasing(self._best(trials).x)
        if name == "learned":
            return self.priors.weight(name, math.exp(self._tempered(position, trials)) * aliasing**1.5)
        strength = math.exp(position) * aliasing / self.holdout.share
        if name == "rdp" and self.priors.skewness > _POINTS:
            strength *= max(0.5, _POINTS / self.priors.skewness)  # the score is mostly the sky's, the error the stars'
        return self.priors.weight(name, strength)

    def _tempered(self, position: float, trials: list[_Trial]) -> float:
        """The rule and the score each err by a factor of about 1.5, so they meet halfway.

        If the score is clearly worse there, the rule does not suit these data, and gets its way by half a stride only.
        """
        halfway = (position + self.expected) / 2
        nearest = min(trials, key=lambda trial: abs(trial.position - halfway))
        if self.trusts_noise and not is_clear(self._gains(self._best(trials), nearest)):
            return halfway
        return position + self.trusts_noise * float(
            np.clip(halfway - position, -nearest.stride / 2, nearest.stride / 2)
        )

    def _excess(self, x: Tensor, data: Tensor, mask: Tensor | None) -> Tensor:
        """The squared error of x's prediction, as a multiple of the noise's variance."""
        prediction = self.holdout.fitted.predict(x).cpu()
        errors = counted(prediction - data.cpu(), mask).double().square().sum()
        return (errors / counted(self.noise.variance(prediction), mask).sum()).nan_to_num(1)

    def _aliasing(self, x: Tensor) -> float:
        """How much worse than noise or the fitted views the others are met.

        That shows detail finer than the pixels, which grain imitates, so that the score asks for too low a weight.
        """
        if self.holdout.share == 1:  # no views were held out
            return 1.0
        held, fitted = (self._excess(x, part.data, part.mask) for part in (self.holdout, self.holdout.fitted))
        return float((held / fitted.clamp(min=1)).nan_to_num(1).clamp(1, 3))

    def _gains(self, trial: _Trial, other: _Trial) -> Tensor:
        """How much better each held-out value is met."""
        return other.misfits - trial.misfits if self.trusts_noise else other.holes.sqrt() - trial.holes.sqrt()

    def _bracket(self, first: _Trial) -> list[_Trial]:
        """Trials a stride apart, in order, until the best has a worse one on each side or the image stops changing."""
        trials = [first]
        while len(trials) < _MOST_TRIALS:
            best = self._best(trials)
            closest = min(trials, key=lambda trial: float(trial.misfits.sum()))
            smoother = [trial for trial in trials if trial.position > closest.position]
            if self.trusts_noise and any(_fills_holes_better(trial, closest) for trial in smoother):
                self.trusts_noise = False
                continue
            if best is not trials[0] and best is not trials[-1]:
                break
            is_lowest = best.name == "learned" and best.position - self.expected < -_BELOW_RULE
            if best is trials[0] and is_lowest:
                break
            lower = best is trials[0]
            trial = self._attempt(best.name, best.position + (-best.stride if lower else best.stride), best.x)
            trial.penalty = best.penalty + (self._penalty(trial, best) if lower else -self._penalty(best, trial))
            trials.insert(0 if lower else len(trials), trial)
            before = on_host(best.x)
            if len(trials) > 2 and (on_host(trial.x) - before).norm() <= (before - before.mean()).norm() / 200:
                break
        return trials

    def _attempt(self, name: str, position: float, start: Tensor) -> _Trial:
        x = self.solve(self.holdout.fitted, name, self.priors.weight(name, math.exp(position)), start)
        return _Trial(name, position, x, *self.holdout.misfits(x))

    def _penalty(self, rough: _Trial, smooth: _Trial) -> float:
        if self.priors.is_tomography or rough.name == "learned":  # which has its rule instead
            return 0.0
        fitted = self.holdout.fitted
        curvature = fitted.operator(torch.ones_like(smooth.x))
        if fitted.noise == "poisson":
            mean = fitted.predict(smooth.x).clamp(min=0)
            curvature = (curvature / (2 * mean + mean.mean() / 50)).nan_to_num_(0, 0, 0)
        return _PENALTY * float((on_host(fitted.operator.T(curvature)) * on_host(rough.x - smooth.x).square()).sum())

    def _score(self, trial: _Trial) -> float:
        """In the holes, the root keeps a few from deciding."""
        return float(trial.misfits.sum()) + trial.penalty if self.trusts_noise else float(trial.holes.sqrt().sum())

    def _best(self, trials: list[_Trial]) -> _Trial:
        return min(trials, key=self._score)

    def _lowest(self, trials: list[_Trial]) -> float:
        """The position at the bottom of a parabola through the best score and its neighbours."""
        scores = [self._score(trial) for trial in trials]
        best = int(np.argmin(scores))
        if not 0 < best < len(scores) - 1:
            return trials[best].position
        below, at, above = scores[best - 1 : best + 2]
        return trials[best].position + trials[best].stride * (below - above) / (2 * (below - 2 * at + above))


def is_clear(gains: Tensor, doubt: float = _DOUBT) -> bool:
    """Whether independent gains add up to more than `doubt` standard errors."""
    return bool(gains.sum() > doubt * gains.norm())


def _fills_holes_better(trial: _Trial, other: _Trial) -> bool:
    """Clearly so in most holes, and in total too: an empty sky alone always favours smoothing."""
    return is_clear(other.holes.sqrt() - trial.holes.sqrt()) and is_clear(other.holes - trial.holes, _DOUBT / 2)


def noise_gradient(problem: Problem, noise: Noise, random: np.random.Generator) -> float:
    """The size of the gradient that noise gives the likelihood at a lit pixel. A good prior gives about as much."""
    mean = on_host(problem.predict(problem.start))
    mean = mean.clamp(min=float(mean.abs().mean()) / 10)
    signs = torch.from_numpy(random.choice([-1.0, 1.0], mean.shape))
    slopes = signs * noise.variance(mean).sqrt()
    if problem.noise == "poisson":
        slopes /= mean
    if problem.blank is not None:
        slopes *= mean - on_host(problem.background)
    gradient = on_host(problem.operator.T(counted(slopes, problem.mask).to(problem.data)))
    light = on_host(problem.start)
    strength = float(((gradient.square() * light).sum() / light.sum()).sqrt())
    return strength if 0 < strength < math.inf else 1.0
