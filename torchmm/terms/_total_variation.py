"""Total variation, with its corner rounded."""

from typing import Any

from torch import Tensor

from .._backends.vocabulary import Entry, sqrt
from ._half_quadratic import Filter, HalfQuadratic, Potential, differences
from ._weights import checked_setting


def smoothed_length(squares: Entry, eps: Entry) -> Potential:
    """√(t² + eps²) − eps, in a form that does not cancel."""
    length = sqrt(squares + eps * eps)
    inverse = 1 / length
    return Potential(squares / (length + eps), inverse, -inverse * inverse * inverse)


class TotalVariation(HalfQuadratic):
    """weight·Σ √(‖∇x‖² + eps²) − eps. Differences smaller than `eps`, in the units of x, are smoothed.

    `dims` names the axes that are space (by default all longer than 1), and `spacing` their sample distances.
    """

    _tunable = ("weight", "eps")
    _degree = 1
    _potential = staticmethod(smoothed_length)

    def __init__(self, weight: float | Tensor, eps: float | Tensor, spacing: Any = 1, dims: Any = None) -> None:
        super().__init__(weight, spacing, dims)
        self.eps = checked_setting(eps, "eps")

    def _filters(self, spacing: tuple[float, ...]) -> list[list[Filter]]:
        return [differences(spacing)]
