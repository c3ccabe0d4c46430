"""The CPU back end: each formula is one pass of machine code, on all of torch's threads.

A pass over a small image takes less time than a few calls into torch or NumPy, so launching one makes none if it can.
"""

import functools
import math
import struct
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from torch import Size, Tensor

from ..._scalars import ZERO, Later, Scalar, on_host
from ..tensors import Backend
from ..tracing import Formula, Program, kinds_of, trace
from ..vocabulary import Rows, same
from . import memory, team
from .machine import same_bytes
from .pool import Pool, pool_for
from .sweep import summands, sweep

SPAN = 2**12  # entries in one task: few enough to be summed in float32
MOST_ROWS = 32  # more would make long code, and gain nothing over the matrix product


class CompiledBackend(Backend):
    """What machine code cannot take, such as a stack of vectors or a tensor subclass, goes to torch."""

    def __init__(self, like: Tensor, batch: Size) -> None:
        super().__init__(like, batch)
        self._pool = functools.cache(lambda *shape: pool_for((*batch, *shape), like.dtype))
        self._plans: dict[Hashable, _Plan] = {}

    def run(self, shape: Size, formula: Formula, *operands: object) -> Any:
        vectors: list[Tensor | Rows] = []
        numbers: list[Scalar] = []
        key = formula, shape, kinds_of(operands, vectors, numbers)
        try:
            if (plan := self._plans.get(key)) is None:
                plan = self._plans[key] = _Plan(trace(formula, key[-1]), shape, vectors, self._pool)
            results = plan.run(vectors, numbers)
        except memory.Unfit:
            return super().run(shape, formula, *operands)
        return results[0] if len(results) == 1 else results

    def read(self, *tensors: Tensor) -> Later[list[Scalar]]:
        return [on_host(tensor) for tensor in tensors].copy

    def rows(self, count: int, size: int) -> Tensor:
        return self._pool(count, size).vector().zero_()

    def kept(self, vector: Tensor) -> Tensor:
        return self.run(vector.shape[-1:], same, vector) if vector.shape[:-1] == self.batch else vector.contiguous()

    def differs(self, first: Tensor, second: Tensor) -> Later[bool]:
        held: list[Tensor] = []
        try:
            here, there = (memory.address(one, first.dtype, first.numel(), held) for one in (first, second))
        except memory.Unfit:
            return super().differs(first, second)
        answer = not same_bytes(here, there, first.nbytes)
        return lambda: answer


class _Plan:
    """What is the same in every run of a program over one shape. Each task fills one row of the table."""

    def __init__(self, program: Program, shape: Size, vectors: list[Tensor | Rows], pools: Callable[..., Pool]) -> None:
        if any(isinstance(one, Rows) and one.used > MOST_ROWS for one in vectors):
            raise memory.Unfit
        pool, self.pools = pools(shape.numel()), pools
        self.program, self.pool, self.batch, self.size = program, pool, pool.shape[:-1], shape.numel()
        self.problems = math.prod(self.batch)
        weighted = [(i, one.used) for i, one in enumerate(vectors) if isinstance(one, Rows) and one.weights is not None]
        self.weighted = [index for index, _ in weighted]
        self.columns, width = [], 0
        for total in program.totals:
            self.columns.append((total.operation, width, width := width + len(summands(total))))
        self.table = np.empty((*self.batch, math.ceil(self.size / SPAN), width))
        self.cells = self.table.reshape(-1).data
        axes = [n for axis in program.grid.axes for n in (shape[axis], shape[axis:].numel() // shape[axis])]
        self.header = [self.table.ctypes.data, self.size, self.table.shape[-2], *axes]
        numbers = self.problems * (len(program.numbers) + sum(used for _, used in weighted))
        self.packer = struct.Struct(f"{len(self.header) + 2 * (len(vectors) + len(program.outputs))}q{numbers}d")
        code = sweep(program, pool.dtype.itemsize, len(vectors), tuple(weighted))
        self.job = team.Job(code, self.packer.size, self.problems, self.size, SPAN, self.problems * self.size)

    def run(self, vectors: list[Any], given: list[Scalar]) -> list[Any]:
        pool, size, words, known = self.pool, self.size, self.header.copy(), self.pool.addresses
        held: list[Tensor] = []
        for vector in vectors:
            address = known.get(id(vector))
            words += self._foreign(vector, held) if address is None else (address, size)
        results: list[Any] = []
        for _ in self.program.outputs:
            results.append(pool.vector())
            words += known[id(results[-1])], size
        numbers = self.program.work_out(given)
        for index in self.weighted:
            weights = vectors[index].weights
            numbers += list(np.moveaxis(weights, -1, 0)) if self.batch else weights.tolist()
        self.packer.pack_into(self.job.words, 0, *words, *(self._by_problem(numbers) if self.batch else numbers))
        self.job.run()
        if self.columns:
            results.append(self._totals().copy)
        return results

    def _foreign(self, vector: Tensor | Rows, held: list[Tensor]) -> tuple[int, int]:
        """The address, and the entries from one problem to the next."""
        entries, axes = self.size, 1
        if isinstance(vector, Rows):
            count = vector.matrix.shape[-2]
            if vector.used > count:
                raise memory.Unfit
            vector, entries, axes = vector.matrix, entries * count, 2
            if address := self.pools(count, self.size).addresses.get(id(vector)):
                return address, entries
        if vector.ndim == axes:
            return memory.address(vector, self.pool.dtype, entries, held), 0
        if vector.shape[:-axes] != self.batch:
            raise memory.Unfit
        return memory.address(vector, self.pool.dtype, entries * self.problems, held), entries

    def _by_problem(self, numbers: list[Scalar]) -> list[float]:
        table = np.empty((*self.batch, len(numbers)))
        for index, number in enumerate(numbers):
            table[..., index] = number
        return table.ravel().tolist()

    def _totals(self) -> list[Scalar]:
        if self.batch:
            sums, peaks = self.table.sum(-2), self.table.max(-2)
            return [
                sums[..., start:stop] if operation == "dots" else (peaks if operation == "peak" else sums)[..., start]
                for operation, start, stop in self.columns
            ]
        cells, width, totals = self.cells, self.table.shape[-1], list[Scalar]()
        for operation, start, stop in self.columns:
            if operation == "dots":
                totals.append(np.array([sum(cells[column::width]) for column in range(start, stop)]))
            else:
                totals.append(ZERO + (max if operation == "peak" else sum)(cells[start::width]))
        return totals
