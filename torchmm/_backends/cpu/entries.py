"""The instructions that work out a formula for one register of adjacent entries."""

import operator
from collections.abc import Callable
from functools import reduce

import numpy as np
from llvmlite import ir

from ..grid import Grid, Offset
from ..vocabulary import Entry, Symbol
from .expansions import EXPANSIONS
from .lanes import INDEX, Lanes
from .writer import Writer

_INSTRUCTIONS: dict[str, Callable[..., Lanes]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    "div": operator.truediv,
    "sqrt": Lanes.sqrt,
    "pick": Lanes.pick,
    "round": lambda value: value.function("rint"),
    "lt": lambda first, second: first.compared("<", second),
    "equal": lambda first, second: first.compared("==", second),
}


class Entries:
    """The values at one place. A neighbour's value is worked out afresh, from the vectors at its offset.

    Offsets are along `axes`. `number(symbol)` is a number's register, and `address(symbol, offset)` a vector's place.
    `inside(offset)` is the mask of the lanes whose neighbour exists, or None where all are known to; `reached` collects
    the offsets that were asked about.
    """

    def __init__(
        self,
        code: Writer,
        axes: tuple[int, ...],
        number: Callable[[Symbol], Lanes],
        address: Callable[[Symbol, Offset], ir.Value],
        inside: Callable[[Offset], Lanes | None],
    ) -> None:
        self.code, self.axes, self.number, self.address, self._inside = code, axes, number, address, inside
        self.limits = np.finfo(f"f{code.itemsize}")
        self.reached: dict[Offset, Lanes | None] = {}
        self._values: dict[tuple[Symbol, Offset], Lanes] = {}

    def inside(self, offset: Offset) -> Lanes | None:
        if offset not in self.reached:
            self.reached[offset] = self._inside(offset)
        return self.reached[offset]

    def value(self, entry: Entry, offset: Offset) -> Lanes:
        if not isinstance(entry, Symbol):
            return self.code.zeros.filled(entry)
        if (entry, offset) not in self._values:
            self._values[entry, offset] = self._work_out(entry, offset)
        return self._values[entry, offset]

    def masked(self, value: Lanes, *offsets: Offset) -> Lanes:
        masks = [mask for offset in offsets if (mask := self.inside(offset)) is not None]
        return reduce(operator.and_, masks).pick(value, 0) if masks else value

    def _work_out(self, entry: Symbol, offset: Offset) -> Lanes:
        operation, operands = entry.operation, entry.operands
        if entry.uniform or operation == "weight":
            return self.number(entry)
        if operation in ("vector", "row"):
            return self.code.zeros.loaded(self.address(entry, offset), self.inside(offset))
        if operation in EXPANSIONS:
            return self.value(EXPANSIONS[operation](self.limits, *operands), offset)
        if operation == "shifted":
            there = self._beside(offset, *operands[1:])
            return self.masked(self.value(operands[0], there), there)
        if operation == "within":
            neighbours = (self._beside(offset, step, operands[2]) for step in operands[1])
            return self.masked(self.value(operands[0], offset), *neighbours)
        values = [self.value(operand, offset) for operand in operands]
        return _INSTRUCTIONS[operation](*values) if operation in _INSTRUCTIONS else self._on_bits(operation, *values)

    def _beside(self, offset: Offset, step: Offset, grid: Grid) -> Offset:
        """Terms that share a pass may each have a grid of their own."""
        steps = dict(zip(grid.axes, step, strict=True))
        return tuple(here + steps.get(axis, 0) for axis, here in zip(self.axes, offset, strict=True))

    def _on_bits(self, operation: str, value: Lanes) -> Lanes:
        digits, real, whole = self.limits.nmant, self.code.number, ir.IntType(self.limits.bits)
        if operation == "two_to":  # the sum has the biased exponent in its lowest bits
            biased = value + (2**digits + self.limits.maxexp - 1)
            return (biased.converted("bitcast", whole) << digits).converted("bitcast", real)
        bits, lowest = (one.converted("bitcast", whole) for one in (value, value.filled(0.5**0.5)))
        exponent = (bits - lowest) >> digits
        if operation == "exponent":
            return exponent.converted("trunc", INDEX).converted("sitofp", real)
        assert operation == "mantissa"
        return (bits - (exponent << digits)).converted("bitcast", real)
