"""Simple bounds, met by projection, and walls that terms put on x itself, which are only ever approached."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends.vocabulary import Entry, larger, smaller
from .._checks import broadcasts, count, real_tensor
from .._messages import InputError
from .space import Space

APPROACH = 0.9  # the share of the way to a wall that a bent direction may go
GROWTH = 10  # how many times its distance from a wall a variable may move away: more would make the line too curved

Bounds = tuple[Tensor | None, Tensor | None]


def checked_bounds(bounds: Any, param: Tensor) -> Bounds:
    """(lower, upper) as tensors in the parameter's dtype that broadcast to it; None where there is no bound."""
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"bounds must be a pair (lower, upper) of numbers, tensors or None, not {bounds!r}")
    lower, upper = (_side(side, name, param) for side, name in zip(bounds, ("lower", "upper"), strict=True))
    if lower is not None and upper is not None and (crossed := count(lower > upper)):
        raise InputError(f"bounds are crossed: lower is above upper in {crossed} place{'s' * (crossed != 1)}")
    return lower, upper


def _side(side: Any, name: str, param: Tensor) -> Tensor | None:
    if side is None:
        return None
    if param.is_complex():
        raise TypeError("a complex parameter cannot have bounds; put it in a group with bounds=None")
    if isinstance(side, Tensor) and side.ndim and side.device != param.device:
        raise InputError(f"the {name} bounds are on device {side.device} but the parameter is on {param.device}")
    values = real_tensor(side, f"the {name} bounds").to(param.dtype, copy=True).to(param.device)
    open_end = -torch.inf if name == "lower" else torch.inf
    if bad := count(values.isnan() | (values == -open_end)):
        raise InputError(f"the {name} bounds have {bad} values that are NaN or {-open_end}")
    if not broadcasts(values.shape, param.shape):
        raise InputError(
            f"the {name} bounds have shape {tuple(values.shape)}, which does not fit "
            f"the parameter's shape {tuple(param.shape)}"
        )
    return values if values.is_meta or count(values != open_end) else None


def merged(space: Space, sides: Sequence[Tensor | None], open_end: float) -> Tensor | None:
    """One side of every parameter's bounds as a flat vector, or as one number if that is all it is."""
    if all(side is None for side in sides):
        return None
    if len(sides) == 1 and sides[0] is not None and not sides[0].ndim:
        return sides[0]
    full = [torch.full_like(space.like, open_end) if side is None else side for side in sides]
    return space.join([side.expand(shape) for side, shape in zip(full, space.shapes, strict=True)]).contiguous()


class Box:
    def __init__(self, lower: Tensor | None, upper: Tensor | None, wall: Tensor | None) -> None:
        self.lower, self.upper, self.wall = lower, upper, wall
        self.bounded = lower is not None or upper is not None
        self._signed = None if lower is None else count(lower < 0)
        self.nonnegative = self._signed == 0
        self.sides: list[Entry] = [side if side is None or side.ndim else side.item() for side in (lower, upper, wall)]

    def nonnegatives(self, size: int) -> int:
        """How many of so many variables have a lower bound that is not negative."""
        if self.lower is None or self._signed is None:
            return 0
        return size - self._signed * (1 if self.lower.ndim else size)

    def clamp(self, x: Tensor) -> Tensor:
        return clamp(x, self.lower, self.upper)

    def project(self, x: Tensor, step: Tensor) -> Tensor:
        return project(x, step, self.lower, self.upper)


def clamp(x: Entry, lower: Entry | None, upper: Entry | None) -> Entry:
    x = x if lower is None else larger(x, lower)
    return x if upper is None else smaller(x, upper)


def project(x: Entry, step: Entry, lower: Entry | None, upper: Entry | None) -> Entry:
    """The step, cut where it would leave the box."""
    return clamp(step, None if lower is None else lower - x, None if upper is None else upper - x)


def keep_off_wall(x: Entry, step: Entry, natural: Entry, wall: Entry) -> Entry:
    """The step, cut where it would come too near a wall or leave it much faster than the `natural` step does."""
    return clamp(step, -APPROACH * (x - wall), GROWTH * larger(x - wall, natural))
