"""A sinogram with its flats, darks and mask, checked and laid out as (slices, views, bins)."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import count, require_nonnegative
from .._arguments import choose_noise, counted, on_host, open_numbers, read_map, read_mask
from .._deferred import BLOCK, spread
from .._request import Request
from ._frames import read_frames

NEEDS_FLAT = (
    "flat is needed for transmission, unless calibration finds air beside the object: "
    "frames or a number, and 1 if the data are already divided"
)


class Maps(NamedTuple):
    """The arguments that go with a sinogram, as the user gave them."""

    flat: Any
    dark: Any
    background: Any
    factors: Any
    mask: Any


@dataclass
class Scan:
    """The tensors have one shape; most are views of less. `shift` has been added to data and background."""

    data: Tensor
    mask: Tensor | None
    background: Tensor
    blank: Tensor | None
    factors: Tensor | None
    mode: str  # how faults enter: counts are "emission" or "transmission", whatever they were called
    noise: str
    shift: float = 0.0

    def select(self, slices: Any, views: Tensor, device: torch.device) -> "Scan":
        """Some of the slices, with their views in the given order and zero for masked data."""

        def pick(values: Tensor) -> Tensor:
            return values[slices].to(device).index_select(-2, views.to(device))

        mask, blank, factors = (None if v is None else pick(v) for v in (self.mask, self.blank, self.factors))
        data = counted(pick(self.data), mask)
        return replace(self, data=data, mask=mask, background=pick(self.background), blank=blank, factors=factors)

    def without(self, rejected: Tensor) -> "Scan":
        mask = ~rejected.expand_as(self.data) if self.mask is None else self.mask & ~rejected
        return replace(self, data=counted(self.data, mask), mask=mask)

    def offset_by(self, offsets: Tensor) -> "Scan":
        """With offsets added to the model's line integrals; in emission, to their logarithms."""
        if self.blank is not None:
            return replace(self, blank=self.blank * torch.exp(-offsets))
        if self.mode == "linear":
            return replace(self, background=self.background + offsets)
        return replace(self, factors=offsets.exp() if self.factors is None else self.factors * offsets.exp())


def read_scan(data: Tensor, original: Any, mode: str, maps: Maps, request: Request, notes: list[str]) -> Scan:
    """In transmission with no flat, the brightest of the data stand in for it until the air has been found."""
    flat, dark, background, factors, mask = maps
    noise = request.noise
    if mode == "transmission" and flat is None and not request.calibrate:
        raise ValueError(NEEDS_FLAT)
    if mode != "transmission" and (flat is not None or open_numbers(dark, "dark", data).any()):
        raise ValueError(f"{'dark' if flat is None else 'flat'} is only for mode='transmission', not {mode!r}")
    if mode != "emission" and factors is not None:
        raise ValueError(f"factors is only for mode='emission', not {mode!r}")
    mask = read_mask(_over_slices(mask, "mask", data), data, "sinogram", original)
    background = read_map(_over_slices(background, "background", data), "background", data, mask)
    blank, shift = None, 0.0
    if factors is not None:
        factors = read_map(_over_slices(factors, "factors", data), "factors", data, mask)
        require_nonnegative(counted(factors, mask), "factors", "they multiply the projections")
        if not (seen := factors > 0).all():
            mask = seen if mask is None else mask & seen
            if not mask.any():
                raise ValueError("factors is zero everywhere")
    if mode == "transmission":
        dark = read_frames(dark, "dark", data, mask, request.calibrate, notes)
        if flat is None:
            flat = dark + _brightest(data, dark, mask)
        else:
            flat = read_frames(flat, "flat", data, mask, request.calibrate, notes)
        live = flat > dark
        if not (live if mask is None else live & mask).any():
            raise ValueError("flat is nowhere above dark; were the two swapped?")
        if dead := count((spread(~live, data) if mask is None else ~live & mask).any(0)):
            notes.append(f"{dead} detector pixel(s) whose flat is not above their dark were masked.")
            mask = spread(live, data) if mask is None else mask & live
        blank = spread((flat - dark).masked_fill(~live, float((flat - dark).max())), data)
        background = background + dark if background.any() else spread(dark, data)
        lowest = min(float(counted(values, mask).min()) for values in (data, background))
        if noise != "gaussian" and lowest < 0:
            # Electronic noise took them below zero, and counts on a pedestal model it well.
            shift, data, background = -lowest, data - lowest, background - lowest
            notes.append(f"Some values are negative, so {shift:.3g} was added to the data, flat and dark.")
    if mode == "linear" and noise == "auto":
        noise = "gaussian"
        notes.append("The noise is taken as Gaussian, since the data are line integrals.")
    noise = choose_noise(noise, "sinogram", data, background, mask, notes)

    def arrange(values: Tensor) -> Tensor:
        return values[None] if values.ndim == 2 else values.transpose(0, 1)

    mask, blank, factors = (None if values is None else arrange(values) for values in (mask, blank, factors))
    mode = "emission" if mode == "linear" and noise == "poisson" else mode
    return Scan(arrange(data), mask, arrange(background), blank, factors, mode, noise, shift)


def _brightest(data: Tensor, dark: Tensor, mask: Tensor | None) -> float:
    """The signal at the brighter end of the detector."""
    views = slice(None, None, 1 + len(data) // 32)
    place = (views, slice(None, None, 1 + 32 * data.numel() // len(data) // BLOCK))[: data.ndim - 1]
    signal = on_host(data[place] - dark.expand(data.shape)[place])
    if mask is not None:
        signal = signal.masked_fill(~mask[place].cpu(), math.nan)
    profile = signal.flatten(0, -2).nanmedian(0).values
    profile = profile[~profile.isnan()]
    rim = max(3, len(profile) // 50)
    if not len(profile) or not (level := max(profile[:rim].median(), profile[-rim:].median())) > 0:
        raise ValueError(NEEDS_FLAT)
    return float(level)


def _over_slices(value: Any, name: str, data: Tensor) -> Any:
    """For a stack, a map of shape (views, bins) holds for every slice."""
    if value is None or data.ndim == 2:
        return value
    values = open_numbers(value, name, data)
    return values[:, None] if values.ndim == 2 and len(values) == len(data) != data.shape[1] else values
