"""Approximate inverse Hessians, restricted to the variables that are free to move."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._vectors import column, dot, power_of_two
from .objective import Objective, Point
from .ramp import RampFilter

Apply = Callable[[Tensor], Tensor]


class Preconditioner:
    """`choice` is "auto", None or a user's callable.

    The last two have no natural units, so they are multiplied by `scale`, a power of two fixed at the start. That
    changes no iterate, and keeps every sum in the units of F, where it cannot overflow.
    """

    def __init__(self, choice: Any, objective: Objective) -> None:
        self.choice = None if isinstance(choice, str) and not objective.kernels else choice
        self.automatic = isinstance(self.choice, str)
        self.space = objective.space
        self.scale: Tensor | None = None
        self.ramp = None
        if self.automatic and objective.ramp:
            self.ramp = RampFilter(next(kernel for _, kernel in objective.kernels if kernel.ramp), objective.fuse)

    def at(self, point: Point) -> Apply:
        if self.ramp is not None:
            return self.ramp.at(point)
        if self.automatic:
            return (point.metric if point.free is None else point.metric * point.free).mul
        if self.scale is None:
            gradient = point.gradient
            natural = dot(gradient * point.metric, gradient).double()
            self.scale = power_of_two(natural / dot(gradient.double(), self._raw(point, gradient).double())).to(
                gradient
            )
        scale = column(self.scale)
        factor = scale if point.free is None else scale * point.free
        if self.choice is None:
            return factor.mul
        return lambda vector: factor * self._raw(point, vector if point.free is None else vector * point.free)

    def _raw(self, point: Point, vector: Tensor) -> Tensor:
        if self.choice is None:
            return vector
        result = self.choice(self.space.for_user(point.x), self.space.for_user(vector))
        return self.space.from_user(result, "preconditioner")
