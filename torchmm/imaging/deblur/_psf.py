"""A user's point spread function, checked, scaled to sum 1 and rid of its empty tails."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._checks import count, require_finite
from .._arguments import on_host, read_data

_NEGLIGIBLE = 1e-6  # of the light, on each side of each axis


@dataclass
class Kernel:
    """A PSF, and for each axis the index of its origin and the index around which its light is gathered."""

    values: Tensor
    origin: list[int]
    core: list[int]


def read_psf(psf: Any, image: Tensor, channel_axis: int | None, signed: bool, notes: list[str]) -> list[Kernel]:
    """One kernel, or one for each channel, on the CPU. `image` has its channels first."""
    values = on_host(read_data(psf.cpu() if isinstance(psf, Tensor) else psf, "psf"))
    require_finite(values, "psf")
    given, channels, axes = tuple(values.shape), len(image), image.ndim - 1
    if channel_axis is not None and values.ndim == axes + 1 and values.shape[channel_axis] in (1, channels):
        values = values.movedim(channel_axis, 0)
    else:
        while values.ndim > axes and 1 in values.shape:
            values = values.squeeze(values.shape.index(1))
        long = [n > 1 for n in image.shape[1:]]
        if values.ndim == sum(long) < axes:
            lengths = iter(values.shape)
            values = values.reshape([next(lengths) if is_long else 1 for is_long in long])
        if values.ndim != axes:
            advice = "; for colours, or planes restored one by one, pass channel_axis"
            raise ValueError(
                f"psf has shape {given}, but the image has {axes} axes to deblur, {tuple(image.shape[1:])}"
                + advice * (channel_axis is None and values.ndim == axes - 1)
            )
        values = values[None]

    totals = values.flatten(1).sum(1)
    if (totals <= values.abs().flatten(1).sum(1) / 100).any():
        raise ValueError(f"psf must have a sum well above zero, but it is {float(totals.min()):g}")
    if not signed and (negative := count(values < 0)):
        notes.append(f"The PSF's {negative} negative value(s) were set to zero.")
        values = values.clamp(min=0)
    kernels = [_trimmed(one / one.sum(), image.dtype) for one in values]
    shifts = [[core - origin for core, origin in zip(k.core, k.origin, strict=True)] for k in kernels]
    if max(map(abs, shift := max(shifts, key=lambda shift: max(map(abs, shift))))) > 1:
        notes.append(f"The PSF's light lies {tuple(shift)} samples from its middle; the result undoes that shift.")
    return kernels


def _trimmed(psf: Tensor, dtype: torch.dtype) -> Kernel:
    box, origin, core = [], [], []
    for axis, length in enumerate(psf.shape):
        profile = psf.abs().movedim(axis, 0).reshape(length, -1).sum(1)
        running = profile.cumsum(0) / profile.sum()
        first = min(count(running <= _NEGLIGIBLE), length // 2)
        last = max(count(running < 1 - _NEGLIGIBLE), length // 2)
        box.append(slice(first, last + 1))
        origin.append(length // 2 - first)
        core.append(count(running < 0.5) - first)
    kept = psf[tuple(box)]
    return Kernel((kept / kept.sum()).to(dtype), origin, core)
