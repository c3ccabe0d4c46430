"""The arrays that both imaging calls take, and the noise and device that go with them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import count, real_tensor, require_finite, require_nonnegative
from ._memory import require_memory


def on_host(values: Tensor) -> Tensor:
    """In float64 on the CPU, where statistics are taken: some devices have no float64."""
    return values.cpu().double()


def read_numbers(value: Any, name: str) -> Tensor:
    """`value` as a real tensor. Integers may widen to float64, so they do that on the CPU."""
    return real_tensor(value.cpu() if isinstance(value, Tensor) and not value.is_floating_point() else value, name)


def read_data(value: Any, name: str) -> Tensor:
    """The measurements as a tensor, perhaps the caller's own: never write to it."""
    if isinstance(shape := getattr(value, "shape", None), tuple):
        home = value.device if isinstance(value, Tensor) else torch.device("cpu")
        require_memory(4 * math.prod(shape), home, f"{name} of shape {tuple(shape)}")
    data = real_tensor(value, name)
    if not data.numel():
        raise ValueError(f"{name} is empty: its shape is {tuple(data.shape)}")
    return data


def read_mask(mask: Any, data: Tensor, name: str, original: Any) -> Tensor | None:
    """Where the data count, in their shape. A NumPy masked array's own mask is honoured too."""
    flags = None
    if mask is not None:
        values = read_numbers(mask, "mask")
        require_finite(values, "mask")
        flags = broadcast((values != 0).to(data.device), "mask", data.shape)
    if hasattr(original, "filled") and hasattr(original, "mask"):
        shown = (real_tensor(original.mask, "mask") == 0).to(data.device).expand(data.shape)
        flags = shown if flags is None else flags & shown
    if flags is not None and not flags.any():
        raise ValueError("mask is false everywhere; it must be true where a measurement counts")
    require_finite(counted(data, flags), name, "pass a mask that is false there")
    return None if flags is None or flags.all() else flags


def read_map(value: Any, name: str, data: Tensor, mask: Tensor | None) -> Tensor:
    """A number or a map that goes with the data, as a view in their shape."""
    values = read_numbers(value, name).to(data)
    spread = broadcast(values, name, data.shape)
    if not values.isfinite().all():
        require_finite(counted(spread, mask), name)
        return values.nan_to_num(0, 0, 0).expand(data.shape)
    return spread


def broadcast(values: Tensor, name: str, shape: Sequence[int]) -> Tensor:
    try:
        return values.expand(*shape)
    except RuntimeError:
        raise ValueError(f"{name} has shape {tuple(values.shape)}, which does not fit {tuple(shape)}") from None


def counted(values: Tensor, mask: Tensor | None) -> Tensor:
    """The values, with zero wherever they are masked. The mask may be on another device."""
    return values if mask is None else values.masked_fill(~mask.to(values.device), 0)


def choose_noise(noise: str, name: str, data: Tensor, background: Tensor, mask: Tensor | None, notes: list) -> str:
    """Poisson for non-negative data and Gaussian for the rest, unless `noise` says which."""
    if noise == "auto":
        negative = count(counted(data, mask) < 0)
        noise = "gaussian" if negative else "poisson"
        if negative:
            notes.append(f"The noise is taken as Gaussian, since the {name} has {negative} negative value(s).")
    if noise == "poisson":
        for label, values in ((name, data), ("background", background)):
            require_nonnegative(counted(values, mask), label, "counts cannot be negative, so pass noise='gaussian'")
    return noise


def read_device(device: Any, data: Tensor) -> torch.device:
    if device is None:
        return data.device
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from None
