"""Bringing a start inside the bounds and the terms' domains."""

import torch
from torch import Tensor

from .._backends.vocabulary import Entry, finite, indicator, peak, total
from .._checks import require_finite
from .._messages import InputError
from .._scalars import Scalar, anywhere, as_tensor
from .._vectors import column
from ..terms._formulas import Formulas
from .objective import Images, Objective, Place

INSET = 0.01  # of the typical |x|


def feasible_start(objective: Objective, x: Tensor) -> Place:
    """A copy of x moved into the bounds, strictly where a term has its wall on them, and its images."""
    require_finite(x, "the start (params)")
    objective.share.require_same(x, "the start")
    x = objective.given.clamp(x).clone(memory_format=torch.contiguous_format)
    images = objective.project(x, start=True)
    for (index, binding), u in zip(objective.bindings, objective.arguments(x, images), strict=True):
        if (factor := binding.off_plateau(u)) is not None:
            objective.space.block(x, index).mul_(factor)
            x = objective.given.clamp(x)
            images = objective.project(x, start=True)
    outside = _beyond_a_wall(objective, x, images)
    if moved := anywhere(outside):
        x = torch.where(column(as_tensor(outside, x) > 0), _off_the_bounds(objective, x), x)
        images = objective.project(x, start=True)
    for (_, binding), u in zip(objective.bindings, objective.arguments(x, images), strict=True):
        if binding.operator is not None:
            require_finite(u, f"the operator's output in {binding.name}")
        if moved and binding.walled and anywhere(binding.run(_rows_beyond, binding.formulas, u, 0.0)):
            raise InputError(binding.why_infeasible(u))
    return Place(objective.box.clamp(x), images)


def _rows_beyond(term: Formulas, u: Entry, margin: Entry) -> Entry:
    return total(1 - indicator(u + term.offset() > margin))


def _largest(u: Entry) -> Entry:
    return peak(finite(abs(u)))


def _beyond_a_wall(objective: Objective, x: Tensor, images: Images) -> Scalar:
    rows: Scalar = 0
    for (_, binding), u in zip(objective.bindings, objective.arguments(x, images), strict=True):
        if binding.walled:  # round-off may turn a true zero into a tiny positive number too
            margin = 8 * binding.limits.eps * binding.run(_largest, u) if binding.noisy else 0.0
            rows = rows + binding.share.agreed(binding.run(_rows_beyond, binding.formulas, u, margin))
    return rows > 0


def _off_the_bounds(objective: Objective, x: Tensor) -> Tensor:
    space, box = objective.space, objective.box
    lower, upper = objective.given.lower, objective.given.upper
    insets = []
    for index in range(len(space.params)):
        typical = space.block(x, index).abs().mean(-1, keepdim=True)
        levels = [level for owner, k in objective.bindings if owner == index and (level := k.level()) is not None]
        insets.append((index, torch.where(typical > 0, INSET * typical, levels[0] if levels else 1.0)))
    inset = space.gather(insets, x)
    if lower is not None and upper is not None:
        inset = torch.minimum(inset, finite(0.5 * (upper - lower), torch.inf))
    moved = x
    if box.lower is not None:
        moved = torch.where((x <= box.lower) & (x >= (0 if lower is None else lower)), x + inset, moved)
    if upper is not None:
        moved = torch.where(x >= upper, x - inset, moved)
    return objective.given.clamp(moved)
