"""Weighted least squares, whose majorant along a line is itself."""

from typing import Any

from torch import Tensor

from .._vectors import dot
from ..linesearch import Line, Sample
from ..operators import Operator
from ._kernel import Local, Setting
from ._measured import DataKernel, DataTerm


def quadratic_line(curvature: Tensor) -> Line:
    def sample(step: Tensor | None, both_ways: bool) -> Sample:
        return Sample(None if step is None else step * curvature, curvature)

    return sample


class LeastSquaresKernel(DataKernel):
    def __init__(self, term: "LeastSquares", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.data, self.weights = self.live("data"), self.live("weights")
        self.diagonal = self.fixed_diagonal(self.weights)
        self.root_diagonal = (self.diagonal / self.size).sqrt()
        self.energy = self.total(self.weights * self.data * self.data)

    def evaluate(self, u: Tensor) -> Local:
        error = u - self.data
        gradient = error * self.weights
        return Local(0.5 * error.mul_(gradient).sum(-1), gradient)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        return quadratic_line(dot(delta * self.weights, delta))

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return delta * self.weights

    def scales(self, magnitude: Tensor, local: Local) -> tuple[Tensor, Tensor | None]:
        return self.diagonal, self.root_diagonal * (self.energy + local.value.unsqueeze(-1)).sqrt()


class LeastSquares(DataTerm):
    """½·Σ weights·(operator(x) − data)². `mask` is true where a measurement counts."""

    _kernel = LeastSquaresKernel
    _data = "data"
    _signed = ("data",)

    def __init__(self, data: Any, operator: Any = None, weights: Any = 1, mask: Any = None) -> None:
        super().__init__(operator, mask, data=data, weights=weights)

    def value(self, u: Tensor) -> Tensor:
        error = self._counted(u) - self._live("data", u)
        return 0.5 * self._live("weights", u) * error * error
