"""A closure's Hessian, from differences of its gradient: it frees its graph, so autograd cannot give one."""

import numpy as np
import torch
from torch import Tensor

from .._backends.vocabulary import finite
from .._vectors import norm
from .closure import Closure
from .objective import Images, Objective
from .point import Point


def hessian(closure: Closure, point: Point, vector: Tensor, deltas: Images) -> Tensor:
    """A difference of gradients, over a step that is small beside x in each variable's own units."""
    if vector.ndim > 1:
        rows = [[None if delta is None else delta[row] for delta in deltas] for row in range(len(vector))]
        return torch.stack([hessian(closure, point, one, row) for one, row in zip(vector, rows, strict=True)])
    assert point.outside is not None
    units = point.outside.units
    x, along, descent = (one if units is None else one / units for one in (point.x, vector, point.bearing.descent))
    length = float(norm(along))
    if not length:
        return torch.zeros_like(vector)
    # The variables that the vector moves set the scale, unless they are zero.
    scale = float(norm(x * (along / length))) + 1e-3 * float(x.abs().max())
    wanted = torch.finfo(vector.dtype).eps ** 0.5 * (scale or float(norm(descent)) or length) / length
    return finite(change(closure, point, vector, deltas, wanted))


def change(closure: Closure, point: Point, vector: Tensor, deltas: Images, wanted: float) -> Tensor:
    """The change of the gradient per unit of step, over the `wanted` step or as much of it as is feasible."""
    assert point.outside is not None
    forward, backward = (min(wanted, 0.5 * _room(closure.objective, point, vector, deltas, sign)) for sign in (1, -1))
    if max(forward, backward) > 0:
        step = forward if forward >= backward else -backward
        there = closure.at(point.x + step * vector, point.outside).spoken(vector)
        closure.is_at_edge |= not np.isfinite(there.value)
        return (there.gradient - point.outside.gradient) / (step if np.isfinite(there.value) else np.nan)
    # Bounds block both ways, so take apart the variables that can only go back.
    blocked = vector * (closure.objective.box.project(point.x, vector) == 0)
    if not blocked.any() or torch.equal(blocked, vector):
        return torch.zeros_like(vector)
    first, second = (
        hessian(closure, point, part, closure.objective.project(part)) for part in (blocked, vector - blocked)
    )
    return first + second


def _room(objective: Objective, point: Point, vector: Tensor, deltas: Images, sign: int) -> float:
    box = objective.box
    rates = [objective.space.zero]
    if box.lower is not None:
        rates.append((-sign * vector / (point.x - box.lower)).nan_to_num(0.0, torch.inf).max())
    if box.upper is not None:
        rates.append((sign * vector / (box.upper - point.x)).nan_to_num(0.0, torch.inf).max())
    images, changes = objective.arguments(*point.place), objective.arguments(vector, deltas)
    for (_, binding), u, delta in zip(objective.bindings, images, changes, strict=True):
        if (offset := binding.offset) is not None:
            rates.append(binding.share.max((-sign * delta / (u + offset)).max()))
    return float(torch.stack(rates).max().abs().reciprocal())
