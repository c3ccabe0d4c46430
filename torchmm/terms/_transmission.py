"""The Poisson likelihood of an attenuated beam.

No parabola bounds an exponential, but exp(t) <= 1/(1 − t/2)² for 0 <= t < 2, and the right side is how a logarithm's
curvature grows. So the rows that brighten are handed to the search as if they had a wall ahead.
"""

from typing import Any

import torch
from torch import Tensor

from .._vectors import column, dot
from ..linesearch import Line, Sample
from ..operators import Operator
from ._kernel import Local, Setting
from ._measured import DataKernel, DataTerm, divergence
from ._walls import nearest, rising_and_falling


class TransmissionKernel(DataKernel):
    def __init__(self, term: "Transmission", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.counts, self.blank, self.dark = self.live("counts"), self.live("blank"), self.live("dark")
        if blind := int(((self.blank + self.dark == 0) & (self.counts > 0)).sum()):
            raise ValueError(
                f"no image explains the counts in {blind} rows of Transmission, where blank and dark are zero; "
                "mask those rows"
            )
        self.tiny = torch.finfo(self.like.dtype).tiny
        has_dark = bool(self.share.max(self.dark.max()) > 0)
        lit = self.blank > 0
        # Unlit rows are constant; a unit dark level keeps their quotients finite.
        self.floor = torch.where(self.blank + self.dark > 0, self.dark, 1) if has_dark else None
        typical = self.total(self.counts) / self.total(lit.to(self.like.dtype)).clamp(min=1)
        typical = torch.where(typical > 0, typical, self.share.max(self.blank.amax(-1, keepdim=True)))
        expected = torch.maximum(self.counts - self.dark, 1e-3 * typical) * lit
        self.measured = torch.where(lit, (self.blank / expected).log(), 0)  # the u that would fit each row
        self.log_ratio = torch.where(self.counts > 0, (self.counts / self.blank).log(), 0)
        weights = expected * (expected / (expected + self.dark).clamp(min=self.tiny))
        self.diagonal = self.fixed_diagonal(weights)
        self.force = (self.diagonal / self.size).sqrt() * self.total(weights).sqrt()

    def evaluate(self, u: Tensor) -> Local:
        beam = self._beam(u)
        if self.floor is None:
            rows = (u + self.log_ratio).mul_(self.counts)
            gradient = self.counts - beam
            return Local(rows.sub_(gradient).sum(-1), gradient)
        ratio = self.counts / (beam + self.floor).clamp_(min=self.tiny)
        rows = ratio.add(self.tiny).log_().mul_(self.counts).add_(beam + self.dark - self.counts)
        return Local(rows.sum(-1), ratio.sub_(1).mul_(beam))

    def line(self, u: Tensor, delta: Tensor) -> Line:
        first = self._beam(u)
        first_gradient = self._gradient(first)

        def sample(step: Tensor | None, both_ways: bool) -> Sample:
            here = u if step is None else torch.addcmul(u, column(step), delta)
            beam = first if step is None else self._beam(here)
            rise = None if step is None else dot(self._gradient(beam) - first_gradient, delta)
            # A row far darker than its data may brighten by that much before its curvature matters.
            spare = (here - self.measured).clamp_(min=0)
            rate = delta / (spare * 0.5 + 1)
            peak = torch.minimum(here, self.measured).neg_().exp_().mul_(self.blank)
            _, ahead = rising_and_falling(peak.mul_(rate).mul_(rate), rate)
            behind = torch.relu(delta)
            return Sample(rise, dot(beam * behind, behind), ahead, 0.5 * nearest(rate), reversible=False)

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        beam = self._beam(u)
        if self.floor is None:
            return beam * delta
        mean = (beam + self.floor).clamp_(min=self.tiny)
        return beam * (1 - self.counts / mean * (self.dark / mean)) * delta

    def scales(self, magnitude: Tensor, local: Local) -> tuple[Tensor, Tensor | None]:
        return self.diagonal, self.force

    def off_plateau(self, u: Tensor) -> Tensor | None:
        """Behind an opaque start the detector sees only the dark level, whatever x does."""
        if self.floor is None:
            return None
        crossed = (self.blank > 0) & (u > 0)
        opaque = self.total((crossed & (u > self.measured + 7)).to(u)) > 0.5 * self.total(crossed.to(u))
        factor = self.total(self.measured.clamp(min=0) * crossed) / self.total(u * crossed)
        return torch.where(opaque, factor, 1) if opaque.any() else None

    def _beam(self, u: Tensor) -> Tensor:
        return u.neg().exp_().mul_(self.blank)

    def _gradient(self, beam: Tensor) -> Tensor:
        if self.floor is None:
            return self.counts - beam
        return (beam / (beam + self.floor).clamp_(min=self.tiny)).mul_(self.counts).sub_(beam)


class Transmission(DataTerm):
    """Σ v − y + y·log(y/v), with y = `counts` and v = blank·exp(−operator(x)) + dark.

    `blank` is what the detector gets with no object, less `dark`. `mask` is true where a measurement counts.
    """

    _kernel = TransmissionKernel
    _data = "counts"

    def __init__(self, counts: Any, operator: Any, blank: Any, dark: Any = 0, mask: Any = None) -> None:
        super().__init__(operator, mask, counts=counts, blank=blank, dark=dark)

    def value(self, u: Tensor) -> Tensor:
        counts = self._live("counts", u)
        mean = self._live("blank", u) * torch.exp(-self._counted(u)) + self._live("dark", u)
        return divergence(counts, mean, counts > 0)
