"""L-BFGS in z = ±√x, which "auto" takes for a closure's non-negative variables while that suits them.

A Poisson likelihood's curvature goes as 1/x, so in z it is nearly constant, and remembered steps stay true while x
changes by orders of magnitude. A small floor under x lets a variable land on its bound exactly, and rise from it again.
"""

import numpy as np
import torch
from torch import Tensor

from .._backends.vocabulary import Entry, indicator, pick, total
from .._scalars import ONE, Scalar, finite, where
from ..directions import LBFGS
from ..directions._base import HostMove, HostPosition, Memory, Scaling
from .bending import Bent
from .means import FEW
from .objective import Objective, Ray
from .point import Bearing, Outside, Point

FLOOR = 1e-4  # of a parameter's mean height above its bounds
HOLD = 4.0  # z passes through zero freely, so a variable is held only if its scaled step overshoots this many times
LEAST_SENSITIVITY = 0.1  # of the median: a variable that the data hardly see gets its curvature from something else


class RootLBFGS(LBFGS):
    def __init__(self) -> None:
        super().__init__(20)

    def _label(self) -> str:
        return "RootLBFGS"


class Roots:
    """Variables whose lower bound is negative or absent keep their own axis, scaled as the mean of the others is."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.space, self.box = objective, objective.space, objective.box
        lower = objective.box.lower
        assert lower is not None
        is_rooted = (lower >= 0).to(lower.dtype).expand(self.space.size).contiguous()
        self.count, self.lower = self.box.nonnegatives(self.space.size), lower.clamp(min=0)
        self.rooted: Entry = 1 if self.count == self.space.size else is_rooted
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def with_units(self, outside: Outside, x: Tensor, sensitivity: Tensor | None) -> Outside:
        """The diagonal is taken to be the curvature times sensitivity/x, as in expectation maximisation.

        A new `sensitivity` replaces the known one, if it is of use.
        """
        usable = None if sensitivity is None else self._usable(sensitivity, x)
        sensitivity, sizes = outside.sensitivity if usable is None else usable, self._at(x)[0]
        units = sizes if sensitivity is None else sizes * sensitivity.rsqrt()
        return outside._replace(units=units, sensitivity=sensitivity)

    def advantage(self, old: Point, new: Point) -> Scalar:
        """The logarithm of how much better a curvature of 1/x fits a step's secant than a constant one does.

        A diagonal D fits by (sᵀy)²/(sᵀDs·yᵀD⁻¹y), which is 1 if y is a multiple of Ds.
        """
        sizes = [self._at(point.x)[0] for point in (old, new)]
        ends = [old.x, new.x], [old.gradient, new.gradient]
        sums = self.objective.replay(_fits, None, sizes, *ends, self.box.lower)
        return finite(np.log(sums[0] / sums[1]) + np.log(sums[2] / sums[3]))

    def bent(self, direction: RootLBFGS, point: Point, memory: Memory, stretch: Scalar) -> Bent:
        """The line in z that L-BFGS proposes, which is a parabola in x."""
        objective, bearing = self.objective, point.bearing
        signs = memory.setdefault("signs", torch.ones_like(point.x))
        z, free, gradient, metric = objective.replay(_in_roots, None, self._at(point.x)[0], signs, bearing)
        position = HostPosition(gradient, Scaling(objective.run, [metric]), None, free, None, plans=objective.plans)

        def curve(step: Tensor, stretch: Scalar) -> Bent:
            operands = z, step, stretch, free, bearing, self.rooted
            memory["step"], tangent, bow, slope = objective.replay(_curve, None, *operands)
            return Bent(Ray(tangent, objective.project(tangent), slope, None, bow), stretch)

        bent = curve(direction.propose(position, memory), stretch)
        return bent if -np.inf < bent.ray.slope < 0 else curve(-metric * gradient, ONE)

    def update(self, direction: RootLBFGS, old: Point, new: Point, step: Scalar, memory: Memory) -> None:
        """Both ends of the step get the new floor."""
        objective, (sizes, floor) = self.objective, self._at(new.x)
        before = (self.rooted * (old.x - self.lower) + floor).sqrt()
        ends = [before, sizes], [old.x, new.x], [old.gradient, new.gradient]
        memory["signs"], moved, change, curvature, first = objective.replay(
            _pair, None, *ends, memory["signs"], [memory.pop("step"), step], self.rooted
        )
        trusted = where(curvature > 100 * self.space.limits.eps * abs(first), curvature, 0.0)
        direction.update(HostMove(moved, change, step, trusted, plans=objective.plans), memory)

    def _at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """|z|, and the floor."""
        if self._last is None or self._last[0] is not x:
            space, heights = self.space, self.rooted * (x - self.lower)
            mean = heights.sum() / self.count
            mean = torch.where(mean > 0, mean, 1)  # from a start of zeros all have one floor, whose size cancels
            means = [space.block(heights, index).mean() for index in range(len(space.params))]
            floor = space.gather([(i, FLOOR * torch.where(own > 0, own, mean)) for i, own in enumerate(means)], x)
            floor = floor if self.count == space.size else torch.where(self.rooted > 0, floor, mean)
            floor = floor.clamp(min=space.limits.tiny)
            self._last = x, (heights + floor).sqrt(), floor
        return self._last[1:]

    def _usable(self, sensitivity: Tensor, x: Tensor) -> Tensor | None:
        """Jᵀ1 bounds the Hessian only for a parameter in which the mean grows, as it does in each factor of a product.

        Any other, such as a PSF that is divided by its sum, is treated as the mean of those is.
        """
        space, good = self.space, {}
        # By Euler's theorem θᵀJᵀ1 is the light that depends on θ, and zero if only the ratios within θ count.
        shares, many = self.rooted * sensitivity * x, [index for index, size in enumerate(space.sizes) if size > FEW]
        lights = {index: float(space.block(shares, index).sum()) for index in many}
        for index, light in lights.items():
            own = space.block(sensitivity, index)
            if FLOOR * max(lights.values()) < light < np.inf and own.clamp(max=0).sum() > -0.01 * own.sum():
                good[index] = own.clamp(min=LEAST_SENSITIVITY * own[own > 0].median())
        if not good:
            return None
        typical = torch.cat([*good.values()]).mean()
        from_information = (sensitivity * self._at(x)[0].square()).nan_to_num(0.0, 0.0).clamp(min=typical)
        good.update({i: space.block(from_information, i) for i in range(len(space.sizes)) if i not in many})
        return torch.cat([good.get(index, typical).expand(size) for index, size in enumerate(space.sizes)]) / typical


def _fits(sizes: list[Entry], x: list[Entry], gradients: list[Entry], lower: Entry) -> Entry:
    inside, height = indicator(x[0] > lower) * indicator(x[1] > lower), sizes[0] * sizes[0] + sizes[1] * sizes[1]
    step, change = inside * (x[1] - x[0]), inside * (gradients[1] - gradients[0])
    return total(step * step), total(step / height * step), total(change * change), total(change * height * change)


def _in_roots(sizes: Entry, signs: Entry, bearing: Bearing) -> Entry:
    z, gradient = sizes * signs, bearing.gradient
    free = 1 - indicator(abs(gradient * bearing.metric) > HOLD * abs(bearing.descent))
    return z, free, 2 * z * gradient * free, bearing.metric / z / z * (0.25 * free)


def _curve(z: Entry, step: Entry, stretch: Entry, free: Entry, bearing: Bearing, is_rooted: Entry) -> Entry:
    step = stretch * step * free
    tangent = pick(free > 0, 2 * z * step, bearing.descent)
    return step, tangent, step * step * is_rooted, total(bearing.gradient * tangent)


def _pair(
    sizes: list[Entry], x: list[Entry], gradients: list[Entry], signs: Entry, aimed: list[Entry], is_rooted: Entry
) -> Entry:
    """A z that went through zero keeps its new sign, so that the older pairs still fit it."""
    old = sizes[0] * signs
    crossed = is_rooted * indicator((old + aimed[0] * aimed[1]) * signs < 0)
    signs = signs * (1 - 2 * crossed)
    new = sizes[1] * signs
    step = pick(crossed > 0, new - old, (x[1] - x[0]) / (new + old))  # the quotient does not cancel
    change = 2 * (new * (gradients[1] - gradients[0]) + is_rooted * step * gradients[0])
    return signs, step, change, total(step * change), total(2 * old * gradients[0] * step)
