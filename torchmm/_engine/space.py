"""Parameters as one flat vector of real numbers."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_PLAIN = Tensor, torch.nn.Parameter


class Space:
    def __init__(self, params: Sequence[Tensor], batch_dims: int) -> None:
        first = params[0]
        for param in params:
            if param.real.dtype not in (torch.float32, torch.float64):
                raise TypeError(f"params must be float32 or float64, or complex of those, not {param.dtype}")
            if param.device != first.device:
                raise ValueError(f"params are on different devices: {first.device} and {param.device}")
            if param.real.dtype != first.real.dtype:
                raise TypeError(f"params have different dtypes: {first.dtype} and {param.dtype}")
            if param.ndim < batch_dims or param.shape[:batch_dims] != first.shape[:batch_dims]:
                shapes = ", ".join(str(tuple(one.shape)) for one in params)
                raise ValueError(f"batch_dims={batch_dims} needs that many leading axes, the same in all of {shapes}")
        self.params = list(params)
        self.like = first.detach().real.new_empty(())
        self.limits = torch.finfo(self.like.dtype)
        self.zero = torch.zeros_like(self.like)
        self.batch = first.shape[:batch_dims]
        self.shapes = [param.shape + (2,) * param.is_complex() for param in params]
        self.sizes = [shape[batch_dims:].numel() for shape in self.shapes]
        self.starts = [0, *itertools.accumulate(self.sizes)]
        self.size = self.starts[-1]
        if not self.size * self.batch.numel():
            raise ValueError("params hold no elements")
        self._flat: Tensor | None = None

    def read(self) -> Tensor:
        """The parameters' values. It may be a view of them."""
        flat = self._view()
        return self.join([param.detach() for param in self.params]) if flat is None else flat

    def write(self, x: Tensor) -> None:
        if (flat := self._view()) is not None:
            flat.copy_(x)
            return
        for param, values in zip(self.params, self.split(x), strict=True):
            param.copy_(values)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        reals = [torch.view_as_real(one.resolve_conj()) if one.is_complex() else one for one in tensors]
        flat = [tensor.reshape(*self.batch, size) for tensor, size in zip(reals, self.sizes, strict=True)]
        return flat[0] if len(flat) == 1 else torch.cat(flat, -1)

    def split(self, vector: Tensor) -> list[Tensor]:
        blocks = [self.block(vector, index).reshape(shape) for index, shape in enumerate(self.shapes)]
        pairs = zip(blocks, self.params, strict=True)
        return [torch.complex(*block.unbind(-1)) if param.is_complex() else block for block, param in pairs]

    def block(self, vector: Tensor, index: int) -> Tensor:
        return vector if len(self.params) == 1 else vector.narrow(-1, self.starts[index], self.sizes[index])

    def gather(self, parts: Sequence[tuple[int, Tensor]], like: Tensor) -> Tensor:
        """The sum of vectors that each belong to one parameter. A lone part may come back as it is."""
        blocks: list[Tensor | None] = [None] * len(self.params)
        for index, part in parts:
            before = blocks[index]
            blocks[index] = part if before is None else before + part
        if len(blocks) == 1 and blocks[0] is not None and blocks[0].shape == like.shape:
            return blocks[0]
        full = [
            (self.zero if block is None else block).expand(*like.shape[:-1], size)
            for block, size in zip(blocks, self.sizes, strict=True)
        ]
        return full[0] if len(full) == 1 else torch.cat(full, -1)

    def _view(self) -> Tensor | None:
        """A lone real parameter, flat. It is kept for as long as the parameter's memory stays the same."""
        param = self.params[0]
        if len(self.params) > 1 or not param.is_contiguous() or param.is_complex() or type(param) not in _PLAIN:
            return None
        if self._flat is None or self._flat.data_ptr() != param.data_ptr():
            self._flat = self.join([param.detach()])
        return self._flat

    def for_user(self, vector: Tensor) -> Any:
        """A copy for a user's callable: one tensor, or a list where there are several parameters."""
        tensors = self.split(vector.clone())
        return tensors[0] if len(tensors) == 1 else tensors

    def from_user(self, result: Any, name: str) -> Tensor:
        tensors = list(result) if isinstance(result, list | tuple) else [result]
        expected = [tuple(param.shape) for param in self.params]
        found = [tuple(tensor.shape) if isinstance(tensor, Tensor) else type(tensor).__name__ for tensor in tensors]
        if found != expected:
            raise ValueError(f"{name} must return tensors of the parameters' shapes {expected}, not {found}")
        return self.join([one.detach().to(param) for one, param in zip(tensors, self.params, strict=True)])
