"""The grid that every PSF is laid on: its axes, its size, its centre at `size // 2`, and its sum of 1."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import positive_number, whole_number
from .._messages import InputError
from ._gradients import refuse_grad

Size = int | Sequence[int] | None
Device = torch.device | str | None
MOST_VALUES = 2**28


def listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, Tensor | np.ndarray) else value


def widths(width: Any, name: str, size: Size, ndim: int | None, most_axes: int, zero_allowed: bool) -> list[float]:
    """One width for each axis."""
    refuse_grad(width, name)
    width = listed(width)
    counts = {key: len(v) for key, v in ((name, width), ("size", listed(size))) if isinstance(v, list | tuple)}
    if ndim is not None:
        counts["ndim"] = whole_number(ndim, "ndim")
    given = " and ".join(f"{key} gives {count}" for key, count in counts.items())
    if len(set(counts.values())) > 1:
        raise InputError(f"the number of axes is unclear: {given}")
    axes = next(iter(counts.values()), 2)
    if not 1 <= axes <= most_axes:
        raise InputError(f"this PSF has 1 to {most_axes} axes, but {given}")
    return [positive_number(w, name, zero_allowed=zero_allowed) for w in (width if name in counts else [width] * axes)]


def axis_offsets(size: Size, reaches: list[float], name: str) -> list[np.ndarray]:
    """Each axis's distances from the centre."""
    sizes = [2 * math.ceil(reach) + 1 for reach in reaches] if size is None else listed(size)
    lengths = [whole_number(n, "size") for n in (sizes if isinstance(sizes, list | tuple) else [sizes] * len(reaches))]
    if math.prod(lengths) > MOST_VALUES:
        raise InputError(f"a PSF of shape {tuple(lengths)} is too large; {name} and size are in pixels")
    return [np.arange(n, dtype=np.float64) - n // 2 for n in lengths]


def normalised(values: np.ndarray, dtype: torch.dtype | None, device: Device) -> Tensor:
    dtype = dtype or torch.get_default_dtype()
    if not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, not {dtype}")
    return torch.tensor(values / values.sum(), dtype=dtype, device=device)
