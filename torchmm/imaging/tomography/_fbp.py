"""Filtered backprojection, smoothed as far as each slice's noise asks: a start for the solver."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ...operators import Operator
from .._arrays import counted
from .._problem import Problem, line_integrals


def filtered_backprojection(lines: Tensor, projector: Operator, angles: np.ndarray, pixel_size: float) -> Tensor:
    """An image from line integrals of shape (..., views, bins). For a fan beam it is approximate."""
    bins = lines.shape[-1]
    length = next_fast_len(2 * bins, real=True)
    # Fading each end into the other spares the filter a cliff where the object overhangs the detector.
    fade = torch.linspace(0, math.pi, length - bins, dtype=lines.dtype, device=lines.device).cos()
    margin = lines[..., -1:] * fade.clamp(min=0).square() + lines[..., :1] * fade.clamp(max=0).square()
    spectrum = torch.fft.rfft(torch.cat([lines, margin], -1))
    spectrum *= _ramp(length).to(lines) * _window(spectrum)
    filtered = torch.fft.irfft(spectrum, length)[..., :bins]
    shares = torch.from_numpy(_shares(angles)).to(lines)
    return projector.T(filtered * shares[:, None]) / pixel_size**2


def measured_lines(problem: Problem) -> Tensor:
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


def _ramp(length: int) -> Tensor:
    """The spectrum of the band-limited ramp's samples, which unlike |f| gets the mean level right."""
    offset = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(offset % 2, -1 / (np.pi * np.maximum(offset, 1)) ** 2, 0.25 * (offset == 0))
    return torch.from_numpy(np.fft.rfft(taps).real.copy())


def _window(spectrum: Tensor) -> Tensor:
    """A Gaussian that rolls off where a view's signal sinks into its noise, which is all that the top quarter holds."""
    size = spectrum.abs().mean(-2, keepdim=True)
    n = size.shape[-1]
    floor = size[..., -max(1, n // 4) :].mean(-1, keepdim=True)
    width = (size > 1.2 * floor).sum(-1, keepdim=True).clamp(min=max(1, n // 16))
    return torch.exp(-0.5 * (torch.arange(n, device=size.device).to(size.dtype) / width) ** 2)


def _shares(angles: np.ndarray) -> np.ndarray:
    """The radians of the half circle that each view stands for. A missing wedge is shared among all of them."""
    directions, index, repeats = np.unique(np.round(angles % 180, 3), return_inverse=True, return_counts=True)
    gaps = np.diff(directions, append=directions[0] + 180)
    gaps = np.minimum(gaps, 4 * 180 / len(gaps))
    shares = ((gaps + np.roll(gaps, 1)) / repeats)[index]
    return shares * (np.pi / shares.sum())
