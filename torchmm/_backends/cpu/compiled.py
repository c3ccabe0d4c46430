"""The CPU back end: a formula is one pass of machine code over its vectors of each size, on all of torch's threads.

A pass over a small image takes less time than a few calls into torch or NumPy, so replaying one makes none if it can.
"""

import functools
import math
import struct
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from torch import Size, Tensor

from ..._scalars import Scalar, on_host
from ..tensors import Backend, Plan
from ..tracing import Formula, Operands, Program, Work, kinds_of, trace
from ..vocabulary import Rows, Symbol
from . import memory, team
from .pool import Pool, pool_for
from .sweep import mixed, summands, sweep

SPAN = 2**12  # entries in one task: few enough to be summed in float32
MOST_ROWS = 32  # more would make long code, and gain nothing over the matrix product


class CompiledBackend(Backend):
    """What machine code cannot take, such as a stack of vectors or a tensor subclass, goes to torch."""

    def __init__(self, like: Tensor, batch: Size) -> None:
        super().__init__(like, batch)
        self.keeps = False
        self._pool = functools.cache(lambda *shape: pool_for((*batch, *shape), like.dtype))
        self._passes: dict[Hashable, list[_Pass]] = {}

    def plan(self, shape: Size, formula: Formula, operands: Operands) -> Plan:
        program = trace(formula, kinds_of(operands), self.keeps)
        vectors, _ = program.work.gather(operands)
        if any(isinstance(one, Rows) and one.used > MOST_ROWS for one in vectors):
            return functools.partial(self._replay, program, shape)
        sizes = tuple((one.matrix if isinstance(one, Rows) else one).shape[-1] for one in vectors)
        if (passes := self._passes.get(key := (program, shape, sizes))) is None:
            distinct = list(dict.fromkeys((shape.numel(), *sizes)))
            parts = _divided(program, tuple(map(distinct.index, sizes)))
            shapes = [shape, *(Size([size]) for size in distinct[1:])]
            passes = self._passes[key] = [_Pass(part, shapes[at], program.work, self._pool) for at, part in parts]
        return functools.partial(self._sweep, passes, program, shape)

    def read(self, *tensors: Tensor) -> list[Scalar]:
        return [on_host(tensor) for tensor in tensors]

    def zeros(self, *shape: int) -> Tensor:
        return self._pool(*shape).vector().zero_()

    def _sweep(self, passes: list["_Pass"], program: Program, shape: Size, operands: Operands) -> Any:
        outputs: list[Tensor | None] = [None] * len(program.work.outputs)
        totals: list[Scalar] = [None] * len(program.work.totals)
        held: list[Tensor] = []
        try:
            for one in passes:  # all are made ready first, since one that has run may have replaced an operand
                one.prepare(operands, outputs, held)
        except memory.Unfit:
            return self._replay(program, shape, operands)
        for one in passes:
            one.run(totals)
        return program.arrange(operands, outputs, totals)


@functools.cache
def _divided(program: Program, sizes: tuple[int, ...]) -> list[tuple[int, Work]]:
    """The work on the vectors of each size. Sizes are numbered, so that one code serves images of all shapes."""
    whole = program.work
    size_of = dict(zip(whole.vectors, sizes, strict=True))
    parts: dict[int, tuple[list[Symbol], list[Symbol]]] = {}
    for result in (*whole.outputs, *whole.totals):
        vectors = (Work([], [result]) if result.uniform else Work([result], [])).vectors
        own = {size_of[vector] for vector in vectors} or {0}
        if len(own) > 1:
            raise ValueError("a formula was given vectors of different lengths")
        parts.setdefault(own.pop(), ([], []))[result.uniform].append(result)
    return [(size, Work(*results)) for size, results in parts.items()]


