"""The Poisson likelihood: a linear function plus a logarithmic barrier weighted by the counts."""

from typing import Any

import torch
from torch import Tensor

from .._vectors import dot
from ..linesearch import Line
from ..operators import Operator
from ._kernel import Local, Setting, above_noise, is_noisy
from ._measured import DataKernel, DataTerm, divergence
from ._walls import log_line

FLOOR = 0.01  # of the mean of x: lets a pixel at zero rise again


class PoissonKernel(DataKernel):
    offset: Tensor

    def __init__(self, term: "Poisson", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        counts, background = self.live("counts"), self.live("background")
        self.counted = None if term.mask is None else self.flat(term.mask, "mask")
        logged = term._logged(counts, background, 1)
        # Rows without a logarithm get an infinite offset, which takes them out of every quotient at no cost.
        self.offset = torch.where(logged, background, torch.inf)
        self.counts = torch.where(logged, counts, 0)
        self.excess = background - counts
        self.photons = self.total(counts)
        self.tiny = torch.finfo(counts.dtype).tiny
        self.least = torch.full_like(self.like, self.tiny)

        counted = torch.ones_like(self.like).expand(counts.shape[-1]) if self.counted is None else self.counted
        self.unlogged = counted * ~logged
        self.sensitivity: Tensor | None = None
        if operator is None or operator._nonnegative is not False:
            sensitivity = self.share.sum(self.back(counted.contiguous()))
            if self.looks_nonnegative(sensitivity):
                self.sensitivity = sensitivity if operator is None else above_noise(sensitivity)
                self.flat_level = self.photons / sensitivity.sum(-1, keepdim=True).clamp(min=self.tiny)
                self.floor = (FLOOR**2 * self.flat_level).clamp(min=self.tiny)
                self.row_summed = operator is not None and not operator._is_diagonal
        if self.sensitivity is None:
            typical = (self.photons + self.total(background)) / self.total(counted).clamp(min=1)
            self.diagonal = self.fixed_diagonal(counted / (counts + 0.1 * typical).clamp(min=self.tiny**0.5))
            self.force = self.diagonal.sqrt() * (self.photons / self.size).sqrt()

    def evaluate(self, u: Tensor) -> Local:
        slack = u + self.offset
        # A row beyond the wall must come out as not finite, and a row with no counts as zero.
        logarithms = dot(torch.addcdiv(self.least, self.counts, slack).log_(), self.counts)
        linear = u + self.excess if self.counted is None else torch.addcmul(self.excess, self.counted, u)
        # (v − y)/v keeps the digits that 1 − y/v would lose.
        return Local(linear.sum(-1) + logarithms, torch.addcdiv(self.unlogged, linear, slack))

    def line(self, u: Tensor, delta: Tensor) -> Line:
        return log_line(u + self.offset, delta, self.counts)

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        slack = u + self.offset
        return delta / slack * (self.counts / slack)

    def scales(self, magnitude: Tensor, local: Local) -> tuple[Tensor, Tensor | None]:
        if self.sensitivity is None:
            return self.diagonal, self.force
        floor = torch.add(self.floor, magnitude.sum(-1, keepdim=True), alpha=FLOOR / self.size)
        return self.sensitivity / (magnitude + floor), self.sensitivity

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

    _kernel = PoissonKernel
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
