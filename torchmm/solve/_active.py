"""Which bounds and inequalities hold the minimum. For small changes of the problem they act as equalities."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.box import Box
from .._engine.point import Point
from .._vectors import dot, normal_probes
from ..terms._binding import Binding
from ._conjugate import conjugate_gradients

# Over two steps of the barrier path μ falls a hundredfold. So does the slack of an active row, and that of any other
# stays: this is halfway between.
SHRUNK = 0.1
PROBES = 8


class Sides(NamedTuple):
    """For each variable, whether that bound holds it."""

    lower: Tensor
    upper: Tensor


def held_by_projection(point: Point, box: Box) -> Sides:
    """The variables that a scaled gradient step would carry to a bound."""
    target, nowhere = point.x - point.gradient * point.metric, torch.zeros_like(point.x, dtype=torch.bool)
    lower = nowhere if box.lower is None else target <= box.lower
    return Sides(lower, nowhere if box.upper is None else (target >= box.upper) & ~lower)


def held_along_path(point: Point, earlier: Tensor, box: Box) -> Sides:
    """The variables that the barrier path was bringing to a bound. Of two equal bounds, the one that is pushed on."""
    x, nowhere = point.x, torch.zeros_like(point.x, dtype=torch.bool)
    lower = nowhere if box.lower is None else _vanishes(x - box.lower, earlier - box.lower, box.lower.abs())
    upper = nowhere if box.upper is None else _vanishes(box.upper - x, box.upper - earlier, box.upper.abs())
    lower = lower & ~(upper & (point.gradient < 0))
    return Sides(lower, upper & ~lower)


def _vanishes(slack: Tensor, earlier: Tensor, parts: Tensor) -> Tensor:
    """A slack that has reached the round-off of the `parts` that cancel in it can shrink no more."""
    return slack.isfinite() & ((slack <= SHRUNK * earlier) | (slack <= 100 * torch.finfo(slack.dtype).eps * parts))


class ActiveRows:
    """The active rows C of the inequalities, and the projection onto the moves that keep to them.

    `metric` is a diagonal preconditioner, which is zero where a bound holds x. Multipliers come as one vector over all
    rows, with zeros in those that are not active.
    """

    def __init__(self, bindings: Sequence[Binding], x: Tensor, earlier: Tensor, metric: Tensor) -> None:
        self.bindings, self.metric = bindings, metric
        self.sizes = [one.output_shape.numel() for one in bindings]
        offset = torch.cat([one.offset for one in bindings if one.offset is not None])
        probes = normal_probes(PROBES, len(x), x)
        parts = self._forward(probes * x).square().mean(0).sqrt() + offset.abs()
        active = _vanishes(self._forward(x) + offset, self._forward(earlier) + offset, parts)
        lengths = self._forward(probes * metric.sqrt()).square().mean(0).sqrt()
        self.scale = torch.where(active & (lengths > 0), 1 / lengths, 0)  # gives each active row a length near 1
        self.count = int(self.scale.count_nonzero())

    def multipliers(self, force: Tensor) -> Tensor:
        """The λ for which Cᵀλ is nearest to the force."""
        unit = force.abs().max().clamp(min=torch.finfo(force.dtype).tiny)
        force = force / unit

        def product(rows: Tensor) -> Tensor:
            return self.scale * self._forward(self.metric * self._back(self.scale * rows))

        goal = (100 * torch.finfo(force.dtype).eps) ** 2 * float(dot(force, self.metric * force))
        target = self.scale * self._forward(self.metric * force)
        solved = conjugate_gradients(product, lambda rows: (rows, rows), target, lambda _: goal, 10 * self.count + 10)
        return self.scale * solved.w * unit

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        for _ in range(2):  # the second pass takes out what the first one's round-off left
            residual = residual - self._back(self.multipliers(residual))
        return residual, self.metric * residual

    def _forward(self, x: Tensor) -> Tensor:
        return torch.cat([one.project(x) for one in self.bindings], -1)

    def _back(self, rows: Tensor) -> Tensor:
        parts = [one.back(part) for one, part in zip(self.bindings, rows.split(self.sizes), strict=True)]
        return sum(parts[1:], parts[0])
