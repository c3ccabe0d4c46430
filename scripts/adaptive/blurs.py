"""Batches of blurred problems. Their grids are periodic, so that little of the work is spent on margins."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import torchmm as mm
from experts.scenes import Shape, between
from torchmm._backends.fourier import images_of, spectrum_of
from torchmm.imaging._noise import Noise
from torchmm.imaging._problem import Problem
from torchmm.imaging.adaptive._blur import BlurEvidence
from torchmm.imaging.adaptive._network import Network

from .lessons import Lesson, Wrapping
from .optics import plane_optics, stack_optics
from .scenes import Stock

# The problems in a batch, their grid, and the widths that the unseen margin may have along each axis.
BATCHES = {
    2: [(6, (96, 96), [(0, 10, 20)] * 2)],
    3: [
        *[(2, (32, 32, 48), [(12, 14), (0,), (0, 16)]), (2, (32, 48, 32), [(12, 14), (0, 16), (0,)])] * 2,
        *[(1, (42, 48, 60), [(20,), (0, 18), (26,)]), (1, (42, 60, 48), [(20,), (26,), (0, 18)])],
        (2, (20, 48, 48), [(0, 6, 12), (0, 12), (0, 12)]),
    ],
}
CAMERAS = {2: (0.72, 0.12, 0.08, 0.08), 3: (0.8, 0.12, 0.04, 0.04)}  # their chances


class Periodic(mm.Operator):
    """A blur of its own for each problem of the batch."""

    batched = True
    _nonnegative = True

    def __init__(self, psfs: Tensor) -> None:
        super().__init__(psfs.shape[1:], psfs.shape[1:])
        self.axes = tuple(range(1, psfs.ndim))
        self.spectra = torch.fft.rfftn(torch.fft.ifftshift(psfs, self.axes), dim=self.axes, norm="forward")
        self.mirrored = self.spectra.conj().resolve_conj()

    def forward(self, x: Tensor) -> Tensor:
        return self._filtered(x, self.spectra)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filtered(y, self.mirrored)

    def _filtered(self, x: Tensor, spectra: Tensor) -> Tensor:
        if x.ndim == len(self.axes):  # the row sums, which all problems share
            return self._filtered(x[None], spectra[:1])[0]
        spectrum = spectrum_of(x, self.input_shape)
        torch.view_as_complex(spectrum).mul_(spectra)
        return images_of(spectrum, self.input_shape)


def blurred(stock: Stock, ndim: int, random: Generator) -> Lesson:
    count, shape, margins = BATCHES[ndim][random.integers(len(BATCHES[ndim]))]
    optics = [plane_optics(random) if ndim == 2 else stack_optics(random, shape) for _ in range(count)]
    errors = np.where(random.random(count) < 0.15, random.uniform(0.9, 1.1, count), 1)
    given = [_placed(each(1), shape) for each in optics]
    true = [
        psf if error == 1 else _placed(each(error), shape)
        for psf, each, error in zip(given, optics, errors, strict=True)
    ]
    inside = torch.from_numpy(np.array([_window(shape, margins, random) for _ in range(count)]))
    mask = inside & torch.from_numpy(np.array([_unmasked(shape, random) for _ in range(count)]))

    def each(low: float, high: float, wider: tuple[float, float] | None = None) -> Tensor:
        ranges = [wider if wider and random.random() < 0.25 else (low, high) for _ in range(count)]
        return torch.tensor([between(random, *one) for one in ranges]).view(-1, *[1] * ndim)

    truth = torch.from_numpy(np.array([stock.scene(shape) for _ in range(count)]))
    light, peak = Periodic(torch.stack(true))(truth).clamp(min=0), each(30, 5000, (3, 2e5))
    scale = peak / (light * inside).flatten(1).amax(1).view_as(peak)
    background = (0.5 + peak * each(0.002, 0.1)) * (each(1, 100) < 70)
    photons, truth = (light * scale + background).numpy(), truth * scale
    noise, kind, offset = Noise(1.0, 1.0), "poisson", 0.0
    camera, read = random.choice(4, p=CAMERAS[ndim]), between(random, 0.7, 5)
    data = random.poisson(photons) if camera < 3 else photons
    if camera:  # read noise on an offset; the same with the offset taken away; or Gaussian noise alone
        data = data + read * random.standard_normal(data.shape, "f4")
        offset, kind = (between(random, 30, 200), "poisson") if camera == 1 else (0.0, "gaussian")
        noise = Noise(1.0, float(camera < 3), read**2 - offset, read**2)
    psfs = torch.stack(given)
    data = torch.from_numpy(data + offset).float() * mask
    problem = Problem(data, mask, background + offset, Periodic(psfs), lambda _: truth, kind, 1, lambda x: x, psf=psfs)
    problem.background = problem.background.expand_as(data)
    evidence = BlurEvidence(problem, noise)
    evidence.precision *= each(0.95, 1.05, (0.85, 1.2))  # the noise is measured, not known
    return Lesson(evidence, truth, inside, Wrapping if min(shape[-2:]) < 48 else Network)


def _placed(psf: np.ndarray, shape: Shape) -> Tensor:
    widths = [(n // 2 - k // 2, n - n // 2 - k // 2 - 1) for n, k in zip(shape, psf.shape, strict=True)]
    return torch.from_numpy(np.pad(psf / psf.sum(), widths)).float()


def _window(shape: Shape, margins: list[tuple[int, ...]], random: Generator) -> np.ndarray:
    inside, widths = np.zeros(shape, bool), [random.choice(own) // 2 for own in margins]
    inside[tuple(slice(width, n - width) for width, n in zip(widths, shape, strict=True))] = True
    return inside


def _unmasked(shape: Shape, random: Generator) -> np.ndarray:
    """One problem in eight loses scattered pixels, a column and a block."""
    kept = np.ones(shape, bool)
    if random.random() < 1 / 8:
        kept = random.random(shape) > between(random, 0.002, 0.3)
        row, column = random.integers(shape[-2:])
        kept[..., random.integers(shape[-1])] = kept[..., row : row + 6, column : column + 6] = False
    return kept
