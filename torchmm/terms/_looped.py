"""Kernels that do their elementwise work in compiled CPU loops, and hand the line search numbers of the host."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._loops import counts, neighbours, steps
from .._loops.runner import Runner, on_host
from .._scalars import Scalar
from .._vectors import column
from ..linesearch import Line, Sample
from ..operators import Operator
from ._grid import SpatialKernel
from ._kernel import Kernel, Local, Setting
from ._poisson import FLOOR, PoissonKernel
from ._relative_difference import RelativeDifferenceKernel
from ._smoothness import HuberKernel, RoughnessKernel, TotalVariationKernel
from ._transmission import TransmissionKernel


class Looped(Kernel):
    def __init__(self, term: Any, operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.run = Runner(self.like, self.batch, self.output_shape.numel())

    def host_line(self, u: Tensor, delta: Tensor) -> Line:
        """As `line`, for the forward majorant only."""
        raise NotImplementedError


class LoopedPoisson(Looped, PoissonKernel):
    def __init__(self, term: Any, operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.run_on_x = Runner(self.like, self.batch, self.size)
        self.host_floor = 0.0 if self.sensitivity is None else on_host(self.floor.squeeze(-1))

    def evaluate(self, u: Tensor) -> Local:
        run, counted = self.run, 1.0 if self.counted is None else self.counted
        gradient = run.vector()
        (value,) = run(counts.poisson, u, self.offset, self.counts, self.excess, counted, self.tiny, gradient)
        return Local(run.tensor(value), gradient)

    def scales(self, magnitude: Tensor, local: Local) -> tuple[Tensor, Tensor | None]:
        if self.sensitivity is None or torch.compiler.is_compiling():
            return super().scales(magnitude, local)
        run = self.run_on_x
        floor, diagonal = self.host_floor + FLOOR / self.size * run(steps.distance, magnitude, 0.0)[0], run.vector()
        run(counts.poisson_diagonal, self.sensitivity, magnitude, floor, diagonal)
        return diagonal, self.sensitivity

    def drift(self, u: Tensor, fresh: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return super().drift(u, fresh)
        return self.run.tensor(self.run(counts.shrinkage, u, fresh, self.offset)[0])

    def host_line(self, u: Tensor, delta: Tensor) -> Line:
        rates = self.run.vector()
        first = Sample(None, *self.run(counts.logarithms_at_start, u, self.offset, delta, self.counts, rates))

        def sample(step: Scalar | None, both_ways: bool) -> Sample:
            if step is None:
                return first
            rise, behind, ahead = self.run(counts.logarithms_further, rates, self.counts, step)
            return Sample(step * rise, behind, ahead, first.nearness / (1 - step * first.nearness))

        return sample


class LoopedTransmission(Looped, TransmissionKernel):
    def __init__(self, term: Any, operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.fitted = self._beam(self.measured)

    def host_line(self, u: Tensor, delta: Tensor) -> Line:
        first, data = (
            self._beam(u),
            (self.fitted, self.measured, self.counts, 0.0 if self.floor is None else self.floor),
        )

        def sample(step: Scalar | None, both_ways: bool) -> Sample:
            here = u if step is None else torch.addcmul(u, column(self.run.tensor(step)), delta)
            beam = first if step is None else self._beam(here)
            rise, behind, ahead, fastest = self.run(counts.transmission_line, here, delta, first, beam, *data)
            return Sample(None if step is None else rise, behind, ahead, 0.5 * fastest, reversible=False)

        return sample


class LoopedPrior(Looped, SpatialKernel):
    """Describes the neighbours to the loops: `ahead` holds one end of each pair, `around` both."""

    diagonals = False  # whether samples that touch at a corner are neighbours

    def __init__(self, term: Any, operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        sides = torch.zeros(self.shape, dtype=torch.uint8, device="cpu")
        for number, (axis, _) in enumerate(self.axes):
            for shift in (1, -1):
                sides.narrow(axis, int(shift < 0), self.shape[axis] - 1).add_(_side(number, shift))
        every = itertools.product((-1, 0, 1), repeat=len(self.axes))
        kinds = [shifts for shifts in every if any(shifts) and (self.diagonals or np.count_nonzero(shifts) == 1)]
        self.around = sides.flatten(), *self._table(kinds)
        self.ahead = sides.flatten(), *self._table([shifts for shifts in kinds if shifts > (0,) * len(shifts)])

    def _table(self, kinds: Sequence[tuple[int, ...]]) -> tuple[Tensor, Tensor, Tensor]:
        spacing = [step for _, step in self.axes]
        shifts = [int(np.dot(kind, self.strides)) for kind in kinds]
        needs = [sum(_side(number, shift) for number, shift in enumerate(kind) if shift) for kind in kinds]
        factors = [1 / math.hypot(*np.multiply(kind, spacing)) for kind in kinds]
        return tuple(  # type: ignore[return-value]
            torch.tensor(values, dtype=dtype, device="cpu")
            for values, dtype in ((shifts, torch.int64), (needs, torch.uint8), (factors, self.like.dtype))
        )


def _side(axis_number: int, shift: int) -> int:
    """The bit that says that a sample has a neighbour in this direction."""
    return 1 << (2 * axis_number + (shift < 0))


class LoopedTotalVariation(LoopedPrior, TotalVariationKernel):
    def retune(self) -> None:
        super().retune()
        self.numbers = [1.0 if n is None else on_host(n) for n in (self.zoom, self.eps, self.weight, self.strength)]

    def evaluate(self, u: Tensor) -> Local:
        run, (zoom, eps, weight, strength) = self.run, self.numbers
        stiffness, gradient, diagonal = run.vector(), run.vector(), run.vector()
        (lengths,) = run(neighbours.variation_stiffness, *self.ahead, u, zoom, eps, weight, stiffness)
        run(neighbours.variation_gradient, *self.around, u, zoom, stiffness, gradient, diagonal)
        return Local(run.tensor(strength * lengths), gradient, diagonal)

    def host_line(self, u: Tensor, delta: Tensor) -> Line:
        run, (zoom, eps, _, strength) = self.run, self.numbers
        products = run.vector(), run.vector(), run.vector()
        first_slope, first_curvature = run(neighbours.variation_products, *self.ahead, u, delta, zoom, eps, *products)

        def sample(step: Scalar | None, both_ways: bool) -> Sample:
            if step is None:
                return Sample(None, strength * first_curvature)
            slope, curvature = run(neighbours.variation_line, *products, eps, step)
            return Sample(strength * (slope - first_slope + step * curvature), strength * curvature)

        return sample


class LoopedHuber(LoopedPrior, HuberKernel):
    def evaluate(self, u: Tensor) -> Local:
        return _huber(self, u, on_host(self.delta))

    def host_line(self, u: Tensor, delta: Tensor) -> Line:
        arguments = *self.ahead, u, delta, on_host(self.delta), on_host(self.weight)

        def sample(step: Scalar | None, both_ways: bool) -> Sample:
            return Sample(*self.run(neighbours.huber_line, *arguments, 0.0 if step is None else step))

        return sample


class LoopedRoughness(LoopedPrior, RoughnessKernel):
    """Huber's function, with no end to its quadratic part."""

    def evaluate(self, u: Tensor) -> Local:
        return _huber(self, u, math.inf)._replace(curvature=self.constant_diagonal(u))

    def host_line(self, u: Tensor, delta: Tensor) -> Line:
        _, curvature = self.run(neighbours.huber_line, *self.ahead, u, delta, math.inf, on_host(self.weight), 0.0)
        return lambda step, both_ways: Sample(None if step is None else step * curvature, curvature)


