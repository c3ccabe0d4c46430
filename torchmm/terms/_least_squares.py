"""Weighted least squares, whose majorant along a line is itself."""

from typing import Any

from torch import Tensor

from .._backends.vocabulary import Entry, sqrt, total
from .._scalars import on_host, only
from ..linesearch import Line, parabola
from ..operators import Operator
from ._binding import Local, Scales, Setting
from ._measured import DataBinding, DataTerm


def _squares(u: Entry, data: Entry, weights: Entry) -> Entry:
    gradient = (u - data) * weights
    return gradient, total((u - data) * gradient)


def _curvature(delta: Entry, weights: Entry) -> Entry:
    return total(delta * weights * delta)


def _force(root_diagonal: Entry, energy: Entry) -> Entry:
    return root_diagonal * sqrt(energy)


class LeastSquaresBinding(DataBinding):
    def __init__(self, term: "LeastSquares", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.data, self.weights = self.live("data"), self.live("weights")
        self.diagonal = self.fixed_diagonal(self.weights)
        self.root_diagonal = (self.diagonal / self.size).sqrt()
        self.energy = on_host(self.total(self.weights * self.data * self.data).squeeze(-1))

    def evaluate(self, u: Tensor) -> Local:
        gradient, totals = self.run(_squares, u, self.data, self.weights)
        return Local(only(totals, 0.5), gradient)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        return parabola(only(self.run(_curvature, delta, self.weights)))

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return delta * self.weights

    def scales(self, magnitude: Tensor, local: Local) -> Scales:
        return Scales(self.diagonal, self.run_on_x(_force, self.root_diagonal, self.energy + local.value()))


class LeastSquares(DataTerm):
    """½·Σ weights·(operator(x) − data)². `mask` is true where a measurement counts."""

    _binding = LeastSquaresBinding
    _data = "data"
    _signed = ("data",)

    def __init__(self, data: Any, operator: Any = None, weights: Any = 1, mask: Any = None) -> None:
        super().__init__(operator, mask, data=data, weights=weights)

    def value(self, u: Tensor) -> Tensor:
        error = self._counted(u) - self._live("data", u)
        return 0.5 * self._live("weights", u) * error * error
