"""What formulas are written with.

A formula is a plain function of one entry of each of its vectors. It uses arithmetic, comparisons and the words here,
and returns entries, which come back as vectors, and totals or arithmetic on totals, which come back as scalars. Called
with symbols, it builds the graph that a back end runs; the words also work directly on tensors and on scalars, so any
part of a formula can be reused there.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from .. import _scalars

Entry: TypeAlias = Any  # a Symbol, a Tensor or a number: a formula does not know which
TOTALS = ("total", "peak", "dots")


class Symbol:
    """An operation on other symbols and constants. Equal ones are one object, so nothing is computed twice."""

    __array_ufunc__ = None
    _known: "WeakValueDictionary[tuple[object, ...], Symbol]" = WeakValueDictionary()
    operation: str
    operands: tuple[Entry, ...]
    uniform: bool  # whether it is the same for all entries, and so is worked out on the host

    def __new__(cls, operation: str, *operands: Entry) -> "Symbol":
        made = super().__new__(cls)
        made.operation, made.operands = operation, operands
        from_numbers = operation in ON_HOST and all(map(is_uniform, operands))
        made.uniform = operation == "number" or operation in TOTALS or from_numbers
        return cls._known.setdefault((operation, *operands), made)

    def __add__(self, other: Entry) -> Entry:
        return self if _is(other, 0) else Symbol("add", self, other)

    def __mul__(self, other: Entry) -> Entry:
        if _is(other, 0):
            return 0
        return self if _is(other, 1) else -self if _is(other, -1) else Symbol("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Entry) -> Entry:
        return self if _is(other, 0) else Symbol("sub", self, other)

    def __rsub__(self, other: Entry) -> Entry:
        return Symbol("sub", other, self)

    def __truediv__(self, other: Entry) -> Entry:
        return self if _is(other, 1) else Symbol("div", self, other)

    def __rtruediv__(self, other: Entry) -> Entry:
        return Symbol("div", other, self)

    def __neg__(self) -> Entry:
        return Symbol("neg", self)

    def __abs__(self) -> Entry:
        return Symbol("abs", self)

    def __lt__(self, other: Entry) -> Entry:
        return Symbol("lt", self, other)

    def __gt__(self, other: Entry) -> Entry:
        return Symbol("lt", other, self)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on an entry; use pick")


class Rows(NamedTuple):
    """The first `used` rows of a matrix of shape (*batch, rows, n), as an operand for `dots` and `mix`."""

    matrix: Tensor
    used: int
    weights: np.ndarray | None = None  # (*batch, used)


class Inline(NamedTuple):
    """A vector that is never stored: the formula that takes it as an operand works its entries out on the way."""

    formula: Callable[..., Entry]
    operands: list[object]


class Kept(NamedTuple):
    """Results that later formulas could work out again. Where that is cheaper than storing them, None comes back."""

    results: object

    @staticmethod
    def opened(kept: Entry) -> Entry:
        """The results, whether they come from an earlier pass or from this one."""
        return kept.results if isinstance(kept, Kept) else kept


def same(entry: Entry) -> Entry:
    """The entry as a vector's, even if it is one number. As a formula, it stores an `Inline`."""
    return Symbol("filled", entry) if is_uniform(entry) else entry


def replacing(spent: Symbol | None, entry: Entry) -> Entry:
    """A result that may take the memory of an operand, which nobody needs afterwards and no neighbour reads."""
    return entry if spent is None or entry is spent else Symbol("replacing", entry, spent)


def is_uniform(entry: Entry) -> bool:
    return not isinstance(entry, Symbol) or entry.uniform


def _is(entry: Entry, number: int) -> bool:
    return not isinstance(entry, Symbol) and entry == number


def _pick(condition: Tensor, chosen: Entry, other: Entry) -> Tensor:
    if isinstance(other, Tensor) and not isinstance(chosen, Tensor):
        return other.masked_fill(condition, chosen)  # `where` would first send the number to the device
    return torch.where(condition, chosen, other)


def _either_way(bound: Callable[[Tensor, Entry], Tensor]) -> Callable[[Entry, Entry], Tensor]:
    return lambda first, second: bound(first, second) if isinstance(first, Tensor) else bound(second, first)


ON_HOST: dict[str, Callable[..., Entry]] = {
    name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")
}
ON_TENSORS: dict[str, Callable[..., Entry]] = {name: getattr(torch, name) for name in (*ON_HOST, "div")}
ON_HOST.update(div=operator.truediv, lt=np.less)
ON_TENSORS.update(lt=operator.lt)


def _word(name: str, on_tensors: Callable[..., Entry], on_host: Callable[..., Entry]) -> Callable[..., Entry]:
    ON_TENSORS[name], ON_HOST[name] = on_tensors, on_host

    def word(*entries: Entry) -> Entry:
        if any(isinstance(entry, Symbol) for entry in entries):
            return Symbol(name, *entries)
        return (on_tensors if any(isinstance(entry, Tensor) for entry in entries) else on_host)(*entries)

    return word


pick = _word("pick", _pick, _scalars.where)  # (condition, chosen, other)
equal = _word("equal", operator.eq, np.equal)
larger = _word("larger", _either_way(torch.clamp_min), _scalars.maximum)  # NaN if the first is
smaller = _word("smaller", _either_way(torch.clamp_max), _scalars.minimum)
finite = _word("finite", lambda v, other=0.0: v.nan_to_num(other, other, other), _scalars.finite)  # else 0, or `other`
sqrt = _word("sqrt", torch.sqrt, np.sqrt)
log = _word("log", torch.log, np.log)
log1p = _word("log1p", torch.log1p, np.log1p)
exp = _word("exp", torch.exp, np.exp)


def indicator(condition: Symbol) -> Symbol:
    """1 where the condition holds, else 0."""
    return Symbol("indicator", condition)


def total(entry: Entry) -> Symbol:
    """The sum over a problem's entries."""
    return Symbol("total", same(entry))


def peak(entry: Entry) -> Symbol:
    """The largest of a problem's entries, or 0 if that is larger. No entry may be NaN."""
    return Symbol("peak", same(entry))


def dots(rows: Symbol, entry: Symbol) -> Symbol:
    """The total of the entry times each row, as an array (*batch, used)."""
    return Symbol("dots", rows, entry)


def mix(rows: Symbol) -> Symbol:
    """The sum of the rows, each times its weight."""
    return Symbol("mix", rows)
