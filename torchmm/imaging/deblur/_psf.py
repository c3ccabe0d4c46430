"""A user's point spread function, checked, scaled to sum 1 and rid of its empty tails."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from scipy.interpolate import CubicSpline
from torch import Tensor

from ..._checks import count, require_finite
from ..._messages import argument, bad
from .._arrays import on_host, read_numbers
from ._bead import Mended, mend_psf
from ._spacing import Spacing

_NEGLIGIBLE = 1e-6  # of the light, on each side of each axis
_OFF_CENTRE = 0.3  # samples, from which a shift is worth a note


@dataclass
class Kernel:
    """A PSF, and for each axis the index of its origin and the index around which its light is gathered."""

    values: Tensor
    origin: list[int]
    core: list[int]
    offset: float = 0.0  # the camera's, if one was taken away
    shift: tuple[int, ...] = ()  # samples by which it was moved to its origin

    def scaled(self, factor: float) -> "Kernel":
        """`factor` times as wide about its centre of light, on the same grid."""
        psf = on_host(self.values).numpy()
        for axis, length in enumerate(psf.shape):
            rows, edges = psf.swapaxes(0, axis), np.arange(length + 1) - 0.5
            centre = np.average(np.arange(length), weights=np.abs(rows).reshape(length, -1).sum(1))
            running = CubicSpline(edges, np.concatenate([0 * rows[:1], rows.cumsum(0)]), bc_type="natural")
            psf = np.diff(running((centre + (edges - centre) / factor).clip(-0.5, length - 0.5)), axis=0).swapaxes(
                0, axis
            )
        psf = psf.clip(0) if self.values.min() >= 0 else psf
        return replace(self, values=torch.from_numpy(psf / psf.sum()).to(self.values).contiguous())

    def turned(self, flips: tuple[int, ...], transposed: bool = False) -> "Kernel":
        """Reversed along the axes `flips`, and then perhaps with its last two axes swapped."""
        sides = list(enumerate(self.values.shape))
        origin, core = ([n - 1 - at[a] if a in flips else at[a] for a, n in sides] for at in (self.origin, self.core))
        values = self.values.flip(flips)
        if transposed:
            values, origin[-2:], core[-2:] = values.mT.contiguous(), origin[:-3:-1], core[:-3:-1]
        return Kernel(values, origin, core)


def read_psf(
    psf: Any,
    image: Tensor,
    channel_axis: int | None,
    signed: bool,
    notes: list[str],
    mend: frozenset[str] = frozenset(),
    spacing: Spacing | None = None,
) -> list[Kernel]:
    """One kernel, or one for each channel, on the CPU. `image` has the shape and the dtype of the data, channels first.

    Channels with equal PSFs share one kernel. `mend` names the corrections that may be made.
    """
    values = on_host(read_numbers(psf, "psf"))
    if not values.numel():
        raise bad("psf", f"is empty: its shape is {tuple(values.shape)}")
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
            advice = "; for colours, or planes restored one by one, pass " + argument("channel_axis")
            raise bad(
                "psf",
                f"has shape {given}, but the image has {axes} axes to deblur, {tuple(image.shape[1:])}"
                + (advice if channel_axis is None and values.ndim == axes - 1 else ""),
            )
        values = values[None]

    distinct = {one.numpy().tobytes(): one.numpy() for one in values}
    mended = {key: mend_psf(one, signed, mend) if mend else Mended(one) for key, one in distinct.items()}
    notes += _mending_notes(list(mended.values()))
    for one in mended.values():
        if (total := one.values.sum()) <= np.abs(one.values).sum() / 100:
            raise bad("psf", f"must have a sum well above zero, but it is {total:g}")
    if not signed and (negative := sum(np.count_nonzero(one.values < 0) for one in mended.values())):
        notes.append(f"The PSF's {negative} negative value(s) were set to zero.")
    if spacing is not None:
        mended = {key: replace(one, values=spacing.on_image(one.values, notes)) for key, one in mended.items()}
    made = {key: _kernel(one, signed, image.dtype) for key, one in mended.items()}
    kernels = [made[one.numpy().tobytes()] for one in values]
    shift = max(map(_off_centre, made.values()), key=lambda shift: max(map(abs, shift)))
    if max(map(abs, shift)) >= _OFF_CENTRE:
        place = ", ".join(f"{step + 0:.1f}" for step in shift)
        notes.append(
            f"The PSF's light lies ({place}) samples from its middle, at index size // 2; the result undoes that "
            "shift, so things in it are moved the other way."
        )
    return kernels


def _off_centre(kernel: Kernel) -> list[float]:
    """How far the centre of its brighter part lies from its origin."""
    psf = on_host(kernel.values).numpy()
    return (np.array(ndimage.center_of_mass((psf - psf.max() / 10).clip(0))) - kernel.origin).round(1).tolist()


def _mending_notes(mended: list[Mended]) -> list[str]:
    notes = []
    if offsets := [f"{one.offset:.4g}" for one in mended if one.offset]:
        notes.append(f"The PSF stood on an offset of {', '.join(offsets)}, which was taken away.")
    if any(one.is_cleared for one in mended):
        notes.append("The noise around the PSF's light was cleared.")
    if shifts := [str(one.shift) for one in mended if one.shift]:
        notes.append(f"The PSF's peak lay in a corner or off its middle, and was moved by {', '.join(shifts)} samples.")
    return notes


def _kernel(mended: Mended, signed: bool, dtype: torch.dtype) -> Kernel:
    psf = torch.from_numpy(mended.values if signed else mended.values.clip(0))
    return replace(_trimmed(psf / psf.sum(), dtype), offset=mended.offset, shift=mended.shift)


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
