"""Constraints as barriers on the flat x, and a start strictly inside them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.vocabulary import finite
from .._scalars import as_tensor
from .._vectors import norm, normal_probes
from ..operators import Diagonal, LinearMap
from ..optimizer import MM
from ..terms import LogBarrier, Term
from ..terms._binding import Binding, Setting
from ._schedule import BarrierSchedule, Inequality

DENSE_LIMIT = 1000  # variables up to which Newton's direction is the default
LEASH = 1000  # how many times the problem's size a variable that nothing holds may wander


class Rows(NamedTuple):
    """A set of inequalities, bound to x. Rows that do not apply have an infinite offset."""

    binding: Binding
    offset: Tensor
    lengths: Tensor  # of the operator's rows, roughly

    def distance(self, x: Tensor) -> Tensor:
        """How far inside each row x lies, in the units of x."""
        return (self.binding.project(x.flatten()) + self.offset) / self.lengths


def rows_of(term: Term, x: Tensor) -> Rows | None:
    binding = term._bind(Setting(x, 0))
    if binding.offset is None:
        return None
    lengths = torch.ones_like(binding.offset)
    if binding.operator is not None:
        lengths = as_tensor(norm(binding.project(normal_probes(8, binding.size, x)).T) / 8**0.5, x)
    empty = lengths == 0
    if blind := int((empty & (binding.offset < 0)).sum()):
        raise ValueError(f"the constraints cannot be met: {blind} rows are all zero and have a negative offset")
    return Rows(binding, torch.where(empty, torch.inf, binding.offset), torch.where(empty, 1, lengths))


def as_barriers(constraints: Sequence[Inequality]) -> list[LogBarrier]:
    for constraint in constraints:
        if not isinstance(constraint, Inequality):
            raise TypeError(f"constraints must be Inequality objects, not {type(constraint).__name__}")
    return [LogBarrier(constraint.operator, constraint.offset) for constraint in constraints]


def box_as_barriers(x: Tensor, lower: Tensor, upper: Tensor) -> list[LogBarrier]:
    """Barriers for the variables that the bounds leave some room."""
    sides = ((None, -lower), (Diagonal(-torch.ones_like(x)), upper))
    applying = [(operator, offset, offset.isfinite() & (lower < upper)) for operator, offset in sides]
    return [LogBarrier(operator, finite(offset), weights) for operator, offset, weights in applying if weights.any()]


def extent_of(rows: Sequence[Rows], x: Tensor) -> float:
    """A length that is typical of the start and the constraints."""
    distances = torch.cat([one.distance(x) for one in rows]).abs()
    distances = distances[distances.isfinite() & (distances > 0)]
    return max(float(x.abs().max()), float(distances.median()) if len(distances) else 0.0) or 1.0


def leash(barrier: LogBarrier, rows: Rows, x: Tensor, extent: float) -> None:
    """Make the barrier one whose path exists: all-zero rows dropped, and no slack free to grow for ever."""
    shape = rows.binding.output_shape
    barrier.weights = rows.offset.isfinite().to(x).reshape(shape)
    barrier._leash = LEASH * rows.lengths * (finite(rows.distance(x)).abs() + extent)


def interior_point(rows: Sequence[Rows], x: Tensor, pinned: tuple[Tensor, Tensor] | None) -> Tensor:
    """x if it is well inside all rows; else a point that is, found by minimising the worst violation s."""
    eps, extent = torch.finfo(x.dtype).eps, extent_of(rows, x)
    worst = -min(float(one.distance(x).min()) for one in rows)
    if worst < -(eps**0.5) * extent:
        return x
    extent = max(extent, worst)
    sizes = [len(one.offset) for one in rows]

    def forward(z: Tensor) -> Tensor:
        relaxed = [one.binding.project(z[..., :-1]) / one.lengths for one in rows]
        return torch.cat([*relaxed, torch.zeros_like(z[..., -1:])], -1) + z[..., -1:]

    def adjoint(y: Tensor) -> Tensor:
        parts = [
            one.binding.back(part / one.lengths) for one, part in zip(rows, y[..., :-1].split(sizes, -1), strict=True)
        ]
        return torch.cat([sum(parts[1:], parts[0]), y.sum(-1, keepdim=True)], -1)

    offset = torch.cat([*(one.offset / one.lengths for one in rows), x.new_full((1,), extent)])  # last: s > −extent
    z = torch.cat([x.flatten(), x.new_full((1,), worst + extent)])
    operator = LinearMap(forward, z.shape, adjoint, batched=True)
    barrier = LogBarrier(operator, finite(offset), offset.isfinite(), mu=extent / len(offset))
    barrier._leash = LEASH * (finite(operator(z) + offset).abs() + extent)
    bounds: Any = None
    if pinned is not None:
        bounds = [
            torch.cat([side.flatten(), x.new_full((1,), end)])
            for side, end in zip(pinned, (-torch.inf, torch.inf), strict=True)
        ]
    direction = "newton" if len(z) <= DENSE_LIMIT else "truncated-newton"
    optimizer = MM([z.requires_grad_()], [barrier, _Last()], bounds=bounds, direction=direction)
    schedule = BarrierSchedule(optimizer, barrier)
    for _ in range(2000):
        optimizer.step()
        found = z.detach()[:-1]
        margin = 0.01 * schedule.gap / len(offset) + 100 * eps * float(found.abs().max())
        if all((one.distance(found) > margin).all() for one in rows):
            return found.reshape(x.shape)
        schedule.step()
        if schedule.finished:
            break
    if worst < 0:
        return x
    violation = float(z.detach()[-1])
    if violation > schedule.gap + eps**0.5 * extent:
        raise ValueError(f"the constraints cannot be met: at best, the worst is still missed by about {violation:.3g}")
    raise ValueError(
        "the constraints cannot be met strictly: no point lies inside all of them, as when two inequalities "
        "make an equality. Eliminate that variable, or leave a little room"
    )


class _Last(Term):
    """The last entry of x."""

    def value(self, u: Tensor) -> Tensor:
        return u[-1:]

    def curvature(self, u: Tensor, delta: Tensor) -> Tensor:
        return torch.zeros_like(u)
