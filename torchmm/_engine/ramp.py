"""The preconditioner of tomography: a Fourier filter between two diagonal scalings.

A projector's Hessian falls off as 1/frequency and a prior's grows as frequency², so no diagonal suits their sum.
The filter inverts that sum for the average balance of the two, which it reads from the diagonal at every point.
"""

import math
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._vectors import column, dot, finite
from ..terms._kernel import Kernel
from .fusion import Fuser
from .objective import ROW_SUM_EXCESS, Point

LOW_FREQUENCY_FLOOR = 0.05  # a prior's stiffness varies from pixel to pixel, which reaches low frequencies too


class RampFilter:
    def __init__(self, kernel: Kernel, fuse: Fuser) -> None:
        self.shape, self.fuse = kernel.shape, fuse
        self.image = tuple(kernel.shape[-2:])
        self.padded = tuple(next_fast_len(length, real=True) for length in self.image)
        like = {"dtype": kernel.like.dtype, "device": kernel.like.device}
        rows, columns = torch.fft.fftfreq(self.padded[0], **like)[:, None], torch.fft.rfftfreq(self.padded[1], **like)
        views = kernel.share.sum(torch.full_like(kernel.like, kernel.output_shape[-2]))
        # Both are relative to their part of the diagonal. Where views no longer overlap, the fall-off stops.
        falling = 1 / (1 + math.pi * math.sqrt(math.prod(self.image)) * torch.hypot(rows, columns))
        self.projector = falling + 0.75 / views
        self.prior = (math.pi * rows).sin().square() + (math.pi * columns).sin().square() + LOW_FREQUENCY_FLOOR
        self.finest = self.projector[0, -1].clone()

    def at(self, point: Point) -> Callable[[Tensor], Tensor]:
        scale, response = self.fuse(self._factors)(point)
        response = response.reshape(point.x.shape[:-1] + (1,) * (len(self.shape) - 2) + response.shape[-2:])

        def apply(vector: Tensor) -> Tensor:
            spectrum = torch.fft.rfft2((vector * scale).reshape(vector.shape[:-1] + self.shape), s=self.padded)
            torch.view_as_real(spectrum).mul_(response.unsqueeze(-1))
            filtered = torch.fft.irfft2(spectrum, s=self.padded)[..., : self.image[0], : self.image[1]]
            return filtered.reshape(vector.shape).mul_(scale)

        return apply

    def _factors(self, point: Point) -> tuple[Tensor, Tensor]:
        """The scaling, which suits the finest detail, and the filter's response."""
        share = point.ramp_share
        assert share is not None
        free = torch.ones_like(share) if point.free is None else point.free
        inverse = free / (share * (self.finest - 1 / ROW_SUM_EXCESS)).add_(1 / ROW_SUM_EXCESS)
        projector = finite(dot(share, inverse) / free.sum(-1), 1.0)
        prior = (1 - projector * self.finest).clamp(min=0)
        response = column(column(projector)) * self.projector + column(column(prior)) * self.prior
        return inverse.mul_(point.metric).sqrt_(), response.reciprocal_()
