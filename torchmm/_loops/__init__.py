"""Compiled CPU loops, each doing in one pass what takes torch a dozen.

The torch code is the definition, and serves every other device and all small problems. A class that uses a loop
inherits from the one that it speeds up, and the tests hold the two to the same numbers.
"""

import functools
import importlib
import warnings

import torch
from torch import Tensor

SMALLEST = 2**13  # variables in one problem; below it a whole solve takes less time than loading the loops


def suit(like: Tensor, size: int) -> bool:
    """Whether loops are to work on vectors of this size. Only then is numba loaded."""
    return size >= SMALLEST and like.is_cpu and type(like) is Tensor and available()


def are_watched() -> bool:
    """Whether something is recording torch's calls, and would not see a loop's work."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0


@functools.cache
def available() -> bool:
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        warnings.warn(f"numba cannot be loaded ({error}), so torchmm will be slower on the CPU", stacklevel=2)
        return False
    return not numba.config.DISABLE_JIT
