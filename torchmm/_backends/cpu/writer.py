"""The frame of a function in machine code: its words, its arrays and its counted loops."""

import contextlib
from collections.abc import Callable, Iterator

from llvmlite import ir

from . import team
from .lanes import Lanes
from .machine import WORD, word

_BYTE = ir.IntType(8)
_BYTES = _BYTE.as_pointer()


class Writer:
    """Writes one `code(start, stop, words, task)` for a `team.Job`, on vectors of `count` floats."""

    def __init__(self, itemsize: int, count: int) -> None:
        self.itemsize, self.count = itemsize, count
        self.number = ir.FloatType() if itemsize == 4 else ir.DoubleType()
        self.function = ir.Function(ir.Module(), team.SIGNATURE, "code")
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.start, self.stop, self.words, self.task = self.function.args
        self.zeros = Lanes.zeros(self.builder, self.number, count)

    def word(self, number: int) -> ir.Value:
        return word(self.builder, self.words, number)

    def array(self, number: int) -> ir.Value:
        """The array whose address is this word."""
        return self.builder.inttoptr(self.word(number), self.number.as_pointer())

    def room(self, entries: int) -> ir.Value:
        """An array on the stack. Ask for it before any loop."""
        room = self.builder.alloca(self.number, entries)
        room.align = 64
        return room

    def at(self, array: ir.Value, *offsets: ir.Value | int) -> ir.Value:
        for offset in offsets:
            array = self.builder.gep(array, [WORD(offset) if isinstance(offset, int) else offset])
        return array

    def load(self, array: ir.Value, *offsets: ir.Value | int) -> Lanes:
        return self.zeros.loaded(self.at(array, *offsets))

    def store(self, lanes: Lanes, array: ir.Value, *offsets: ir.Value | int) -> None:
        lanes.store(self.at(array, *offsets))

    def add(self, lanes: Lanes, array: ir.Value, *offsets: ir.Value | int) -> None:
        self.store(lanes + self.load(array, *offsets), array, *offsets)

    def repeated(self, array: ir.Value, *offsets: ir.Value | int) -> Lanes:
        """One entry, in every lane."""
        return Lanes.repeated(self.builder, self.builder.load(self.at(array, *offsets)), self.count)

    def least(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.icmp_signed("<", first, second), first, second)

    def most(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.icmp_signed("<", first, second), second, first)

    def covering(self, length: ir.Value, step: ir.Value) -> ir.Value:
        """How many steps it takes to cover the length."""
        return self.builder.udiv(self.builder.add(length, self.builder.sub(step, WORD(1))), step)

    def lanes_where(self, comparison: str, limit: ir.Value) -> Lanes:
        """A mask of the lanes whose number compares so with the limit, which must fit in 32 bits."""
        b, whole = self.builder, ir.IntType(8 * self.itemsize)
        order = Lanes(b, ir.VectorType(whole, self.count)(list(range(self.count))))
        return order.compared(comparison, Lanes.repeated(b, b.trunc(limit, whole), self.count))

    def clear(self, target: ir.Value, entries: ir.Value) -> None:
        self._on_bytes("llvm.memset", [_BYTES, WORD], target, _BYTE(0), entries)

    def copy(self, source: ir.Value, target: ir.Value, entries: ir.Value) -> None:
        self._on_bytes("llvm.memcpy", [_BYTES, _BYTES, WORD], target, self.builder.bitcast(source, _BYTES), entries)

    def _on_bytes(self, name: str, kinds: list[ir.Type], target: ir.Value, source: ir.Value, entries: ir.Value) -> None:
        b, function = self.builder, self.function.module.declare_intrinsic(name, kinds)
        b.call(function, [b.bitcast(target, _BYTES), source, b.mul(entries, WORD(self.itemsize)), ir.IntType(1)(0)])

    def total(self, count: ir.Value, summand: Callable[[ir.Value], Lanes]) -> Lanes:
        """The sum over 0 <= index < count, in registers. There must be at least one, and no loop in it."""
        b = self.builder
        before, body, after = b.block, self.function.append_basic_block(), self.function.append_basic_block()
        b.branch(body)
        b.position_at_end(body)
        index, so_far = b.phi(WORD), b.phi(self.zeros.value.type)
        total, following = summand(index) + Lanes(b, so_far), b.add(index, WORD(1))
        for phi, first, later in ((index, WORD(0), following), (so_far, self.zeros.value, total.value)):
            phi.add_incoming(first, before)
            phi.add_incoming(later, body)
        b.cbranch(b.icmp_signed("<", following, count), body, after)
        b.position_at_end(after)
        return total

    @contextlib.contextmanager
    def loop(self, start: ir.Value | int, stop: ir.Value | int, step: int) -> Iterator[ir.Value]:
        b = self.builder
        before, (test, body, after) = b.block, (self.function.append_basic_block() for _ in range(3))
        b.branch(test)
        b.position_at_end(test)
        index = b.phi(WORD)
        index.add_incoming(WORD(start) if isinstance(start, int) else start, before)
        b.cbranch(b.icmp_signed("<", index, WORD(stop) if isinstance(stop, int) else stop), body, after)
        b.position_at_end(body)
        yield index
        index.add_incoming(b.add(index, WORD(step)), b.block)
        b.branch(test)
        b.position_at_end(after)
