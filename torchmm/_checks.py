"""Turn users' arguments into tensors and numbers, or say what is wrong with them."""

import cmath
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._messages import InputError, InputTypeError, bad


def real_tensor(value: Any, name: str) -> Tensor:
    """`value` as a float32 or float64 tensor that holds the same numbers, outside any autograd graph."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise bad(name, f"is not a regular array: {error}") from None
        except RuntimeError:
            raise bad(name, "is a list of tensors that require grad; join them with torch.stack") from None
        if array.dtype.kind not in "biuf":
            raise InputTypeError(
                f"{name} must hold real numbers, not {array.dtype.name} ({type(value).__name__})", name
            )
        dtype = np.float32 if np.can_cast(array.dtype, np.float32) else np.float64
        # The copy also mends what torch refuses: big-endian, read-only and reversed arrays.
        return torch.from_numpy(np.array(array, dtype=dtype, order="C"))
    if value.is_complex():
        raise InputTypeError(f"{name} must hold real numbers, not {value.dtype}", name)
    narrow = value.dtype == torch.float32 or value.itemsize < 4 or value.device.type == "mps"  # which has no float64
    return value.detach().to(torch.float32 if narrow else torch.float64)


def count(flags: Tensor) -> int:
    """How many flags are set; none on the meta device, whose tensors hold no values."""
    return 0 if flags.is_meta else int(flags.count_nonzero())


def broadcasts(shape: torch.Size, target: torch.Size) -> bool:
    return len(shape) <= len(target) and all(n in (1, m) for n, m in zip(shape[::-1], target[::-1], strict=False))


def require_finite(values: Tensor, name: str, advice: str = "") -> None:
    suspect = not values.is_meta and not cmath.isfinite(values.sum().item())  # a quick first look
    if suspect and (number := count(~values.isfinite())):
        raise bad(name, f"has {number} NaN or infinite value{'s' * (number != 1)}" + (advice and "; " + advice))


def require_nonnegative(values: Tensor, name: str, advice: str = "") -> None:
    if values.numel() and not values.is_meta and not values.min().item() >= 0 and (number := count(values < 0)):
        found = f"has {number} negative value{'s' * (number != 1)} (the lowest is {float(values.min()):g})"
        raise bad(name, found + (advice and "; " + advice))


def positive_number(value: Any, name: str, *, zero_allowed: bool = False) -> float:
    try:
        number = math.nan if isinstance(value, str) else float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (math.isfinite(number) and (number > 0 or (zero_allowed and number == 0))):
        raise bad(name, f"must be a finite number {'>= 0' if zero_allowed else '> 0'}, not {value!r}")
    return number


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise bad(name, f"must be a whole number >= {minimum}, not {value!r}")
    return int(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose one of {', '.join(map(repr, choices))}", name)
    return value
