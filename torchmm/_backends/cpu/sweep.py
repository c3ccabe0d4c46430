"""Work on entries as machine code that sweeps over one task, a register at a time.

It goes line by line, a line being the grid's last axis with all the axes after it. Where every neighbour exists it
needs no masks; a second copy of the formula, with masks, takes the edges. Within a task it adds in the vectors' dtype.
A register's outputs are stored only after all its inputs are read, so an output may be an input too.

Its words are the header of `totals`, the size, each grid axis's length and stride, each vector's address and its
stride between problems (inputs, then outputs), and then each problem's numbers and weights as float64.
"""

import functools
import operator
from functools import reduce

from llvmlite import ir

from ..grid import Offset
from ..tracing import Work
from ..vocabulary import Symbol
from . import totals
from .entries import Entries
from .lanes import Lanes
from .machine import WORD, machine_code, register_bytes
from .writer import Writer


@functools.cache
def sweep(work: Work, itemsize: int) -> int:
    """The code's address."""
    return machine_code(_Sweep(work, itemsize).function)


def summands(total: Symbol) -> list[Symbol]:
    """What goes into each of the table's columns for this total."""
    if total.operation != "dots":
        return list(total.operands)
    rows, entry = total.operands
    return [Symbol("row", rows, k) * entry for k in range(rows.operands[1])]


def mixed(work: Work) -> list[Symbol]:
    """The rows whose weights it needs."""
    return [rows for rows in work.vectors if Symbol("mix", rows) in work.uses]


