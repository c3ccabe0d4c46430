"""Priors of the form weight·Σ ψ(t), where t is the length of some filters' responses at a sample.

If ψ′(t)/t never rises with t, the parabola that has it for its curvature lies above ψ. A prior of this kind states
its filters and its ψ; its value, gradient, diagonal, majorant and Hessian all follow here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._backends.grid import Grid, Taps
from .._backends.vocabulary import Entry, Kept, larger, total
from .._checks import positive_number
from .._scalars import power_of_two
from ..linesearch import Sample
from ._formulas import Formulas, Local, Part
from ._spatial import SpatialBinding, SpatialPrior
from ._weights import as_operand, leading


class Filter(NamedTuple):
    taps: Taps
    factor: float  # what depends on the spacing, kept apart so that one compiled formula serves every spacing


class Potential(NamedTuple):
    value: Entry  # ψ(t)
    stiffness: Entry  # ψ′(t)/t
    softening: Entry  # the derivative of that, over t


class Form(NamedTuple):
    """What a formula is compiled for."""

    grid: Grid
    groups: tuple[tuple[Taps, ...], ...]  # the filters that make up each t
    potential: Callable[[Entry, Entry], Potential]

    def responses(self, x: Entry, factors: list[list[Entry]]) -> list[list[Entry]]:
        return [
            [self.grid.filtered(x, taps) * factor for taps, factor in zip(group, own, strict=True)]
            for group, own in zip(self.groups, factors, strict=True)
        ]

    def spread(self, fluxes: list[list[Entry]], factors: list[list[Entry]], squared: bool = False) -> Entry:
        """The adjoint of `responses`, or of its squared coefficients."""
        rows = [row for group in zip(self.groups, fluxes, factors, strict=True) for row in zip(*group, strict=True)]
        if squared:
            rows = [(tuple((offset, c * c) for offset, c in taps), flux, f * f) for taps, flux, f in rows]
        return sum(self.grid.spread(flux, taps) * factor for taps, flux, factor in rows)


def _inner(first: Sequence[Entry], second: Sequence[Entry]) -> Entry:
    return sum(a * b for a, b in zip(first, second, strict=True))


@dataclass(frozen=True, eq=False)
class _Springs(Formulas):
    """The majorant is a spring on each t. With one t at a sample its stiffness is kept; with several, none is."""

    form: Form
    factors: list[list[Entry]]
    zoom: Entry
    width: Entry
    strength: Entry

    def local(self, u: Entry) -> Local:
        groups = self._responses(u)
        potentials = [self.form.potential(_inner(group, group), self.width) for group in groups]
        kept = [potentials[0].stiffness, Kept(groups)] if len(groups) == 1 else None
        return Local(self.strength * total(sum(one.value for one in potentials)), kept=kept)

    def part(self, x: Entry, magnitude: Entry, local: Local) -> Part:
        if local.gradient is not None:
            return super().part(x, magnitude, local)
        pairs, factor = list(zip(*self._recalled(x, local.kept), strict=True)), self.strength * self.zoom
        gradient = self.form.spread([[one * response for response in group] for one, group in pairs], self.factors)
        # Every tap feels the stiffness, even of a response that the edge cuts off; else edges would crawl.
        diagonal = self.form.spread([[one] * len(group) for one, group in pairs], self.factors, squared=True)
        return Part(gradient * factor, diagonal * (factor * self.zoom))

    def ray(self, u: Entry, delta: Entry, kept: Entry | None) -> list[Entry]:
        """The coefficients of each t², which is a quadratic along the line, and the first slope."""
        stiffnesses, groups = self._recalled(u, kept)
        pairs = zip(groups, self._responses(delta), strict=True)
        products = [[_inner(here, here), _inner(here, change), _inner(change, change)] for here, change in pairs]
        return [products, stiffnesses, total(_inner([mixed for _, mixed, _ in products], stiffnesses))]

    def along(self, ray: list[Entry], step: Entry | None, both_ways: bool) -> Sample:
        products, stiffnesses, first_slope = ray
        _, mixed, changes = zip(*products, strict=True)
        if step is None:
            return Sample(None, self.strength * total(_inner(changes, stiffnesses)))
        squares = [larger(a + (2 * step) * b + (step * step) * c, 0) for a, b, c in products]  # rounding may undercut 0
        stiffnesses = [self.form.potential(one, self.width).stiffness for one in squares]
        slope, curvature = total(_inner(mixed, stiffnesses)), total(_inner(changes, stiffnesses))
        return Sample(self.strength * (slope - first_slope + step * curvature), self.strength * curvature)

    def fluxes(self, u: Entry, delta: Entry) -> list[list[Entry]]:
        """The Hessian in the responses, times their change."""
        fluxes = []
        for here, change in zip(self._responses(u), self._responses(delta), strict=True):
            _, stiffness, softening = self.form.potential(_inner(here, here), self.width)
            softened = softening * _inner(here, change)
            fluxes.append([stiffness * b + softened * a for a, b in zip(here, change, strict=True)])
        return fluxes

    def spread(self, fluxes: list[list[Entry]]) -> Entry:
        return self.form.spread(fluxes, self.factors) * (self.strength * self.zoom)

    def _responses(self, x: Entry) -> list[list[Entry]]:
        return self.form.responses(x * self.zoom, self.factors)

    def _recalled(self, x: Entry, kept: list[Entry] | None) -> tuple[list[Entry], list[list[Entry]]]:
        """Each t's stiffness, and its responses."""
        if kept is not None:
            return kept[:1], Kept.opened(kept[1]) or self._responses(x)
        groups = self._responses(x)
        return [self.form.potential(_inner(group, group), self.width).stiffness for group in groups], groups


