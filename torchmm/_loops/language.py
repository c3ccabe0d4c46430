"""What loops are written with.

A loop is `function(sums, start, stop, row)`, and begins by unpacking `arguments(row)`. It works on the entries from
`start` to `stop` of one problem, writes to no others, and adds its totals to `sums`. It goes block by block: within a
block it adds in the vectors' dtype, which fills the vector registers, and across blocks in float64, for accuracy.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.extending import overload

BLOCK = 1024
# Division by zero is allowed, nothing is allocated, and there are no array expressions to rewrite.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
Vector: TypeAlias = np.ndarray
Sums: TypeAlias = np.ndarray
Row = Any
Either = Any  # a vector, or one number that stands for all its entries; read it with `at`


class Loop:
    def __init__(self, function: Callable[..., None], sums: int, peak: bool, **constants: int) -> None:
        self.function, self.totals, self.peak, self.constants = function, sums + peak, peak, constants
        self._variants: dict[tuple[int, ...], Loop] = {}

    def given(self, **constants: int) -> "Loop":
        """This loop with other values for some constants of its module."""
        key = tuple(constants.values())
        if key not in self._variants:
            self._variants[key] = Loop(self.function, self.totals - self.peak, self.peak, **constants)
        return self._variants[key]


def loop(sums: int = 0, peak: bool = False) -> Callable[[Callable[..., None]], Loop]:
    """Makes a loop with this many totals. With `peak`, one more follows them, which is a maximum."""
    return lambda function: Loop(function, sums, peak)


def helper(function: Callable[..., Any]) -> Any:
    """Makes a function that loops can call."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}
    return numba.njit(**options)(function)


def intrinsic(function: Callable[..., Any], literals: bool = False) -> Any:
    """Makes a function that writes its own instructions. Callers leave out its first argument."""
    return numba.extending.intrinsic(prefer_literal=literals)(function)


@helper
def indices(block: int, stop: int) -> range:
    """Unsigned, or numba would check each one for being negative, and could not vectorise."""
    return range(np.uint64(block), np.uint64(min(block + BLOCK, stop)))


@helper
def clip(value: float, lowest: float, highest: float) -> float:
    """NaN stays NaN, as in torch."""
    value = pick(value < lowest, lowest, value)
    return pick(value > highest, highest, value)


def arguments(row: Row) -> tuple[Any, ...]:
    """What the loop was called with. It is compiled anew for each mix of vectors and numbers."""
    raise NotImplementedError("it exists only inside loops")


def at(values: Either, index: int) -> float:
    raise NotImplementedError("it exists only inside loops")


@overload(at, jit_options={"forceinline": True})
def _at(values: Any, index: Any) -> Any:
    def entry(values: Any, index: Any) -> Any:
        return values[index]

    def constant(values: Any, index: Any) -> Any:
        return values

    return entry if isinstance(values, numba.types.Array) else constant


@intrinsic
def plus(typing_context: Any, total: Any, value: Any) -> Any:
    """The one addition that may be reordered; all other arithmetic stays as written."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(*values, flags=["reassoc", "nsz"])

    return (total(total, value), generate) if total == value else None


@intrinsic
def larger(typing_context: Any, peak: Any, value: Any) -> Any:
    """A running maximum that can be vectorised. It must not be given NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = ["nnan", "nsz"]
        return builder.select(builder.fcmp_ordered(">", *values, flags=flags), *values, flags=flags)

    return (peak(peak, value), generate) if peak == value else None


@intrinsic
def pick(typing_context: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """`chosen if condition else other`, with no branch to stand in the vectoriser's way."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*values)

    return (chosen(numba.boolean, chosen, other), generate) if chosen == other else None


@intrinsic
def log(typing_context: Any, value: Any) -> Any:
    """The logarithm of a positive normal number, to an ulp or two. The C library's cannot be vectorised."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, integer, dtype = values[0].type, ir.IntType(value.bitwidth), np.dtype(value.name)
        # value = 2^exponent · mantissa, with the mantissa between √½ and √2.
        bits, digits = builder.bitcast(values[0], integer), integer(np.finfo(dtype).nmant)
        lowest = integer(int(np.array(0.5**0.5, dtype).view(f"i{dtype.itemsize}")))
        exponent = builder.ashr(builder.sub(bits, lowest), digits)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, digits)), real)
        # log(mantissa) = 2·atanh(s), whose series converges fast.
        s = builder.fdiv(builder.fsub(mantissa, real(1)), builder.fadd(mantissa, real(1)))
        square, series, fused = builder.fmul(s, s), None, ["contract"]
        for power in range(9 if value.bitwidth == 32 else 21, 0, -2):
            term = real(2 / power)
            series = (
                term if series is None else builder.fadd(builder.fmul(series, square, flags=fused), term, flags=fused)
            )
        whole = builder.sitofp(builder.trunc(exponent, ir.IntType(32)), real)
        return builder.fadd(builder.fmul(whole, real(math.log(2))), builder.fmul(series, s))

    return value(value), generate
