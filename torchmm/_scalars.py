"""Arithmetic on one number for each problem, held as tensors, as NumPy arrays or as NumPy scalars.

Code that is written with these runs on the device, where it must not wait for it, and on the host, where a lone
number is many times cheaper than a tensor. On the host, silence NumPy's warnings around it.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Scalar = Any
_NUMBER, _TRUTH = np.float64, np.bool_


def library(value: Scalar) -> Any:
    """torch or NumPy, for the functions that both name alike."""
    return torch if isinstance(value, Tensor) else np


def zero_like(value: Scalar) -> Scalar:
    return _NUMBER(0) if type(value) is _NUMBER else library(value).zeros_like(value)


def alike(value: Scalar, model: Scalar) -> Scalar:
    """The value, held as the model is."""
    if isinstance(model, Tensor):
        return (value if isinstance(value, Tensor) else torch.from_numpy(np.asarray(value))).to(model)
    return np.asarray(value.cpu() if isinstance(value, Tensor) else value, dtype=_NUMBER)[()]


def where(condition: Scalar, chosen: Scalar, other: Scalar) -> Scalar:
    if type(condition) is _TRUTH:
        return _NUMBER(chosen if condition else other)
    return library(condition).where(condition, chosen, other)


def maximum(value: Scalar, other: Scalar) -> Scalar:
    """NaN if either is. `other` may be a plain number."""
    if type(value) is _NUMBER:
        return value if value >= other or value != value else _NUMBER(other)
    return value.clamp(min=other) if isinstance(value, Tensor) else np.maximum(value, other)


def minimum(value: Scalar, other: Scalar) -> Scalar:
    if type(value) is _NUMBER:
        return value if value <= other or value != value else _NUMBER(other)
    return value.clamp(max=other) if isinstance(value, Tensor) else np.minimum(value, other)


def finite(value: Scalar, otherwise: float = 0.0) -> Scalar:
    if isinstance(value, Tensor):
        return value.nan_to_num(otherwise, otherwise, otherwise)
    return where(abs(value) < np.inf, value, otherwise)


def anywhere(condition: Scalar) -> bool:
    """For the host only."""
    return bool(condition.any() if type(condition) is np.ndarray else condition)
