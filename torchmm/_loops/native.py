"""Turning a loop into machine code that torch's own threads run.

Threads of ours would fight torch's, which keep spinning between its calls. So the work goes to the OpenMP runtime
that torch has loaded, through the entry point that OpenMP programs use; where there is none, one thread does it all.

A call is one frame of 8-byte words: a header, then a row of arguments for each problem. In a row, a vector is its
address and length, and a number is a float64. A task is one span of one problem. The table of sums has a row for each
problem and then one for each task, so that no sum depends on how many threads there are.
"""

import ctypes
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types

from . import language
from .language import intrinsic

# The header's words. The last three are what `openmp` returns.
HEADER = 13
LOOP, WIDTH, THREADS, SUMS, TOTALS, PEAK, PROBLEMS, SIZE, SPAN, WORKER, START_TEAM, THREAD_NUMBER, TEAM_SIZE = range(
    HEADER
)
_WORDS = types.CPointer(types.int64)


@functools.cache
def openmp() -> tuple[int, ...]:
    """The addresses of the functions that start a team and tell a thread its place in it; zeros if there are none."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        functions = library.GOMP_parallel, library.omp_get_thread_num, library.omp_get_num_threads
    except (OSError, AttributeError):
        return 0, 0, 0
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


@functools.cache
def machine_code(loop: language.Loop, kinds: tuple[str, ...], real: str) -> Any:
    """`kinds` has "real" or "whole" for each number among the arguments, and the dtype of each vector."""
    numbers = {"real": getattr(types, real), "whole": types.int64}
    row = [numbers[kind] if kind in numbers else getattr(types, kind)[::1] for kind in kinds]
    source: Any = loop.function
    function = FunctionType(source.__code__, {**source.__globals__, **loop.constants, "arguments": _unpacker(row)})
    # numba's cache notices edits to the loop's own file alone, so the name stands for the rest.
    function.__qualname__ = f"{source.__name__}_{zlib.crc32(repr((row, loop.constants)).encode(), _version()):08x}"
    return _compiled(function, types.CPointer(types.float64), types.int64, types.int64, _WORDS)


@functools.cache
def launcher() -> tuple[Callable[[bytes], None], int]:
    """What runs a frame, without the GIL; and the address of what each thread runs."""
    launch, work = _compiled(_launch, _WORDS), _compiled(_work, _WORDS)
    function: Any = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(launch.address)
    function.owners = launch, work
    return function, work.address


@functools.cache
def _version() -> int:
    return zlib.crc32(
        b"".join(Path(file).read_bytes() for file in (__file__, language.__file__) if Path(file).exists())
    )


def _compiled(function: Any, *parameters: Any) -> Any:
    try:
        return numba.cfunc(types.void(*parameters), cache=True, **language.OPTIONS)(function)
    except (RuntimeError, OSError):  # there is no room for the cache
        return numba.cfunc(types.void(*parameters), **language.OPTIONS)(function)


def _work(frame: Any) -> None:
    thread, threads = 0, 1
    if frame[THREADS] > 1:
        thread, threads = _call(frame[THREAD_NUMBER], ()), _call(frame[TEAM_SIZE], ())
    size, span = frame[SIZE], frame[SPAN]
    spans = (size + span - 1) // span
    tasks = frame[PROBLEMS] * spans
    for task in range(tasks * thread // threads, tasks * (thread + 1) // threads):
        start, sums = task % spans * span, frame[SUMS] + 8 * frame[TOTALS] * (frame[PROBLEMS] + task)
        row = _skip(frame, HEADER + task // spans * frame[WIDTH])
        _call(frame[LOOP], (sums, start, min(start + span, size), row))


def _launch(frame: Any) -> None:
    problems, totals, spans = frame[PROBLEMS], frame[TOTALS], (frame[SIZE] + frame[SPAN] - 1) // frame[SPAN]
    sums = _floats(frame[SUMS], problems * (spans + 1) * totals)
    for entry in range(len(sums)):
        sums[entry] = 0
    if frame[THREADS] > 1:
        _call(frame[START_TEAM], (frame[WORKER], frame, np.int32(frame[THREADS]), np.int32(0)))
    else:
        _call(frame[WORKER], (frame,))
    for task in range(problems * spans):
        for total in range(totals):
            whole, part = task // spans * totals + total, sums[(problems + task) * totals + total]
            is_peak = frame[PEAK] != 0 and total == totals - 1
            sums[whole] = max(sums[whole], part) if is_peak else sums[whole] + part


def _array(context: Any, builder: Any, kind: Any, address: Any, length: Any) -> Any:
    array = context.make_array(kind)(context, builder)
    itemsize = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=[length], strides=[itemsize], itemsize=itemsize, meminfo=None)
    return array._getvalue()


def _unpacker(row: list[Any]) -> Any:
    """A function that reads a row of arguments as a tuple."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = (builder.load(builder.gep(values[0], [ir.IntType(64)(number)])) for number in range(2 * len(row)))
        arguments = [
            _array(context, builder, kind, next(words), next(words))
            if isinstance(kind, types.Array)
            else context.cast(builder, builder.bitcast(next(words), ir.DoubleType()), types.float64, kind)
            for kind in row
        ]
        return context.make_tuple(builder, signature.return_type, arguments)

    def unpack(typing_context: Any, words: Any) -> Any:
        return types.Tuple(row)(words), generate

    return intrinsic(unpack)


@intrinsic
def _floats(typing_context: Any, address: Any, length: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _array(context, builder, signature.return_type, *values)

    return types.float64[::1](types.int64, types.int64), generate


@intrinsic
def _skip(typing_context: Any, words: Any, count: Any) -> Any:
    return words(words, types.int64), lambda context, builder, signature, values: builder.gep(values[0], [values[1]])


@intrinsic
def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address. One with no arguments returns an int, and any other nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = [builder.extract_value(values[1], number) for number in range(len(arguments))]
        function = ir.FunctionType(ir.VoidType() if passed else ir.IntType(32), [value.type for value in passed])
        result = builder.call(builder.inttoptr(values[0], function.as_pointer()), passed)
        return ir.IntType(32)(0) if passed else result

    return types.int32(types.int64, arguments), generate
