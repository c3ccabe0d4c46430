"""A formula as a graph, traced once for each mix of operands.

An operand is a vector (a tensor), a number (a float or a `Scalar`), `Rows`, or a list of operands. Anything else, ints
and None included, reaches the formula as it is: it may branch on those, and adding the int 0 or multiplying by 1 is free.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np
from torch import Tensor

from .._scalars import Scalar
from .grid import Grid
from .vocabulary import ON_HOST, Entry, Rows, Symbol, is_uniform

Formula = Callable[..., Entry]
TOTALS = ("total", "peak", "dots")
_NUMBERS = (float, np.ndarray, np.generic)


class Program:
    """What a back end needs to know of a formula."""

    def __init__(self, results: Iterable[Entry]) -> None:
        self.outputs: list[Entry] = []
        self.totals: list[Symbol] = []
        for result in results:
            (self.totals if isinstance(result, Symbol) and result.operation in TOTALS else self.outputs).append(result)
        self.uses = Counter[Symbol]()
        self.steps: list[Symbol] = []  # the work on entries, operands first
        self.numbers: list[Symbol] = []  # what that needs from the host
        self.grid = Grid(())
        for result in (*self.outputs, *self.totals):
            self._visit(result)

    def work_out(self, given: list[Scalar]) -> list[Scalar]:
        return [_on_host(number, given) for number in self.numbers]

    def _visit(self, entry: Entry) -> None:
        if isinstance(entry, Grid):
            self.grid = entry
        if isinstance(entry, Symbol):
            self.uses[entry] += 1
            if self.uses[entry] == 1:
                for operand in () if entry.uniform else entry.operands:
                    self._visit(operand)
                (self.numbers if entry.uniform else self.steps).append(entry)


def traced(formula: Formula, operands: Iterable[object]) -> tuple[Program, list[Tensor | Rows], list[Scalar]]:
    """The program, with the vectors and the numbers to run it on."""
    vectors: list[Tensor | Rows] = []
    numbers: list[Scalar] = []
    program = _trace(formula, _kinds(operands, vectors, numbers))
    return program, vectors, program.work_out(numbers)


def _kinds(operands: Iterable[object], vectors: list[Tensor | Rows], numbers: list[Scalar]) -> tuple[Hashable, ...]:
    kinds: list[Hashable] = []
    for operand in operands:
        if isinstance(operand, Tensor):
            vectors.append(operand)
            kinds.append(Tensor)
        elif isinstance(operand, _NUMBERS):
            numbers.append(operand)
            kinds.append(float)
        elif isinstance(operand, list):
            kinds.append((list, *_kinds(operand, vectors, numbers)))
        elif isinstance(operand, Rows):
            vectors.append(operand)
            kinds.append((Rows, operand.used))
        else:
            kinds.append(operand)
    return tuple(kinds)


@functools.cache
def _trace(formula: Formula, kinds: tuple[Hashable, ...]) -> Program:
    vectors, numbers = itertools.count(), itertools.count()

    def stand_in(kind: Hashable) -> object:
        if kind is Tensor or kind is float:
            return Symbol("vector", next(vectors)) if kind is Tensor else Symbol("number", next(numbers))
        if type(kind) is tuple and kind[:1] == (list,):
            return list(map(stand_in, kind[1:]))
        return Symbol("rows", next(vectors), kind[1]) if type(kind) is tuple and kind[:1] == (Rows,) else kind

    return Program(_flat(formula(*map(stand_in, kinds))))


def _flat(results: Entry) -> Iterator[Entry]:
    for result in results if isinstance(results, tuple | list) else [results]:
        yield from _flat(result) if isinstance(result, list) else [result]


def _on_host(entry: Entry, given: list[Scalar]) -> Scalar:
    if not isinstance(entry, Symbol):
        return entry
    assert is_uniform(entry)
    if entry.operation == "number":
        return np.float64(given[entry.operands[0]])
    return ON_HOST[entry.operation](*[_on_host(operand, given) for operand in entry.operands])
