"""Operators that hold a user's numbers keep them at full precision, and cast them once for each dtype of x."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from ._base import Builtin, Operator
from ._support import Shape, has_values, is_nonnegative, require_device

Made = TypeVar("Made")


class Holder(Builtin):
    """Holds `values`, which came from the user's `source`."""

    _values: Tensor

    def __init__(self, input_shape: Shape, output_shape: Shape, values: Tensor, source: Any) -> None:
        super().__init__(input_shape, output_shape)
        self.register_buffer("_values", values, persistent=False)
        self._nonnegative = is_nonnegative(values)
        self._follows_input = not isinstance(source, Tensor)  # NumPy and SciPy arrays name no device

    def _derived(self, name: Any, x: Tensor, make: Callable[[Tensor], Made]) -> Made:
        """`make(values)`, with the values on the device of x, made once for each dtype and device."""
        key = name, x.dtype, x.device
        made = self._cache.get(key)
        if made is None:
            if not self._follows_input:
                require_device(self, self._values, x)
            made = make(self._values.to(x.device))
            if has_values(x):
                self._cache[key] = made
        return made

    def _cast(self, x: Tensor, squared: bool = False) -> Tensor:
        return self._derived(squared, x, lambda values: values.to(x.dtype).square() if squared else values.to(x.dtype))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Operator:
        def move_only(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_only, recurse)
