"""A sinogram with its flats, darks and mask, checked and laid out as (slices, views, bins)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._checks import count, require_finite
from .._arguments import broadcast, choose_noise, counted, read_map, read_mask, read_numbers


@dataclass
class Scan:
    """All four tensors have the same shape; most are views of less. `shift` has been added to data and background."""

    data: Tensor
    mask: Tensor | None
    background: Tensor
    blank: Tensor | None
    noise: str
    shift: float = 0.0

    def select(self, slices: Any, views: Tensor, device: torch.device) -> "Scan":
        """Some of the slices, with their views in the given order and zero for masked data."""

        def pick(values: Tensor) -> Tensor:
            return values[slices].to(device).index_select(-2, views.to(device))

        mask, blank = (None if values is None else pick(values) for values in (self.mask, self.blank))
        return Scan(counted(pick(self.data), mask), mask, pick(self.background), blank, self.noise, self.shift)


def read_scan(
    data: Tensor, original: Any, mode: str, noise: str, flat: Any, dark: Any, background: Any, mask: Any, notes: list
) -> Scan:
    if mode == "transmission" and flat is None:
        raise ValueError("flat is needed for transmission: frames or a number, and 1 if the data are already divided")
    if mode != "transmission" and (flat is not None or read_numbers(dark, "dark").any()):
        raise ValueError(f"{'dark' if flat is None else 'flat'} is only for mode='transmission', not {mode!r}")
    mask = read_mask(_over_slices(mask, "mask", data), data, "sinogram", original)
    background = read_map(_over_slices(background, "background", data), "background", data, mask)
    blank, shift = None, 0.0
    if mode == "transmission":
        flat, dark = _frame(flat, "flat", data, mask), _frame(dark, "dark", data, mask)
        live = flat > dark
        if not (live if mask is None else live & mask).any():
            raise ValueError("flat is nowhere above dark; were the two swapped?")
        if dead := count(~live if mask is None else ~live & mask.any(0)):
            notes.append(f"{dead} detector pixel(s) whose flat is not above their dark were masked.")
            mask = live.expand(data.shape) if mask is None else mask & live
        blank = (flat - dark).masked_fill(~live, float((flat - dark).max())).expand(data.shape)
        background = background + dark if background.any() else dark.expand(data.shape)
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

    mask, blank = (None if values is None else arrange(values) for values in (mask, blank))
    return Scan(arrange(data), mask, arrange(background), blank, noise, shift)


def _over_slices(value: Any, name: str, data: Tensor) -> Any:
    """For a stack, a map of shape (views, bins) holds for every slice."""
    if value is None or data.ndim == 2:
        return value
    values = read_numbers(value, name)
    return values[:, None] if values.ndim == 2 and len(values) == len(data) != data.shape[1] else values


def _frame(value: Any, name: str, data: Tensor, mask: Tensor | None) -> Tensor:
    """One frame of the detector: the mean, if there is a stack of them."""
    frames = read_numbers(value, name).to(data)
    if not frames.numel():
        raise ValueError(f"{name} is empty: its shape is {tuple(frames.shape)}")
    frame = broadcast(frames.mean(0) if frames.ndim == data.ndim else frames, name, data.shape[1:])
    require_finite(counted(frame, None if mask is None else mask.any(0)), name, "pass a mask that is false there")
    return frame.nan_to_num(0, 0, 0)