class _Sweep(Writer):
    def __init__(self, work: Work, itemsize: int) -> None:
        super().__init__(itemsize, register_bytes() // itemsize)
        b, self.work, self.here = self.builder, work, (0,) * len(work.axes)
        entry = b.block
        line, place, inner, edge, onward, line_done, done = (self.function.append_basic_block() for _ in range(7))
        self.columns = [(total.operation, one) for total in work.totals for one in summands(total)]
        self._read_words()
        self.setup = ir.IRBuilder(entry)
        self.setup.position_before(b.branch(line))

        b.position_at_end(line)
        first, *before = at_line = self._phis([self.start, *[self.zeros.value] * len(self.columns)], entry)
        self.line_start = b.sub(first, b.urem(first, self.line_length))
        self.end = self.least(self.stop, b.add(self.line_start, self.line_length))
        self.coordinates = [b.urem(b.udiv(first, stride), length) for length, stride in self.axes[:-1]]

        b.position_at_end(place)
        self.index, *sums = at_place = self._phis([first, *before], line)
        b.position_at_end(inner)
        reached, inner_sums = self._body(sums, at_edge=False)
        b.branch(onward)
        b.position_at_end(edge)
        _, edge_sums = self._body(sums, at_edge=True)
        edge_end = b.branch(onward).parent

        b.position_at_end(line)
        lowest, highest = self._interior(reached)
        b.branch(place)
        b.position_at_end(place)
        is_inner = b.and_(b.icmp_signed(">=", self.index, lowest), b.icmp_signed("<=", self.index, highest))
        b.cbranch(is_inner, inner, edge).set_weights([30, 1])

        b.position_at_end(onward)
        sums = self._phis(inner_sums, inner)
        _feed(sums, edge_sums, edge_end)
        following = b.add(self.index, WORD(self.count))
        _feed(at_place, [following, *sums], onward)
        b.cbranch(b.icmp_signed("<", following, self.end), place, line_done)
        b.position_at_end(line_done)
        _feed(at_line, [self.end, *sums], line_done)
        b.cbranch(b.icmp_signed("<", self.end, self.stop), line, done)

        b.position_at_end(done)
        row = b.gep(b.inttoptr(self.table, ir.DoubleType().as_pointer()), [b.mul(self.task, WORD(len(sums)))])
        for number, ((operation, _), register) in enumerate(zip(self.columns, sums, strict=True)):
            wide = Lanes(b, register).converted("fpext", ir.DoubleType())
            b.store(wide.folded(functools.partial(_merged, operation)), self.at(row, number))
        b.ret_void()

    def _read_words(self) -> None:
        b, work = self.builder, self.work
        count = totals.HEADER + 1 + 2 * (len(self.here) + len(work.vectors) + len(work.outputs))
        self.table, spans = self.word(totals.TABLE), self.word(totals.ROWS)
        self.size, *rest = map(self.word, range(totals.HEADER, count))
        problem, pairs = b.udiv(self.task, spans), list(zip(rest[::2], rest[1::2], strict=True))
        self.axes, vectors = pairs[: len(self.here)], pairs[len(self.here) :]
        self.line_length = b.mul(*self.axes[-1]) if self.axes else self.size
        pointers = [self.at(b.inttoptr(at, self.number.as_pointer()), b.mul(problem, step)) for at, step in vectors]
        self.inputs, self.outputs = dict(zip(work.vectors, pointers, strict=False)), pointers[len(work.vectors) :]
        numbers = [*work.numbers, *(Symbol("weight", rows, k) for rows in mixed(work) for k in range(rows.operands[1]))]
        own = self.at(b.bitcast(self.words, ir.DoubleType().as_pointer()), count, b.mul(problem, WORD(len(numbers))))
        self.numbers = {
            number: Lanes.repeated(b, b.fptrunc(b.load(self.at(own, index)), self.number), self.count)
            for index, number in enumerate(numbers)
        }
        self.shifted: dict[tuple[Symbol, Offset], ir.Value] = {}

    def _address(self, entry: Symbol, offset: Offset) -> ir.Value:
        if (entry, offset) not in self.shifted:
            b, (source, row) = self.setup, (entry, 0) if entry.operation == "vector" else entry.operands
            steps = [(row, self.size), *zip(offset, (stride for _, stride in self.axes), strict=True)]
            shift = reduce(b.add, [b.mul(WORD(step), stride) for step, stride in steps if step], WORD(0))
            self.shifted[entry, offset] = b.gep(self.inputs[source], [shift])
        return self.at(self.shifted[entry, offset], self.index)

    def _body(self, sums: list[ir.Value], at_edge: bool) -> tuple[list[Offset], list[ir.Value]]:
        self.masks: dict[tuple[int, int], Lanes] = {}
        b, inside = self.builder, self._inside if at_edge else lambda offset: None
        entries = Entries(self, self.work.axes, self.numbers.__getitem__, self._address, inside)
        outputs = [entries.value(output, self.here) for output in self.work.outputs]
        sums = [
            _merged(operation, Lanes(b, before), entries.masked(entries.value(summand, self.here), self.here)).value
            for (operation, summand), before in zip(self.columns, sums, strict=True)
        ]

        def store(mask: Lanes | None) -> None:
            for output, pointer in zip(outputs, self.outputs, strict=True):
                output.store(self.at(pointer, self.index), mask)

        if not at_edge:
            store(None)
        elif outputs:  # a masked store is very slow on some processors, so it is kept for a line's last few entries
            mask = entries.inside(self.here)
            with b.if_else(b.icmp_signed("<=", b.add(self.index, WORD(self.count)), self.end)) as (whole, part):
                with whole:
                    store(None)
                with part:
                    store(mask)
        return [self.here, *entries.reached], sums

    def _inside(self, offset: Offset) -> Lanes:
        return reduce(operator.and_, [self._mask(-1, 0), *(self._mask(*move) for move in enumerate(offset) if move[1])])

    def _mask(self, axis: int, step: int) -> Lanes:
        """The lanes that stay on the grid after a step along an axis; for axis −1, those within the task."""
        b = self.builder
        if (axis, step) not in self.masks:
            if axis < 0:
                mask = self._lanes("<", self.end)
            elif axis < len(self.coordinates):
                stays = b.icmp_unsigned("<", b.add(self.coordinates[axis], WORD(step)), self.axes[axis][0])
                mask = Lanes.repeated(b, stays, self.count)
            else:
                start = b.sub(self.line_start, b.mul(WORD(step), self.axes[axis][1]))
                mask = self._lanes(">=", start) if step < 0 else self._lanes("<", b.add(start, self.line_length))
            self.masks[axis, step] = mask
        return self.masks[axis, step]

    def _lanes(self, comparison: str, limit: ir.Value) -> Lanes:
        room = self.least(self.most(self.builder.sub(limit, self.index), WORD(0)), WORD(self.count))
        return self.lanes_where(comparison, room)

    def _interior(self, reached: list[Offset]) -> tuple[ir.Value, ir.Value]:
        """The first and the last place of this line from which a whole register reaches no edge."""
        b, lowest, beyond = self.builder, self.line_start, self.end
        for axis, steps in enumerate(zip(*reached, strict=True)):
            (length, stride), back, ahead = self.axes[axis], WORD(-min(steps)), WORD(max(steps))
            if axis < len(self.coordinates):
                at = self.coordinates[axis]
                clear = b.and_(b.icmp_signed(">=", at, back), b.icmp_signed("<", b.add(at, ahead), length))
                beyond = b.select(clear, beyond, WORD(0))
            else:
                beyond = self.least(beyond, b.add(lowest, b.mul(b.sub(length, ahead), stride)))
                lowest = b.add(lowest, b.mul(back, stride))
        return lowest, b.sub(beyond, WORD(self.count))

    def _phis(self, values: list[ir.Value], source: ir.Block) -> list[ir.PhiInstr]:
        phis = [self.builder.phi(value.type) for value in values]
        _feed(phis, values, source)
        return phis


def _merged(operation: str, before: Lanes, value: Lanes) -> Lanes:
    return totals.higher(before, value) if operation == "peak" else before + value


def _feed(phis: list[ir.PhiInstr], values: list[ir.Value], source: ir.Block) -> None:
    for phi, value in zip(phis, values, strict=True):
        phi.add_incoming(value, source)
