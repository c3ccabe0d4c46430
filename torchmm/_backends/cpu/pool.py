"""Vectors that are allocated once. Fresh memory costs a page fault every 4 kB, and leaves holes in the heap."""

import math
import weakref

import numpy as np
import torch
from torch import Tensor

_LINE = 64  # bytes in a line of the cache


class Pool:
    """A vector's memory comes back when the last tensor that views it is gone, so whoever keeps one may rely on it."""

    def __init__(self, shape: tuple[int, ...], itemsize: int) -> None:
        self.shape, self.dtype, self.bytes = shape, f"f{itemsize}", math.prod(shape) * itemsize
        self._blocks: list[np.ndarray] = []
        self._loans: list[weakref.ref[np.ndarray]] = []

    def vector(self) -> Tensor:
        number = next((number for number, loan in enumerate(self._loans) if loan() is None), len(self._loans))
        if number == len(self._blocks):
            # Staggered, or the same entries of all vectors would compete for the same few places in the cache.
            shift = number * 5 * _LINE % 4096
            raw = np.empty(self.bytes + shift + _LINE, dtype=np.uint8)
            start = -raw.ctypes.data % _LINE + shift
            self._blocks.append(raw[start : start + self.bytes].view(self.dtype).reshape(self.shape))
        lent = self._blocks[number][...]
        self._loans[number : number + 1] = [weakref.ref(lent)]
        return torch.from_numpy(lent)
