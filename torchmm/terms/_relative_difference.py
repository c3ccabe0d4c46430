"""The relative difference prior of emission tomography.

Along a line, a pair's second derivative is a constant over the cube of its denominator D, and D is convex. With
(1 − z)³ >= (1 − 3z/2)², a pair whose D falls is bounded by a logarithm with a wall two thirds of the way to D = 0.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._checks import positive_number
from .._vectors import column
from ..linesearch import Line, Sample, combine
from ._grid import Axes, SpatialKernel, SpatialPrior
from ._kernel import Local
from ._walls import nearest, rising_and_falling
from ._weights import leading

Index = tuple[Any, ...]


def neighbours(axes: Axes) -> Iterator[tuple[Index, Index, float]]:
    """Each kind of touching pair once: where its two ends lie, and the inverse of their distance."""
    depth = max((-axis for axis, _ in axes), default=0)
    ends = {1: slice(1, None), 0: slice(None), -1: slice(None, -1)}
    for shifts in itertools.product((-1, 0, 1), repeat=len(axes)):
        if shifts > (0,) * len(axes):
            along = {axis: shift for (axis, _), shift in zip(axes, shifts, strict=True)}
            first, second = ([ends[sign * along.get(axis, 0)] for axis in range(-depth, 0)] for sign in (1, -1))
            distance = math.hypot(*(shift * step for shift, (_, step) in zip(shifts, axes, strict=True)))
            yield (..., *first), (..., *second), 1 / distance


def _quotient(a: Tensor, b: Tensor, eps: float | Tensor, gamma: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The difference of a pair, its denominator, and the one over the other."""
    difference = a - b
    denominator = (a + b + eps + gamma * difference.abs()).clamp(min=0)
    return difference, denominator, difference / denominator


class RelativeDifferenceKernel(SpatialKernel):
    def retune(self) -> None:
        super().retune()
        self.eps = self.width("eps")
        self.gamma = torch.full_like(self.like, positive_number(self.term.gamma, "gamma", zero_allowed=True))
        self.pairs = list(neighbours(self.axes))

    def evaluate(self, u: Tensor) -> Local:
        x = self.shaped(u)
        value, gradient, diagonal = u.new_zeros(self.batch), torch.zeros_like(x), torch.zeros_like(x)
        for first, second, closeness in self.pairs:
            difference, denominator, ratio = _quotient(x[first], x[second], self.eps, self.gamma)
            value = value + closeness * self._rows(difference.mul_(ratio)).sum(-1)
            opposed, shared = self._derivatives(ratio)
            gradient[first].add_(opposed - shared, alpha=closeness)
            gradient[second].sub_(opposed.add_(shared), alpha=closeness)
            # One stiffness for both ends: the true one vanishes at the bright end of an edge.
            stiffness = (1 - self.gamma * ratio.abs_()).square_().div_(denominator)
            diagonal[first].add_(stiffness, alpha=2 * closeness)
            diagonal[second].add_(stiffness, alpha=2 * closeness)
        weight = column(self.weight)
        return Local(self.weight * value, gradient.reshape(u.shape) * weight, diagonal.reshape(u.shape) * weight)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        change = self.shaped(delta)

        def measure(x: Tensor) -> Sample:
            samples = [Sample(*(u.new_zeros(self.batch),) * 4)]
            for first, second, closeness in self.pairs:
                _, denominator, ratio = _quotient(x[first], x[second], self.eps, self.gamma)
                apart, together = change[first] - change[second], change[first] + change[second]
                growth = torch.addcmul(together, ratio.sign().mul_(self.gamma), apart)
                bend = torch.addcmul(apart, ratio, growth, value=-1)
                slope = self._rows((bend + apart).mul_(ratio)).sum(-1)
                rate = self._rows(growth.div_(denominator))
                behind, ahead = rising_and_falling(self._rows((bend / denominator).mul_(bend)), rate)
                weight = closeness * self.weight
                samples.append(Sample(weight * slope, 2 * weight * behind, 2 * weight * ahead, 1.5 * nearest(rate)))
            return combine(samples)

        start = measure(self.shaped(u))

        def sample(step: Tensor | None, both_ways: bool) -> Sample:
            here = start if step is None else measure(self.shaped(torch.addcmul(u, column(step), delta)))
            assert here.rise is not None and start.rise is not None
            return Sample(here.rise - start.rise, here.curvature, here.ahead, here.nearness, reversible=False)

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        x, change = self.shaped(u), self.shaped(delta)
        product = torch.zeros_like(change)
        for first, second, closeness in self.pairs:
            _, denominator, _ = _quotient(x[first], x[second], self.eps, self.gamma)
            left, right = (2 * x[second] + self.eps) / denominator, (2 * x[first] + self.eps) / denominator
            bend = (left * change[first] - right * change[second]) / denominator
            product[first].add_(left * bend, alpha=2 * closeness)
            product[second].sub_(right * bend, alpha=2 * closeness)
        return product.reshape(delta.shape) * column(self.weight)

    def why_infeasible(self, u: Tensor) -> str:
        return "RelativeDifference is not finite at the start, since x is negative; pass bounds=(0, None)"

    def _derivatives(self, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """A pair's derivative with respect to its difference, and minus that with respect to its sum."""
        return (2 - self.gamma * ratio.abs()).mul_(ratio), ratio * ratio

    def _rows(self, values: Tensor) -> Tensor:
        return values.reshape(*self.batch, -1)


class RelativeDifference(SpatialPrior):
    """½·weight·Σⱼ Σₖ wⱼₖ·(xⱼ − xₖ)²/(xⱼ + xₖ + gamma·|xⱼ − xₖ| + eps) over touching neighbours, for x >= 0.

    wⱼₖ is the inverse of their distance. `dims` and `spacing` are as in `TotalVariation`.
    """

    _kernel = RelativeDifferenceKernel
    _tunable = ("weight", "eps", "gamma")

    def __init__(
        self, weight: float | Tensor, eps: float, gamma: float = 2, spacing: Any = 1, dims: Any = None
    ) -> None:
        super().__init__(weight, spacing, dims)
        self.eps = positive_number(eps, "eps")
        self.gamma = positive_number(gamma, "gamma", zero_allowed=True)

    def value(self, u: Tensor) -> Tensor:
        rows = u * 0
        for first, second, closeness in neighbours(self._axes(u.shape)):
            difference, _, ratio = _quotient(u[first], u[second], self.eps, self.gamma)
            rows[first] += closeness * difference * ratio
        return leading(self.weight, u) * rows
