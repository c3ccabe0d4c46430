"""Approximate inverse Hessians, restricted to the variables that are free to move."""

from collections.abc import Callable
from typing import Any, TypeAlias

from torch import Tensor

from .._scalars import Scalar, on_host, power_of_two
from .._vectors import dot, norm
from ..directions._base import Scaling
from .objective import Objective
from .point import Point
from .ramp import RampFilter

Choice: TypeAlias = str | Callable[[Any, Any], Any] | None  # "auto", None or a user's callable


class Preconditioner:
    """Only the terms' diagonals have natural units. Any other choice is multiplied by `scale`, a power of two fixed at
    the start. That changes no iterate, and keeps every sum in the units of F, where it cannot overflow.
    """

    def __init__(self, choice: Choice, objective: Objective) -> None:
        self.choice, self.objective = choice, objective
        self.learns = isinstance(choice, str)  # whether it follows the units that a survey finds
        self.scale: Scalar | None = None
        self._ramp: RampFilter | None = None

    def at(self, point: Point) -> Callable[[Tensor], Tensor]:
        objective, free = self.objective, point.bearing.free
        if self.learns and objective.ramp:
            binding = next(binding for _, binding in objective.bindings if binding.ramp)
            if self._ramp is None or self._ramp.binding is not binding:
                self._ramp = RampFilter(binding)
            return self._ramp.at(point)
        if self.learns and objective.bindings:
            return self.diagonal(point)
        units = [] if not self.learns or point.outside is None or point.outside.units is None else [point.outside.units]
        if self.scale is None:
            length, gradient = norm(point.gradient), point.gradient
            unit = Scaling(objective.run, [1 / length])(gradient)
            raw = Scaling(objective.run, 2 * units)(self._raw(point, gradient))
            self.scale = power_of_two(on_host(dot(gradient * point.metric, unit)) / on_host(dot(raw, unit)))
        scaling = Scaling(objective.run, [*units, self.scale, *units] + [free] * (free is not None))
        if not callable(self.choice):
            return scaling
        return lambda vector: scaling(self._raw(point, vector if free is None else vector * free))

    def diagonal(self, point: Point) -> Scaling:
        return Scaling(self.objective.run, [point.metric] + [point.bearing.free] * (point.bearing.free is not None))

    def _raw(self, point: Point, vector: Tensor) -> Tensor:
        if not callable(self.choice):
            return vector
        space = self.objective.space
        return space.from_user(self.choice(space.for_user(point.x), space.for_user(vector)), "preconditioner")
