"""The CPU back end: each formula is one pass of machine code, on all of torch's threads."""

import math
import struct
from typing import Any

import numpy as np
from torch import Size, Tensor

from ..._scalars import Later, Scalar, on_host
from ..tensors import Backend, bits
from ..tracing import Program
from ..vocabulary import Rows
from . import memory, team
from .pool import Pool
from .sweep import summands, sweep

SPAN = 2**12  # entries in one task: few enough to be summed in float32
MOST_ROWS = 32  # more would make long code, and gain nothing over the matrix product


class CompiledBackend(Backend):
    """What machine code cannot take, such as a stack of vectors or a tensor subclass, goes to torch."""

    def __init__(self, like: Tensor, batch: Size) -> None:
        super().__init__(like, batch)
        self.problems = batch.numel()
        self._pools: dict[int, Pool] = {}
        self._plans: dict[tuple[Program, Size], _Plan] = {}

    def read(self, *tensors: Tensor) -> Later[list[Scalar]]:
        return [on_host(tensor) for tensor in tensors].copy

    def differs(self, first: Tensor, second: Tensor) -> Later[bool]:
        answer = not np.array_equal(bits(first).cpu().numpy(), bits(second).cpu().numpy())
        return lambda: answer

    def _results(self, shape: Size, program: Program, vectors: list[Tensor | Rows], numbers: list[Scalar]) -> list[Any]:
        size, dtype, problems = shape.numel(), self.like.dtype, self.problems
        held: list[Tensor] = []
        words: list[int] = []
        weights: list[Scalar] = []
        try:
            for vector in vectors:
                entries, axes = size, 1
                if isinstance(vector, Rows):
                    if not vector.used <= vector.matrix.shape[-2] <= MOST_ROWS:
                        raise memory.Unfit
                    weights += [] if vector.weights is None else [vector.weights[..., k] for k in range(vector.used)]
                    vector, entries, axes = vector.matrix, size * vector.matrix.shape[-2], 2
                shared = vector.ndim == axes
                if not shared and vector.shape[:-axes] != self.batch:
                    raise memory.Unfit
                words += memory.address(vector, dtype, entries * (shared or problems), held), 0 if shared else entries
        except memory.Unfit:
            return super()._results(shape, program, vectors, numbers)

        if (plan := self._plans.get((program, shape))) is None:
            plan = self._plans[program, shape] = _Plan(program, shape, vectors, self.like.itemsize, self.batch)
            self._pools.setdefault(size, Pool((*self.batch, size), self.like.itemsize))
        outputs = [self._pools[size].vector() for _ in program.outputs]
        for output in outputs:
            words += memory.address(output, dtype, problems * size), size
        frame = plan.header + struct.pack(f"{len(words)}q", *words) + self._packed(numbers + weights)
        team.run(plan.code, frame, problems, size, SPAN, problems * size)
        return [*outputs, plan.totals().copy] if program.totals else outputs

    def _packed(self, numbers: list[Scalar]) -> bytes:
        if not self.batch:
            return struct.pack(f"{len(numbers)}d", *numbers)
        table = np.empty((*self.batch, len(numbers)))
        for index, number in enumerate(numbers):
            table[..., index] = number
        return table.tobytes()


class _Plan:
    """What is the same in every run of a program over one shape. Each task fills one row of the table."""

    def __init__(self, program: Program, shape: Size, vectors: list[Tensor | Rows], itemsize: int, batch: Size) -> None:
        weighted = [(i, one.used) for i, one in enumerate(vectors) if isinstance(one, Rows) and one.weights is not None]
        self.code, self.program = sweep(program, itemsize, len(vectors), tuple(weighted)), program
        self.widths = [len(summands(total)) for total in program.totals]
        self.table = np.empty((*batch, math.ceil(shape.numel() / SPAN), sum(self.widths)))
        axes = [n for axis in program.grid.axes for n in (shape[axis], shape[axis:].numel() // shape[axis])]
        self.header = struct.pack(
            f"{3 + len(axes)}q", self.table.ctypes.data, shape.numel(), self.table.shape[-2], *axes
        )

    def totals(self) -> list[Scalar]:
        sums, results, start = np.add.reduce(self.table, -2), [], 0
        for total, width in zip(self.program.totals, self.widths, strict=True):
            if total.operation == "peak":
                results.append(np.maximum.reduce(self.table[..., start], -1))
            else:
                results.append(sums[..., start : start + width] if total.operation == "dots" else sums[..., start][()])
            start += width
        return results
