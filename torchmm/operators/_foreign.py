"""Other libraries' operators, recognised by their methods so that none of the libraries is ever imported."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor, nn

from .._checks import real_tensor
from ._algebra import Flat
from ._autodiff import NotDifferentiable
from ._base import Operator
from ._given import tensors_of
from ._support import Shape, has_values, leading


class ArrayOperator(Flat):
    """A SciPy, PyLops or ASTRA operator: `matvec` and `rmatvec` on flat NumPy arrays."""

    def __init__(self, source: Any) -> None:
        if np.dtype(getattr(source, "dtype", None)).kind == "c":
            raise TypeError(f"the operator A must be real, not {np.dtype(source.dtype).name}")
        super().__init__(source.shape[1], source.shape[0])
        self._source = source

    def forward(self, x: Tensor) -> Tensor:
        return self._through_numpy("matvec", self._as_input(x), self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        try:
            return self._through_numpy("rmatvec", self._as_output(y), self.input_shape)
        except NotImplementedError as error:
            raise TypeError("the operator A has no adjoint: give it an rmatvec") from error

    def _through_numpy(self, method: str, x: Tensor, shape: Size) -> Tensor:
        if not has_values(x):
            return x.new_empty(shape)
        return real_tensor(getattr(self._source, method)(x.numpy(force=True)), f"the result of A.{method}").reshape(-1)


class Physics(Operator):
    """The noiseless map `A` of a linear deepinv physics, which works on (batch, channels, *space).

    Its `A_adjoint` may be only an approximation (an interpolating backprojection, say), so autograd gives the
    adjoint wherever it can see through `A`.
    """

    batched = True

    def __init__(self, physics: nn.Module, input_shape: Shape | None, output_shape: Shape | None) -> None:
        if not hasattr(physics, "A_adjoint"):
            raise TypeError(f"A must be a linear physics, and {type(physics).__name__} is not")
        super().__init__(input_shape, output_shape)
        self.physics = physics
        self._given_output = self._output_shape
        self._open = input_shape is None
        self._differentiable = True
        shape = self._input_shape
        # Four axes or more are deepinv's own layout, batch axis included.
        self._sample = None if shape is None else shape[1:] if len(shape) >= 4 else _with_channel(shape)

    def __call__(self, x: Tensor) -> Tensor:
        if self._input_shape is None:
            self._adopt(np.shape(x))
        return super().__call__(x)

    def forward(self, x: Tensor) -> Tensor:
        x = self._as_input(x)
        assert self._sample is not None
        y = self._physics_for(x).A(x.reshape(-1, *self._sample))
        if not isinstance(y, Tensor):
            raise TypeError(f"the physics A must give one tensor, not a {type(y).__name__}")
        self._measurement = y.shape[1:]
        batch = leading(x, self.input_shape)
        if self._given_output is not None and y.numel() == (batch + self._given_output).numel():
            return y.reshape(batch + self._given_output)
        if len(self.input_shape) > len(self._sample):
            return y.reshape(*batch, -1, *y.shape[1:])
        added_channel = len(self.input_shape) < len(self._sample) and y.ndim > 2 and y.shape[1] == 1
        return y.reshape(batch + y.shape[1 + added_channel :])

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._as_output(y)
        if self._differentiable:
            try:
                return super().adjoint(y)
            except NotDifferentiable:
                self._differentiable = False
                self._matvec(y.new_zeros(self.input_shape))
        x = self._physics_for(y).A_adjoint(y.reshape(-1, *self._measurement))
        return x.reshape(leading(y, self.output_shape) + self.input_shape)

    def _matvec(self, x: Tensor) -> Tensor:
        try:
            return super()._matvec(x)
        except NotDifferentiable:
            self._differentiable = False
            return super()._matvec(x)

    def _derives_adjoint(self) -> bool:
        return self._differentiable

    def _physics_for(self, x: Tensor) -> Any:
        """The physics, or a copy if it needs another precision or has an approximate adjoint wired into autograd."""
        if x.dtype in self._cache:
            return self._in_step(self._cache[x.dtype], x.dtype)
        physics: Any = self.physics
        same_dtype = all(tensor.dtype == x.dtype for tensor in self._tensors() if tensor.is_floating_point())
        if same_dtype and all(getattr(part, "adjoint_via_backprop", True) for part in physics.modules()):
            return physics
        twin = physics.clone() if hasattr(physics, "clone") else copy.deepcopy(physics)
        for part in twin.modules():
            if hasattr(part, "adjoint_via_backprop"):
                part.adjoint_via_backprop = True
        self._cache[x.dtype] = twin.double() if x.dtype == torch.float64 else twin.float()
        return self._in_step(twin, x.dtype)

    def _in_step(self, twin: nn.Module, dtype: torch.dtype) -> nn.Module:
        """Once a tensor of the physics has required grad, the copy computes from the physics' own tensors."""
        if "followed" in self._cache or any(tensor.requires_grad for tensor in tensors_of(self.physics)):
            self._cache["followed"] = True
            for name, part in self.physics.named_modules():
                other = twin.get_submodule(name)
                for own, copies in (
                    (part._parameters, other._parameters),
                    (part._buffers, other._buffers),
                    (vars(part), vars(other)),
                ):
                    live = {key: one for key, one in own.items() if isinstance(one, Tensor) and one.is_floating_point()}
                    copies.update({key: one.to(dtype) for key, one in live.items()})  # type: ignore[misc]
        return twin

    def _adopt(self, x_shape: Sequence[int]) -> None:
        self._input_shape = Size(x_shape[1:] if len(x_shape) >= 4 else x_shape)
        self._sample = _with_channel(self._input_shape)

    def _find_shapes(self, like: Tensor | None) -> None:
        if self._input_shape is None:
            self._adopt((1, *size) if len(size := _declared_size(self.physics)) > 2 else size)
        super()._find_shapes(like)

    def _fitted(self, x_shape: Sequence[int] | None, y_shape: Sequence[int] | None) -> Operator:
        if not self._open or x_shape is None:
            return self
        fitted = Physics(self.physics, None, self._given_output)
        fitted._adopt(x_shape)
        fitted._open = False
        return fitted


def _with_channel(shape: Size) -> Size:
    return Size((1, *shape)) if len(shape) == 2 else shape


def _declared_size(physics: nn.Module) -> Sequence[int]:
    for name in ("img_size", "imsize"):
        if isinstance(size := getattr(physics, name, None), Sequence):
            return size
    if isinstance(width := getattr(physics, "img_width", None), int):
        return 1, width, width
    raise ValueError("this physics does not know its image's shape: use as_operator(physics, input_shape)")
