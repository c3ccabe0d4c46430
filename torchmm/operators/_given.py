"""No tensor that a user gives to an operator or a term of ours loses its gradient in silence.

The tensors among a constructor's arguments are noted. One that the module keeps, and computes with, gets its gradient
from autograd. Any other was turned into plain numbers, and the module refuses to run while that one requires grad.
"""

import copy
import functools
import inspect
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


def wants_derivative(tensor: Tensor) -> bool:
    """Whether autograd, backward or forward, would follow what is now computed from this tensor."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    may_be_dual = forward_ad._current_level >= 0 and tensor.layout == torch.strided
    return may_be_dual and forward_ad.unpack_dual(tensor).tangent is not None


class Source:
    """A user's tensor. Until it first requires grad it is neither kept alive, nor copied, nor pickled."""

    def __init__(self, tensor: Tensor | None = None) -> None:
        self._weak = None if tensor is None else weakref.ref(tensor)
        self._kept: Tensor | None = None
        self.learnt()

    def is_of(self, tensor: object) -> bool:
        return self._weak is not None and self._weak() is tensor

    def learnt(self) -> Tensor | None:
        """The tensor, if it requires grad or once did."""
        tensor = None if self._weak is None else self._weak()
        if self._kept is None and tensor is not None and (tensor.requires_grad or wants_derivative(tensor)):
            self._kept = tensor
        return self._kept

    def __reduce__(self) -> tuple[type, tuple[Tensor | None]]:
        tensor = self.learnt()
        return Source, (tensor if tensor is not None and tensor.is_leaf else None,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Source":
        """torch cannot copy the result of a computation, so that is shared."""
        tensor = self.learnt()
        return Source(copy.deepcopy(tensor, memo) if tensor is not None and tensor.is_leaf else tensor)


class Given(nn.Module):
    """The base of operators and terms. Users' own constructors are left to autograd."""

    __slots__ = ("_noted",)  # torch.compile knows a module that is not yet set up by its empty __dict__
    _noted: tuple[tuple[str, Source], ...]
    _dropped: tuple[tuple[str, Source], ...] = ()  # the arguments that are not kept, by name

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        module = super().__new__(cls)
        has_tensors = any(map(_tensors_in, (*arguments, *named.values())))
        if has_tensors and cls.__init__.__module__.startswith("torchmm."):
            names = _argument_names(cls.__init__)
            given = {**dict(zip(names, arguments, strict=False)), **named}
            module._noted = tuple(
                (name, Source(tensor)) for name, value in given.items() for tensor in _tensors_in(value)
            )
        return module

    def __init__(self) -> None:
        super().__init__()
        if noted := getattr(self, "_noted", ()):
            self._dropped, self._noted = noted, ()

    def _keep(self, name: str, value: object) -> None:
        """Note that this argument is computed with. It may be kept under another name than its own."""
        if found := [one for one in self._dropped if isinstance(value, Tensor) and one[1].is_of(value)]:
            kept = [one for one in found if one[0] == name] or found
            vars(self)["_dropped"] = tuple(one for one in self._dropped if one not in kept)

    def _misses_a_gradient(self) -> str | None:
        """The name of an argument that is not kept, and that autograd would now follow."""
        for name, source in self._dropped:
            if (tensor := source.learnt()) is not None and wants_derivative(tensor):
                return name
        return None

    def _refuse_dropped(self) -> None:
        if name := self._misses_a_gradient():
            raise ValueError(
                f"{name} of {self._get_name()} requires grad, but no gradient can be given to it; pass {name}.detach()"
            )

    def _follow(self) -> None:
        """Take up the present value of a learnt tensor, in a module that works from a copy of it."""

    def _allow_missing(self, name: str, state_dict: dict[str, Tensor], prefix: str) -> None:
        """Version 0.1 held such a parameter as a constant, and left it out of its state dicts."""
        if (parameter := self._parameters.get(name)) is not None:
            state_dict.setdefault(prefix + name, parameter.detach())


def tensors_of(module: nn.Module) -> Iterator[Tensor]:
    """All that a module and its submodules hold or were made from."""
    for part in module.modules():
        dropped = [source for _, source in part._dropped] if isinstance(part, Given) else []
        for held in (*part._parameters.values(), *part._buffers.values(), *vars(part).values(), *dropped):
            if isinstance(tensor := held.learnt() if isinstance(held, Source) else held, Tensor):
                yield tensor


def follow(module: nn.Module) -> None:
    for part in module.modules():
        if isinstance(part, Given):
            part._follow()


@functools.cache
def _argument_names(constructor: Callable[..., None]) -> list[str]:
    return list(inspect.signature(constructor).parameters)[1:]


def _tensors_in(value: object) -> list[Tensor]:
    """A tensor, those of a mapping, or those in a short list of settings such as one for each axis."""
    is_short_list = isinstance(value, list | tuple) and len(value) <= 3
    items: Any = value.values() if isinstance(value, dict) else value if is_short_list else [value]
    return [item for item in items if isinstance(item, Tensor) and item.is_floating_point()]
