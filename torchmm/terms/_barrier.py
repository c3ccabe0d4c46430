"""The logarithmic barrier of linear inequalities."""

from typing import Any

import torch
from torch import Tensor

from .._checks import require_finite, require_nonnegative
from .._scalars import finite
from ..linesearch import WALL_MARGIN, Line, Sample
from ..operators import Operator
from ._base import Term
from ._kernel import Kernel, Local, Setting
from ._walls import log_line
from ._weights import checked_weight, leading, per_problem


class BarrierKernel(Kernel):
    steep = True
    offset: Tensor

    def __init__(self, term: "LogBarrier", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.weights = self.flat(term.weights, "weights")
        self.offset = torch.where(self.weights > 0, self.flat(term.offset, "offset"), torch.inf)
        self.largest = torch.finfo(self.like.dtype).max
        self.fusable = operator is None
        self.span = torch.zeros_like(self.like)
        self.retune()

    def retune(self) -> None:
        self.strength = per_problem(self.term.mu, "mu", self, zero_allowed=False).unsqueeze(-1) * self.weights
        self.mean_strength = self.total(self.strength) / self.size

    def evaluate(self, u: Tensor) -> Local:
        slack = u + self.offset
        push = self.strength / slack
        value = -(self.strength * slack.clamp(max=self.largest).log_()).sum(-1)
        curvature = (push / slack).clamp_(max=self.largest / 16)
        if self.term._leash is None:
            return Local(value, -push, curvature)
        pull = self.strength / self.term._leash
        return Local(value + (pull * u).sum(-1), pull - push, curvature)

    def stand_at(self, x: Tensor) -> None:
        if self.operator is not None:
            unit = x.abs().amax(-1, keepdim=True)
            squares = finite(x / unit).square().reshape(self.batch + self.shape)
            sums = self.operator._squared_product(squares, transposed=False)
            if sums is not None:
                self.span = finite(sums.reshape(*self.batch, -1).sqrt() * unit)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        slack = u + self.offset
        logarithms = log_line(slack, delta, self.strength)
        # Slack is a sum that cancels, so below a few ulps of its parts it is no longer sure to be positive.
        margin = 2 * WALL_MARGIN * torch.finfo(u.dtype).eps * (u.abs() + finite(self.offset).abs() + self.span)
        limit = finite((slack - margin).clamp_(min=0) / torch.relu(-delta), torch.inf).amin(-1)

        def sample(step: Tensor | None, both_ways: bool) -> Sample:
            return logarithms(step, both_ways)._replace(reach=limit if step is None else limit - step)

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        slack = u + self.offset
        return delta / slack * (self.strength / slack)

    def scales(self, magnitude: Tensor, local: Local) -> tuple[Tensor, Tensor | None]:
        assert local.curvature is not None
        curvature = local.curvature.clamp(min=0, max=self.largest / 16)
        return curvature, curvature.sqrt() * self.mean_strength.sqrt()

    def why_infeasible(self, u: Tensor) -> str:
        slack = (u + self.offset).flatten()
        worst = int(slack.argmin())
        return (
            f"the start violates {int((~(slack > 0)).sum())} of the {len(slack)} rows of LogBarrier; the worst is row "
            f"{worst}, where operator(x) + offset = {float(slack[worst]):g}. Start strictly inside, or let "
            "minimize(constraints=...) find a start"
        )


class LogBarrier(Term):
    """−mu·Σ weights·log(operator(x) + offset): keeps every row with a positive weight strictly above zero.

    `mu` may be edited between steps, by hand or by `BarrierSchedule`.
    """

    _kernel = BarrierKernel
    _data = "offset"
    # Adds a linear part that stops a row at about this slack; without it the path does not exist where the objective
    # is flat along an endless feasible ray. Its force vanishes with mu.
    _leash: Tensor | None = None
    offset: Tensor
    weights: Tensor

    def __init__(self, operator: Any = None, offset: Any = 0, weights: Any = 1, mu: float | Tensor = 1) -> None:
        super().__init__(operator)
        self._hold("offset", offset)
        self._hold("weights", weights)
        require_finite(self.offset, "offset")
        require_finite(self.weights, "weights")
        require_nonnegative(self.weights, "weights")
        self.mu = checked_weight(mu, "mu", zero_allowed=False)

    def value(self, u: Tensor) -> Tensor:
        weights = self.weights.to(u)
        slack = torch.where(weights > 0, u + self.offset.to(u), 1).clamp(min=0)
        return -leading(self.mu, u) * weights * slack.log()

    def _require_shape(self, shape: torch.Size, batch_dims: Any) -> None:
        if self.offset.numel() > 1:
            super()._require_shape(shape, batch_dims)
