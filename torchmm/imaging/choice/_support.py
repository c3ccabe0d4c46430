"""How firmly the slices of a stack should support each other, by the score of a few adjacent ones on held-out views.

No seed and no search has a part in it, so passing a result's settings back repeats it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...terms import Term
from .._noise import Noise
from .._problem import Problem
from ._holdout import hold_out_views
from ._priors import Priors
from ._search import is_clear

SUPPORTED = ("learned", "hessian")  # with any other prior, a slice is what it would be alone

_STRENGTHS = (0.4, 1.6, 6.4)
_DOUBT = 1.5  # standard errors; support costs time, and at 1 chance alone would ask for it in one scan of six
_STEPS = 8  # the same for each trial, or the later ones would gain by that

Solver = Callable[[Problem, list[Term], Tensor, str, float, int], Tensor]


class Scored(NamedTuple):
    strength: float
    x: Tensor
    misfits: Tensor


class Support:
    """`solve(problem, terms, start, name, weight, steps)` gives a rough solution."""

    def __init__(self, slab: Problem, noise: Noise, priors: Priors, solve: Solver) -> None:
        self.holdout, self.priors, self.solve = hold_out_views(slab, noise, np.random.default_rng(0)), priors, solve

    def best(self, name: str, weight: float) -> Scored:
        """The strength is 0 unless support is clearly better. Then it grows for as long as the score gains."""
        start = self._attempt(name, weight, 0, self.holdout.fitted.start).x
        best = self._attempt(name, weight, 0, start)
        for strength in _STRENGTHS:
            trial = self._attempt(name, weight, strength, start)
            if not is_clear(best.misfits - trial.misfits, _DOUBT):
                break
            best, start = trial, trial.x
        return best

    def _attempt(self, name: str, weight: float, strength: float, start: Tensor) -> Scored:
        terms = self.priors.across_slices(name, weight, strength)
        x = self.solve(self.holdout.fitted, terms, start, name, weight, _STEPS)
        return Scored(strength, x, self.holdout.misfits(x)[0])
