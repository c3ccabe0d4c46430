"""All that a function or an object can reach in Python, as a value that differs once any of it has changed.

It follows cells, the globals that the code names, attributes and containers, but not the code of torch, NumPy, SciPy
or the standard library. It keeps nothing of the user's alive. Files and the clock are beyond it.
"""

import array
import dis
import functools
import gc
import io
import logging
import sys
import weakref
from collections.abc import Callable, Collection, Iterable
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..operators._base import Builtin
from ..operators._given import Source
from ..operators._support import Cache

BUDGET = 5000  # objects; a large network has about a thousand
WHOLE = 2**14  # entries up to which all of an array is compared
SAMPLE = 64  # entries that are compared in a larger one

ATOMS = frozenset(
    {type(None), bool, int, float, complex, str, bytes, range, type(...), CodeType, np.ufunc}
    | {torch.dtype, torch.device, torch.Size, torch.layout, torch.memory_format}
    | set(np.sctypeDict.values()) - {np.void}
)
_LIBRARIES = frozenset({*sys.stdlib_module_names, "torch", "numpy", "scipy", "torchmm"})
# What a loss cannot depend on, or not without ceasing to be repeatable.
_INERT = Cache, io.IOBase, logging.Logger, np.dtype, torch.Generator, np.random.Generator, np.random.RandomState
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


class Fingerprint(NamedTuple):
    marks: list[object]
    identities: list[weakref.ref[Any]]  # those whose ids are among the marks; an id can pass on to a new object

    def matches(self, later: "Fingerprint | None") -> bool:
        return later is not None and self.marks == later.marks and all(one() is not None for one in self.identities)


def fingerprint(roots: Iterable[object], apart: Collection[object] = ()) -> Fingerprint | None:
    """None if there is too much, or something whose state Python cannot see. What is `apart` is not looked into."""
    walk = _Walk(apart)
    try:
        walk.through(list(roots))
    except Exception:  # also whatever an unusual object raises when it is looked at
        return None
    return Fingerprint(walk.marks, walk.identities)


