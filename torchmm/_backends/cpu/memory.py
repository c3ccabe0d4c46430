"""The one gate through which a tensor reaches machine code, which checks nothing and would read any address."""

import torch
from torch import Tensor

from .pool import LOANS


class Unfit(ValueError):
    """Machine code cannot work on this tensor."""


def address(tensor: Tensor, dtype: torch.dtype, entries: int, held: list[Tensor] | None = None) -> int:
    """Where exactly `entries` numbers of `dtype` lie side by side in the CPU's memory.

    A tensor that is only read may be strided, lazily negated, or zeros with no memory, as autograd makes them: it is
    then copied, and the copy goes in `held`, which the caller keeps until the code has run. To be written, it may not.
    """
    if (loan := LOANS.get(id(tensor))) is not None and tensor.dtype is dtype and loan.array.size == entries:
        return loan.address
    if type(tensor) is not Tensor or not tensor.is_cpu or tensor.layout is not torch.strided:
        raise Unfit(f"compiled code needs a plain dense tensor on the CPU, not {type(tensor).__name__} {tensor.layout}")
    if tensor.dtype is not dtype or tensor.numel() != entries:
        raise Unfit(f"compiled code needs {entries} entries of {dtype}, not {tensor.numel()} of {tensor.dtype}")
    if not torch._C._has_storage(tensor):
        raise Unfit("compiled code needs a tensor with memory of its own, not one wrapped by a transform")
    if tensor._is_zerotensor() or tensor.is_neg() or not tensor.is_contiguous():
        if held is None:
            raise Unfit("compiled code can write only to a contiguous tensor")
        held.append(tensor := torch.empty(tensor.shape, dtype=dtype, device="cpu").copy_(tensor.detach()))
    elif tensor.untyped_storage().nbytes() < (tensor.storage_offset() + entries) * dtype.itemsize:
        raise Unfit("the memory of a tensor has been freed")
    return tensor.data_ptr()
