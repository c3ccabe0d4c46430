"""The machine code of a field of experts. It takes a short run of samples through every stage while it is in the cache.

Opposite taps are first added and subtracted. A filter that is even or odd, as the trained ones are, needs only the sums
or only the differences, which halves its work. The padded image is swept as one run, and a mask leaves out margins.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from llvmlite import ir

from ..._backends.cpu.lanes import Lanes
from ..._backends.cpu.machine import WORD, machine_code
from ..._backends.cpu.writer import Writer
from ._bank import Expert

BYTES = 128  # in a run of samples: several registers, whose sums go on side by side and share each coefficient

# The words that the code is run with. The last is followed by the rest of the pairs' offsets.
X, DELTA, SPREAD, DIAGONAL, MASK, NUMBERS, STEPS, TOTALS, STRIDE, FIRST, TASKS, SKIP, SPAN, OFFSETS = range(14)


class Pattern(NamedTuple):
    """What code is compiled for. The filters come in the order even, mixed, odd.

    The numbers are three tables: for each filter a factor on each sum and on each difference; the pooling; and for each
    expert its potential and the pooled squared norms of the filters.
    """

    pairs: int
    even: int
    mixed: int
    odd: int
    experts: int


@functools.cache
def sweep(kind: str, pattern: Pattern, itemsize: int) -> int:
    """The address of the code for the method of `Field` that has this name."""
    return _Sweep(pattern, itemsize).compiled(kind)


class _Sweep(Writer):
    """Between the stages, each quantity waits on the stack: one vector for each feature, filter or expert."""

    def __init__(self, pattern: Pattern, itemsize: int) -> None:
        super().__init__(itemsize, BYTES // itemsize)
        self.pairs, even, mixed, odd, self.experts = pattern
        self.filters, b = even + mixed + odd, self.builder
        self.with_sums, self.with_differences = range(even + mixed), range(even, self.filters)
        self.groups = [
            (range(even), range(self.pairs)),
            (range(even, even + mixed), range(2 * self.pairs)),
            (range(even + mixed, self.filters), range(self.pairs, 2 * self.pairs)),
        ]
        self.factors = self.array(NUMBERS)
        self.pooling = self.at(self.factors, 2 * self.pairs * self.filters)
        self.potentials = self.at(self.pooling, self.experts * self.filters)
        self.image, self.features = b.udiv(self.task, self.word(TASKS)), self.room(2 * self.pairs * self.count)
        self.origin = b.add(b.mul(self.image, self.word(STRIDE)), self.word(FIRST))
        self.totals = self.at(self.array(TOTALS), self._times(self.task, 2 * self.count))
        self.here, self.change, self.squares, self.products = (self.room(self.filters * self.count) for _ in range(4))
        self.stiffness, self.softened = (self.room(self.experts * self.count) for _ in range(2))

    def compiled(self, kind: str) -> int:
        b = self.builder
        start = b.add(self.start, self.word(SKIP))
        with self.loop(start, self.least(self.stop, b.add(start, self.word(SPAN))), self.count) as index:
            inside = self.at(self.array(MASK), self.word(FIRST), index)
            getattr(self, f"_{kind}")(lambda name: self.at(self.array(name), self.origin, index), inside)
        b.ret_void()
        return machine_code(self.function)

    def _evaluate(self, place: Callable[[int], ir.Value], inside: ir.Value) -> None:
        self._filter(place(X), self.here)
        for k in self._each(self.filters):
            self._put(self._get(self.here, k) * self._get(self.here, k), self.squares, k)
        self.store(self.zeros, place(DIAGONAL))
        self.store(self.zeros, value := self.products)
        for number, expert in self._judged():
            self.add(expert.value(), value)
            self.add(expert.stiffness * self.repeated(self.potentials, self._times(number, 4), 3), place(DIAGONAL))
        self.add(self.load(value) * self.load(inside), self.totals)
        for k in self._each(self.filters):
            self._put(self._shared(self.stiffness, k) * self._get(self.here, k) * self.load(inside), self.here, k)
        self._spread(self.here, place(SPREAD))

    def _along(self, place: Callable[[int], ir.Value], inside: ir.Value) -> None:
        self._filter(place(X), self.here)
        self._filter(place(DELTA), self.change)
        for k in self._each(self.filters):
            moved = self._get(self.here, k) + self.repeated(self.array(STEPS), self.image) * self._get(self.change, k)
            self._put(moved * moved, self.squares, k)
        for _ in self._judged():
            pass
        sums = self.squares, self.products  # free by now; short sums keep more digits
        for one in sums:
            self.store(self.zeros, one)
        for k in self._each(self.filters):
            flux = self._shared(self.stiffness, k) * self._get(self.change, k)
            self.add(flux * self._get(self.here, k), sums[0])
            self.add(flux * self._get(self.change, k), sums[1])
        for column, one in enumerate(sums):
            self.add(self.load(one) * self.load(inside), self.totals, column * self.count)

    def _hessian(self, place: Callable[[int], ir.Value], inside: ir.Value) -> None:
        self._filter(place(X), self.here)
        self._filter(place(DELTA), self.change)
        for k in self._each(self.filters):
            self._put(self._get(self.here, k) * self._get(self.here, k), self.squares, k)
            self._put(self._get(self.here, k) * self._get(self.change, k), self.products, k)
        for number, expert in self._judged():
            self._put(expert.softening() * self._pooled(self.products, number), self.softened, number)
        for k in self._each(self.filters):
            flux = self._shared(self.stiffness, k) * self._get(self.change, k)
            flux = flux + self._shared(self.softened, k) * self._get(self.here, k)
            self._put(flux * self.load(inside), self.here, k)
        self._spread(self.here, place(SPREAD))

    def _filter(self, x: ir.Value, responses: ir.Value) -> None:
        twice = self.load(x) * 2
        for pair in self._each(self.pairs):
            ahead, behind = (self.load(x, offset) for offset in self._offsets(pair))
            self._put(ahead + behind - twice, self.features, pair)
            self._put(ahead - behind, self.at(self.features, self.pairs * self.count), pair)
        for filters, features in self.groups:
            with self.loop(filters.start, filters.stop, 1) as k:
                row = self.at(self.factors, self._times(k, 2 * self.pairs))
                self._put(self._mixed(self.features, features, row, 1), responses, k)

    def _spread(self, fluxes: ir.Value, target: ir.Value) -> None:
        for pair in self._each(self.pairs):
            even = self._mixed(fluxes, self.with_sums, self.at(self.factors, pair), 2 * self.pairs)
            odd = self._mixed(fluxes, self.with_differences, self.at(self.factors, pair, self.pairs), 2 * self.pairs)
            ahead, behind = self._offsets(pair)
            self.add(even + odd, target, ahead)
            self.add(even - odd, target, behind)
            self.add(even * -2, target)

    def _judged(self) -> Iterator[tuple[ir.Value, Expert]]:
        """A loop over the experts, which leaves their stiffness."""
        for number in self._each(self.experts):  # apart, or each square root would wait for a long sum
            self._put(self._pooled(self.squares, number), self.stiffness, number)
        for number in self._each(self.experts):
            potential = (self.repeated(self.potentials, self._times(number, 4), column) for column in range(3))
            expert = Expert(self._get(self.stiffness, number), *potential)
            self._put(expert.stiffness, self.stiffness, number)
            yield number, expert

    def _pooled(self, by_filter: ir.Value, expert: ir.Value) -> Lanes:
        return self._mixed(by_filter, range(self.filters), self.at(self.pooling, self._times(expert, self.filters)), 1)

    def _shared(self, by_expert: ir.Value, k: ir.Value) -> Lanes:
        return self._mixed(by_expert, range(self.experts), self.at(self.pooling, k), self.filters)

    def _mixed(self, vectors: ir.Value, chosen: range, factors: ir.Value, stride: int) -> Lanes:
        products = [self.load(vectors, n * self.count) * self.repeated(factors, n * stride) for n in chosen]
        return sum(products[1:], products[0]) if products else self.zeros

    def _each(self, count: int) -> Iterator[ir.Value]:
        """A loop in the code: its body is written once."""
        with self.loop(0, count, 1) as index:
            yield index

    def _get(self, vectors: ir.Value, index: ir.Value) -> Lanes:
        return self.load(vectors, self._times(index, self.count))

    def _put(self, lanes: Lanes, vectors: ir.Value, index: ir.Value) -> None:
        self.store(lanes, vectors, self._times(index, self.count))

    def _times(self, index: ir.Value, factor: int) -> ir.Value:
        return self.builder.mul(index, WORD(factor))

    def _offsets(self, pair: ir.Value) -> tuple[ir.Value, ir.Value]:
        offset = self.builder.load(self.at(self.words, OFFSETS, pair))
        return offset, self.builder.neg(offset)
