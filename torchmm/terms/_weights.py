"""A term's weight is one number, or one for each problem of a batch."""

from typing import Any

import numpy as np
from torch import Tensor

from .._checks import positive_number, real_tensor, require_finite, require_nonnegative
from .._messages import InputError
from .._scalars import Scalar, on_host
from ._binding import Binding


def checked_weight(weight: Any, name: str = "weight", zero_allowed: bool = True) -> float | Tensor:
    """A tensor stays the user's own, so that edits to it in place are seen."""
    if not isinstance(weight, Tensor) and not getattr(weight, "ndim", isinstance(weight, list | tuple)):
        return positive_number(weight, name, zero_allowed=zero_allowed)
    values = real_tensor(weight, name)
    require_finite(values, name)
    require_nonnegative(values, name)
    if not zero_allowed and not values.all():
        raise InputError(f"{name} must be > 0")
    return weight if isinstance(weight, Tensor) else values


def checked_setting(value: Any, name: str, zero_allowed: bool = False) -> float | Tensor:
    """One number, such as a width. A tensor stays the user's own, so that autograd reaches it."""
    number = positive_number(value, name, zero_allowed=zero_allowed)
    return value if isinstance(value, Tensor) and value.is_floating_point() else number


def as_operand(setting: float | Tensor, like: Tensor) -> float | Tensor:
    """Such a number, ready to meet the rows."""
    return setting.to(like).reshape(()) if isinstance(setting, Tensor) else setting


def per_problem(weight: Any, name: str, binding: Binding, zero_allowed: bool = True) -> Scalar:
    weight = checked_weight(weight, name, zero_allowed)
    if not isinstance(weight, Tensor):
        return np.float64(weight)
    if weight.numel() == 1:
        weight = weight.reshape(())
    elif weight.shape != binding.batch:
        raise InputError(
            f"{name} of {binding.name} has shape {tuple(weight.shape)}; it must be one number, or one for each "
            f"problem of the batch, whose shape is {tuple(binding.batch)}"
        )
    return on_host(weight)


def leading(weight: float | Tensor, like: Tensor) -> float | Tensor:
    """The weight, shaped to multiply rows whose leading axes are the batch."""
    if not isinstance(weight, Tensor):
        return weight
    return weight.to(like).reshape(weight.shape + (1,) * (like.ndim - weight.ndim))
