"""The relative difference prior of emission tomography.

Along a line, a pair's second derivative is a constant over the cube of its denominator D, and D is convex. With
(1 − z)³ >= (1 − 3z/2)², a pair whose D falls is bounded by a logarithm with a wall two thirds of the way to D = 0.
"""

import itertools
import math
from typing import Any

from torch import Tensor

from .._backends.grid import Grid, Offset
from .._backends.vocabulary import Entry, larger, peak, pick, smaller, total
from .._checks import positive_number
from .._scalars import Later, Scalar, only
from ..linesearch import Line, Sample
from ._binding import Local
from ._spatial import SpatialBinding, SpatialPrior
from ._weights import as_operand, checked_setting, leading


def _neighbours(axes: int) -> list[Offset]:
    """One end of each kind of touching pair."""
    return [offset for offset in itertools.product((-1, 0, 1), repeat=axes) if offset > (0,) * axes]


def _closeness(spacing: tuple[float, ...]) -> list[float]:
    offsets = _neighbours(len(spacing))
    return [1 / math.hypot(*(n * step for n, step in zip(offset, spacing, strict=True))) for offset in offsets]


class _Pair:
    """A sample and its neighbour at an offset. Where there is none, `inverse` and `ratio` are 0."""

    def __init__(self, x: Entry, grid: Grid, offset: Offset, eps: Entry, gamma: Entry) -> None:
        self.grid, self.offset, self.here, self.there = grid, offset, x, grid.shifted(x, offset)
        self.difference = x - self.there
        denominator = larger(x + self.there + eps + gamma * abs(self.difference), 0)
        self.inverse = grid.within(1 / denominator, (offset,))
        self.ratio = self.difference * self.inverse

    def to_both_ends(self, near: Entry, far: Entry) -> Entry:
        return near + self.grid.shifted(far, tuple(-step for step in self.offset))


def _evaluate(x: Entry, grid: Grid, closeness: list[Entry], eps: Entry, gamma: Entry, weight: Entry) -> Entry:
    value = gradient = diagonal = 0
    for offset, share in zip(_neighbours(len(grid.axes)), closeness, strict=True):
        pair = _Pair(x, grid, offset, eps, gamma)
        ratio, spared = pair.ratio, 1 - gamma * abs(pair.ratio)
        value += share * (pair.difference * ratio)
        gradient += (share * weight) * pair.to_both_ends((1 + spared - ratio) * ratio, (-1 - spared - ratio) * ratio)
        # One stiffness for both ends: the true one vanishes at the bright end of an edge.
        diagonal += (2 * share * weight) * pair.to_both_ends(*[spared * spared * pair.inverse] * 2)
    return gradient, diagonal, total(value)


def _along(x: Entry, delta: Entry, step: Entry, grid: Grid, closeness: list[Entry], eps: Entry, gamma: Entry) -> Entry:
    """The slope, half the curvatures behind and ahead, and the fastest fall of a denominator."""
    slope = behind = ahead = lowest = 0
    for offset, share in zip(_neighbours(len(grid.axes)), closeness, strict=True):
        pair, other = _Pair(x + step * delta, grid, offset, eps, gamma), grid.shifted(delta, offset)
        apart = delta - other
        growth = delta + other + gamma * pick(pair.ratio < 0, -apart, pick(pair.ratio > 0, apart, 0))
        bend, rate = apart - pair.ratio * growth, growth * pair.inverse
        stiffness = share * (bend * pair.inverse * bend)
        falling = pick(rate < 0, stiffness, 0)
        slope += share * ((bend + apart) * pair.ratio)
        behind, ahead, lowest = behind + (stiffness - falling), ahead + falling, smaller(rate, lowest)
    return total(slope), total(behind), total(ahead), peak(-lowest)


def _hessian(
    x: Entry, delta: Entry, grid: Grid, closeness: list[Entry], eps: Entry, gamma: Entry, weight: Entry
) -> Entry:
    product = 0
    for offset, share in zip(_neighbours(len(grid.axes)), closeness, strict=True):
        pair = _Pair(x, grid, offset, eps, gamma)
        near, far = (2 * pair.there + eps) * pair.inverse, (2 * pair.here + eps) * pair.inverse
        bend = (near * delta - far * grid.shifted(delta, offset)) * pair.inverse
        product += (2 * share * weight) * pair.to_both_ends(near * bend, -far * bend)
    return product


class RelativeDifferenceBinding(SpatialBinding):
    def retune(self) -> None:
        super().retune()
        eps, gamma = positive_number(self.term.eps, "eps"), positive_number(self.term.gamma, "gamma", zero_allowed=True)
        self.pairs = self.grid, _closeness(self.spacing), eps, gamma

    def evaluate(self, u: Tensor) -> Local:
        gradient, diagonal, totals = self.run(_evaluate, u, *self.pairs, self.weight)
        return Local(only(totals, self.weight), gradient, diagonal)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        first = self.run(_along, u, delta, 0.0, *self.pairs)

        def sample(step: Scalar | None, both_ways: bool) -> Later[Sample]:
            totals = first if step is None else self.run(_along, u, delta, step, *self.pairs)

            def read() -> Sample:
                (slope, behind, ahead, fastest), weight = totals(), self.weight
                rise = weight * (slope - first()[0])
                return Sample(rise, 2 * weight * behind, 2 * weight * ahead, 1.5 * fastest, reversible=False)

            return read

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.run(_hessian, u, delta, *self.pairs, self.weight)

    def why_infeasible(self, u: Tensor) -> str:
        return "RelativeDifference is not finite at the start, since x is negative; pass bounds=(0, None)"


class RelativeDifference(SpatialPrior):
    """½·weight·Σⱼ Σₖ wⱼₖ·(xⱼ − xₖ)²/(xⱼ + xₖ + gamma·|xⱼ − xₖ| + eps) over touching neighbours, for x >= 0.

    wⱼₖ is the inverse of their distance. `dims` and `spacing` are as in `TotalVariation`.
    """

    _binding = RelativeDifferenceBinding
    _tunable = ("weight", "eps", "gamma")

    def __init__(
        self, weight: float | Tensor, eps: float | Tensor, gamma: float | Tensor = 2, spacing: Any = 1, dims: Any = None
    ) -> None:
        super().__init__(weight, spacing, dims)
        self.eps = checked_setting(eps, "eps")
        self.gamma = checked_setting(gamma, "gamma", zero_allowed=True)

    def value(self, u: Tensor) -> Tensor:
        (grid, spacing), rows = self._sampling(u.shape), u * 0
        for offset, share in zip(_neighbours(len(spacing)), _closeness(spacing), strict=True):
            pair = _Pair(u, grid, offset, as_operand(self.eps, u), as_operand(self.gamma, u))
            rows = rows + share * pair.difference * pair.ratio
        return leading(self.weight, u) * rows
