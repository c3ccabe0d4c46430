"""Operators that hold a user's numbers keep them at full precision, and cast them once for each dtype of x."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._base import Builtin, Operator
from ._devices import cast_like, destination, has_float64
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

    def _derived(self, name: Any, x: Tensor, make: Callable[[], Made]) -> Made:
        """What `make` gives, made once for each dtype and device of x."""
        key = name, x.dtype, x.device
        made = self._cache.get(key)
        if made is None:
            if not self._follows_input:
                require_device(self, self._values, x)
            made = make()
            if has_values(x):
                self._cache[key] = made
        return made

    def _cast(self, x: Tensor, squared: bool = False) -> Tensor:
        if squared:
            return self._derived("squares", x, lambda: cast_like(self._values, x).square())
        return self._derived("values", x, lambda: cast_like(self._values, x))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Operator:
        def move_only(tensor: Tensor) -> Tensor:
            if tensor.dtype == torch.float64 and not has_float64(destination(fn, tensor.device)):
                tensor = tensor.float()
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_only, recurse)
