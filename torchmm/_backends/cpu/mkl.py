"""Real FFTs by the MKL that is inside torch on Linux for x86, planned once.

torch plans each transform anew, allocates its result, and copies the input of an inverse; together that can take longer
than the transform. The numbers below are those of MKL's `mkl_dfti.h`.
"""

import ctypes
import functools
import math
import sys
import weakref
from ctypes import c_long, c_void_p

import torch

THREADED = 2**15  # samples, from which threads gain more than they cost
_THREAD_LIMIT, _REAL, _COMPLEX_COMPLEX, _NOT_INPLACE = 27, 33, 39, 44
_TRANSFORMS, _STORAGE, _PLACEMENT, _INPUT_STRIDES, _OUTPUT_STRIDES, _INPUT_DISTANCE, _OUTPUT_DISTANCE = (
    7,
    *range(10, 16),
)
_CALLS = ["CreateDescriptor_s_md", "CreateDescriptor_d_md", "SetValue", "CommitDescriptor", "FreeDescriptor"]
_CALLS += ["ComputeForward", "ComputeBackward"]


class Refused(RuntimeError):
    """MKL has reported an error."""


class Transform:
    """Of `count` images of this `size` that lie side by side. The inverse is not scaled, and may spoil its input."""

    def __init__(
        self, mkl: ctypes.CDLL, size: tuple[int, ...], count: int, itemsize: int, inverse: bool, threads: int
    ) -> None:
        self._plan, self._compute = c_void_p(), mkl.DftiComputeBackward if inverse else mkl.DftiComputeForward
        create = mkl.DftiCreateDescriptor_s_md if itemsize == 4 else mkl.DftiCreateDescriptor_d_md
        _checked(create(ctypes.byref(self._plan), _REAL, c_long(len(size)), (c_long * len(size))(*size)))
        weakref.finalize(self, mkl.DftiFreeDescriptor, ctypes.byref(self._plan)).atexit = False
        taken, given = (size, (*size[:-1], size[-1] // 2 + 1))[:: -1 if inverse else 1]
        settings = {
            _TRANSFORMS: c_long(count),
            _THREAD_LIMIT: threads if count * math.prod(size) >= THREADED else 1,
            _STORAGE: _COMPLEX_COMPLEX,
            _PLACEMENT: _NOT_INPLACE,
            _INPUT_STRIDES: _strides(taken),
            _OUTPUT_STRIDES: _strides(given),
            _INPUT_DISTANCE: c_long(math.prod(taken)),
            _OUTPUT_DISTANCE: c_long(math.prod(given)),
        }
        for name, value in settings.items():
            _checked(mkl.DftiSetValue(self._plan, name, value))
        _checked(mkl.DftiCommitDescriptor(self._plan))

    def run(self, source: int, target: int) -> None:
        _checked(self._compute(self._plan, c_void_p(source), c_void_p(target)))


@functools.lru_cache(32)
def planned(size: tuple[int, ...], count: int, itemsize: int, inverse: bool, threads: int) -> Transform | None:
    """None where torch is to do it."""
    try:
        fits = count * math.prod(size) < 2**31 and min(size) > 1
        return Transform(mkl, size, count, itemsize, inverse, threads) if fits and (mkl := _library()) else None
    except Refused:
        return None


@functools.cache
def _library() -> ctypes.CDLL | None:
    if sys.platform != "linux" or not torch.backends.mkl.is_available():
        return None
    library = ctypes.CDLL(torch._C.__file__)
    return library if all(hasattr(library, f"Dfti{name}") for name in _CALLS) else None


def _strides(shape: tuple[int, ...]) -> "ctypes.Array[c_long]":
    """After the offset of the first entry."""
    return (c_long * (len(shape) + 1))(0, *(math.prod(shape[axis + 1 :]) for axis in range(len(shape))))


def _checked(status: int) -> None:
    if status:
        raise Refused(f"MKL's FFT failed with status {status}")
