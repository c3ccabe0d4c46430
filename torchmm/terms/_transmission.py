"""The Poisson likelihood of an attenuated beam.

No parabola bounds an exponential, but exp(t) <= 1/(1 − t/2)² for 0 <= t < 2, and the right side is how a logarithm's
curvature grows. So the rows that brighten are handed to the search as if they had a wall ahead.
"""

from typing import Any

import torch
from torch import Tensor

from .._backends.vocabulary import Entry, exp, larger, log, peak, smaller, total
from .._scalars import Later, Scalar, only, then
from ..linesearch import Line, Sample
from ..operators import Operator
from ._binding import Local, Scales, Setting
from ._measured import DataBinding, DataTerm, divergence


def _without_dark(u: Entry, counts: Entry, blank: Entry, log_ratio: Entry) -> Entry:
    gradient = counts - blank * exp(-u)
    return gradient, total((u + log_ratio) * counts - gradient)


def _with_dark(u: Entry, counts: Entry, blank: Entry, dark: Entry, tiny: Entry) -> Entry:
    beam = blank * exp(-u)
    ratio = counts / larger(beam + dark, tiny)
    return (ratio - 1) * beam, total(counts * log(ratio + tiny) + (beam + dark - counts))


def _along(u: Entry, delta: Entry, step: Entry, data: list[Entry], tiny: Entry) -> Entry:
    """The rise, the curvatures behind and ahead, and the fastest rate of brightening."""
    counts, blank, dark, measured, expected = data
    here = u + step * delta
    first, beam = blank * exp(-u), blank * exp(-here)
    rise = first - beam
    if dark is not None:
        rise = rise + counts * (beam / larger(beam + dark, tiny) - first / larger(first + dark, tiny))
    # A row far darker than its data may brighten by that much before its curvature matters.
    dimming, brightening = larger(delta, 0), smaller(delta, 0) / (larger(here - measured, 0) * 0.5 + 1)
    ahead = larger(beam, expected) * brightening * brightening
    return total(rise * delta), total(beam * dimming * dimming), total(ahead), peak(-brightening)


def _sample(rise: Scalar, behind: Scalar, ahead: Scalar, fastest: Scalar) -> Sample:
    return Sample(rise, behind, ahead, 0.5 * fastest, reversible=False)


def _hessian(u: Entry, delta: Entry, counts: Entry, blank: Entry, dark: Entry | None, tiny: Entry) -> Entry:
    beam = blank * exp(-u)
    if dark is None:
        return beam * delta
    mean = larger(beam + dark, tiny)
    return beam * (1 - counts / mean * (dark / mean)) * delta


class TransmissionBinding(DataBinding):
    def __init__(self, term: "Transmission", operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        counts, blank, dark = self.live("counts"), self.live("blank"), self.live("dark")
        kept = self.backend.kept
        if blind := int(((blank + dark == 0) & (counts > 0)).sum()):
            raise ValueError(
                f"no image explains the counts in {blind} rows of Transmission, where blank and dark are zero; "
                "mask those rows"
            )
        self.counts, self.blank, self.tiny, lit = kept(counts), kept(blank), self.limits.tiny, blank > 0
        self.dark = kept(dark) if self.share.max(dark.max()) > 0 else None
        typical = self.total(counts) / self.total(lit.to(self.like.dtype)).clamp(min=1)
        typical = torch.where(typical > 0, typical, self.share.max(blank.amax(-1, keepdim=True)))
        self.expected = expected = kept(torch.maximum(counts - dark, 1e-3 * typical) * lit)
        self.measured = kept(torch.where(lit, (blank / expected).log(), 0))  # the u that would fit each row
        self.log_ratio = kept(torch.where(counts > 0, (counts / blank).log(), 0)) if self.dark is None else None
        weights = expected * (expected / (expected + dark).clamp(min=self.tiny))
        diagonal = self.fixed_diagonal(weights)
        self.fixed_scales = Scales(kept(diagonal), kept((diagonal / self.size).sqrt() * self.total(weights).sqrt()))

    def evaluate(self, u: Tensor) -> Local:
        if self.dark is None:
            gradient, totals = self.run(_without_dark, u, self.counts, self.blank, self.log_ratio)
        else:
            gradient, totals = self.run(_with_dark, u, self.counts, self.blank, self.dark, self.tiny)
        return Local(only(totals), gradient)

    def line(self, u: Tensor, delta: Tensor) -> Line:
        data = [self.counts, self.blank, self.dark, self.measured, self.expected]

        def sample(step: Scalar | None, both_ways: bool) -> Later[Sample]:
            return then(self.run(_along, u, delta, 0.0 if step is None else step, data, self.tiny), _sample)

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.run(_hessian, u, delta, self.counts, self.blank, self.dark, self.tiny)

    def scales(self, magnitude: Tensor, local: Local) -> Scales:
        return self.fixed_scales

    def off_plateau(self, u: Tensor) -> Tensor | None:
        """Behind an opaque start the detector sees only the dark level, whatever x does."""
        if self.dark is None:
            return None
        crossed = (self.blank > 0) & (u > 0)
        opaque = self.total((crossed & (u > self.measured + 7)).to(u)) > 0.5 * self.total(crossed.to(u))
        factor = self.total(self.measured.clamp(min=0) * crossed) / self.total(u * crossed)
        return torch.where(opaque, factor, 1) if opaque.any() else None


class Transmission(DataTerm):
    """Σ v − y + y·log(y/v), with y = `counts` and v = blank·exp(−operator(x)) + dark.

    `blank` is what the detector gets with no object, less `dark`. `mask` is true where a measurement counts.
    """

    _binding = TransmissionBinding
    _data = "counts"

    def __init__(self, counts: Any, operator: Any, blank: Any, dark: Any = 0, mask: Any = None) -> None:
        super().__init__(operator, mask, counts=counts, blank=blank, dark=dark)

    def value(self, u: Tensor) -> Tensor:
        counts = self._live("counts", u)
        mean = self._live("blank", u) * torch.exp(-self._counted(u)) + self._live("dark", u)
        return divergence(counts, mean, counts > 0)
