"""Words that the processor lacks, in terms of those that it has. The C library's functions take one entry at a time."""

import math
from collections.abc import Callable

import numpy as np

from ..grid import Grid, Taps
from ..vocabulary import Entry, Symbol, equal, larger, log, pick, smaller


def _log(limits: np.finfo, value: Entry) -> Entry:
    subnormal, digits = value < float(limits.tiny), limits.nmant + 1
    normal = pick(subnormal, value * 2.0**digits, value)
    # The mantissa lies between √½ and √2, where the series of log = 2·atanh(s) converges fast.
    mantissa, exponent = Symbol("mantissa", normal), Symbol("exponent", normal) - pick(subnormal, digits, 0)
    s = (mantissa - 1) / (mantissa + 1)
    series = _polynomial([2 / power for power in range(1, 10 if limits.bits == 32 else 22, 2)], s * s)
    result = pick(value < math.inf, exponent * math.log(2) + s * series, value)
    return pick(value > 0, result, pick(equal(value, 0), -math.inf, math.nan))


def _log1p(limits: np.finfo, value: Entry) -> Entry:
    rounded = value + 1
    return log(rounded) + Symbol("finite", (value - (rounded - 1)) / rounded)


def _exp(limits: np.finfo, value: Entry) -> Entry:
    furthest = 1.3 * math.log(limits.max)  # beyond it the result is 0 or infinite
    value = smaller(larger(value, -furthest), furthest)
    doublings = Symbol("round", value * (1 / math.log(2)))
    # log 2 in two parts, the first so short that its product is exact.
    rest = value - doublings * 0.693145751953125 - doublings * 1.42860682030941723212e-6
    series = _polynomial([1 / math.factorial(power) for power in range(8 if limits.bits == 32 else 14)], rest)
    half = Symbol("round", doublings * 0.5)
    return series * Symbol("two_to", half) * Symbol("two_to", doublings - half)


def _filtered(limits: np.finfo, value: Entry, taps: Taps, grid: Grid) -> Entry:
    mirrored = tuple((tuple(-step for step in offset), weight) for offset, weight in taps)
    return grid.within(grid.spread(value, mirrored), tuple(offset for offset, _ in taps))


def _polynomial(coefficients: list[float], value: Entry) -> Entry:
    return coefficients[0] + value * _polynomial(coefficients[1:], value) if coefficients[1:] else coefficients[0]


EXPANSIONS: dict[str, Callable[..., Entry]] = {
    "log": _log,
    "log1p": _log1p,
    "exp": _exp,
    "filtered": _filtered,
    "larger": lambda limits, value, other: pick(Symbol("lt", value, other), other, value),
    "smaller": lambda limits, value, other: pick(Symbol("lt", other, value), other, value),
    "finite": lambda limits, value, other=0: pick(abs(value) < math.inf, value, other),
    "indicator": lambda limits, condition: pick(condition, 1, 0),
    "filled": lambda limits, number: number,
    "replacing": lambda limits, entry, spent: entry,
    "mix": lambda limits, rows: sum(
        Symbol("row", rows, k) * Symbol("weight", rows, k) for k in range(rows.operands[1])
    ),
}
