"""Bringing a start inside the bounds and the terms' domains."""

import torch
from torch import Tensor

from .._backends.vocabulary import finite
from .._checks import require_finite
from .._vectors import column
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
    if outside.any():
        x = torch.where(column(outside), _off_the_bounds(objective, x), x)
        images = objective.project(x, start=True)
    for (_, binding), u in zip(objective.bindings, objective.arguments(x, images), strict=True):
        if binding.operator is not None:
            require_finite(u, f"the operator's output in {binding.name}")
        if not (binding.offset is None or (u + binding.offset > 0).all()):
            raise ValueError(binding.why_infeasible(u))
    return Place(objective.box.clamp(x), images)


def _beyond_a_wall(objective: Objective, x: Tensor, images: Images) -> Tensor:
    outside = x.new_zeros(objective.space.batch)
    for (_, binding), u in zip(objective.bindings, objective.arguments(x, images), strict=True):
        if binding.offset is not None:
            slack = u + binding.offset
            if binding.noisy:  # round-off may turn a true zero into a tiny positive number too
                slack = slack - 8 * torch.finfo(u.dtype).eps * u.abs().amax(-1, keepdim=True)
            outside = outside + binding.share.max((slack <= 0).any(-1).to(x.dtype))
    return outside > 0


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
