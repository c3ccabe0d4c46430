"""The Poisson likelihood: a linear function plus a logarithmic barrier weighted by the counts."""

from typing import Any

import torch
from torch import Tensor

from .._backends.vocabulary import Entry, Inline, equal, log, pick, total
from .._scalars import on_host, only
from ..linesearch import Line
from ..operators import Operator
from ._binding import Local, Scales, Setting, is_noisy
from ._measured import DataBinding, DataTerm, divergence
from ._walls import log_hessian, log_line

FLOOR = 0.01  # of the light that the mean variable gives: lets a pixel at zero rise again


def _likelihood(u: Entry, offset: Entry, counts: Entry, excess: Entry, counted: Entry, tiny: Entry) -> Entry:
    slack, linear = u + offset, excess + counted * u
    # (v − y)/v keeps the digits that 1 − y/v would lose.
    gradient = pick(equal(counts, 0), counted, linear / slack)
    # A row beyond the wall must come out as not finite, and a row with no counts as zero.
    return gradient, total(linear + counts * log(counts / slack + tiny)), total(counted * abs(u))


def _diagonal(magnitude: Entry, sensitivity: Entry, unit: Entry, floor: Entry) -> Entry:
    """Richardson and Lucy's. The floor is a light, of which x gives `unit` for each of its own."""
    return sensitivity / (magnitude + floor / unit)


class PoissonBinding(DataBinding):
    offset: Tensor

    def __init__(self, term: "Poisson", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        counts, background, tiny = self.live("counts"), self.live("background"), self.limits.tiny
        logged = term._logged(counts, background, 1)
        # Rows without a logarithm get an infinite offset, which takes them out of every quotient at no cost.
        rows = torch.where(logged, background, torch.inf), counts * logged, background - counts
        self.offset, self.counts, self.excess = map(self.backend.kept, rows)
        photons = self.total(counts)

        counted = self.like.new_ones(counts.shape[-1]) if term.mask is None else self.flat(term.mask, "mask")
        self.counted = 1 if term.mask is None else self.backend.kept(counted)
        self.sensitivity: Tensor | None = None
        if operator is None or operator._nonnegative is not False:
            sensitivity = self.share.sum(self.back(counted.contiguous()))
            if self.looks_nonnegative(sensitivity):
                self.sensitivity = self.backend.kept(self.above_noise(sensitivity))
                whole = sensitivity.sum(-1, keepdim=True).clamp(min=tiny)
                self.flat_level = photons / whole
                self.least_light = on_host((FLOOR**2 * photons / self.size).clamp(min=tiny).squeeze(-1))
                # A pixel that is hardly seen shares the units of the rest, and must not get a huge floor.
                self.unit = self.sensitivity if self.own_units else on_host(whole.squeeze(-1)) / self.size
                self.row_summed = operator is not None and not operator._is_diagonal
        if self.sensitivity is None:
            typical = (photons + self.total(background)) / self.total(counted).clamp(min=1)
            diagonal = self.fixed_diagonal(counted / (counts + 0.1 * typical).clamp(min=tiny**0.5))
            self.fixed_scales = Scales(diagonal, diagonal.sqrt() * (photons / self.size).sqrt())

    def evaluate(self, u: Tensor) -> Local:
        gradient, totals = self.run(
            _likelihood, u, self.offset, self.counts, self.excess, self.counted, self.limits.tiny
        )
        return Local(only(totals), gradient, level=lambda: totals()[1])

    def line(self, u: Tensor, delta: Tensor) -> Line:
        return log_line(self.run, u, self.offset, delta, self.counts)

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.run(log_hessian, u, self.offset, delta, self.counts)

    def scales(self, magnitude: Tensor, local: Local) -> Scales:
        if self.sensitivity is None:
            return self.fixed_scales
        assert local.level is not None
        floor = self.least_light + FLOOR * self.share.added(local.level()) / self.size
        return Scales(Inline(_diagonal, [magnitude, self.sensitivity, self.unit, floor]), self.sensitivity)

    def level(self) -> Tensor | None:
        return None if self.sensitivity is None else self.flat_level

    def why_infeasible(self, u: Tensor) -> str:
        wrong = ~(u + self.offset > 0)
        if self.sensitivity is not None:
            rows = self.project(self.like.new_ones(self.size))
            blind = wrong & (rows.abs() <= torch.finfo(rows.dtype).eps * rows.abs().max())
            if number := int(blind.sum()):
                return (
                    f"no image explains the counts in {number} row{'s' * (number != 1)} of Poisson: the operator's "
                    "row is all zero there and there is no background; mask those rows or give a background"
                )
        return (
            f"the start is infeasible for Poisson: operator(x) + background is not positive in {int(wrong.sum())} "
            f"of the rows that hold counts (the worst is {float((u + self.offset).min()):g}); "
            "start from a positive x, or pass bounds=(0, None)"
        )


class Poisson(DataTerm):
    """Σ v − y + y·log(y/v), with y = `counts` and v = operator(x) + `background`.

    It is the negative log-likelihood, shifted to be zero at a perfect fit. Counts need not be whole numbers.
    `mask` is true where a measurement counts.
    """

    _binding = PoissonBinding
    _data = "counts"

    def __init__(self, counts: Any, operator: Any = None, background: Any = 0, mask: Any = None) -> None:
        super().__init__(operator, mask, counts=counts, background=background)

    def value(self, u: Tensor) -> Tensor:
        counts, background = self._live("counts", u), self._live("background", u)
        operator = self.operator
        known = None if operator is None else operator._output_shape
        axes = counts.ndim if known is None else min(len(known), counts.ndim)
        return divergence(counts, self._counted(u) + background, self._logged(counts, background, axes))

    def _logged(self, counts: Tensor, background: Tensor, axes: int) -> Tensor:
        """The rows that carry a logarithm. The last `axes` axes hold one problem."""
        if not is_noisy(self.operator):
            return counts > 0
        # An FFT leaves noise of this size in every row, so a wall for a smaller count would be placed by noise.
        noise = 8 * torch.finfo(counts.dtype).eps * counts.amax(tuple(range(-axes, 0)), keepdim=True)
        return (counts > 0) & (counts + background > noise)
