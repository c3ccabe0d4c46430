"""A program as machine code that sweeps over one task's entries, a register at a time.

It goes line by line, a line being the grid's last axis with all the axes after it. Where every neighbour exists it
needs no masks; a second copy of the formula, with masks, takes the edges. Within a task it adds in the vectors' dtype.

Its words are the table's address, the size, the tasks in a problem, each grid axis's length and stride, each vector's
address and its stride between problems (inputs, then outputs), and then each problem's numbers and weights as float64.
"""

import functools
from functools import reduce

from llvmlite import ir

from ..grid import Offset
from ..tracing import Program
from ..vocabulary import Symbol
from . import team
from .entries import INDEX, Entries, Registers
from .machine import WORD, machine_code, word


@functools.cache
def sweep(program: Program, itemsize: int, inputs: int, weights: tuple[tuple[int, int], ...]) -> int:
    """The code's address. `weights` lists the inputs that have weights, and how many."""
    return machine_code(_Sweep(program, itemsize, inputs, weights).function)


def summands(total: Symbol) -> list[Symbol]:
    """What goes into each of the table's columns for this total."""
    if total.operation != "dots":
        return list(total.operands)
    rows, entry = total.operands
    return [Symbol("row", rows, k) * entry for k in range(rows.operands[1])]


