"""The squares of the differences."""

from typing import Any

from torch import Tensor

from .._backends.vocabulary import Entry
from ._half_quadratic import Filter, HalfQuadratic, Potential, differences


class Roughness(HalfQuadratic):
    """½·weight·‖∇x‖². `dims` and `spacing` are as in `TotalVariation`."""

    _tunable = ("weight",)
    _degree = 2

    def __init__(self, weight: float | Tensor, spacing: Any = 1, dims: Any = None) -> None:
        super().__init__(weight, spacing, dims)

    def _filters(self, spacing: tuple[float, ...]) -> list[list[Filter]]:
        return [differences(spacing)]

    @staticmethod
    def _potential(squares: Entry, width: Entry) -> Potential:
        return Potential(0.5 * squares, 1, 0)