def _huber(prior: LoopedPrior, u: Tensor, width: float) -> Local:
    gradient, diagonal = prior.run.vector(), prior.run.vector()
    (twice,) = prior.run(neighbours.huber, *prior.around, u, width, on_host(prior.weight), gradient, diagonal)
    return Local(prior.run.tensor(twice / 2), gradient, diagonal)


class LoopedRelativeDifference(LoopedPrior, RelativeDifferenceKernel):
    diagonals = True

    def evaluate(self, u: Tensor) -> Local:
        gradient, diagonal = self.run.vector(), self.run.vector()
        numbers = map(on_host, (self.eps, self.gamma, self.weight))
        (twice,) = self.run(neighbours.relative_difference, *self.around, u, *numbers, gradient, diagonal)
        return Local(self.run.tensor(twice / 2), gradient, diagonal)

    def host_line(self, u: Tensor, delta: Tensor) -> Line:
        eps, gamma, weight = map(on_host, (self.eps, self.gamma, self.weight))

        def measure(x: Tensor) -> np.ndarray:
            return self.run(neighbours.relative_difference_line, *self.ahead, x, delta, eps, gamma)

        first = measure(u)

        def sample(step: Scalar | None, both_ways: bool) -> Sample:
            here = first if step is None else measure(torch.addcmul(u, column(self.run.tensor(step)), delta))
            slope, behind, ahead, fastest = here
            rise = weight * (slope - first[0])
            return Sample(rise, 2 * weight * behind, 2 * weight * ahead, 1.5 * fastest, reversible=False)

        return sample


LOOPED: dict[type[Kernel], type[Kernel]] = {
    PoissonKernel: LoopedPoisson,
    TransmissionKernel: LoopedTransmission,
    TotalVariationKernel: LoopedTotalVariation,
    HuberKernel: LoopedHuber,
    RoughnessKernel: LoopedRoughness,
    RelativeDifferenceKernel: LoopedRelativeDifference,
}
