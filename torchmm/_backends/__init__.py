"""Back ends run formulas over vectors and know no mathematics. There are two: torch, and machine code for the CPU."""

import functools
import importlib
import warnings

import torch
from torch import Tensor

SMALLEST = 2**10  # entries in a vector; below it a whole solve takes less time than compiling


def compiles(like: Tensor, size: int) -> bool:
    """Whether machine code is to work on vectors of this size. Only then is numba loaded."""
    return size >= SMALLEST and like.is_cpu and type(like) is Tensor and _available()


def compiles_loops(like: Tensor, size: int) -> bool:
    """The same for loops that are written for numba, which take far longer to compile than formulas."""
    return compiles(like, size // 8)


def is_plain(x: Tensor) -> bool:
    """Whether machine code may stand in for an operator's calls to torch."""
    plain = not is_watched() and not x.requires_grad and x.dtype in (torch.float32, torch.float64)
    return plain and compiles(x, x.numel())


def is_watched() -> bool:
    """Whether something is recording torch's calls, and would not see the work of machine code."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0


@functools.cache
def _available() -> bool:
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        warnings.warn(f"numba cannot be loaded ({error}), so torchmm will be slower on the CPU", stacklevel=2)
        return False
    return not numba.config.DISABLE_JIT
