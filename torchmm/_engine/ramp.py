"""The preconditioner of tomography: a Fourier filter between two diagonal scalings.

A projector's Hessian falls off as 1/frequency and a prior's grows as frequency², so no diagonal suits their sum.
The filter inverts that sum for the average balance of the two, which it reads from the diagonal at every point.
A volume is filtered slice by slice, since the rays of a cone, too, run nearly within the slices.
"""

import math
import operator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from .._backends.fourier import images_of, spectrum_of
from .._backends.tensors import Plans
from .._backends.tracing import kinds_of
from .._backends.vocabulary import Entry, Inline, sqrt, total
from .._scalars import Scalar, as_tensor, finite, maximum
from ..operators.projection._projector import Projector
from ..terms._binding import Binding
from .point import Point
from .roles import ROW_SUM_EXCESS

LOW_FREQUENCY_FLOOR = 0.05  # a prior's stiffness varies from pixel to pixel, which reaches low frequencies too


def _scaling(share: Entry, metric: Entry, free: Entry | None, finest: Entry) -> Entry:
    """It suits the finest detail. Totals the projector's part in it, and the free variables."""
    inverse = (1 if free is None else free) / (share * (finest - 1 / ROW_SUM_EXCESS) + 1 / ROW_SUM_EXCESS)
    return sqrt(inverse * metric), total(share * inverse), None if free is None else total(free)


def _scaled(vectors: list[Entry], scale: Entry) -> Entry:
    return [vector * scale for vector in vectors]


def _filtered(spectra: list[Entry], tables: list[Entry], projector: Entry, prior: Entry) -> Entry:
    """Filters the first spectrum, and totals the energy of any other under the filter."""
    response = 1 / (projector * tables[0] + prior * tables[1])
    return spectra[0] * response, *(total(other * tables[2] * response * other) for other in spectra[1:])


def _views(binding: Binding) -> int:
    parts = [] if binding.operator is None else binding.operator.modules()
    return next((len(part._angles) for part in parts if isinstance(part, Projector)), None) or binding.output_shape[-2]


class RampFilter:
    def __init__(self, binding: Binding) -> None:
        self.binding, self.image = binding, tuple(binding.shape[-2:])
        self.padded = tuple(next_fast_len(length, real=True) for length in self.image)
        rows, columns = np.fft.fftfreq(self.padded[0])[:, None], np.fft.rfftfreq(self.padded[1])
        views = float(binding.share.sum(torch.full_like(binding.like, _views(binding))))
        # Both are relative to their part of the diagonal. Where views no longer overlap, the fall-off stops.
        projector = 1 / (1 + math.pi * math.sqrt(math.prod(self.image)) * np.sqrt(rows**2 + columns**2)) + 0.75 / views
        prior = np.sin(math.pi * rows) ** 2 + np.sin(math.pi * columns) ** 2 + LOW_FREQUENCY_FLOOR
        self.finest = projector[0, -1]
        # The half spectrum stands for its mirror image too, except where it is its own.
        parseval = 1 + np.sign(2 * np.arange(len(columns)) % self.padded[1])
        self.spectrum = torch.Size([*binding.shape[:-2], *projector.shape, 2])  # real and imaginary parts
        samples = math.prod(self.padded)  # the inverse transform leaves this factor to the filter
        tables = (as_tensor(table, binding.like) for table in (projector * samples, prior * samples, parseval))
        self.tables = [table.unsqueeze(-1).expand(self.spectrum).flatten() for table in tables]
        self.on_x, self.on_spectra = (Plans(binding.backend, shape).replay for shape in (binding.shape, self.spectrum))

    def at(self, point: Point) -> "Filtering":
        free = point.bearing.free
        scale, part, free = self.on_x(_scaling, free is None, point.ramp_share, point.metric, free, self.finest)
        projector = finite(part / (self.binding.size if free is None else free), 1.0)
        return Filtering(self, scale, projector, maximum(1 - projector * self.finest, 0.0))

    def transformed(self, images: Tensor) -> Tensor:
        if self.padded != self.image:
            images = pad(images, (0, self.padded[1] - self.image[1], 0, self.padded[0] - self.image[0]))
        return spectrum_of(images, self.padded)

    def restored(self, spectrum: Tensor) -> Tensor:
        images = images_of(spectrum, self.padded)
        return images if self.padded == self.image else images[..., : self.image[0], : self.image[1]]


@dataclass(slots=True)
class Filtering:
    """The preconditioner P at one point."""

    ramp: RampFilter
    scale: Tensor
    projector: Scalar
    prior: Scalar

    def __call__(self, vector: Tensor) -> Tensor:
        return self._image(*self._filter([vector])).mul_(self.scale)

    def with_energy(self, vector: Inline, other: Tensor | None) -> tuple[Inline, Scalar | None]:
        """P·vector, and any otherᵀ·P·other by Parseval's theorem, which saves a transform."""
        filtered, *energy = self._filter([vector] if other is None else [vector, other])
        return Inline(operator.mul, [self._image(filtered), self.scale]), energy[0] if energy else None

    def _filter(self, vectors: list[Tensor | Inline]) -> Entry:
        ramp, binding = self.ramp, self.ramp.binding
        scaled = ramp.on_x(_scaled, kinds_of(vectors), vectors, self.scale)
        spectra = [binding.backend.product(ramp.transformed, vector, binding.shape) for vector in scaled]
        return ramp.on_spectra(_filtered, len(vectors), spectra, ramp.tables, self.projector, self.prior)

    def _image(self, spectrum: Tensor) -> Tensor:
        ramp = self.ramp
        return ramp.binding.backend.product(ramp.restored, spectrum, ramp.spectrum)
