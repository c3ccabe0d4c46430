"""The machine code of a field of experts. It takes a short run of samples through every stage while it is in the cache.

Opposite taps are first added and subtracted. A filter that is even or odd, as the trained ones are, needs only the sums
or only the differences, which halves its work. The canvas is swept as one flat run, and a mask leaves out its margins.
"""

import functools
from typing import NamedTuple

from llvmlite import ir

from ..._backends.cpu.lanes import Lanes, Writer
from ..._backends.cpu.machine import WORD, machine_code
from ._bank import Expert

BYTES = 128  # in a run of samples: several registers, whose sums go on side by side and share each coefficient

# The words that the code is run with. The last is followed by the rest of the pairs' offsets.
X, DELTA, SPREAD, DIAGONAL, MASK, NUMBERS, STEPS, TOTALS, STRIDE, FIRST, TASKS, SKIP, SPAN, OFFSETS = range(14)


class Pattern(NamedTuple):
    """What code is compiled for: how many pairs of taps there are, and how many filters of each kind, in this order.

    An expert's row of numbers has a factor for each sum, one for each difference, its potential, and its squared norm.
    """

    pairs: int
    even: int
    mixed: int
    odd: int


@functools.cache
def sweep(kind: str, pattern: Pattern, itemsize: int) -> int:
    """The address of the code for the method of `Field` that has this name."""
    return _Sweep(pattern, itemsize).compiled(kind)


class _Sweep(Writer):
    def __init__(self, pattern: Pattern, itemsize: int) -> None:
        super().__init__(itemsize, BYTES // itemsize)
        self.pairs, even, mixed, odd = pattern
        self.experts, self.columns = range(even + mixed + odd), 2 * self.pairs + 4
        self.sums, self.differences = range(self.pairs), range(self.pairs, 2 * self.pairs)
        self.with_sums, self.with_differences = self.experts[: even + mixed], self.experts[even:]
        self.groups = [
            (self.experts[:even], self.sums),
            (self.experts[even : even + mixed], range(2 * self.pairs)),
            (self.experts[even + mixed :], self.differences),
        ]
        self.numbers = self.array(NUMBERS)

    def compiled(self, kind: str) -> int:
        b, count = self.builder, self.count
        image = b.udiv(self.task, self.word(TASKS))
        origin = b.add(b.mul(image, self.word(STRIDE)), self.word(FIRST))
        x, delta, spread, diagonal = (self.at(self.array(name), origin) for name in (X, DELTA, SPREAD, DIAGONAL))
        totals = self.at(self.array(TOTALS), self._times(self.task, 2 * count))
        sources = [x] if kind == "evaluate" else [x, delta]
        features = [self.room(2 * self.pairs * count) for _ in sources]
        responses = [self.room(len(self.experts) * count) for _ in sources]
        two_sums, start = self.room(2 * count), b.add(self.start, self.word(SKIP))
        with self.loop(start, self.least(self.stop, b.add(start, self.word(SPAN))), count) as index:
            for source, own, out in zip(sources, features, responses, strict=True):
                self._filter(self.at(source, index), own, out)
            for column in (0, count):
                self.store(self.constant(0), two_sums, column)
            inside = self.at(self.array(MASK), self.word(FIRST), index)
            with self.loop(0, len(self.experts), 1) as number:
                places = [self.at(own, self._times(number, count)) for own in responses]
                row = self.at(self.numbers, self._times(number, self.columns), 2 * self.pairs)
                for column, summand in enumerate(self._respond(kind, row, places, inside, image)):
                    self.add(summand, two_sums, column * count)
            for column in (0, count):
                self.add(self.load(two_sums, column) * self.load(inside), totals, column)
            if kind == "evaluate":
                self.store(self.load(two_sums, count), diagonal, index)
            if kind != "along":
                self._spread(responses[0], self.at(spread, index))
        b.ret_void()
        return machine_code(self.function)

    def _respond(
        self, kind: str, row: ir.Value, places: list[ir.Value], inside: ir.Value, image: ir.Value
    ) -> list[Lanes]:
        """One expert's shares of the two sums. Its flux, if it has one, takes the place of its response."""
        potential, here = [self.repeated(row, column) for column in range(3)], self.load(places[0])
        if kind == "along":
            change = self.load(places[1])
            pull = Expert(here + self.repeated(self.array(STEPS), image) * change, *potential).stiffness * change
            return [pull * here, pull * change]
        expert = Expert(here, *potential)
        flux = expert.stiffness * here if kind == "evaluate" else expert.second_derivative() * self.load(places[1])
        self.store(flux * self.load(inside), places[0])
        return [expert.value(), expert.stiffness * self.repeated(row, 3)] if kind == "evaluate" else []

    def _filter(self, x: ir.Value, features: ir.Value, responses: ir.Value) -> None:
        count, twice = self.count, self.load(x) * 2
        with self.loop(0, self.pairs, 1) as pair:
            ahead, behind = (self.load(x, offset) for offset in self._offsets(pair))
            self.store(ahead + behind - twice, features, self._times(pair, count))
            self.store(ahead - behind, features, self._times(pair, count), self.pairs * count)
        for experts, columns in self.groups:
            if experts:
                with self.loop(experts.start, experts.stop, 1) as number:
                    row = self.at(self.numbers, self._times(number, self.columns))
                    response = self._total([self.load(features, n * count) * self.repeated(row, n) for n in columns])
                    self.store(response, responses, self._times(number, count))

    def _spread(self, fluxes: ir.Value, target: ir.Value) -> None:
        with self.loop(0, self.pairs, 1) as pair:
            even, odd = (
                self._total(
                    [self.load(fluxes, k * self.count) * self.repeated(self.numbers, pair, k * self.columns + first) for k in users]
                )
                for first, users in ((0, self.with_sums), (self.pairs, self.with_differences))
            )
            ahead, behind = self._offsets(pair)
            self.add(even + odd, target, ahead)
            self.add(even - odd, target, behind)
            self.add(even * -2, target)

    def _total(self, products: list[Lanes]) -> Lanes:
        return sum(products[1:], products[0]) if products else self.constant(0)

    def _times(self, index: ir.Value, factor: int) -> ir.Value:
        return self.builder.mul(index, WORD(factor))

    def _offsets(self, pair: ir.Value) -> tuple[ir.Value, ir.Value]:
        offset = self.builder.load(self.at(self.words, OFFSETS, pair))
        return offset, self.builder.neg(offset)
