"""The torch back end, which serves every device. Its methods are the whole interface of a back end."""

import functools
import itertools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor

from .._scalars import Scalar, as_tensor, maximum
from .source import Function, as_function, is_negated
from .tracing import Formula, Operands, Program, Work, kinds_of, trace
from .vocabulary import Rows

FEW_ROWS = 8  # more are left to the matrix product, which gains nothing from being compiled
TABLE = 256

Plan = Callable[[Operands], Any]
"""A formula, ready for operands of the kinds and sizes that it was planned for. It does not check that they are."""


class Backend:
    """Runs formulas for problems of one dtype, device and batch. `fuse` sends each through `torch.compile`."""

    def __init__(self, like: Tensor, batch: Size, fuse: bool = False) -> None:
        self.like, self.batch, self.fuse = like, batch, fuse
        self.keeps = not fuse  # each operation is a pass over memory, so nothing is worth working out twice
        # Totals are written side by side, so that reading them takes no launch to gather them.
        self._table = like.new_empty(TABLE)
        self._cell = functools.cache(self._table.__getitem__)

    def plan(self, shape: Size, formula: Formula, operands: Operands) -> Plan:
        """Vectors are flat, (*batch, n) or shared (n,). Those whose neighbours are reached have this `shape`."""
        return functools.partial(self._replay, trace(formula, kinds_of(operands), self.keeps), shape)

    def run(self, shape: Size, formula: Formula, *operands: object) -> Any:
        """The formula's results, for work that is too rare to keep a plan for."""
        with np.errstate(all="ignore"):
            return self.plan(shape, formula, operands)(operands)

    def read(self, *tensors: Tensor) -> list[Scalar]:
        """Small tensors, on the host. They cross from the device together."""
        if all(tensor._base is self._table for tensor in tensors):
            starts = [int(tensor.storage_offset()) for tensor in tensors]
            gathered = self._table[: starts[-1] + tensors[-1].numel()]
        else:
            starts = list(itertools.accumulate((tensor.numel() for tensor in tensors[:-1]), initial=0))
            gathered = torch.cat([tensor.reshape(-1) for tensor in tensors]) if tensors[1:] else tensors[0].reshape(-1)
        numbers = np.array(gathered.tolist(), dtype=np.float64)
        return [
            numbers[at : at + tensor.numel()].reshape(tensor.shape) if tensor.ndim else numbers[at]
            for tensor, at in zip(tensors, starts, strict=True)
        ]

    def product(self, operator: Callable[[Tensor], Tensor], vector: Tensor, shape: Size) -> Tensor:
        """What an operator makes of the vector in this shape, as a vector."""
        lead = vector.shape[:-1]
        return operator(vector.reshape(lead + shape)).reshape(*lead, -1)

    def empty(self, *shape: int) -> Tensor:
        """A vector, or a matrix for `Rows`, for each problem."""
        return self.like.new_empty(*self.batch, *shape)

    def _replay(self, program: Program, shape: Size, operands: Operands) -> Any:
        work = program.work
        if not (work.outputs or work.totals):
            return program.arrange(operands, [], [])
        outputs, totals = self._results(work, shape, *work.gather(operands))
        return program.arrange(operands, outputs, _finished(work, self.read(*totals)) if totals else [])

    def _results(self, work: Work, shape: Size, vectors: list[Any], numbers: list[Scalar]) -> tuple[list[Tensor], ...]:
        weights, plain, fuse = {}, not (self.batch or self.fuse), self.fuse
        for index, one in enumerate(vectors):
            if isinstance(one, Rows):
                vectors[index] = one.matrix.narrow(-2, 0, one.used)
                fuse = fuse and one.matrix.shape[-2] <= FEW_ROWS
                if one.weights is not None:
                    weights[index] = as_tensor(one.weights, self.like)
            else:
                plain = plain and one.ndim == 1
        given: Tensor | list[float]
        if self.batch or self.fuse:
            table = np.empty((len(numbers), *self.batch, 1))
            for row, number in zip(table, numbers, strict=True):
                row[..., 0] = number
            given = as_tensor(table, self.like)
        else:
            given = np.array(numbers, dtype=f"f{self.like.itemsize}").tolist()
        slots = self._slots(work) if plain else [None] * len(work.totals)
        arguments = vectors, weights, given, (tuple(self.batch), tuple(shape)), self.like, slots
        return (self._fused if fuse else self._eager)(work, arguments)

    def _slots(self, work: Work) -> list[Tensor | None]:
        slots: list[Tensor | None] = []
        stop = 0
        for total in work.totals:
            start, stop = stop, stop + (total.operands[0].operands[1] if total.operation == "dots" else 1)
            if stop > TABLE:
                slots.append(None)
            else:
                slots.append(self._table[start:stop] if total.operation == "dots" else self._cell(start))
        return slots

    def _eager(self, work: Work, arguments: tuple[Any, ...]) -> tuple[list[Tensor], list[Tensor]]:
        return _function(work, isinstance(arguments[2], Tensor))(*arguments)

    def _fused(self, work: Work, arguments: tuple[Any, ...]) -> tuple[list[Tensor], list[Tensor]]:
        sizes = tuple(vector.shape for vector in arguments[0])
        try:
            return _compiled(work, sizes, arguments[3], self.like.dtype, self.like.device)(*arguments)
        except Exception as error:  # a missing compiler shows up under many types
            self.fuse = False
            results = self._eager(work, arguments)
            cause = next((line for line in str(error).splitlines() if line.strip()), type(error).__name__)
            warnings.warn(f"compile=True did not work, so MM goes on without it: {cause}", RuntimeWarning, stacklevel=2)
            return results


class Plans:
    """Runs formulas that come again and again, and plans each only once."""

    def __init__(self, backend: Backend, shape: Size) -> None:
        self.backend, self.shape, self._made = backend, shape, dict[Hashable, Plan]()

    def replay(self, formula: Formula, variant: Hashable, *operands: object) -> Any:
        """Until `forget`, the `variant` must be all that decides the operands' kinds and sizes."""
        if (plan := self._made.get((formula, variant))) is None:
            plan = self._made[formula, variant] = self.backend.plan(self.shape, formula, operands)
        return plan(operands)

    def forget(self) -> None:
        self._made.clear()


_function = functools.cache(as_function)


@functools.lru_cache(256)
def _compiled(work: Work, *problem: object) -> Function:
    """torch keeps a few compiled versions of a function, so each kind of problem gets a function of its own."""
    return torch.compile(as_function(work, True), dynamic=False, fullgraph=True)


def _finished(work: Work, values: list[Scalar]) -> list[Scalar]:
    return [
        maximum(-value if is_negated(total) else value, 0.0) + 0.0 if total.operation == "peak" else value
        for total, value in zip(work.totals, values, strict=True)
    ]
