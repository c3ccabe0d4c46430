"""Vectors that are allocated once. Fresh memory costs a page fault every 4 kB, and leaves holes in the heap."""

import functools
import math
import threading
from sys import getrefcount

import numpy as np
import torch
from torch import Tensor

from . import memory

_LINE = 64  # bytes in a line of the cache
_SMALL = 2**21  # bytes in a vector, up to which a pool is worth keeping for the next solve


class Pool:
    """A vector is lent again only once nothing refers to it or to its memory, so whoever keeps one may rely on it."""

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        self.shape, self.dtype = shape, dtype
        self.addresses: dict[int, int] = {}  # by `id`. The memory is NumPy's, so torch can neither move nor free it
        self._stock: list[tuple[Tensor, torch.UntypedStorage]] = []
        self._references = self._users = 0  # of an idle vector and of its memory
        self._lock = threading.Lock()

    def vector(self) -> Tensor:
        with self._lock:
            for vector, storage in self._stock:
                if getrefcount(vector) == self._references and _users(vector, storage) == self._users:
                    if vector.shape == self.shape and not vector.requires_grad:
                        return vector
                    del self.addresses[id(vector)]  # a user's code has changed more than its values
                    self._stock = [pair for pair in self._stock if pair[0] is not vector]
            self._stock.append(self._allocated())
            vector, storage = self._stock[-1]
            self._references, self._users = getrefcount(vector), _users(vector, storage)
            return vector

    @torch.inference_mode(False)
    def _allocated(self) -> tuple[Tensor, torch.UntypedStorage]:
        # Staggered, or the same entries of all vectors would compete for the same few places in the cache.
        entries, shift = math.prod(self.shape), len(self._stock) * 5 * _LINE % 4096
        raw = np.empty(entries * self.dtype.itemsize + shift + _LINE, dtype=np.uint8)
        block = raw[-raw.ctypes.data % _LINE + shift :][: entries * self.dtype.itemsize]
        vector = torch.from_numpy(block.view(f"f{self.dtype.itemsize}").reshape(self.shape))
        self.addresses[id(vector)] = memory.address(vector, self.dtype, entries)
        return vector, vector.untyped_storage()


_recent = functools.lru_cache(4)(Pool)


def pool_for(shape: tuple[int, ...], dtype: torch.dtype) -> Pool:
    return (_recent if math.prod(shape) * dtype.itemsize <= _SMALL else Pool)(shape, dtype)


def _users(vector: Tensor, storage: torch.UntypedStorage) -> int:
    """Views, and whatever holds the tensor itself inside torch."""
    return int(vector._use_count() + torch._C._storage_Use_Count(storage._cdata))  # type: ignore[attr-defined]
