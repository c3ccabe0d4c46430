"""Which back end serves a problem."""

from torch import Size, Tensor

from . import compiles
from .tensors import Backend


def backend_for(like: Tensor, batch: Size, size: int, fuse: bool = False) -> Backend:
    """`fuse` asks for `torch.compile`, which has nothing to add to machine code."""
    if not compiles(like, batch.numel() * size):
        return Backend(like, batch, fuse)
    from .cpu.compiled import CompiledBackend  # it loads LLVM

    return CompiledBackend(like, batch)
