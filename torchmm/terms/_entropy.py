"""Relative entropy: a prior whose wall is x = 0."""

from typing import Any

import torch
from torch import Tensor

from .._backends.vocabulary import Entry, log, smaller, total
from .._checks import count, require_finite
from .._scalars import only
from ..linesearch import Line
from ..operators import Operator
from ._base import Term
from ._binding import Binding, Local, Scales, Setting
from ._walls import entropy_line
from ._weights import checked_weight, leading, per_problem


def _entropy(x: Entry, prior: Entry, weight: Entry, stiffest: Entry) -> Entry:
    logarithm = log(x / prior)
    return weight * logarithm, smaller(weight / x, stiffest), total(prior - x + x * logarithm)


def _hessian(x: Entry, delta: Entry, weight: Entry, stiffest: Entry) -> Entry:
    return delta * smaller(weight / x, stiffest)


class EntropyBinding(Binding):
    steep = True

    def __init__(self, term: "Entropy", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.prior = self.flat(term.prior, "prior")
        self.offset = self.like.new_zeros(self.size)
        self.lowest = self.limits.tiny * max(1.0, float(self.prior.max()))
        self.retune()

    def retune(self) -> None:
        self.weight = per_problem(self.term.weight, "weight", self)

    def evaluate(self, u: Tensor) -> Local:
        gradient, curvature, totals = self.run(_entropy, u, self.prior, self.weight, self.limits.max / 16)
        return Local(only(totals, self.weight), gradient, curvature)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        return entropy_line(self.run, u, delta, self.weight)

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.run(_hessian, u, delta, self.weight, self.limits.max / 16)

    def scales(self, magnitude: Tensor, local: Local) -> Scales:
        assert local.curvature is not None
        return Scales(local.curvature, self.weight)

    def level(self) -> Tensor | None:
        return self.prior.mean(-1, keepdim=True)

    def why_infeasible(self, u: Tensor) -> str:
        return f"the start is infeasible for Entropy: {int((~(u > 0)).sum())} entries of x are not positive"


class Entropy(Term):
    """weight·Σ x·log(x/prior) − x + prior, over x >= 0. `prior` is the image that it favours: a number or an array."""

    _binding = EntropyBinding
    prior: Tensor

    def __init__(self, weight: float | Tensor, prior: Any = 1) -> None:
        super().__init__()
        self.weight = checked_weight(weight)
        self._hold("prior", prior)
        require_finite(self.prior, "prior")
        if bad := count(self.prior <= 0):
            raise ValueError(f"prior must be positive, but {bad} of its values are not")

    def value(self, u: Tensor) -> Tensor:
        prior = self.prior.to(u)
        logarithm = torch.where(u < 0, -torch.inf, u.clamp(min=torch.finfo(u.dtype).tiny).log() - prior.log())
        return leading(self.weight, u) * (u * logarithm - u + prior)
