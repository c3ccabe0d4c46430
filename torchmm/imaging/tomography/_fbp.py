"""Filtered backprojection for a parallel beam, and the filters that it shares with FDK."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ...operators import Operator
from .._arrays import counted
from .._problem import Problem, line_integrals

# What multiplies the ramp, by the frequency over Nyquist's. A filter of None rolls off as each slice's noise asks.
FILTERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
    "parzen": lambda f: np.where(f < 0.5, 1 - 6 * f**2 * (1 - f), 2 * (1 - f) ** 3),
}
USUAL_FILTER = "shepp-logan"


def filtered_backprojection(
    lines: Tensor, projector: Operator, angles: np.ndarray, pixel_size: float, filter: str | None = None
) -> Tensor:
    """An image from line integrals of shape (..., views, bins). For a fan beam it is only approximate.

    The projector's detector may be wider, by as much on each side. Without that, what the views miss is too bright.
    """
    bins, seen = lines.shape[-1], projector.output_shape[-1]
    length, margin, faded = next_fast_len(bins + seen, real=True), (seen - bins) // 2, bins // 2
    # Fading each end out spares the filter a cliff where the object overhangs the detector.
    fade = torch.linspace(0, math.pi / 2, faded, dtype=lines.dtype, device=lines.device).cos().square()
    padded = lines.new_zeros(*lines.shape[:-1], length)
    padded[..., :bins], padded[..., bins : bins + faded] = lines, lines[..., -1:] * fade
    padded[..., length - faded :] = lines[..., :1] * fade.flip(0)
    spectrum = torch.fft.rfft(padded)
    spectrum *= response(filter, length, spectrum)
    filtered = torch.fft.irfft(spectrum, length)
    filtered = torch.cat([filtered[..., length - margin :], filtered[..., : bins + margin]], -1)
    return projector.T(filtered.mul_(torch.from_numpy(half_turn_shares(angles)[:, None] / pixel_size**2).to(lines)))


def response(filter: str | None, length: int, spectra: Tensor) -> Tensor:
    """The filter for views of this padded length, whose `spectra` are (..., views, frequencies)."""
    ramp = _ramp(length) * (1 if filter is None else FILTERS[filter](2 * np.fft.rfftfreq(length)))
    values = torch.from_numpy(ramp).to(spectra.real)
    return values * _window(spectra) if filter is None else values


class Measured(Protocol):
    data: Tensor
    mask: Tensor | None
    background: Tensor
    blank: Tensor | None
    factors: Tensor | None


def measured_lines(problem: Measured) -> Tensor:
    """The line integrals that the data show, with their gaps filled in."""
    lines = line_integrals(problem.data, problem.background, problem.blank)
    return fill_gaps(lines if problem.factors is None else counted(lines / problem.factors, problem.mask), problem.mask)


def feasible(start: Tensor, problem: Problem) -> Tensor:
    """Raises `start` to zero or, in emission, where each count needs light on its ray, a little above."""
    is_emission = problem.blank is None and problem.noise == "poisson"
    axes = tuple(range(problem.batch_dims, start.ndim))
    return start.clamp_(min=start.abs().mean(axes, keepdim=True) * (is_emission / 100))


def fill_gaps(values: Tensor, mask: Tensor | None) -> Tensor:
    """Masked values interpolated along the detector, and empty views from their neighbours."""
    if mask is None:
        return values
    values = _interpolated(values, mask)
    seen = mask.any(-1, keepdim=True).expand_as(mask)
    return values if seen.all() else _interpolated(values.mT, seen.mT).mT


def _interpolated(values: Tensor, known: Tensor) -> Tensor:
    n = values.shape[-1]
    values, index = values.masked_fill(~known, 0), torch.arange(n, device=values.device)
    left = torch.where(known, index, -1).cummax(-1).values
    right = torch.where(known, index, n).flip(-1).cummin(-1).values.flip(-1)
    left, right = (
        torch.where(left < 0, right, left).clamp(0, n - 1),
        torch.where(right < n, right, left).clamp(0, n - 1),
    )
    along = (index - left) / (right - left).clamp(min=1)
    return values.gather(-1, left).lerp(values.gather(-1, right), along.to(values.dtype))


def _ramp(length: int) -> np.ndarray:
    """The spectrum of the band-limited ramp's samples, which unlike |f| gets the mean level right."""
    offset = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(offset % 2, -1 / (np.pi * np.maximum(offset, 1)) ** 2, 0.25 * (offset == 0))
    return np.fft.rfft(taps).real


def _window(spectrum: Tensor) -> Tensor:
    """A Gaussian that rolls off where a view's signal sinks into its noise, which is all that the top quarter holds."""
    size = spectrum[..., :: 1 + spectrum.shape[-2] // 64, :].abs().mean(-2, keepdim=True)
    n = size.shape[-1]
    floor = size[..., -max(1, n // 4) :].mean(-1, keepdim=True)
    width = (size > 1.2 * floor).sum(-1, keepdim=True).clamp(min=max(1, n // 16))
    return torch.exp(-0.5 * (torch.arange(n, device=size.device).to(size.dtype) / width) ** 2)


def half_turn_shares(angles: np.ndarray) -> np.ndarray:
    """The radians of the half circle that each view stands for. A missing wedge is shared among all of them."""
    directions, index, repeats = np.unique(np.round(angles % 180, 3), return_inverse=True, return_counts=True)
    gaps = np.diff(directions, append=directions[0] + 180)
    gaps = np.minimum(gaps, 4 * 180 / len(gaps))
    shares = ((gaps + np.roll(gaps, 1)) / repeats)[index]
    return shares * (np.pi / shares.sum())
