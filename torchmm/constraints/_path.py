"""Setting up the barrier path of `minimize(constraints=...)`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import require_finite
from .._engine.box import checked_bounds
from .._engine.options import as_direction
from .._vectors import norm
from ..directions import LBFGS, Newton, TruncatedNewton
from ..optimizer import MM
from ..terms import Term
from ._interior import DENSE_LIMIT, Rows, as_barriers, box_as_barriers, extent_of, interior_point, leash, rows_of
from ._schedule import BarrierSchedule, Inequality


def barrier_path(
    x: Tensor,
    terms: list[Term],
    objective: Callable[[Tensor], Tensor],
    bounds: Any,
    constraints: Sequence[Inequality],
    tol: float | None,
    options: dict[str, Any],
) -> BarrierSchedule:
    """Move x strictly inside the constraints, and return a schedule whose optimizer is ready to go from there."""
    if options.get("batch_dims"):
        raise ValueError("constraints do not work with batch_dims; solve the problems one at a time")
    if x.is_complex():
        raise TypeError("constraints need a real x0")
    start = x.detach()
    require_finite(start, "x0")
    usual = Newton() if x.numel() <= DENSE_LIMIT else LBFGS() if terms else TruncatedNewton()
    direction = as_direction(options.pop("direction", "auto")) or usual
    sides = zip(checked_bounds(bounds, start), (-torch.inf, torch.inf), strict=True)
    lower, upper = (torch.full_like(start, end) if side is None else side.expand_as(start) for side, end in sides)
    fixed = lower == upper
    pinned = (lower.where(fixed, -torch.inf), upper.where(fixed, torch.inf)) if fixed.any() else None

    barriers, box = as_barriers(constraints), box_as_barriers(start, lower, upper)
    rows = [one for term in (*barriers, *box, *terms) if (one := rows_of(term, start)) is not None]
    start = interior_point(rows, start.clamp(lower, upper), pinned)
    if isinstance(direction, Newton | TruncatedNewton):
        # A linear objective gives Newton no curvature along a bound, unless the bound is a barrier too.
        barriers, bounds = barriers + box, pinned
    extent = extent_of(rows, start)
    mu = _first_mu(objective, start, rows[: len(barriers)], extent)
    for barrier, own in zip(barriers, rows, strict=False):
        leash(barrier, own, start, extent)
        barrier.mu = mu
    x.detach().copy_(start)
    optimizer = MM([x], [*terms, *barriers], bounds=bounds, direction=direction, **options)
    schedule = BarrierSchedule(optimizer, barriers, tol=tol)
    schedule._track["scale"] = extent
    return schedule


def _first_mu(objective: Callable[[Tensor], Tensor], x: Tensor, rows: Sequence[Rows], extent: float) -> float:
    """A μ at which the barrier pushes about as hard as the objective."""
    with torch.enable_grad():
        point = x.clone().requires_grad_()
        loss = objective(point)
        require_finite(loss.detach(), "the loss at the interior start")
        slope = float(norm(torch.autograd.grad(loss, point)[0].flatten())) if loss.requires_grad else 0.0
    count = sum(int(one.offset.isfinite().sum()) for one in rows)
    tiny = torch.finfo(x.dtype).tiny ** 0.25
    return slope * extent / max(count, 1) ** 0.5 or abs(float(loss.detach())) or tiny
