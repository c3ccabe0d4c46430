"""Operators that hold a user's numbers keep them at full precision, and cast them once for each dtype of x.

They work from a copy. Once the user's tensor requires grad the copy follows it, and where autograd is recording,
the product is made from the tensor itself.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ._base import Builtin, Operator
from ._devices import cast_like, destination, has_float64
from ._given import Source, wants_derivative
from ._support import Cache, Shape, has_values, is_nonnegative, require_device

Made = TypeVar("Made")
_LASTING = {*vars(nn.Module()), "_input_shape", "_output_shape", "_source", "_dropped"}  # not made from the values


class _Seen(NamedTuple):
    """The user's tensor when the operator was last made from it."""

    mark: tuple[int, int, bool]
    entries: Tensor


class Holder(Builtin):
    """Holds `values`, which came from the user's `source`. A subclass writes `_held_product` and, if gradients are to
    reach the source, `_product_with` and `_remade`.
    """

    _values: Tensor
    _argument = "values"  # what users call the source
    _source = Source()

    def __init__(self, input_shape: Shape, output_shape: Shape, values: Tensor, source: Any) -> None:
        super().__init__(input_shape, output_shape)
        self.register_buffer("_values", values, persistent=False)
        self._nonnegative = is_nonnegative(values)
        self._follows_input = not isinstance(source, Tensor)  # NumPy and SciPy arrays name no device
        if isinstance(source, Tensor) and type(self)._product_with is not Holder._product_with:
            self._keep(self._argument, source)
            if isinstance(source, nn.Parameter):
                self.register_parameter(self._argument, source)
            else:
                self._source = Source(source)
            if self._learnt() is not None:
                self._cache["seen"] = _Seen(_mark(source), _entries(source).clone())

    def forward(self, x: Tensor) -> Tensor:
        return self._either_way(self._as_input(x), transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._either_way(self._as_output(y), transposed=True)

    def _held_product(self, x: Tensor, transposed: bool) -> Tensor:
        """The product, as fast as it can be made."""
        raise NotImplementedError

    def _product_with(self, source: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """The same product in plain torch, made from the user's tensor."""
        raise NotImplementedError

    def _remade(self, source: Tensor) -> "Holder":
        """The same operator for other numbers."""
        raise NotImplementedError

    def _either_way(self, x: Tensor, transposed: bool) -> Tensor:
        source = self._learnt()
        if source is not None:
            if torch.compiler.is_compiling():  # which would freeze the numbers as they are now
                return torch.compiler.disable(self._either_way)(x, transposed)
            self._follow()
            if wants_derivative(source):
                if not self._follows_input:
                    require_device(self, self._values, x)
                return self._product_with(source, x, transposed)
        return self._held_product(x, transposed)

    def _learnt(self) -> Tensor | None:
        parameter = self._parameters.get(self._argument)
        return self._source.learnt() if parameter is None else parameter

    def _learns(self) -> bool:
        return ((source := self._learnt()) is not None and wants_derivative(source)) or super()._learns()

    def _follow(self) -> None:
        source, seen = self._learnt(), self._cache.get("seen")
        if source is None or not has_values(entries := _entries(source)):
            return
        # An edit through `.data` leaves the mark alone, so a tensor that is being learnt is compared too.
        if seen is not None and seen.mark == _mark(source):
            alike = (entries.dtype, entries.device) == (seen.entries.dtype, seen.entries.device)
            if alike and (not source.requires_grad or torch.equal(entries, seen.entries)):
                return
        with torch.inference_mode(False):
            fresh = self._remade(source.detach().clone()).to(self._values.device)
            seen = _Seen(_mark(source), entries.clone())
        vars(self).update({name: value for name, value in vars(fresh).items() if name not in _LASTING})
        self._buffers.update(fresh._buffers)
        self._cache["seen"] = seen

    def _twin(self) -> "Holder":
        """A copy that shares its numbers and its source."""
        self._follow()
        twin = copy.copy(self)
        vars(twin).update(_buffers=dict(self._buffers), _cache=Cache(self._cache))
        twin._cache.pop("transpose", None)
        return twin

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
            if all(tensor is not buffer for buffer in self._buffers.values()):  # a parameter, or its gradient
                return fn(tensor)
            if tensor.dtype == torch.float64 and not has_float64(destination(fn, tensor.device)):
                tensor = tensor.float()
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_only, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        self._allow_missing(self._argument, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _mark(tensor: Tensor) -> tuple[int, int, bool]:
    return id(tensor), 0 if tensor.is_inference() else tensor._version, tensor.requires_grad


def _entries(tensor: Tensor) -> Tensor:
    tensor = tensor.detach()
    return tensor if tensor.layout == torch.strided else tensor._values() if tensor.is_sparse else tensor.values()
