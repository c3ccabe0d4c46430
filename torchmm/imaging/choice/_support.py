"""How firmly the slices of a stack should support each other, by the score of a few adjacent ones on held-out views.

No seed and no search has a part in it, so passing a result's settings back repeats it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...terms import Term
from .._arrays import counted, on_host
from .._noise import Noise
from .._problem import Problem, line_integrals
from ._holdout import hold_out_views
from ._priors import Priors
from ._search import is_clear

SUPPORTED = ("learned", "hessian")  # with these a search decides; with the adaptive prior, `are_alike`

_ALIKE = 0.02  # of the variance of a sinogram, by which it may differ from the next
_STRENGTHS = (0.4, 1.6, 6.4)
_DOUBT = 1.5  # standard errors; support costs time, and at 1 chance alone would ask for it in one scan of six
_STEPS = 8  # the same for each trial, or the later ones would gain by that

Solver = Callable[[Problem, list[Term], Tensor, str, float, int], Tensor]


def are_alike(slab: Problem) -> bool:
    """Whether its slices' sinograms are. Products of adjacent views leave the noise out."""
    lines = line_integrals(slab.data, slab.background, slab.blank)
    lines = on_host(counted(lines if slab.factors is None else lines / slab.factors, slab.mask))
    seen = None if slab.mask is None else slab.mask[1:] & slab.mask[:-1]
    apart, whole = counted(lines.diff(dim=0), seen), counted(lines - lines.mean(), slab.mask)
    return bool((apart[:, 1:] * apart[:, :-1]).mean() < _ALIKE * (whole[:, 1:] * whole[:, :-1]).mean())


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
