"""One number for each problem of a batch. Scalars live on the host, in float64, whatever the vectors' device.

They divide by zero and overflow as tensors do, so silence NumPy's warnings around them.
"""

from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Scalar: TypeAlias = Any  # np.float64, or an array of the batch's shape; NumPy's types cannot say that both stay so

_NUMBER, _TRUTH = np.float64, np.bool_
ZERO, ONE = _NUMBER(0), _NUMBER(1)


def on_host(values: Tensor) -> Scalar:
    return np.array(values.tolist(), dtype=_NUMBER) if values.ndim else _NUMBER(values.item())


def as_tensor(values: Scalar, like: Tensor) -> Tensor:
    """In the dtype and on the device of `like`."""
    fits = type(values) is _NUMBER and abs(values) < 1e38
    tensor = torch.from_numpy(
        (np.array if fits else _overflowing)(values, np.float32 if like.itemsize == 4 else _NUMBER)
    )
    return tensor if like.is_cpu and type(like) is Tensor else tensor.to(like.device)


@np.errstate(over="ignore")
def _overflowing(values: Scalar, dtype: type) -> np.ndarray:
    return np.array(values, dtype)


def where(condition: Scalar, chosen: Scalar, other: Scalar) -> Scalar:
    return _NUMBER(chosen if condition else other) if type(condition) is _TRUTH else np.where(condition, chosen, other)


def maximum(value: Scalar, other: Scalar) -> Scalar:
    """NaN if either is."""
    if type(value) is _NUMBER and type(other) is not np.ndarray:
        return value if value >= other or value != value else _NUMBER(other)
    return np.maximum(value, other)


def minimum(value: Scalar, other: Scalar) -> Scalar:
    if type(value) is _NUMBER and type(other) is not np.ndarray:
        return value if value <= other or value != value else _NUMBER(other)
    return np.minimum(value, other)


def finite(value: Scalar, otherwise: float = 0.0) -> Scalar:
    return where(abs(value) < np.inf, value, otherwise)


def anywhere(condition: Scalar) -> bool:
    return bool(condition.any() if type(condition) is np.ndarray else condition)


def everywhere(condition: Scalar) -> bool:
    return bool(condition.all() if type(condition) is np.ndarray else condition)


def power_of_two(value: Scalar) -> Scalar:
    """The nearest power of two, or 1 if there is none. Scaling by it is exact."""
    with np.errstate(all="ignore"):
        return np.exp2(finite(np.round(np.log2(value))))