class HalfQuadraticBinding(SpatialBinding):
    term: "HalfQuadratic"

    def retune(self) -> None:
        super().retune()
        term, width = self.term, self.term._width()
        # Where squares could leave the dtype's range, work in other units; a power of two changes no digit.
        zoom = power_of_two(1 / width if term._degree == 1 else np.sqrt(self.weight))
        zoom = 1 if np.all((zoom > 1e-4) & (zoom < 1e4)) else zoom
        strength = self.weight / zoom**term._degree
        self.formulas = _Springs(*term._form(self.grid, self.spacing), zoom, width * zoom, strength)

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.run(_Springs.spread, self.formulas, self.run(_Springs.fluxes, self.formulas, u, delta))


class HalfQuadratic(SpatialPrior):
    """A subclass writes `_filters` and `_potential`. Its second tunable setting, if it has one, is ψ's width."""

    _binding = HalfQuadraticBinding
    _degree: int  # ψ grows by this power of a factor on both t and the width: 1 or 2

    def _filters(self, spacing: tuple[float, ...]) -> list[list[Filter]]:
        """For each t at a sample, the filters whose responses it is the length of."""
        raise NotImplementedError

    @staticmethod
    def _potential(squares: Entry, width: Entry, /) -> Potential:
        """ψ and its derivatives at t = √squares."""
        raise NotImplementedError

    def value(self, u: Tensor) -> Tensor:
        form, factors = self._form(*self._sampling(u.shape))
        unit = self._width() if self._degree == 1 else 1.0
        groups = form.responses(u / unit, factors)
        width = next((as_operand(getattr(self, name), u) for name in self._tunable[1:]), 1.0)
        rows = sum((self._potential(_inner(one, one), width / unit).value for one in groups if one), u * 0)
        return leading(self.weight, u) * unit * rows

    def _width(self) -> float:
        return next((positive_number(getattr(self, name), name) for name in self._tunable[1:]), 1.0)

    def _form(self, grid: Grid, spacing: tuple[float, ...]) -> tuple[Form, list[list[float]]]:
        groups = self._filters(spacing)
        form = Form(grid, tuple(tuple(one.taps for one in group) for group in groups), self._potential)
        return form, [[1 if one.factor == 1 else one.factor for one in group] for group in groups]


def differences(spacing: tuple[float, ...]) -> list[Filter]:
    """The forward difference along each axis, which is zero past the last sample."""
    here = (0,) * len(spacing)
    ahead = [tuple(int(other == axis) for other in range(len(spacing))) for axis in range(len(spacing))]
    return [Filter(((offset, 1), (here, -1)), 1 / step) for offset, step in zip(ahead, spacing, strict=True)]
