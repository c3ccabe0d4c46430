"""Huber's function of each difference."""

from typing import Any

from torch import Tensor

from .._backends.vocabulary import Entry, pick, sqrt
from ._half_quadratic import Filter, HalfQuadratic, Potential, differences
from ._weights import checked_setting


class Huber(HalfQuadratic):
    """weight·Σ huber(t) over every difference t: t²/2 up to `delta`, and delta·(|t| − delta/2) beyond.

    `dims` and `spacing` are as in `TotalVariation`.
    """

    _tunable = ("weight", "delta")
    _degree = 2

    def __init__(self, weight: float | Tensor, delta: float | Tensor, spacing: Any = 1, dims: Any = None) -> None:
        super().__init__(weight, spacing, dims)
        self.delta = checked_setting(delta, "delta")

    def _filters(self, spacing: tuple[float, ...]) -> list[list[Filter]]:
        return [[one] for one in differences(spacing)]

    @staticmethod
    def _potential(squares: Entry, width: Entry) -> Potential:
        beyond = squares > width * width
        length = sqrt(pick(beyond, squares, 1))  # autograd must not meet the root of 0, even where it is not picked
        stiffness = pick(beyond, width / length, 1)
        value = pick(beyond, width * (length - 0.5 * width), 0.5 * squares)
        return Potential(value, stiffness, pick(beyond, -stiffness / squares, 0))