def spread_entries(values: Tensor | np.ndarray) -> np.ndarray:
    """A view of a few, which is empty where NumPy cannot see them."""
    entries = _as_array(values)
    if entries.flags.c_contiguous:
        return entries.reshape(-1)[:: entries.size // SAMPLE | 1]
    return entries[tuple(slice(None, None, length // 4 | 1) for length in entries.shape)]


class _Opaque(Exception):
    pass


class _Walk:
    def __init__(self, apart: Collection[object]) -> None:
        self.marks: list[object] = []
        self.identities: list[weakref.ref[Any]] = []
        self.seen = {id(one): (number, one) for number, one in enumerate(apart)}
        self.names: set[str] = set()  # that the code so far uses, of which some are attributes of modules
        self.modules: list[tuple[ModuleType, set[str]]] = []

    def through(self, items: list[Any]) -> None:
        marks, seen = self.marks, self.seen
        while items or (items := self._in_modules()):
            following: list[Any] = []
            for item in items:
                if (kind := type(item)) in ATOMS:
                    marks.append(item)
                elif id(item) in seen:
                    marks.append((seen[id(item)][0],))
                elif len(seen) > BUDGET:
                    raise _Opaque
                else:
                    seen[id(item)] = len(seen), item
                    inner = _opener(kind)(self, item)
                    marks.append((kind, len(inner)))
                    (marks if ATOMS.issuperset(map(type, inner)) else following).extend(inner)
            items = following

    def container(self, item: object) -> list[Any]:
        return gc.get_referents(item)

    def mapping(self, item: dict[Any, Any]) -> list[Any]:
        return [*dict.keys(item), *gc.get_referents(item)]

    def nothing(self, item: object) -> list[Any]:
        return []

    def opaque(self, item: object) -> list[Any]:
        raise _Opaque

    def buffer(self, item: Any) -> list[Any]:
        return self.array(np.frombuffer(item, np.uint8))

    def array(self, item: np.ndarray) -> list[Any]:
        if item.dtype.hasobject:
            raise _Opaque
        if item.size <= WHOLE:
            return [*item.shape, np.asarray(item).tobytes()]
        return [self._identity(item), *item.shape, spread_entries(item).tobytes()]

    def tensor(self, item: Tensor) -> list[Any]:
        entries = _as_array(item) if item.numel() <= WHOLE else spread_entries(item)
        version = 0 if item.is_inference() else item._version
        address = item.data_ptr() if item.layout == torch.strided else 0
        return [self._identity(item), version, item.requires_grad, item.shape, address, entries.tobytes()]

    def source(self, item: Source) -> list[Any]:
        return [item.learnt()]

    def reference(self, item: weakref.ref[Any]) -> list[Any]:
        return [item()]

    def function(self, item: FunctionType) -> list[Any]:
        inner = [item.__code__, item.__defaults__, item.__kwdefaults__, vars(item) or None, *(item.__closure__ or ())]
        if _is_library(item.__globals__.get("__name__")):
            return inner
        read, names = _names_in(item.__code__)
        self.names |= names
        return [*inner, *map(item.__globals__.get, read)]

    def builtin(self, item: BuiltinFunctionType) -> list[Any]:
        return [item.__name__, item.__self__]

    def module(self, item: ModuleType) -> list[Any]:
        if not _is_library(item.__name__):
            self.modules.append((item, set()))
        return [item.__name__]

    def kind(self, item: type) -> list[Any]:
        # A class that is made at run time may name a library's module for its own.
        is_listed = getattr(sys.modules.get(item.__module__), item.__name__, None) is item
        if _is_library(item.__module__) and (is_listed or not item.__flags__ & _HEAP_TYPE):
            return [id(item)]
        own = (value for name, value in vars(item).items() if not name.startswith("__") or callable(value))
        return [*item.__bases__, *own]

    def network(self, item: nn.Module) -> list[Any]:
        """The dozen empty tables of hooks are left out."""
        own = [value for value in vars(item).values() if value.__class__ not in _TABLES or value]
        return [type(item), *own]

    def operator(self, item: Builtin) -> list[Any]:
        """One of ours changes only through its tensors and its parts."""
        own = vars(item)
        held = *own["_buffers"].values(), *own["_parameters"].values(), *own["_modules"].values()
        return [self._identity(item), own.get("_source"), *held]

    def _identity(self, item: object) -> int:
        self.identities.append(weakref.ref(item))
        return id(item)

    def _in_modules(self) -> list[Any]:
        found = []
        for module, done in self.modules:
            found += [vars(module)[name] for name in sorted((self.names & vars(module).keys()) - done)]
            done |= self.names
        return found


_TABLES = frozenset(type(table) for table in vars(nn.Module()).values() if isinstance(table, dict | set))
_OPENERS: list[tuple[Any, Any]] = [
    (_INERT, _Walk.nothing),
    (Tensor, _Walk.tensor),
    (np.ndarray, _Walk.array),
    (array.array | bytearray, _Walk.buffer),
    (FunctionType, _Walk.function),
    (BuiltinFunctionType, _Walk.builtin),
    (ModuleType, _Walk.module),
    (type, _Walk.kind),
    (Source, _Walk.source),
    (weakref.ref, _Walk.reference),
    (Builtin, _Walk.operator),
    (torch.jit.ScriptModule, _Walk.opaque),
    (nn.Module, _Walk.network),
    (dict, _Walk.mapping),
    (int | float | str, lambda walk, item: [repr(item)]),
]
_OUTSIDE_PYTHON = frozenset({"_ctypes", "mmap", "_contextvars"})


def _opener_of(kind: type) -> Any:
    if opener := next((opener for kinds, opener in _OPENERS if issubclass(kind, kinds)), None):
        return opener
    # An extension's object keeps its state to itself. Those of the standard library show theirs to the collector.
    compiled = [base for base in kind.__mro__ if base.__flags__ & _IMMUTABLE_TYPE or not base.__flags__ & _HEAP_TYPE]
    homes = {base.__module__.partition(".")[0] for base in compiled}
    is_bound = any(base.__name__ == "pybind11_object" for base in kind.__mro__)
    shows = homes <= sys.stdlib_module_names - _OUTSIDE_PYTHON and not is_bound and kind is not memoryview
    return _Walk.container if shows else _Walk.opaque


_opener: Callable[[type], Any] = functools.lru_cache(1024)(_opener_of)


def _is_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


@functools.lru_cache(1024)
def _names_in(code: CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that this code and the code inside it read, and every name that they use."""
    read = {one.argval for one in dis.get_instructions(code) if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    names = set(code.co_names)
    for inner_read, inner_names in (_names_in(one) for one in code.co_consts if isinstance(one, CodeType)):
        read.update(inner_read)
        names.update(inner_names)
    return tuple(sorted(read)), frozenset(names)


def _as_array(values: Tensor | np.ndarray) -> np.ndarray:
    try:
        return values.detach().numpy() if isinstance(values, Tensor) else np.asarray(values)
    except (TypeError, RuntimeError):
        return np.empty(0)
