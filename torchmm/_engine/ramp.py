"""The preconditioner of tomography: a Fourier filter between two diagonal scalings.

A projector's Hessian falls off as 1/frequency and a prior's grows as frequency², so no diagonal suits their sum.
The filter inverts that sum for the average balance of the two, which it reads from the diagonal at every point.
"""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._scalars import finite
from .._vectors import column, dot
from ..terms._kernel import Kernel
from .fusion import Fuser
from .objective import ROW_SUM_EXCESS, Point

LOW_FREQUENCY_FLOOR = 0.05  # a prior's stiffness varies from pixel to pixel, which reaches low frequencies too


class RampFilter:
    def __init__(self, kernel: Kernel, fuse: Fuser) -> None:
        self.shape, self.fuse = kernel.shape, fuse
        self.image = tuple(kernel.shape[-2:])
        self.padded = tuple(next_fast_len(length, real=True) for length in self.image)
        like: dict[str, Any] = {"dtype": kernel.like.dtype, "device": kernel.like.device}
        rows, columns = torch.fft.fftfreq(self.padded[0], **like)[:, None], torch.fft.rfftfreq(self.padded[1], **like)
        views = kernel.share.sum(torch.full_like(kernel.like, kernel.output_shape[-2]))
        # Both are relative to their part of the diagonal. Where views no longer overlap, the fall-off stops.
        falling = 1 / (1 + math.pi * math.sqrt(math.prod(self.image)) * torch.hypot(rows, columns))
        self.projector = falling + 0.75 / views
        self.prior = (math.pi * rows).sin().square() + (math.pi * columns).sin().square() + LOW_FREQUENCY_FLOOR
        self.finest = self.projector[0, -1].clone()
        # The half spectrum stands for its mirror image too, except where it is its own.
        mirrored = (2 * torch.arange(len(columns), **like) % self.padded[1]).sign()
        self.parseval = (1 + mirrored[:, None]) / math.prod(self.padded)

    def at(self, point: Point) -> "Filtering":
        return Filtering(self, *self.fuse(self._factors)(point))

    def images(self, spectra: Tensor) -> Tensor:
        """Flat vectors from spectra that are held as pairs of real numbers."""
        images = torch.fft.irfft2(torch.view_as_complex(spectra), s=self.padded)
        if self.padded != self.image:
            images = images[..., : self.image[0], : self.image[1]]
        return images.reshape(*spectra.shape[: -len(self.shape) - 1], -1)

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


class Filtering:
    """The preconditioner P at one point."""

    def __init__(self, ramp: RampFilter, scale: Tensor, response: Tensor) -> None:
        self.ramp, self.scale = ramp, scale
        self.response = response.reshape(scale.shape[:-1] + (1,) * (len(ramp.shape) - 2) + response.shape[-2:] + (1,))

    def __call__(self, vector: Tensor) -> Tensor:
        return self.ramp.images(self._spectrum(vector * self.scale).mul_(self.response)).mul_(self.scale)

    def with_energy(self, vector: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """P·vector, and otherᵀ·P·other by Parseval's theorem, which saves a transform."""
        spectra = self._spectrum(torch.stack([vector, other]).mul_(self.scale))
        filtered = spectra * self.response
        energy = (filtered[1] * self.ramp.parseval).mul_(spectra[1]).reshape(*vector.shape[:-1], -1).sum(-1)
        return self.ramp.images(filtered[0]).mul_(self.scale), energy

    def _spectrum(self, scaled: Tensor) -> Tensor:
        images = scaled.reshape(scaled.shape[:-1] + self.ramp.shape)
        return torch.view_as_real(torch.fft.rfft2(images, s=self.ramp.padded))
