"""`Filtering.with_energy`, with everything but the transforms in loops."""

import torch
from torch import Tensor

from ..._loops import ramp as loops
from ..._loops.runner import Runner
from ..._scalars import Scalar, finite, maximum
from ..objective import ROW_SUM_EXCESS, Point
from ..ramp import RampFilter


class LoopedRamp:
    def __init__(self, ramp: RampFilter, run: Runner) -> None:
        self.ramp, self.run, self.finest = ramp, run, float(ramp.finest)
        parts = ramp.projector, ramp.prior, ramp.parseval.T
        self.tables = [part.expand_as(ramp.projector).repeat_interleave(2) for part in parts]  # real and imaginary
        self.run_on_spectrum = Runner(ramp.finest, torch.Size(run.batch), len(self.tables[0]))

    def with_energy(self, point: Point, vector: Tensor, other: Tensor) -> tuple[Tensor, Scalar]:
        ramp, run = self.ramp, self.run
        scale, both = run.vector(), vector.new_empty(*run.batch, 2, *ramp.shape)
        at_point = point.ramp_share, point.metric, 1.0 if point.free is None else point.free
        part, free = run(loops.scale_both, *at_point, self.finest, 1 / ROW_SUM_EXCESS, vector, other, scale, both)
        projector = finite(part / free, 1.0)
        prior = maximum(1 - projector * self.finest, 0)
        spectra = torch.view_as_real(torch.fft.rfft2(both, s=ramp.padded))
        filtered = spectra.new_empty(*run.batch, *spectra.shape[len(run.batch) + 1 :])
        (energy,) = self.run_on_spectrum(loops.filter_first, spectra, *self.tables, projector, prior, filtered)
        return ramp.images(filtered).mul_(scale), energy
