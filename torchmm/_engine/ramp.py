"""A Fourier filter between two diagonal scalings, for objectives with a projector."""

from collections.abc import Callable

from torch import Size, Tensor

from .objective import Objective, Point


class RampFilter:
    def __init__(self, shape: Size, objective: Objective) -> None:
        self.shape = shape

    def at(self, point: Point) -> Callable[[Tensor], Tensor]:
        return (point.metric if point.free is None else point.metric * point.free).mul
