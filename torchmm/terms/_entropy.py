"""Relative entropy: a prior whose wall is x = 0."""

from typing import Any

import torch
from torch import Tensor

from .._checks import count, require_finite
from .._vectors import column
from ..linesearch import Line
from ..operators import Operator
from ._base import Term
from ._kernel import Kernel, Local, Setting
from ._walls import entropy_line
from ._weights import checked_weight, leading, per_problem


class EntropyKernel(Kernel):
    steep = True

    def __init__(self, term: "Entropy", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.prior = self.flat(term.prior, "prior")
        self.offset = self.like.new_zeros(self.size)
        limits = torch.finfo(self.like.dtype)
        self.lowest = limits.tiny * max(1.0, float(self.prior.max()))
        self.stiffest = limits.max / 16
        self.retune()

    def retune(self) -> None:
        self.weight = per_problem(self.term.weight, "weight", self)

    def evaluate(self, u: Tensor) -> Local:
        logarithm = (u / self.prior).log_()
        value = self.weight * torch.addcmul(self.prior - u, u, logarithm).sum(-1)
        weight = column(self.weight)
        return Local(value, logarithm.mul_(weight), (weight / u).clamp_(max=self.stiffest))

    def line(self, u: Tensor, delta: Tensor) -> Line:
        return entropy_line(u, delta, self.weight)

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return delta * (column(self.weight) / u).clamp_(max=self.stiffest)

    def scales(self, magnitude: Tensor, local: Local) -> tuple[Tensor, Tensor | None]:
        assert local.curvature is not None
        return local.curvature, column(self.weight).expand_as(magnitude)

    def level(self) -> Tensor | None:
        return self.prior.mean(-1, keepdim=True)

    def why_infeasible(self, u: Tensor) -> str:
        return f"the start is infeasible for Entropy: {int((~(u > 0)).sum())} entries of x are not positive"


class Entropy(Term):
    """weight·Σ x·log(x/prior) − x + prior, over x >= 0. `prior` is the image that it favours: a number or an array."""

    _kernel = EntropyKernel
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
