"""The torch back end, which serves every device. Its methods are the whole interface of a back end."""

import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor

from .._scalars import Later, Scalar, as_tensor, maximum, then
from .source import Function, as_function, is_negated
from .tracing import Formula, Program, kinds_of, trace
from .vocabulary import Rows

FEW_ROWS = 8  # more are left to the matrix product, which gains nothing from being compiled
TABLE = 256
_WHOLE_NUMBERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Backend:
    """Runs formulas for problems of one dtype, device and batch. `fuse` sends each through `torch.compile`."""

    def __init__(self, like: Tensor, batch: Size, fuse: bool = False) -> None:
        self.like, self.batch, self.fuse = like, batch, fuse
        self._due: list[tuple[Sequence[Tensor], list[Scalar]]] = []
        # Totals are written side by side, so that reading them takes no launch to gather them.
        self._table, self._filled = like.new_empty(TABLE), 0
        self._cell = functools.cache(self._table.__getitem__)

    def run(self, shape: Size, formula: Formula, *operands: object) -> Any:
        """The formula's outputs and then, if it has totals, a `Later` list of them; a lone result comes bare.

        Vectors are flat, (*batch, n) or shared (n,), and each problem's entries have this `shape`. None is changed.
        """
        vectors: list[Tensor | Rows] = []
        numbers: list[Scalar] = []
        program = trace(formula, kinds_of(operands, vectors, numbers))
        with np.errstate(all="ignore"):
            results = self._results(shape, program, vectors, program.work_out(numbers))
        return results[0] if len(results) == 1 else results

    def read(self, *tensors: Tensor) -> Later[list[Scalar]]:
        """Small tensors, on the host. All that are due cross from the device together."""
        values: list[Scalar] = []
        self._due.append((tensors, values))

        def fetch() -> list[Scalar]:
            if not values:
                self._fetch()
            return values

        return fetch

    def rows(self, count: int, size: int) -> Tensor:
        """A matrix of zeros for `Rows`."""
        return self.like.new_zeros(*self.batch, count, size)

    def kept(self, vector: Tensor) -> Tensor:
        """The same values, in the form that suits a vector that many formulas will read."""
        return vector.contiguous()

    def differs(self, first: Tensor, second: Tensor) -> Later[bool]:
        """Whether two tensors of one shape and dtype differ in any bit."""
        return then(self.read((_bits(first) != _bits(second)).any()), bool)

    def _results(self, shape: Size, program: Program, vectors: list[Tensor | Rows], numbers: list[Scalar]) -> list[Any]:
        tensors, weights, plain, fuse = [], {}, not (self.batch or self.fuse), self.fuse
        for index, one in enumerate(vectors):
            if isinstance(one, Rows):
                tensors.append(one.matrix.narrow(-2, 0, one.used))
                fuse = fuse and one.matrix.shape[-2] <= FEW_ROWS
                if one.weights is not None:
                    weights[index] = as_tensor(one.weights, self.like)
            else:
                tensors.append(one)
                plain = plain and one.ndim == 1
        given: Tensor | list[float]
        if self.batch or self.fuse:
            table = np.empty((len(numbers), *self.batch, 1))
            for row, number in zip(table, numbers, strict=True):
                row[..., 0] = number
            given = as_tensor(table, self.like)
        else:
            given = np.array(numbers, dtype=f"f{self.like.itemsize}").tolist()
        slots = self._slots(program) if plain else [None] * len(program.totals)
        arguments = tensors, weights, given, tuple(shape), slots
        outputs, totals = (self._fused if fuse else self._eager)(program, arguments)
        for index, output in enumerate(outputs):
            if not isinstance(output, Tensor) or output.shape[-1] != shape.numel():  # the same in every entry
                outputs[index] = self.like.new_zeros(*self.batch, shape.numel()) + output
        return [*outputs, then(self.read(*totals), functools.partial(_finished, program))] if totals else outputs

    def _slots(self, program: Program) -> list[Tensor | None]:
        slots: list[Tensor | None] = []
        for total in program.totals:
            start = self._filled
            self._filled += total.operands[0].operands[1] if total.operation == "dots" else 1
            if self._filled > TABLE:
                slots.append(None)
            else:
                slots.append(self._table[start : self._filled] if total.operation == "dots" else self._cell(start))
        return slots

    def _eager(self, program: Program, arguments: tuple[object, ...]) -> tuple[list[Tensor], list[Tensor]]:
        return _function(program, isinstance(arguments[2], Tensor))(*arguments)

    def _fused(self, program: Program, arguments: tuple[object, ...]) -> tuple[list[Tensor], list[Tensor]]:
        try:
            return _compiled(program, self.batch, arguments[3], self.like.dtype, self.like.device)(*arguments)
        except Exception as error:  # a missing compiler shows up under many types
            self.fuse = False
            results = self._eager(program, arguments)
            cause = next((line for line in str(error).splitlines() if line.strip()), type(error).__name__)
            warnings.warn(f"compile=True did not work, so MM goes on without it: {cause}", RuntimeWarning, stacklevel=2)
            return results

    def _fetch(self) -> None:
        due, self._due, self._filled = self._due, [], 0
        every = [tensor for tensors, _ in due for tensor in tensors]
        if all(tensor._base is self._table for tensor in every):
            starts = [int(tensor.storage_offset()) for tensor in every]
            gathered = self._table[: starts[-1] + every[-1].numel()]
        else:
            starts = list(itertools.accumulate((tensor.numel() for tensor in every), initial=0))
            gathered = torch.cat([tensor.reshape(-1) for tensor in every]) if every[1:] else every[0].reshape(-1)
        numbers, start = np.array(gathered.tolist(), dtype=np.float64), iter(starts)
        for tensors, values in due:
            for tensor, at in zip(tensors, start, strict=False):
                values.append(numbers[at : at + tensor.numel()].reshape(tensor.shape) if tensor.ndim else numbers[at])


def _bits(tensor: Tensor) -> Tensor:
    """The same memory as whole numbers, among which a NaN equals itself."""
    return tensor.detach().resolve_neg().view(_WHOLE_NUMBERS[tensor.itemsize])


_function = functools.cache(as_function)


@functools.lru_cache(256)
def _compiled(program: Program, *problem: object) -> Function:
    """torch keeps a few compiled versions of a function, so each kind of problem gets a function of its own."""
    return torch.compile(as_function(program, True), dynamic=False, fullgraph=True)


def _finished(program: Program, *values: Scalar) -> list[Scalar]:
    return [
        maximum(-value if is_negated(total) else value, 0.0) + 0.0 if total.operation == "peak" else value
        for total, value in zip(program.totals, values, strict=True)
    ]
