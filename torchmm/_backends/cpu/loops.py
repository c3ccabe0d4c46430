"""Loops that are written by hand for numba, as the projectors' are.

A loop is `function(start, stop, words, task)`, and begins by unpacking `arguments(words)`. It works on the items from
`start` to `stop`, and writes nothing that another item's turn reads or writes.
"""

import functools
import pickle
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import caching, serialize
from numba.core.ccallback import CFunc
from numba.extending import intrinsic
from torch import Tensor

from ..._progress import tell_of_compiling
from . import memory, team

# Division by zero is allowed, nothing is allocated, and there are no array expressions to rewrite.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
_SIGNATURE = types.void(types.int64, types.int64, types.CPointer(types.int64), types.int64)

Words = Any  # a pointer, which has no type outside numba
Loop = Callable[[int, int, Words, int], None]


class Array(NamedTuple):
    """A tensor that a loop gets as a flat array, with what the loop takes it to be."""

    tensor: Tensor | None  # None for the first array of a `Launch` that is to `run_on` one
    dtype: torch.dtype
    entries: int
    written: bool = False


def arguments(words: Words) -> tuple[Any, ...]:
    """What the loop was run with."""
    raise NotImplementedError("it exists only inside loops")


class Launch:
    """A loop over `items`, `span` at a time, ready to run again and again, though by one thread at a time.

    It is compiled for each set of values of its module's `constants`. The arrays must be nobody else's to resize.
    """

    def __init__(
        self, loop: Loop, given: list[Array | int | float], *, items: int, span: int, work: int, **constants: int
    ) -> None:
        self._given, self._held = given, list[Tensor]()
        words = [word for one in given for word in (_words(one, self._held) if isinstance(one, Array) else [one])]
        kinds: tuple[Any, ...] = tuple(one.dtype if isinstance(one, Array) else type(one) for one in given)
        code, packer = _prepared(loop, kinds, tuple(constants.items()))
        assert code.address is not None
        self._job = team.Job(code.address, packer.size, 1, items, span, work)
        packer.pack_into(self._job.words, 0, *words)

    def run(self) -> None:
        self._job.run()

    def run_on(self, tensor: Tensor) -> None:
        """With this in place of the first array."""
        first, held = self._given[0], list[Tensor]()
        assert isinstance(first, Array)
        struct.pack_into("q", self._job.words, 0, _words(Array(tensor, *first[1:]), held)[0])
        self._job.run()


def run(loop: Loop, given: list[Array | int | float], *, items: int, span: int, work: int, **constants: int) -> None:
    Launch(loop, given, items=items, span=span, work=work, **constants).run()


def _words(array: Array, held: list[Tensor]) -> tuple[int, int]:
    if array.tensor is None:
        return 0, array.entries
    return memory.address(array.tensor, array.dtype, array.entries, None if array.written else held), array.entries


@functools.cache
def _prepared(
    loop: Loop, kinds: tuple[torch.dtype | type, ...], constants: tuple[tuple[str, int], ...]
) -> tuple[CFunc, struct.Struct]:
    numbers = {int: types.int64, float: types.float64}
    row = [numbers[k] if isinstance(k, type) else getattr(types, str(k).removeprefix("torch."))[::1] for k in kinds]
    assert isinstance(loop, FunctionType)
    function = FunctionType(loop.__code__, {**loop.__globals__, **dict(constants), "arguments": _unpacker(row)})
    # numba's cache notices edits to the loop's own file alone, so the name stands for the rest.
    function.__qualname__ = f"{loop.__name__}_{zlib.crc32(repr((row, constants)).encode(), _version()):08x}"
    return _compiled(function), struct.Struct("".join("q" if k is int else "d" if k is float else "qq" for k in kinds))


class _CheckedEntries(caching.CompileResultCacheImpl):
    """Damage inside the machine code would unpickle well and then crash, so each entry carries a checksum."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(result))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, data = payload
        if zlib.crc32(data) != checksum:
            raise ValueError("a file in numba's cache is damaged")
        return super().rebuild(context, pickle.loads(data))


class _CheckedCache(caching.FunctionCache):
    _impl_class = _CheckedEntries

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (code := super().load_overload(signature, context)) is None:
            tell_of_compiling()
        return code


def _compiled(function: FunctionType) -> CFunc:
    for damaged in (False, True):
        try:
            code = CFunc(function, (_SIGNATURE.args, _SIGNATURE.return_type), {}, OPTIONS)
            vars(code)["_cache"] = cache = _CheckedCache(function)
            if damaged:
                cache.flush()
            code.compile()
            return code
        except Exception:  # a damaged file fails to unpickle in many ways, and there may be no room for a cache
            continue
    tell_of_compiling()
    return numba.cfunc(_SIGNATURE, **OPTIONS)(function)


@functools.cache
def _version() -> int:
    sources = Path(__file__), Path(__file__).with_name("lanes.py")
    return zlib.crc32(b"".join(source.read_bytes() for source in sources if source.exists()))


def _unpacker(row: list[types.Type]) -> Any:
    """A function that reads the words as a tuple: an array is its address and its length."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        words = (builder.load(builder.gep(values[0], [ir.IntType(64)(number)])) for number in range(2 * len(row)))

        def read(kind: types.Type) -> ir.Value:
            if not isinstance(kind, types.Array):
                return builder.bitcast(next(words), context.get_value_type(kind))
            array = context.make_array(kind)(context, builder)
            data, size = builder.inttoptr(next(words), array.data.type), ir.IntType(64)(kind.dtype.bitwidth // 8)
            context.populate_array(array, data=data, shape=[next(words)], strides=[size], itemsize=size, meminfo=None)
            return array._getvalue()

        return context.make_tuple(builder, signature.return_type, [read(kind) for kind in row])

    return intrinsic(lambda typing_context, words: (types.Tuple(row)(words), generate))