class _Sweep:
    def __init__(self, program: Program, itemsize: int, inputs: int, weights: tuple[tuple[int, int], ...]) -> None:
        self.program, self.function = program, ir.Function(ir.Module(), team.SIGNATURE, "sweep")
        entry, line, place, inner, edge, onward, line_done, done = (
            self.function.append_basic_block() for _ in range(8)
        )
        self.b, self.setup = b, setup = ir.IRBuilder(entry), ir.IRBuilder(entry)
        setup.position_before(b.branch(line))
        self.r, self.here = Registers(b, itemsize), (0,) * len(program.grid.axes)
        self.columns = [(total.operation, one) for total in program.totals for one in summands(total)]
        start, stop, _, task = self.function.args
        self._read_words(Registers(setup, itemsize), inputs, weights)
        lanes, nothing = WORD(self.r.lanes), [self.r.zeros] * len(self.columns)

        b.position_at_end(line)
        first, *before = at_line = self._phis([start, *nothing], entry)
        self.line_start = b.sub(first, b.urem(first, self.line_length))
        self.end = self._least(stop, b.add(self.line_start, self.line_length))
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
        following = b.add(self.index, lanes)
        _feed(at_place, [following, *sums], onward)
        b.cbranch(b.icmp_signed("<", following, self.end), place, line_done)
        b.position_at_end(line_done)
        _feed(at_line, [self.end, *sums], line_done)
        b.cbranch(b.icmp_signed("<", self.end, stop), line, done)

        b.position_at_end(done)
        row = b.gep(b.inttoptr(self.table, ir.DoubleType().as_pointer()), [b.mul(task, WORD(len(sums)))])
        for number, ((operation, _), register) in enumerate(zip(self.columns, sums, strict=True)):
            wide = b.fpext(register, ir.VectorType(ir.DoubleType(), self.r.lanes))
            parts = [b.extract_element(wide, INDEX(lane)) for lane in range(self.r.lanes)]
            b.store(reduce(functools.partial(self._merged, operation), parts), b.gep(row, [WORD(number)]))
        b.ret_void()

    def _read_words(self, r: Registers, inputs: int, weights: tuple[tuple[int, int], ...]) -> None:
        b, (_, _, words, task), program = r.b, self.function.args, self.program
        count = 3 + 2 * (len(self.here) + inputs + len(program.outputs))
        self.table, self.size, spans, *rest = (word(b, words, number) for number in range(count))
        problem, pairs = b.udiv(task, spans), list(zip(rest[::2], rest[1::2], strict=True))
        self.axes, vectors = pairs[: len(self.here)], pairs[len(self.here) :]
        self.line_length = b.mul(*self.axes[-1]) if self.axes else self.size
        pointers = [b.gep(b.inttoptr(at, r.real.as_pointer()), [b.mul(problem, stride)]) for at, stride in vectors]
        self.inputs, self.outputs = pointers[:inputs], pointers[inputs:]
        numbers = [
            *program.numbers,
            *(Symbol("weight", Symbol("rows", *rows), k) for rows in weights for k in range(rows[1])),
        ]
        own = b.gep(words, [b.add(WORD(count), b.mul(problem, WORD(len(numbers))))])
        self.known: dict[tuple[Symbol, Offset], ir.Value] = {
            (number, ()): r.splat(b.fptrunc(b.bitcast(word(b, own, index), ir.DoubleType()), r.real))
            for index, number in enumerate(numbers)
        }

    def _given(self, entry: Symbol, offset: Offset) -> ir.Value:
        if (entry, offset) not in self.known:
            b, (source, row) = self.setup, (entry, 0) if entry.operation == "vector" else entry.operands
            steps = [(row, self.size), *zip(offset, (stride for _, stride in self.axes), strict=True)]
            shift = reduce(b.add, [b.mul(WORD(step), stride) for step, stride in steps if step], WORD(0))
            self.known[entry, offset] = b.gep(self.inputs[source.operands[0]], [shift])
        return self.known[entry, offset]

    def _body(self, sums: list[ir.Value], at_edge: bool) -> tuple[list[Offset], list[ir.Value]]:
        self.masks: dict[tuple[int, int], ir.Value] = {}
        b, entries = self.b, Entries(self.r, self.index, self._given, self._inside if at_edge else lambda offset: None)
        outputs = [entries.value(output, self.here) for output in self.program.outputs]
        sums = [
            self._merged(operation, before, entries.masked(entries.value(summand, self.here), self.here))
            for (operation, summand), before in zip(self.columns, sums, strict=True)
        ]

        def store(mask: ir.Value | None) -> None:
            for output, pointer in zip(outputs, self.outputs, strict=True):
                self.r.store(output, pointer, self.index, mask)

        if not at_edge:
            store(None)
        elif outputs:  # a masked store is very slow on some processors, so it is kept for a line's last few entries
            mask = entries.inside(self.here)
            with b.if_else(b.icmp_signed("<=", b.add(self.index, WORD(self.r.lanes)), self.end)) as (whole, part):
                with whole:
                    store(None)
                with part:
                    store(mask)
        return [self.here, *entries.reached], sums

    def _inside(self, offset: Offset) -> ir.Value:
        return reduce(self.b.and_, [self._mask(-1, 0), *(self._mask(*move) for move in enumerate(offset) if move[1])])

    def _mask(self, axis: int, step: int) -> ir.Value:
        """The lanes that stay on the grid after a step along an axis; for axis −1, those within the task."""
        b = self.b
        if (axis, step) not in self.masks:
            if axis < 0:
                mask = self._lanes("<", self.end)
            elif axis < len(self.coordinates):
                mask = b.icmp_unsigned("<", b.add(self.coordinates[axis], WORD(step)), self.axes[axis][0])
                mask = self.r.splat(mask)
            else:
                start = b.sub(self.line_start, b.mul(WORD(step), self.axes[axis][1]))
                mask = self._lanes(">=", start) if step < 0 else self._lanes("<", b.add(start, self.line_length))
            self.masks[axis, step] = mask
        return self.masks[axis, step]

    def _lanes(self, comparison: str, limit: ir.Value) -> ir.Value:
        b, lanes = self.b, self.r.lanes
        room = self._least(b.neg(self._least(b.sub(self.index, limit), WORD(0))), WORD(lanes))
        order = self.r.wholes(list(range(lanes)))
        return b.icmp_signed(comparison, order, self.r.splat(b.trunc(room, order.type.element)))

    def _interior(self, reached: list[Offset]) -> tuple[ir.Value, ir.Value]:
        """The first and the last place of this line from which a whole register reaches no edge."""
        b, lowest, beyond = self.b, self.line_start, self.end
        for axis, steps in enumerate(zip(*reached, strict=True)):
            (length, stride), back, ahead = self.axes[axis], WORD(-min(steps)), WORD(max(steps))
            if axis < len(self.coordinates):
                at = self.coordinates[axis]
                clear = b.and_(b.icmp_signed(">=", at, back), b.icmp_signed("<", b.add(at, ahead), length))
                beyond = b.select(clear, beyond, WORD(0))
            else:
                beyond = self._least(beyond, b.add(lowest, b.mul(b.sub(length, ahead), stride)))
                lowest = b.add(lowest, b.mul(back, stride))
        return lowest, b.sub(beyond, WORD(self.r.lanes))

    def _merged(self, operation: str, before: ir.Value, value: ir.Value) -> ir.Value:
        if operation == "peak":
            return self.b.select(self.b.fcmp_ordered("<", before, value), value, before)
        return self.b.fadd(before, value, flags=["contract"])

    def _least(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.b.select(self.b.icmp_signed("<", first, second), first, second)

    def _phis(self, values: list[ir.Value], source: ir.Block) -> list[ir.PhiInstr]:
        phis = [self.b.phi(value.type) for value in values]
        _feed(phis, values, source)
        return phis


def _feed(phis: list[ir.PhiInstr], values: list[ir.Value], source: ir.Block) -> None:
    for phi, value in zip(phis, values, strict=True):
        phi.add_incoming(value, source)
