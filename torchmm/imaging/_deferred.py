"""A tensor whose values are made only when it is indexed, so that code written for a small input checks a huge one.

Arithmetic and views give another such tensor, and sums and extremes are taken a block at a time. Any other operation
reads all the values first: its answer is right, but it saves no memory.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Region = tuple[slice, ...]
BLOCK = 2**21  # values that are looked at together

_ABOUT = {"shape", "ndim", "dim", "len", "numel", "dtype", "device", "is_meta", "itemsize", "nbytes", "is_complex"}
_ABOUT |= {"is_floating_point", "new_tensor", "new_zeros", "new_empty", "new_ones"}
_BY_VALUE = {"add", "sub", "rsub", "mul", "div", "pow", "abs", "copysign", "lt", "le", "gt", "ge", "eq", "ne", "and"}
_BY_VALUE |= {"or", "invert", "isfinite", "nan_to_num", "masked_fill", "where", "to", "cpu", "detach"}
_GATHERED = {"sum": "sum", "count_nonzero": "sum", "min": "min", "max": "max", "any": "any", "all": "all"}


class Deferred(Tensor):
    """`read` gives a region: a slice for each axis, with start, stop and a positive step."""

    like: Tensor  # has the shape, dtype and device, and one value
    read: Callable[[Region], Tensor]
    varies: list[bool]  # false for an axis along which it was only expanded

    @classmethod
    def of(
        cls, shape: Sequence[int], read: Callable[[Region], Tensor], one: Tensor, varies: Sequence[bool] = ()
    ) -> "Deferred":
        """With the dtype and device of `one`."""
        like = one.new_zeros(()).expand(*shape)
        self = like.as_subclass(cls)
        self.like, self.read, self.varies = like, read, list(varies) or [True] * len(shape)
        return self

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = (func.__self__ if func.__name__ == "__get__" else func).__name__.strip("_")
        in_place = func.__name__.endswith("_") and not func.__name__.endswith("__")
        first, rest, kwargs = args[0], args[1:], kwargs or {}
        if name in _ABOUT:
            return func(first.like, *rest, **kwargs)
        if name == "to":  # a tensor there only names a dtype and a device
            rest = [each.like if isinstance(each, Deferred) else each for each in rest]
            return _by_value(lambda values: func(values, *rest, **kwargs), [first])
        if name in _BY_VALUE and not in_place:
            return _by_value(lambda *values: func(*values, **kwargs), args)
        if isinstance(first, Deferred) and not kwargs and (found := first._special(name, rest)) is not None:
            return found
        return func(*(each[()] if isinstance(each, Deferred) else each for each in args), **kwargs)

    def _special(self, name: str, rest: Sequence[Any]) -> Any:
        if name in _GATHERED and not rest:
            parts = [getattr(self[region], name)().item() for region in regions(self.shape)]
            return getattr(
                torch.tensor(parts, dtype=torch.float64 if isinstance(parts[0], float) else None, device="cpu"),
                _GATHERED[name],
            )()
        if name == "any" and tuple(rest) == (0,):
            found = self.like.new_zeros(self.shape[1:], dtype=torch.bool)
            for region in regions(self.shape):
                found[region[1:]] |= self[region].any(0)
            return found
        if name == "getitem":
            return self._index(rest[0] if isinstance(rest[0], tuple) else (rest[0],))
        if name == "expand":
            shape = self.like.expand(*rest).shape
            padded: Any = self[(None,) * (len(shape) - self.ndim)] if len(shape) > self.ndim else self
            return padded._expanded(shape)
        if name in ("movedim", "transpose"):
            order = getattr(torch.empty(list(range(self.ndim)), device="cpu"), name)(*rest).shape
            return self._permuted(list(order))
        return int(self.varies[rest[0]]) if name == "stride" and rest else None

    def _index(self, index: tuple[Any, ...]) -> Tensor | None:
        if any(each is None for each in index) and all(each is None or each == slice(None) for each in index):
            return self._with_axes([axis for axis, each in enumerate(index) if each is None])
        if index and isinstance(index[0], list):
            return torch.stack([self[(row, *index[1:])] for row in index[0]])
        if not all(isinstance(each, int | slice) for each in index):
            return None
        picks = [range(n)[each] for n, each in zip(self.shape, index + (slice(None),) * self.ndim, strict=False)]
        runs = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        values = self.read(tuple(slice(run.start, run.stop, run.step) for run in runs))
        return values[tuple(0 if isinstance(pick, int) else slice(None) for pick in picks)]

    def _with_axes(self, new: list[int]) -> "Deferred":
        index = tuple(None if axis in new else slice(None) for axis in range(self.ndim + len(new)))
        varies = iter(self.varies)

        def read(region: Region) -> Tensor:
            return self.read(tuple(side for axis, side in enumerate(region) if axis not in new))[index]

        return Deferred.of(self.like[index].shape, read, self.like, [bool(each) and next(varies) for each in index])

    def _expanded(self, shape: Sequence[int]) -> "Deferred":
        def read(region: Region) -> Tensor:
            own = tuple(slice(0, 1, 1) if n == 1 else side for n, side in zip(self.shape, region, strict=True))
            return self.read(own).expand([len(range(side.start, side.stop, side.step)) for side in region])

        varies = [each and n == m for each, n, m in zip(self.varies, self.shape, shape, strict=True)]
        return Deferred.of(shape, read, self.like, varies)

    def _permuted(self, order: list[int]) -> "Deferred":
        def read(region: Region) -> Tensor:
            return self.read(tuple(region[axis] for axis in np.argsort(order))).permute(order)

        return Deferred.of(self.like.permute(order).shape, read, self.like, [self.varies[axis] for axis in order])


def _by_value(function: Callable[..., Tensor], arguments: Sequence[Any]) -> Tensor:
    if not any(isinstance(each, Deferred) for each in arguments):
        return function(*arguments)
    shape = np.broadcast_shapes(*(each.shape for each in arguments if isinstance(each, Tensor)))
    wide = [each.expand(shape) if isinstance(each, Tensor) and each.ndim else each for each in arguments]
    arrays = [isinstance(each, Tensor) and each.ndim > 0 for each in wide]
    pairs = list(zip(wide, arrays, strict=True))
    one = function(*(each.new_ones(1) if is_array else each for each, is_array in pairs))
    varies = [any(each.stride(axis) for each, is_array in pairs if is_array) for axis in range(len(shape))]
    return Deferred.of(shape, lambda at: function(*(v[at] if is_array else v for v, is_array in pairs)), one, varies)


def spread(values: Tensor, data: Tensor) -> Tensor:
    """`values` expanded to the data's shape, and deferred if they are, so that arithmetic makes no array so large."""
    if isinstance(data, Deferred) and not isinstance(values, Deferred):
        wide = values.expand(data.shape)
        return Deferred.of(data.shape, wide.__getitem__, values, [step != 0 for step in wide.stride()])
    return values.expand(data.shape)


def regions(shape: Sequence[int]) -> Iterator[Region]:
    """Blocks that cover `shape`, in the order in which a file holds them."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= BLOCK)
    count = -(-shape[axis] // (BLOCK // math.prod(shape[axis + 1 :])))
    for place in np.ndindex(*shape[:axis], count):
        run = slice(shape[axis] * place[-1] // count, shape[axis] * (place[-1] + 1) // count)
        yield (*(slice(i, i + 1) for i in place[:-1]), run, *(slice(0, n) for n in shape[axis + 1 :]))
