"""What a device can do, found by trying: Apple's MPS has no float64 and no sparse product."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor


@functools.cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def destination(move: Callable[[Tensor], Tensor], device: torch.device) -> torch.device:
    """Where a module's `.to()` would take a tensor that is on `device`."""
    return move(torch.empty(0, dtype=torch.float32, device=device)).device


def cast_like(values: Tensor, like: Tensor) -> Tensor:
    """The cast comes before the move, so that the device never sees the old dtype."""
    return values.to(like.dtype).to(like.device)
