"""Priors on the forward differences of x. The edge-preserving ones have half-quadratic majorants."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import positive_number
from .._vectors import column, dot, indicator, power_of_two
from ..linesearch import Line, Sample
from ._grid import SpatialKernel, SpatialPrior, differences
from ._kernel import Local
from ._least_squares import quadratic_line
from ._weights import leading

KEPT_SIZE = 2**21  # up to this size ∇x is kept for the line search; beyond, memory matters more


def _inner(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """The inner product of two gradient fields, at each sample."""
    total = first[0] * second[0]
    for a, b in zip(first[1:], second[1:], strict=True):
        total = total.addcmul_(a, b)
    return total


class TotalVariationKernel(SpatialKernel):
    def retune(self) -> None:
        super().retune()
        # Where squares could leave the dtype's range, work in units near eps; a power of two changes no digit.
        eps = self.width("eps")
        self.zoom = None if 1e-4 < self.term.eps < 1e4 else power_of_two(1 / eps)
        self.eps = self._zoomed(eps)
        self.eps_squared = self.eps * self.eps
        self.strength = self.weight * (eps / self.eps)
        self.kept: tuple[Tensor, list[Tensor], Tensor] | None = None

    def evaluate(self, u: Tensor) -> Local:
        slopes = self.differences(self._zoomed(u))
        squares = _inner(slopes, slopes)
        padded = squares + self.eps_squared
        length = padded.sqrt()
        value = self.strength * squares.div_(length + self.eps).sum(-1)
        stiffness = column(self.weight) / length
        if u.numel() <= KEPT_SIZE and not torch.compiler.is_compiling():
            self.kept = u, slopes, padded
            fluxes = [slope * stiffness for slope in slopes]
        else:
            fluxes = [slope.mul_(stiffness) for slope in slopes]
        del squares, padded, length
        return Local(value, self.gather(fluxes), self._zoomed(self.diagonal([stiffness])))

    def line(self, u: Tensor, delta: Tensor) -> Line:
        if not torch.compiler.is_compiling() and self.kept is not None and self.kept[0] is u:
            _, slopes, squares = self.kept
        else:
            slopes = self.differences(self._zoomed(u))
            squares = _inner(slopes, slopes).add_(self.eps_squared)
        changes = self.differences(self._zoomed(delta))
        mixed, change_squares = _inner(slopes, changes), _inner(changes, changes)
        del slopes, changes
        inverse = squares.rsqrt()
        first_slope, first_curvature = dot(mixed, inverse), dot(change_squares, inverse)

        def sample(step: Tensor | None, both_ways: bool) -> Sample:
            if step is None:
                return Sample(None, self.strength * first_curvature)
            here = torch.addcmul(squares, mixed, column(step + step)).addcmul_(change_squares, column(step * step))
            inverse = here.clamp_(min=self.eps_squared).rsqrt_()  # rounding may undercut the true minimum
            curvature = dot(change_squares, inverse)
            rise = torch.addcmul(dot(mixed, inverse) - first_slope, step, curvature)
            return Sample(self.strength * rise, self.strength * curvature)

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        slopes, changes = self.differences(self._zoomed(u)), self.differences(self._zoomed(delta))
        inverse = _inner(slopes, slopes).add_(self.eps_squared).rsqrt_()
        along = _inner(changes, slopes) * inverse * inverse
        fluxes = [(change - along * slope) * inverse for change, slope in zip(changes, slopes, strict=True)]
        return self.gather(fluxes) * column(self.weight)

    def _zoomed(self, values: Tensor) -> Tensor:
        return values if self.zoom is None else values * self.zoom


class HuberKernel(SpatialKernel):
    def retune(self) -> None:
        super().retune()
        self.delta = self.width("delta")

    def evaluate(self, u: Tensor) -> Local:
        slopes, weight = self.differences(u), column(self.weight)
        fluxes = [slope.clamp(-self.delta, self.delta).mul_(weight) for slope in slopes]
        rows = _inner(fluxes, [slope - 0.5 * slope.clamp(-self.delta, self.delta) for slope in slopes])
        diagonal = self.diagonal([self._softening(slope) for slope in slopes])
        return Local(rows.sum(-1), self.gather(fluxes), diagonal.mul_(weight))

    def line(self, u: Tensor, delta: Tensor) -> Line:
        slopes, changes = self.differences(u), self.differences(delta)

        def sample(step: Tensor | None, both_ways: bool) -> Sample:
            rise = curvature = torch.zeros_like(self.like)
            for slope, change in zip(slopes, changes, strict=True):
                weighted, here = change * column(self.weight), slope
                if step is not None:
                    here = torch.addcmul(slope, column(step), change)
                    flux = here.clamp(-self.delta, self.delta).sub_(slope.clamp(-self.delta, self.delta))
                    rise = rise + dot(flux, weighted)
                curvature = curvature + dot(self._softening(here).mul_(change), weighted)
            return Sample(rise, curvature)

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        pairs = zip(self.differences(u), self.differences(delta), strict=True)
        fluxes = [change * indicator("le", slope.abs(), self.delta) for slope, change in pairs]
        return self.gather(fluxes) * column(self.weight)

    def _softening(self, slope: Tensor) -> Tensor:
        return self.delta / torch.maximum(slope.abs(), self.delta)


class RoughnessKernel(SpatialKernel):
    def evaluate(self, u: Tensor) -> Local:
        slopes, weight = self.differences(u), column(self.weight)
        fluxes = [slope * weight for slope in slopes]
        return Local(0.5 * _inner(slopes, fluxes).sum(-1), self.gather(fluxes), self.constant_diagonal(u))

    def constant_diagonal(self, u: Tensor) -> Tensor:
        return (2 * sum(step**-2 for _, step in self.axes) * column(self.weight)).expand_as(u)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        changes = self.differences(delta)
        return quadratic_line(_inner(changes, [change * column(self.weight) for change in changes]).sum(-1))

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.gather(self.differences(delta)) * column(self.weight)


class TotalVariation(SpatialPrior):
    """weight·Σ √(‖∇x‖² + eps²) − eps. Differences smaller than `eps`, in the units of x, are smoothed.

    `dims` names the axes that are space (by default all longer than 1), and `spacing` their sample distances.
    """

    _kernel = TotalVariationKernel
    _tunable = ("weight", "eps")

    def __init__(self, weight: float | Tensor, eps: float, spacing: Any = 1, dims: Any = None) -> None:
        super().__init__(weight, spacing, dims)
        self.eps = positive_number(eps, "eps")

    def value(self, u: Tensor) -> Tensor:
        squares = torch.stack([slope / self.eps for slope in differences(u, self._axes(u.shape))]).square().sum(0)
        return leading(self.weight, u) * self.eps * (squares / ((squares + 1).sqrt() + 1))


class Huber(SpatialPrior):
    """weight·Σ huber(t) over every difference t: t²/2 up to `delta`, and delta·(|t| − delta/2) beyond.

    `dims` and `spacing` are as in `TotalVariation`.
    """

    _kernel = HuberKernel
    _tunable = ("weight", "delta")

    def __init__(self, weight: float | Tensor, delta: float, spacing: Any = 1, dims: Any = None) -> None:
        super().__init__(weight, spacing, dims)
        self.delta = positive_number(delta, "delta")

    def value(self, u: Tensor) -> Tensor:
        slopes = torch.stack(differences(u, self._axes(u.shape)))
        clipped = slopes.clamp(-self.delta, self.delta)
        return (leading(self.weight, u) * clipped * (slopes - 0.5 * clipped)).sum(0)


class Roughness(SpatialPrior):
    """½·weight·‖∇x‖². `dims` and `spacing` are as in `TotalVariation`."""

    _kernel = RoughnessKernel
    _tunable = ("weight",)

    def __init__(self, weight: float | Tensor, spacing: Any = 1, dims: Any = None) -> None:
        super().__init__(weight, spacing, dims)

    def value(self, u: Tensor) -> Tensor:
        slopes = torch.stack(differences(u, self._axes(u.shape)))
        return (0.5 * leading(self.weight, u) * slopes * slopes).sum(0)
