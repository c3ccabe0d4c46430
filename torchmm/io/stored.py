"""What every format shares: the request to read, the array that comes back, and the ways to fail."""

import importlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import psutil

FORMAT_VERSION = 1
GIB = 2**30


class FileError(Exception):
    """A file cannot be used. The message is one line that starts with the file's name."""


class Unusable(Exception):
    """The cause of a `FileError`, raised by code that need not know the file's name."""


@dataclass(frozen=True)
class Request:
    """Which array to read, and how large it may be."""

    path: Path
    key: str | None = None
    limit: float = math.inf  # bytes
    ndim: int = 2  # the axes expected; text cannot say for itself
    rows: slice | None = None  # of the last axis but one: the slices of a scan

    def __str__(self) -> str:
        return str(self.path) if self.key is None else f"{self.path}:{self.key}"

    def admit(self, shape: Sequence[int], dtype: Any) -> None:
        """Judge an array by its header, before any memory is spent on it."""
        dtype = np.dtype(dtype)
        if dtype.kind not in "biuf":
            raise Unusable(f"holds {'records' if dtype.names else dtype.name + ' values'}, not real numbers")
        if any(length <= 0 for length in shape):
            raise Unusable(f"holds an empty array, of shape {tuple(shape)}")
        size = math.prod(map(int, shape)) * dtype.itemsize
        declared = f"declares {describe(shape)} values of {dtype.name} ({size / GIB:.3g} GiB)"
        if size > self.limit:
            raise Unusable(f"{declared}, over the limit of {self.limit / GIB:g} GiB; --max-input-gib raises it")
        if size > (free := psutil.virtual_memory().available):
            raise Unusable(f"{declared}, but only {free / GIB:.3g} GiB of memory is free")


@dataclass
class Stored:
    """An array, and what its file says about it."""

    values: np.ndarray
    axes: str = ""  # a letter an axis, where the file names them: T, Z, C (channel), S (colour), Y, X
    valid: np.ndarray | None = None  # false where the file marks a value as missing
    alpha: np.ndarray | None = None
    unit: str = ""
    key: str | None = None  # the array that was picked from a container
    siblings: list[str] = field(default_factory=list)  # the container's other arrays
    full_shape: tuple[int, ...] | None = None  # before `Request.rows` were picked
    notes: list[str] = field(default_factory=list)
    metadata: dict[str, Any] = field(default_factory=dict)  # by format, for the writer of the same format

    @property
    def channel_axis(self) -> int | None:
        return next((self.axes.index(letter) for letter in "CS" if letter in self.axes), None)

    def filled(self, blank: float) -> np.ndarray:
        """The values, with `blank` wherever one is missing."""
        return self.values if self.valid is None else np.where(self.valid, self.values, blank)

    def grey(self) -> "Stored":
        """A grey picture that was saved as RGB, with one value a pixel again. Anything else is left as it is."""
        if self.axes != "YXS" or self.values.dtype.kind != "u" or not is_grey(self.values):
            return self
        valid = None if self.valid is None else self.valid[..., 0]
        return replace(self, values=self.values[..., 0], axes="YX", valid=valid)


def is_grey(colours: np.ndarray) -> bool:
    return bool((colours == colours[..., :1]).all())


def describe(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "1"


def only_key(key: str | None, candidates: Sequence[str], what: str = "array") -> str:
    """The name asked for, or the only one that there is."""
    listed = ", ".join(candidates[:12]) + (", ..." if len(candidates) > 12 else "")
    if not candidates:
        raise Unusable(f"holds no {what} of numbers")
    if key is None and len(candidates) > 1:
        raise Unusable(f"holds more than one {what}; pick one as FILE:KEY from {listed}")
    if key is not None and key not in candidates:
        raise Unusable(f"has no {what} {key!r}; it holds {listed}")
    return candidates[0] if key is None else key


def optional(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise Unusable(f"{purpose} needs {package}; install it with: python -m pip install {package}") from None


@contextmanager
def blaming(name: object, failure: str) -> Iterator[None]:
    """Turn whatever a format's library raises into one line about the file `name`."""
    try:
        yield
    except FileError:
        raise
    except Unusable as error:
        raise FileError(f"{name}: {error}") from error
    except MemoryError as error:
        raise FileError(f"{name}: does not fit in memory") from error
    except Exception as error:  # decoders meet damaged files with every kind of exception
        if isinstance(error, OSError) and error.errno and error.strerror and error.errno != 22:
            raise FileError(f"{name}: {' '.join(error.strerror.split())}") from error
        raise FileError(f"{name}: {failure} ({' '.join(str(error).split()) or type(error).__name__})") from error
