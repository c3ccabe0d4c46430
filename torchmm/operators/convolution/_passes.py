"""A blur along one axis, or its adjoint, in machine code. Each is a banded matrix with the boundary folded into it."""

import functools
import math
import struct
from collections.abc import Callable

import numpy as np
import torch
from llvmlite import ir

from ..._backends.cpu import team
from ..._backends.cpu.lanes import Lanes
from ..._backends.cpu.machine import WORD, machine_code
from ..._backends.cpu.writer import Writer

BYTES = 256  # in a vector: enough registers that no sum waits for another
PIECE, ROWS = 1024, 32  # a task takes this much of this many rows
_SOURCE, _TARGET, _TABLE, _TAKEN, _GIVEN, _WIDTH, _TAPS, _LOWEST, _COLUMNS, _HEAD, _PIECES, _WORDS = range(12)
_ENDS = struct.Struct("qq")


class Pass:
    """result[i] = Σⱼ table[j, i]·x[i + lowest + j].

    Away from the ends all columns are alike, so the table is that of a shorter axis, and column `head` serves for them.
    """

    def __init__(self, profile: np.ndarray, length: int, boundary: str, dtype: torch.dtype, transposed: bool) -> None:
        k, taps, self.periodic = len(profile), profile.nonzero()[0], boundary == "periodic"
        lost, self.head = k - 1 if boundary == "valid" else 0, k
        short = min(length, 3 * k + BYTES // dtype.itemsize)
        rows = np.arange(short - lost)[:, None]
        sources = rows + (lost or k // 2) - taps
        if boundary == "reflect":
            sources = np.minimum(sources % (2 * short), (-1 - sources) % (2 * short))
        rows, sources, weights = np.broadcast_arrays(rows, sources, profile[taps])
        kept = ((sources >= 0) & (sources < short)) | self.periodic
        rows, steps = (sources % short, rows - sources) if transposed else (rows, sources - rows)
        self.taken, self.given = (length - lost, length) if transposed else (length, length - lost)
        self.lowest, highest = (int(steps[kept].min()), int(steps[kept].max())) if kept.any() else (0, 0)
        table = np.zeros((highest - self.lowest + 1, self.given - (length - short)))
        np.add.at(table, (steps[kept] - self.lowest, rows[kept]), weights[kept])
        self.table = table.astype(f"f{dtype.itemsize}")

    def job(self, shape: tuple[int, ...], axis: int) -> team.Job:
        """For an input of this shape, with `axis` counted from its end. `run` supplies the memory."""
        outer, inner, itemsize = math.prod(shape[:axis]), math.prod(shape[axis:][1:]), self.table.itemsize
        width = self.given if inner == 1 else inner  # what vectors run along
        count, pieces = min(BYTES // itemsize, 2 ** (width.bit_length() - 1)), max(width // PIECE, 1)
        taps, columns = self.table.shape
        code = _code(itemsize, count, self.periodic, 128 * math.ceil(taps / 128), inner == 1)
        rows, work = 1 if inner == 1 else self.given, outer * self.given * inner
        job = team.Job(code, 8 * _WORDS, outer * pieces, rows, ROWS, work)
        sizes = self.taken, self.given, width, taps, self.lowest, columns, self.head, pieces
        struct.pack_into(f"{_WORDS}q", job.words, 0, 0, 0, self.table.ctypes.data, *sizes)
        return job


def run(job: team.Job, source: int, target: int) -> None:
    _ENDS.pack_into(job.words, 0, source, target)
    job.run()


@functools.cache
def _code(itemsize: int, count: int, periodic: bool, most_taps: int, is_last: bool) -> int:
    """Vectors run along the last axis, which is either the blurred one or across it."""
    code = _Code(itemsize, count, periodic)
    if is_last:
        code.along(code.room(2 * PIECE + most_taps))
    else:
        code.across(code.room((ROWS + most_taps) * count))
    code.builder.ret_void()
    return machine_code(code.function)


class _Code(Writer):
    def __init__(self, itemsize: int, count: int, periodic: bool) -> None:
        super().__init__(itemsize, count)
        self.periodic, self.table = periodic, self.array(_TABLE)
        self.taken, self.given, self.width, self.taps, self.lowest, self.columns, self.head, self.pieces = map(
            self.word, range(_TAKEN, _WORDS)
        )

    def along(self, copy: ir.Value) -> None:
        b = self.builder
        row, first, last = self._piece(self.task)
        source = self.at(self.array(_SOURCE), b.mul(row, self.taken))
        target = self.at(self.array(_TARGET), b.mul(row, self.given))
        low, length = b.add(first, self.lowest), b.add(b.sub(last, first), b.sub(self.taps, WORD(1)))
        self.clear(copy, length)
        for tile in (-1, 0, 1) if self.periodic else (0,):
            origin = b.sub(b.mul(self.taken, WORD(tile)), low)  # where, in the copy, this repeat of the row begins
            begin, end = self.most(origin, WORD(0)), self.least(b.add(origin, self.taken), length)
            self.copy(
                self.at(source, b.sub(begin, origin)), self.at(copy, begin), self.most(b.sub(end, begin), WORD(0))
            )
        last_inner = b.add(self.head, b.sub(self.given, self.columns))  # up to here, a vector's columns are all alike
        with self.loop(first, last, self.count) as index:
            index = self.least(index, b.sub(last, WORD(self.count)))  # the last vector overlaps the one before
            values, weights = self.at(copy, b.sub(index, first)), self._column(index)
            is_inner = b.and_(b.icmp_signed(">=", index, self.head), b.icmp_signed("<=", index, last_inner))
            with b.if_else(b.or_(is_inner, ir.IntType(1)(self.periodic))) as branches:
                for branch, weight in zip(branches, (self.repeated, self.load), strict=True):
                    with branch:
                        self.store(self._sum(values, WORD(1), weights, weight), target, index)

    def across(self, copy: ir.Value) -> None:
        b, count = self.builder, WORD(self.count)
        block, first, last = self._piece(b.udiv(self.task, self.covering(self.given, WORD(ROWS))))
        source = self.at(self.array(_SOURCE), b.mul(b.mul(block, self.taken), self.width))
        target = self.at(self.array(_TARGET), b.mul(b.mul(block, self.given), self.width))
        with self.loop(first, last, self.count) as index:
            index = self.least(index, b.sub(last, WORD(self.count)))
            # Rows that lie a power of two apart would push each other out of the cache, so copy them side by side.
            with self.loop(0, b.add(b.sub(self.stop, self.start), b.sub(self.taps, WORD(1))), 1) as place:
                row = self._inside(b.add(b.add(self.start, self.lowest), place))
                self.store(self.load(source, index, b.mul(row, self.width)), copy, b.mul(place, count))
            with self.loop(self.start, self.stop, 1) as row:
                values, weights = self.at(copy, b.mul(b.sub(row, self.start), count)), self._column(row)
                self.store(self._sum(values, count, weights, self.repeated), target, index, b.mul(row, self.width))

    def _sum(self, values: ir.Value, stride: ir.Value, weights: ir.Value, weight: Callable[..., Lanes]) -> Lanes:
        times = self.builder.mul
        return self.total(
            self.taps, lambda j: self.load(values, times(j, stride)) * weight(weights, times(j, self.columns))
        )

    def _piece(self, number: ir.Value) -> tuple[ir.Value, ir.Value, ir.Value]:
        """Its place on the outer axes, its start and its end. The last of a row also takes what is left over."""
        b = self.builder
        piece = b.urem(number, self.pieces)
        first, is_last = b.mul(piece, WORD(PIECE)), b.icmp_signed("==", b.add(piece, WORD(1)), self.pieces)
        return b.udiv(number, self.pieces), first, b.select(is_last, self.width, b.add(first, WORD(PIECE)))

    def _column(self, index: ir.Value) -> ir.Value:
        from_end = self.builder.sub(index, self.builder.sub(self.given, self.columns))
        return self.at(self.table, self.most(self.least(index, self.head), from_end))

    def _inside(self, row: ir.Value) -> ir.Value:
        """A row that exists. Past an edge that does not wrap, the table holds zeros."""
        b = self.builder
        if not self.periodic:
            return self.least(self.most(row, WORD(0)), b.sub(self.taken, WORD(1)))
        row = b.select(b.icmp_signed("<", row, WORD(0)), b.add(row, self.taken), row)
        return b.select(b.icmp_signed("<", row, self.taken), row, b.sub(row, self.taken))