class _Pass:
    """What is the same in every sweep of some work over one shape. Each task fills one row of the table."""

    def __init__(self, work: Work, shape: Size, whole: Work, pools: Callable[..., Pool]) -> None:
        self.gather, self.pools, self.pool, self.size = work.gather, pools, pools(shape.numel()), shape.numel()
        self.batch, self.problems = self.pool.shape[:-1], math.prod(self.pool.shape[:-1])
        self.weighted = [work.vectors.index(rows) for rows in mixed(work)]
        self.outputs = [  # where each goes among the results, and which input it may replace
            (whole.outputs.index(one), work.vectors.index(one.operands[1]) if one.operation == "replacing" else None)
            for one in work.outputs
        ]
        self.totals: list[tuple[int, bool, int | slice]] = []
        width = 0
        for total in work.totals:
            columns = slice(width, width := width + len(summands(total)))
            place = columns if total.operation == "dots" else columns.start
            self.totals.append((whole.totals.index(total), total.operation == "peak", place))
        self.has_peaks = any(is_peak for _, is_peak, _ in self.totals)
        self.table = np.empty((*self.batch, math.ceil(self.size / SPAN), width))
        axes = [n for axis in work.axes for n in (shape[axis], shape[axis:].numel() // shape[axis])]
        self.header = [self.table.ctypes.data, self.size, self.table.shape[-2], *axes]
        numbers = self.problems * (len(work.numbers) + sum(rows.operands[1] for rows in mixed(work)))
        self.packer = struct.Struct(f"{len(self.header) + 2 * (len(work.vectors) + len(work.outputs))}q{numbers}d")
        code = sweep(work, self.pool.dtype.itemsize)
        self.job = team.Job(code, self.packer.size, self.problems, self.size, SPAN, self.problems * self.size)

    def prepare(self, operands: Operands, outputs: list[Tensor | None], held: list[Tensor]) -> None:
        vectors, numbers = self.gather(operands)
        pool, size, words, known = self.pool, self.size, self.header.copy(), self.pool.addresses
        for vector in vectors:
            address = known.get(id(vector))
            words += self._foreign(vector, held) if address is None else (address, size)
        for place, spent in self.outputs:
            at = 0 if spent is None else len(self.header) + 2 * spent
            if spent is not None and words[at + 1] and words[at] == vectors[spent].data_ptr():  # not shared or a copy
                outputs[place] = vectors[spent]
                words += words[at], size
            else:
                outputs[place] = vector = pool.vector()
                words += known[id(vector)], size
        for index in self.weighted:
            weights = vectors[index].weights
            numbers += list(np.moveaxis(weights, -1, 0)) if self.batch else weights.tolist()
        self.packer.pack_into(self.job.words, 0, *words, *(self._by_problem(numbers) if self.batch else numbers))

    def run(self, totals: list[Scalar]) -> None:
        self.job.run()
        if self.totals:
            sums = np.add.reduce(self.table, -2)
            peaks = np.maximum.reduce(self.table, -2) if self.has_peaks else sums
            for place, is_peak, column in self.totals:
                values = peaks if is_peak else sums
                totals[place] = values[..., column] if self.batch else values[column]

    def _foreign(self, vector: Tensor | Rows, held: list[Tensor]) -> tuple[int, int]:
        """The address, and the entries from one problem to the next."""
        entries, axes = self.size, 1
        if type(vector) is Rows:
            count = vector.matrix.shape[-2]
            if vector.used > count:
                raise memory.Unfit
            vector, entries, axes = vector.matrix, entries * count, 2
            if address := self.pools(count, self.size).addresses.get(id(vector)):
                return address, entries
        assert isinstance(vector, Tensor)
        if vector.ndim == axes:
            return memory.address(vector, self.pool.dtype, entries, held), 0 if self.batch else entries
        if vector.shape[:-axes] != self.batch:
            raise memory.Unfit
        return memory.address(vector, self.pool.dtype, entries * self.problems, held), entries

    def _by_problem(self, numbers: list[Scalar]) -> list[float]:
        table = np.empty((*self.batch, len(numbers)))
        for index, number in enumerate(numbers):
            table[..., index] = number
        return table.ravel().tolist()
