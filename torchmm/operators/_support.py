"""Shapes, devices and caches: the bookkeeping that every operator shares."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Size, Tensor

from .._checks import real_tensor, require_finite, whole_number

Shape = int | Sequence[int]


class Cache(dict[Any, Any]):
    """Things that can be made again, and so are left out of pickles and copies."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


def as_shape(value: Any, name: str) -> Size:
    lengths = value if isinstance(value, Iterable) else [value]
    return Size(whole_number(n.item() if isinstance(n, Tensor) and not n.ndim else n, name) for n in lengths)


def ends_with(shape: Size, tail: Size) -> bool:
    return not tail or shape[-len(tail) :] == tail


def leading(values: Tensor, item: Size) -> Size:
    """The batch axes of `values`, whose items have the shape `item`."""
    return values.shape[: values.ndim - len(item)]


def trailing_axes(shape: Sequence[int], size: int) -> Size | None:
    """The fewest trailing axes of `shape` that hold `size` values, if any do."""
    tails = (shape[start:] for start in reversed(range(max(len(shape), 1))))
    return next((Size(tail) for tail in tails if math.prod(tail) == size), None)


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have only a shape."""
    return not tensor.is_meta if type(tensor) is Tensor else tensor.untyped_storage().device.type != "meta"


def finite_tensor(value: Any, name: str) -> Tensor:
    tensor = real_tensor(value, name)
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if not tensor.numel():
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}")
    if has_values(tensor):
        require_finite(tensor, name)
    return tensor


def is_nonnegative(values: Tensor) -> bool | None:
    return bool((values >= 0).all()) if has_values(values) else None


def require_device(owner: object, held: Tensor, x: Tensor) -> None:
    if held.device != x.device:
        raise ValueError(
            f"{type(owner).__name__} is on device {held.device} but its input is on {x.device}; "
            f"call .to('{x.device}') on the operator, or on the term that holds it"
        )
