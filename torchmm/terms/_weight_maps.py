"""A quadratic prior whose strength varies from sample to sample: ½·Σₖ Σᵢ wₖᵢ·[fₖ ∗ x]ᵢ² + ½·Σᵢ holdᵢ·(xᵢ − anchorᵢ)².

The filters fₖ are finite differences of unit norm. It is its own majorant. The adaptive prior is made of it.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from .._backends.grid import Grid, Offset, Taps
from .._backends.vocabulary import Entry, total
from ..linesearch import Sample, parabola
from ..operators import Operator
from ._base import Term
from ._binding import Binding, Setting
from ._formulas import Formulas, Local

_DIFFERENCES = {1: (-1, 1), 2: (1, -2, 1), 4: (1, -4, 6, -4, 1)}  # by order
# The directions of each order. Diagonals let a line be smoothed along itself alone.
_DIRECTIONS: dict[int, dict[int, tuple[Offset, ...]]] = {
    1: {1: ((1,),)},
    2: {1: ((1, 0), (0, 1), (1, 1), (1, -1)), 2: ((1, 0), (0, 1), (1, 1), (1, -1)), 4: ((1, 0), (0, 1))},
    3: {
        1: ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
        2: ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (0, 1, -1)),
        4: ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    },
}
REACH = 2  # of the widest filter


@functools.cache
def filters_by_order(ndim: int) -> tuple[tuple[Taps, ...], ...]:
    def along(direction: Offset, taps: tuple[int, ...]) -> Taps:
        first, norm = -((len(taps) - 1) // 2), math.hypot(*taps)
        return tuple((tuple(k * step for step in direction), tap / norm) for k, tap in enumerate(taps, first))

    return tuple(tuple(along(one, _DIFFERENCES[order]) for one in own) for order, own in _DIRECTIONS[ndim].items())


def filters(ndim: int) -> list[Taps]:
    return [taps for order in filters_by_order(ndim) for taps in order]


def responses(grid: Grid, x: Entry) -> list[Entry]:
    return [grid.filtered(x, taps) for taps in filters(len(grid.axes))]


@dataclass(frozen=True, eq=False)
class _Springs(Formulas):
    grid: Grid
    weights: list[Entry]
    hold: Entry
    anchor: Entry
    diagonal: Entry = None

    def local(self, u: Entry) -> Local:
        return Local(0.5 * total(self._energy(u, u - self.anchor)), self._force(u, u - self.anchor), self.diagonal)

    def ray(self, u: Entry, delta: Entry, kept: Entry | None) -> list[Entry]:
        return [total(self._energy(delta, delta))]

    def along(self, ray: list[Entry], step: Entry | None, both_ways: bool) -> Sample:
        return parabola(ray[0])(step, both_ways)

    def hessian(self, u: Entry, delta: Entry) -> Entry:
        return self._force(delta, delta)

    def stiffness(self) -> Entry:
        """Between the Hessian's diagonal and its absolute row sums, for weights that vary slowly."""
        return 2 * sum(self.weights) + self.hold

    def _energy(self, x: Entry, stretch: Entry) -> Entry:
        pairs = zip(self.weights, responses(self.grid, x), strict=True)
        return sum((weight * response * response for weight, response in pairs), self.hold * stretch * stretch)

    def _force(self, x: Entry, stretch: Entry) -> Entry:
        rows = zip(self.weights, responses(self.grid, x), filters(len(self.grid.axes)), strict=True)
        return sum((self.grid.spread(weight * response, taps) for weight, response, taps in rows), self.hold * stretch)


class WeightMapsBinding(Binding):
    fused = False  # in the pass that moves x, each of its many neighbours would be moved again

    def __init__(self, term: "WeightMaps", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        *weights, hold, anchor = (self.flat(each, "weights") for each in term.maps)
        springs = _Springs(term.grid, weights, hold, anchor)
        self.formulas = _Springs(term.grid, weights, hold, anchor, self.run(_Springs.stiffness, springs))


class WeightMaps(Term):
    """`maps` has, each in x's shape, the weights of the `filters` along the axes of `grid`, the hold and the anchor."""

    _binding = WeightMapsBinding
    _tunable = ()

    def __init__(self, grid: Grid, maps: Sequence[Tensor]) -> None:
        super().__init__()
        self.grid, self.maps = grid, tuple(maps)

    def value(self, u: Tensor) -> Tensor:
        *weights, hold, anchor = self.maps
        return 0.5 * _Springs(self.grid, weights, hold, anchor)._energy(u, u - anchor)
