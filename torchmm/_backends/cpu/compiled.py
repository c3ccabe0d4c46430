"""The CPU back end: a formula is one pass of machine code over its vectors of each size, on all of torch's threads.

A pass over a small image takes less time than a few calls into torch or NumPy, so replaying one makes none if it can.
"""

import functools
import math
import struct
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from torch import Size, Tensor

from ..._scalars import Scalar, on_host
from ..tensors import Backend, Plan
from ..tracing import Formula, Operands, Program, Work, kinds_of, trace
from ..vocabulary import Rows, Symbol
from . import memory, team
from .pool import LOANS, Pool, pool_for
from .sweep import mixed, summands, sweep
from .totals import merging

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
        sizes = tuple([(one.matrix if isinstance(one, Rows) else one).shape[-1] for one in vectors])
        if (passes := self._passes.get(key := (program, shape, sizes))) is None:
            distinct = list(dict.fromkeys((shape.numel(), *sizes)))
            shapes = [shape, *(Size([size]) for size in distinct[1:])]
            parts = _divided(program, tuple(map(distinct.index, sizes)), self.like.itemsize)
            passes = self._passes[key] = [_Pass(code, shapes[at], self._pool) for at, code in parts]
        return functools.partial(self._sweep, passes, program, shape)

    def product(self, operator: Callable[[Tensor], Tensor], vector: Tensor, shape: Size) -> Tensor:
        if (loan := LOANS.get(id(vector))) is None or loan.shape[:-1] != self.batch:
            return super().product(operator, vector, shape)
        result = operator(loan.shaped(shape).tensor)
        if (loan := LOANS.get(id(result))) is None:
            return result.reshape(*self.batch, -1)
        return loan.flat

    def read(self, *tensors: Tensor) -> list[Scalar]:
        return [on_host(tensor) for tensor in tensors]

    def empty(self, *shape: int) -> Tensor:
        return self._pool(*shape).lend()[0]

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
            one.job.run()
            for place, column, is_view in one.totals:
                totals[place] = one.merged[column].copy() if is_view else one.merged[column]
        return program.arrange(operands, outputs, totals)


@functools.cache
def _divided(program: Program, sizes: tuple[int, ...], itemsize: int) -> list[tuple[int, "_Code"]]:
    """The work on the vectors of each size. Sizes are numbered, so that one code serves images of all shapes."""
    whole = program.work
    size_of = dict(zip(whole.vectors, sizes, strict=True))
    parts: dict[int, tuple[list[Symbol], list[Symbol]]] = {}
    for result in (*whole.outputs, *sorted(whole.totals, key=lambda total: total.operation == "peak")):
        vectors = (Work([], [result]) if result.uniform else Work([result], [])).vectors
        own = {size_of[vector] for vector in vectors} or {0}
        if len(own) > 1:
            raise ValueError("a formula was given vectors of different lengths")
        parts.setdefault(own.pop(), ([], []))[result.uniform].append(result)
    return [(size, _Code(Work(*results), whole, itemsize)) for size, results in parts.items()]


class _Code:
    """Machine code for a part of the `whole` work, and where its results belong among those of the whole."""

    def __init__(self, work: Work, whole: Work, itemsize: int) -> None:
        self.work, self.address = work, sweep(work, itemsize)
        self.weighted = [work.vectors.index(rows) for rows in mixed(work)]
        self.numbers = len(work.numbers) + sum(rows.operands[1] for rows in mixed(work))
        self.outputs = [  # each with the input that it may replace
            (whole.outputs.index(one), work.vectors.index(one.operands[1]) if one.operation == "replacing" else None)
            for one in work.outputs
        ]
        self.totals: list[tuple[int, int | slice]] = []
        self.sums = self.columns = 0
        for total in work.totals:
            start, self.columns = self.columns, self.columns + len(summands(total))
            self.sums = self.sums if total.operation == "peak" else self.columns
            columns = slice(start, self.columns) if total.operation == "dots" else start
            self.totals.append((whole.totals.index(total), columns))


class _Pass:
    """What is the same in every sweep of some code over one shape."""

    def __init__(self, code: _Code, shape: Size, pools: Callable[..., Pool]) -> None:
        work, size = code.work, shape.numel()
        self.code, self.pools, self.pool, self.size = code, pools, pools(size), size
        self.batch, self.problems, tasks = self.pool.batch, math.prod(self.pool.batch), math.ceil(size / SPAN)
        table = np.empty((*self.batch, tasks, code.columns))
        self.merged = table[..., 0, :]
        self.totals = [
            (place, (..., columns) if self.batch else columns, bool(self.batch) or isinstance(columns, slice))
            for place, columns in code.totals
        ]
        axes = [n for axis in work.axes for n in (shape[axis], math.prod(shape[axis:]) // shape[axis])]
        self.header = [table.ctypes.data, self.problems, tasks, code.sums, code.columns, size, *axes]
        words = len(self.header) + 2 * (len(work.vectors) + len(work.outputs))
        self.packer = struct.Struct(f"{words}q{self.problems * code.numbers}d")
        last = merging() if code.columns else 0
        self.job = team.Job(code.address, self.packer.size, self.problems, size, SPAN, self.problems * size, last)
        self._checked: dict[int, tuple[Callable[[], Any], int, int]] = {}  # by the place among the words

    def prepare(self, operands: Operands, outputs: list[Tensor | None], held: list[Tensor]) -> None:
        code, pool, size, words = self.code, self.pool, self.size, self.header.copy()
        vectors, numbers = code.work.gather(operands)
        for vector in vectors:
            if (loan := LOANS.get(id(vector))) is not None and loan.pool() is pool:
                words += loan.address, size
            elif (last := self._checked.get(len(words))) and vector is last[0]() and vector.data_ptr() == last[1]:
                words += last[1:]
            else:
                words += self._foreign(vector, held, len(words))
        for place, spent in code.outputs:
            at = 0 if spent is None else len(self.header) + 2 * spent
            if spent is not None and words[at + 1] and words[at] == vectors[spent].data_ptr():  # not shared or a copy
                outputs[place] = vectors[spent]
                words += words[at], size
            else:
                outputs[place], loan = pool.lend()
                words += loan.address, size
        for index in code.weighted:
            weights = vectors[index].weights
            numbers += list(np.moveaxis(weights, -1, 0)) if self.batch else weights.tolist()
        self.packer.pack_into(self.job.words, 0, *words, *(self._by_problem(numbers) if self.batch else numbers))

    def _foreign(self, vector: Tensor | Rows, held: list[Tensor], place: int) -> tuple[int, int]:
        """The address, and the entries from one problem to the next."""
        tensor, entries, axes = vector, self.size, 1
        if isinstance(vector, Rows):
            count = vector.matrix.shape[-2]
            if vector.used > count:
                raise memory.Unfit
            tensor, entries, axes = vector.matrix, entries * count, 2
        assert isinstance(tensor, Tensor)
        shared, copies = tensor.ndim == axes, len(held)
        if not shared and tensor.shape[:-axes] != self.batch:
            raise memory.Unfit
        address = memory.address(tensor, self.pool.dtype, entries if shared else entries * self.problems, held)
        stride = 0 if shared and self.batch else entries
        if len(held) == copies:  # a term's data comes again and again
            self._checked[place] = weakref.ref(tensor), address, stride
        return address, stride

    def _by_problem(self, numbers: list[Scalar]) -> list[float]:
        table = np.empty((*self.batch, len(numbers)))
        for index, number in enumerate(numbers):
            table[..., index] = number
        return table.ravel().tolist()
