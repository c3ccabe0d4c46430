"""A formula as a graph, traced once for each mix of operands.

An operand is a vector (a tensor), a number (a float or a `Scalar`), `Rows`, `Inline` or a list of operands. Anything
else, ints and None too, reaches the formula as it is. It may branch on those; adding 0 or multiplying by 1 is free.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .._scalars import Scalar
from .grid import Grid
from .vocabulary import ON_HOST, Entry, Inline, Rows, Symbol, is_uniform

Formula = Callable[..., Entry]
TOTALS = ("total", "peak", "dots")
_NUMBERS = (float, np.ndarray, np.generic)
_KINDS: dict[type, Hashable] = {}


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
        self._recipes = [one.operands[0] if one.operation == "number" else one for one in self.numbers]

    def work_out(self, given: list[Scalar]) -> list[Scalar]:
        return [given[one] if type(one) is int else _on_host(one, given) for one in self._recipes]

    def _visit(self, entry: Entry) -> None:
        if isinstance(entry, Grid):
            self.grid = entry
        if isinstance(entry, Symbol):
            self.uses[entry] += 1
            if self.uses[entry] == 1:
                for operand in () if entry.uniform else entry.operands:
                    self._visit(operand)
                (self.numbers if entry.uniform else self.steps).append(entry)


def kinds_of(operands: Iterable[Any], vectors: list[Tensor | Rows], numbers: list[Scalar]) -> tuple[Hashable, ...]:
    """What a program depends on. The vectors and the numbers to run it on are appended to the two lists."""
    kinds: list[Hashable] = []
    for operand in operands:
        kind = _KINDS.get(type(operand)) or _kind(type(operand))
        if kind is Tensor:
            vectors.append(operand)
        elif kind is float:
            numbers.append(operand)
        elif kind is list:
            kind = (list, *kinds_of(operand, vectors, numbers)) if operand else (list,)
        elif kind is Rows:
            vectors.append(operand)
            kind = Rows, operand.used
        elif kind is Inline:
            kind = Inline, operand.formula, *kinds_of(operand.operands, vectors, numbers)
        else:
            kind = operand
        kinds.append(kind)
    return tuple(kinds)


def _kind(own: type) -> Hashable:
    kind = (
        float
        if issubclass(own, _NUMBERS)
        else next(one for one in (Tensor, list, Rows, Inline, object) if issubclass(own, one))
    )
    return _KINDS.setdefault(own, kind)


@functools.cache
def trace(formula: Formula, kinds: tuple[Hashable, ...]) -> Program:
    vectors, numbers = itertools.count(), itertools.count()

    def stand_in(kind: Hashable) -> object:
        if kind is Tensor or kind is float:
            return Symbol("vector", next(vectors)) if kind is Tensor else Symbol("number", next(numbers))
        if type(kind) is tuple and kind[:1] == (list,):
            return list(map(stand_in, kind[1:]))
        if type(kind) is tuple and kind[:1] == (Inline,):
            return kind[1](*map(stand_in, kind[2:]))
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
