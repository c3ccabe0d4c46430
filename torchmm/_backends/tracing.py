"""A formula as a graph, traced once for each mix of operands.

An operand is a vector (a tensor), a number (a float or a `Scalar`), `Rows`, `Inline`, or a list, a named tuple or a
dataclass of operands. Anything else, ints and None too, reaches the formula as it is. It may branch on those; adding 0
or multiplying by 1 is free. Results may be nested in lists and tuples.

Each symbol knows where its operand lies among the others, so a program runs again with no second look at them.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._scalars import Scalar
from .grid import Grid
from .vocabulary import ON_HOST, TOTALS, Entry, Inline, Kept, Rows, Symbol, is_uniform

Formula = Callable[..., Entry]
Operands = Sequence[Any]
_INFIX = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "neg": "-{}", "div": "float64({}) / {}"}


class Work:
    """The work on entries that some outputs and totals need."""

    def __init__(self, outputs: Sequence[Symbol], totals: Sequence[Symbol]) -> None:
        self.outputs, self.totals = outputs, totals
        self.uses = Counter[Symbol]()
        self.vectors: list[Symbol] = []
        self.numbers: list[Symbol] = []  # what it needs from the host
        self.axes: tuple[int, ...] = ()  # along which it reaches neighbours
        for entry in (*outputs, *(operand for total in totals for operand in total.operands)):
            self._visit(entry)
        host = _HostCode({})
        vectors, numbers = ([host.name(one) for one in needed] for needed in (self.vectors, self.numbers))
        self.gather: Callable[[Operands], tuple[list[Any], list[Scalar]]]
        self.gather = host.function("given", f"{_listed(vectors)}, {_listed(numbers)}")

    def _visit(self, entry: Entry) -> None:
        if isinstance(entry, Grid):
            self.axes = tuple(sorted({*self.axes, *entry.axes}))
        if not isinstance(entry, Symbol):
            return
        self.uses[entry] += 1
        if self.uses[entry] > 1:
            return
        if entry.uniform or entry.operation in ("vector", "rows"):
            (self.numbers if entry.uniform else self.vectors).append(entry)
        else:
            for operand in entry.operands:
                self._visit(operand)


class Program:
    """The `work` for a back end, and `arrange(operands, outputs, totals)`, which makes the formula's results of it."""

    def __init__(self, results: object, keeps: bool) -> None:
        self._keeps, self._outputs, self._totals = keeps, list[Symbol](), list[Symbol]()
        self._host = _HostCode({"totals": self._totals, "outputs": self._outputs})
        self.arrange = self._host.function("given, outputs, totals", self._written(results))
        self.work = Work(self._outputs, self._totals)

    def _written(self, result: Any) -> str:
        if isinstance(result, Kept):
            return self._written(result.results if self._keeps or _holds_no_vector(result.results) else None)
        if not isinstance(result, tuple | list):
            return self._host.name(result)
        items = _listed(map(self._written, result))
        if not hasattr(result, "_fields"):
            return items
        return f"tuple.__new__({self._host.constant(type(result))}, {items})"


class _HostCode:
    """Writes a Python function of the operands, so that running a program interprets nothing."""

    def __init__(self, found: dict[str, list[Symbol]]) -> None:
        self.found, self.lines, self.names = found, list[str](), dict[Symbol, str]()
        self.scope: dict[str, Any] = {**ON_HOST, "float64": np.float64}

    def constant(self, value: object) -> str:
        self.scope[name := f"constant{len(self.scope)}"] = value
        return name

    def name(self, entry: Entry) -> str:
        if not isinstance(entry, Symbol):
            return self.constant(entry)
        if entry.operation in ("vector", "rows", "number"):
            return str(entry.operands[0])
        if entry not in self.names:
            if entry.uniform and entry.operation not in TOTALS:
                names = [self.name(operand) for operand in entry.operands]
                call = _INFIX.get(entry.operation, f"{entry.operation}(*{_listed(['{}'] * len(names))})")
                self.names[entry] = f"number{len(self.lines)}"
                self.lines.append(f"{self.names[entry]} = {call.format(*names)}")
            else:
                kind = "totals" if entry.uniform else "outputs"
                assert kind in self.found, "an entry cannot depend on a total of the same formula"
                self.names[entry] = f"{kind}[{len(self.found[kind])}]"
                self.found[kind].append(entry)
        return self.names[entry]

    def function(self, arguments: str, result: str) -> Any:
        exec("\n    ".join([f"def on_host({arguments}):", *self.lines, f"return {result}"]), self.scope)
        return self.scope["on_host"]


def kinds_of(operands: Iterable[Any]) -> tuple[Hashable, ...]:
    """All that a program depends on."""
    kinds: list[Hashable] = []
    for operand in operands:
        kind = _kind(own := operand.__class__)
        if kind is list:
            kinds.append((_Nested, own, kinds_of(operand)))
        elif kind is dict:
            kinds.append((_Nested, own, kinds_of(vars(operand).values())))
        else:
            kinds.append((Rows, operand.used) if kind is Rows else kind or operand)
    return tuple(kinds)


class _Nested:
    """Marks the kind of an operand that holds others."""


@functools.cache
def _kind(own: type) -> type | None:
    if issubclass(own, Tensor | float | np.ndarray | np.generic):
        return Tensor if issubclass(own, Tensor) else float
    if dataclasses.is_dataclass(own):
        return dict
    return Rows if own is Rows else list if own is list or hasattr(own, "_fields") else None


@functools.cache
def trace(formula: Formula, kinds: tuple[Hashable, ...], keeps: bool) -> Program:
    """`keeps` says whether results that are `Kept` are stored."""
    return Program(formula(*_stand_ins(kinds, "given", list)), keeps)


def _stand_ins(kinds: Iterable[Any], place: str, holder: type) -> list[Any]:
    found: list[Any] = []
    names = [field.name for field in dataclasses.fields(holder)] if dataclasses.is_dataclass(holder) else []
    for index, kind in enumerate(kinds):
        here = f"{place}.{names[index]}" if names else f"{place}[{index}]"
        mark = kind[0] if type(kind) is tuple and kind else None
        if kind is Tensor or kind is float:
            found.append(Symbol("vector" if kind is Tensor else "number", here))
        elif mark is _Nested:
            own, items = kind[1], _stand_ins(kind[2], here, kind[1])
            found.append(items[0](*items[1]) if own is Inline else items if own is list else own(*items))
        else:
            found.append(Symbol("rows", here, kind[1]) if mark is Rows else kind)
    return found


def _holds_no_vector(result: object) -> bool:
    return all(map(_holds_no_vector, result)) if isinstance(result, tuple | list) else is_uniform(result)


def _listed(items: Iterable[str]) -> str:
    return f"[{', '.join(items)}]"
