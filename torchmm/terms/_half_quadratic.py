"""Priors of the form weight·Σ ψ(t), where t is the length of some filters' responses at a sample.

If ψ′(t)/t never rises with t, the parabola that has it for its curvature lies above ψ. A prior of this kind states
its filters and its ψ; its value, gradient, diagonal, majorant and Hessian all follow here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._backends.grid import Grid, Taps
from .._backends.vocabulary import Entry, larger, total
from .._checks import positive_number
from .._scalars import Later, Scalar, only, power_of_two
from ..linesearch import Line, Sample
from ._binding import Local
from ._spatial import SpatialBinding, SpatialPrior
from ._weights import leading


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


def _inner(first: list[Entry], second: list[Entry]) -> Entry:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _evaluate(x: Entry, form: Form, factors: list[list[Entry]], zoom: Entry, width: Entry, strength: Entry) -> Entry:
    groups = form.responses(x * zoom, factors)
    potentials = [form.potential(_inner(group, group), width) for group in groups]
    springs = [[strength * zoom * one.stiffness] * len(group) for one, group in zip(potentials, groups, strict=True)]
    fluxes = [[spring[0] * response for response in group] for spring, group in zip(springs, groups, strict=True)]
    # Every tap feels the stiffness, even of a response that the edge cuts off; else edges would crawl.
    diagonal = form.spread(springs, factors, squared=True) * zoom
    return form.spread(fluxes, factors), diagonal, total(sum(one.value for one in potentials))


def _products(x: Entry, delta: Entry, form: Form, factors: list[list[Entry]], zoom: Entry) -> list[list[Entry]]:
    """Along a line, each t² is a quadratic with these coefficients."""
    pairs = zip(form.responses(x * zoom, factors), form.responses(delta * zoom, factors), strict=True)
    return [[_inner(here, here), _inner(here, change), _inner(change, change)] for here, change in pairs]


def _along(products: list[list[Entry]], step: Entry | None, form: Form, width: Entry) -> Entry:
    """The slope, less the step times the curvature; and the curvature."""
    slope = curvature = 0
    for squares, mixed, change in products:
        if step is not None:
            squares = larger(squares + (2 * step) * mixed + (step * step) * change, 0)  # rounding may undercut 0
        stiffness = form.potential(squares, width).stiffness
        slope, curvature = slope + mixed * stiffness, curvature + change * stiffness
    return [total(slope), total(curvature)]


def _set_out(x: Entry, delta: Entry, form: Form, factors: list[list[Entry]], zoom: Entry, width: Entry) -> Entry:
    products = _products(x, delta, form, factors, zoom)
    return products, _along(products, None, form, width)


def _along_afresh(x: Entry, delta: Entry, step: Entry, form: Form, factors: list[list[Entry]], *units: Entry) -> Entry:
    return _along(_products(x, delta, form, factors, units[0]), step, form, units[1])


def _fluxes(x: Entry, delta: Entry, form: Form, factors: list[list[Entry]], zoom: Entry, width: Entry) -> Entry:
    """The Hessian in the responses, times their change."""
    fluxes = []
    for here, change in zip(form.responses(x * zoom, factors), form.responses(delta * zoom, factors), strict=True):
        _, stiffness, softening = form.potential(_inner(here, here), width)
        fluxes += [stiffness * b + softening * _inner(here, change) * a for a, b in zip(here, change, strict=True)]
    return fluxes


def _spread(fluxes: list[Entry], form: Form, factors: list[list[Entry]], strength: Entry) -> Entry:
    each = iter(fluxes)
    return form.spread([[next(each) for _ in group] for group in factors], factors) * strength


class HalfQuadraticBinding(SpatialBinding):
    term: "HalfQuadratic"

    def retune(self) -> None:
        super().retune()
        term = self.term
        self.form, self.factors = term._form(self.grid, self.spacing)
        # Where squares could leave the dtype's range, work in other units; a power of two changes no digit.
        zoom = power_of_two(1 / term._width() if term._degree == 1 else np.sqrt(self.weight))
        self.zoom = 1 if np.all((zoom > 1e-4) & (zoom < 1e4)) else zoom
        self.width, self.strength = term._width() * self.zoom, self.weight / self.zoom**term._degree

    def evaluate(self, u: Tensor) -> Local:
        gradient, diagonal, totals = self.run(
            _evaluate, u, self.form, self.factors, self.zoom, self.width, self.strength
        )
        return Local(only(totals, self.strength), gradient, diagonal)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        prior, products = (self.form, self.factors, self.zoom, self.width), None
        if len(self.factors) == 1:  # three vectors are worth keeping; three for each filter are not
            *products, first = self.run(_set_out, u, delta, *prior)
        else:
            first = self.run(_along_afresh, u, delta, 0.0, *prior)

        def sample(step: Scalar | None, both_ways: bool) -> Later[Sample]:
            if step is None:
                return lambda: Sample(None, self.strength * first()[1])
            if products is None:
                totals = self.run(_along_afresh, u, delta, step, *prior)
            else:
                totals = self.run(_along, [products], step, self.form, self.width)

            def read() -> Sample:
                slope, curvature = totals()
                return Sample(self.strength * (slope - first()[0] + step * curvature), self.strength * curvature)

            return read

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        fluxes = self.run(_fluxes, u, delta, self.form, self.factors, self.zoom, self.width)
        fluxes = fluxes if isinstance(fluxes, list) else [fluxes]
        return self.run(_spread, fluxes, self.form, self.factors, self.strength * self.zoom)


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
        rows = sum((self._potential(_inner(one, one), self._width() / unit).value for one in groups if one), u * 0)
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
