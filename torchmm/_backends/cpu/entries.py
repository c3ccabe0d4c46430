"""The instructions that work out a formula for one register of adjacent entries."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from llvmlite import ir

from ..grid import Offset
from ..vocabulary import Entry, Symbol
from .expansions import EXPANSIONS

REGISTER_BYTES = 32
INDEX = ir.IntType(32)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "<", "equal": "=="}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "round": "rint"}


class Registers:
    """Instructions on whole registers of one dtype."""

    def __init__(self, builder: ir.IRBuilder, itemsize: int) -> None:
        self.b, self.itemsize, self.limits = builder, itemsize, np.finfo(f"f{itemsize}")
        self.lanes, self.real = REGISTER_BYTES // itemsize, ir.FloatType() if itemsize == 4 else ir.DoubleType()
        self.reals, self.wholes = (ir.VectorType(kind, self.lanes) for kind in (self.real, ir.IntType(8 * itemsize)))
        self.suffix = f"v{self.lanes}f{8 * itemsize}"
        self.zeros = self.constant(0)

    def constant(self, number: float) -> ir.Value:
        return self.reals([float(number)] * self.lanes)

    def splat(self, value: ir.Value) -> ir.Value:
        first = self.b.insert_element(ir.VectorType(value.type, self.lanes)(ir.Undefined), value, INDEX(0))
        return self.b.shuffle_vector(first, first, ir.VectorType(INDEX, self.lanes)(None))

    def intrinsic(self, name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
        module, kind = self.b.module, ir.FunctionType(result, [value.type for value in values])
        return self.b.call(module.globals.get(f"llvm.{name}") or ir.Function(module, kind, f"llvm.{name}"), values)

    def load(self, pointer: ir.Value, index: ir.Value, mask: ir.Value | None) -> ir.Value:
        """Lanes outside the mask touch no memory."""
        source, name = self._at(pointer, index), f"masked.load.{self.suffix}.p0{self.suffix}"
        if mask is None:
            return self.b.load(source, align=self.itemsize)
        return self.intrinsic(name, self.reals, source, INDEX(self.itemsize), mask, self.zeros)

    def store(self, value: ir.Value, pointer: ir.Value, index: ir.Value, mask: ir.Value | None) -> None:
        target, name = self._at(pointer, index), f"masked.store.{self.suffix}.p0{self.suffix}"
        if mask is None:
            self.b.store(value, target, align=self.itemsize)
        else:
            self.intrinsic(name, ir.VoidType(), value, target, INDEX(self.itemsize), mask)

    def apply(self, operation: str, *values: ir.Value) -> ir.Value:
        b = self.b
        if operation in _ARITHMETIC:
            return getattr(b, _ARITHMETIC[operation])(*values, flags=["contract"])
        if operation in _COMPARISONS:
            return b.fcmp_ordered(_COMPARISONS[operation], *values)
        if operation in _INTRINSICS:
            return self.intrinsic(f"{_INTRINSICS[operation]}.{self.suffix}", self.reals, *values)
        if operation in ("pick", "neg"):
            return b.select(*values) if operation == "pick" else b.fsub(self.constant(-0.0), *values)
        return self._on_bits(operation, *values)

    def _on_bits(self, operation: str, value: ir.Value) -> ir.Value:
        b, digits = self.b, self.wholes([self.limits.nmant] * self.lanes)
        if operation == "two_to":  # the sum has the biased exponent in its lowest bits
            biased = b.fadd(value, self.constant(2**self.limits.nmant + self.limits.maxexp - 1))
            return b.bitcast(b.shl(b.bitcast(biased, self.wholes), digits), self.reals)
        bits, lowest = (b.bitcast(one, self.wholes) for one in (value, self.constant(0.5**0.5)))
        exponent = b.ashr(b.sub(bits, lowest), digits)
        if operation == "exponent":
            return b.sitofp(b.trunc(exponent, ir.VectorType(INDEX, self.lanes)), self.reals)
        assert operation == "mantissa"
        return b.bitcast(b.sub(bits, b.shl(exponent, digits)), self.reals)

    def _at(self, pointer: ir.Value, index: ir.Value) -> ir.Value:
        return self.b.bitcast(self.b.gep(pointer, [index]), self.reals.as_pointer())


class Entries:
    """The values at one place. A neighbour's value is worked out afresh, from the vectors at its offset.

    `given(symbol, offset)` is a number's register or a vector's address. `inside(offset)` is the mask of the lanes
    whose neighbour exists, or None where all are known to; `reached` collects the offsets that were asked about.
    """

    def __init__(
        self,
        registers: Registers,
        index: ir.Value,
        given: Callable[[Symbol, Offset], ir.Value],
        inside: Callable[[Offset], ir.Value | None],
    ) -> None:
        self.registers, self.index, self.given, self._inside = registers, index, given, inside
        self.reached: dict[Offset, ir.Value | None] = {}
        self._values: dict[tuple[Symbol, Offset], ir.Value] = {}

    def inside(self, offset: Offset) -> ir.Value | None:
        if offset not in self.reached:
            self.reached[offset] = self._inside(offset)
        return self.reached[offset]

    def value(self, entry: Entry, offset: Offset) -> ir.Value:
        if not isinstance(entry, Symbol):
            return self.registers.constant(entry)
        if (entry, offset) not in self._values:
            self._values[entry, offset] = self._work_out(entry, offset)
        return self._values[entry, offset]

    def masked(self, value: ir.Value, *offsets: Offset) -> ir.Value:
        b, masks = self.registers.b, [mask for offset in offsets if (mask := self.inside(offset)) is not None]
        return b.select(reduce(b.and_, masks), value, self.registers.zeros) if masks else value

    def _work_out(self, entry: Symbol, offset: Offset) -> ir.Value:
        operation, operands, registers = entry.operation, entry.operands, self.registers
        if entry.uniform or operation == "weight":
            return self.given(entry, ())
        if operation in ("vector", "row"):
            return registers.load(self.given(entry, offset), self.index, self.inside(offset))
        if operation in EXPANSIONS:
            return self.value(EXPANSIONS[operation](registers.limits, *operands), offset)
        if operation == "shifted":
            there = _plus(offset, operands[1])
            return self.masked(self.value(operands[0], there), there)
        if operation == "within":
            return self.masked(self.value(operands[0], offset), *(_plus(offset, step) for step in operands[1]))
        return registers.apply(operation, *[self.value(operand, offset) for operand in operands])


def _plus(first: Offset, second: Offset) -> Offset:
    return tuple(a + b for a, b in zip(first, second, strict=True))
