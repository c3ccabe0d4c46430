"""The logarithmic barrier of linear inequalities."""

from typing import Any

import torch
from torch import Tensor

from .._backends.vocabulary import Entry, finite, larger, log, peak, pick, smaller, sqrt, total
from .._checks import require_finite, require_nonnegative
from .._scalars import Later, Scalar, as_tensor, on_host, only
from .._vectors import column
from ..linesearch import WALL_MARGIN, Line, Sample
from ..operators import Operator
from ._base import Term
from ._binding import Binding, Local, Scales, Setting
from ._walls import log_hessian, log_line
from ._weights import checked_weight, leading, per_problem


def _barrier(u: Entry, offset: Entry, strength: Entry, leash: Entry | None, largest: Entry) -> Entry:
    slack, pull = u + offset, 0 if leash is None else strength / leash
    push, value = strength / slack, -(strength * log(smaller(slack, largest)))
    return pull - push, smaller(push / slack, largest / 16), total(value if leash is None else value + pull * u)


def _haste(u: Entry, offset: Entry, delta: Entry, span: Entry, margin: Entry) -> Entry:
    """Slack is a sum that cancels, so below a few ulps of its parts it is no longer sure to be positive."""
    room = larger(u + offset - margin * (abs(u) + abs(finite(offset)) + span), 0)
    return peak(pick(delta < 0, -delta / room, 0))


def _scales(curvature: Entry, mean_strength: Entry, largest: Entry) -> Entry:
    curvature = smaller(larger(curvature, 0), largest / 16)
    return curvature, sqrt(curvature) * sqrt(mean_strength)


class BarrierBinding(Binding):
    steep = True
    offset: Tensor

    def __init__(self, term: "LogBarrier", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.weights = self.flat(term.weights, "weights")
        self.offset = torch.where(self.weights > 0, self.flat(term.offset, "offset"), torch.inf)
        self.span: Entry = 0
        self.retune()

    def retune(self) -> None:
        mu = per_problem(self.term.mu, "mu", self, zero_allowed=False)
        self.strength = column(as_tensor(mu, self.like)) * self.weights
        self.mean_strength = on_host(self.total(self.strength).squeeze(-1)) / self.size

    def evaluate(self, u: Tensor) -> Local:
        gradient, curvature, totals = self.run(
            _barrier, u, self.offset, self.strength, self.term._leash, self.limits.max
        )
        return Local(only(totals), gradient, curvature)

    def stand_at(self, x: Tensor) -> None:
        if self.operator is not None:
            unit = x.abs().amax(-1, keepdim=True)
            squares = finite(x / unit).square().reshape(self.batch + self.shape)
            sums = self.operator._squared_product(squares, transposed=False)
            if sums is not None:
                self.span = finite(sums.reshape(*self.batch, -1).sqrt() * unit)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        logarithms = log_line(self.run, u, self.offset, delta, self.strength)
        haste = only(self.run(_haste, u, self.offset, delta, self.span, 2 * WALL_MARGIN * self.limits.eps))

        def sample(step: Scalar | None, both_ways: bool) -> Later[Sample]:
            own = logarithms(step, both_ways)
            return lambda: own()._replace(reach=1 / haste() - (0 if step is None else step))

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.run(log_hessian, u, self.offset, delta, self.strength)

    def scales(self, magnitude: Tensor, local: Local) -> Scales:
        return Scales(*self.run_on_x(_scales, local.curvature, self.mean_strength, self.limits.max))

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

    _binding = BarrierBinding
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
