"""The arrays that both imaging calls take, and the noise and device that go with them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import count, real_tensor, require_finite, require_nonnegative
from ._deferred import BLOCK, Deferred, Region, spread
from ._memory import Budget, is_slight, require_memory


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


def open_data(value: Any, name: str, budget: Budget, is_shared: bool = False) -> Tensor:
    """As `read_data`, but left where they are if they are large, or if other ranks solve some of them."""
    if not _can_defer(value):
        return read_data(value, name)
    size, home = math.prod(value.shape), value.device if isinstance(value, Tensor) else torch.device("cpu")
    is_in_file = isinstance(value, np.memmap) or not isinstance(value, Tensor | np.ndarray)
    if is_slight(4 * size, budget, home) and not (is_in_file and size > BLOCK) and not is_shared:
        return read_data(value, name)
    return _deferred(value, name)


def open_numbers(value: Any, name: str, data: Tensor) -> Tensor:
    """As `read_numbers`, but an array that goes with deferred data is deferred too."""
    if isinstance(value, Deferred):
        return value
    return (
        _deferred(value, name)
        if isinstance(data, Deferred) and _can_defer(value) and value.shape[1:]
        else read_numbers(value, name)
    )


def _can_defer(value: Any) -> bool:
    """Whether it is an array that can be sliced, such as NumPy's, HDF5's or Zarr's."""
    shape = getattr(value, "shape", None)
    is_array = isinstance(shape, tuple) and hasattr(value, "dtype") and hasattr(value, "__getitem__")
    return is_array and len(value.shape) > 0 and math.prod(value.shape) > 0


def _deferred(value: Any, name: str) -> Tensor:
    def read(region: Region) -> Tensor:
        return real_tensor(value[region], name)

    steps = value.stride() if isinstance(value, Tensor) else getattr(value, "strides", ())
    return Deferred.of(value.shape, read, read((slice(0, 1, 1),) * len(value.shape)), [step != 0 for step in steps])


def read_mask(mask: Any, data: Tensor, name: str, original: Any) -> Tensor | None:
    """Where the data count, in their shape. A NumPy masked array's own mask is honoured too."""
    flags = None
    if mask is not None:
        values = open_numbers(mask, "mask", data)
        require_finite(values, "mask")
        flags = spread(broadcast((values != 0).to(data.device), "mask", data.shape), data)
    if hasattr(original, "filled") and hasattr(original, "mask"):
        shown = spread((open_numbers(original.mask, "mask", data) == 0).to(data.device), data)
        flags = shown if flags is None else flags & shown
    if flags is not None and not flags.any():
        raise ValueError("mask is false everywhere; it must be true where a measurement counts")
    require_finite(counted(data, flags), name, "pass a mask that is false there")
    return None if flags is None or flags.all() else flags


def read_map(value: Any, name: str, data: Tensor, mask: Tensor | None) -> Tensor:
    """A number or a map that goes with the data, as a view in their shape."""
    values = open_numbers(value, name, data).to(data)
    wide = spread(broadcast(values, name, data.shape), data)
    if not values.isfinite().all():
        require_finite(counted(wide, mask), name)
        return spread(values.nan_to_num(0, 0, 0), data)
    return wide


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
