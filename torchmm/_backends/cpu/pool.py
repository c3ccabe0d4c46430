"""Vectors that are allocated once. Fresh memory costs a page fault every 4 kB, and leaves holes in the heap.

Their memory is NumPy's, so torch can neither move nor free it, and machine code may take its address on trust.
"""

import collections
import math
import threading
import weakref
from sys import getrefcount

import numpy as np
import torch
from torch import Tensor

_LINE = 64  # bytes in a line of the cache
_SMALL = 2**21  # bytes in a vector, up to which a pool is worth keeping for the next solve
_storage_users = torch._C._storage_Use_Count

LOANS: "dict[int, Loan]" = {}  # by the tensor's `id`


class Loan:
    """A tensor on a pool's memory. Its `twins` show the same memory, by the shape of one problem."""

    __slots__ = ("address", "array", "holders", "pool", "references", "shape", "storage", "tensor", "twins")

    @torch.inference_mode(False)
    def __init__(self, array: np.ndarray, pool: "weakref.ref[Pool]", twins: dict[tuple[int, ...], "Loan"]) -> None:
        self.array, self.pool, self.twins, self.address = array, pool, twins, array.ctypes.data
        self.tensor = torch.from_numpy(array)
        self.shape, self.storage = self.tensor.shape, self.tensor.untyped_storage()
        self.references, self.holders = getrefcount(self.tensor), self._holders()
        LOANS[id(self.tensor)] = self

    @property
    def flat(self) -> Tensor:
        return next(iter(self.twins.values())).tensor

    def shaped(self, shape: tuple[int, ...]) -> "Loan":
        if (twin := self.twins.get(shape)) is None:
            pool = self.pool()
            assert pool is not None
            twin = self.twins[shape] = Loan(self.array.reshape(*pool.batch, *shape), self.pool, self.twins)
        return twin

    def recall(self, loans: "dict[int, Loan]" = LOANS) -> None:
        """`loans` is bound early, since a pool may outlive this module's names."""
        while self.twins:
            del loans[id(self.twins.popitem()[1].tensor)]

    def _holders(self) -> int:
        """In Python, inside torch, and by way of views."""
        count: int = getrefcount(self.tensor) + self.tensor._use_count()  # type: ignore[attr-defined]
        return count + _storage_users(self.storage._cdata)


class Pool:
    """A vector is lent again only once nothing refers to it or to its memory, so whoever keeps one may rely on it."""

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        self.batch, self.flat, self.dtype = shape[:-1], shape[-1:], dtype
        self._stock: list[Loan] = []
        self._lock = threading.Lock()

    def __del__(self) -> None:
        for loan in self._stock:
            loan.recall()

    def lend(self) -> tuple[Tensor, Loan]:
        """It stays lent for as long as the tensor, or a twin's, is kept."""
        with self._lock:
            for loan in self._stock:
                if getrefcount(loan.tensor) != loan.references:
                    continue
                for twin in loan.twins.values():
                    if twin._holders() != twin.holders:
                        break
                else:
                    if loan.tensor.shape == loan.shape and not loan.tensor.requires_grad:
                        return loan.tensor, loan
                    loan.recall()  # a user's code has changed more than its values
                    self._stock = [other for other in self._stock if other is not loan]
            self._stock.append(loan := self._allocated())
            return loan.tensor, loan

    def _allocated(self) -> Loan:
        # Staggered, or the same entries of all vectors would compete for the same few places in the cache.
        shape, shift = self.batch + self.flat, len(self._stock) * 5 * _LINE % 4096
        raw = np.empty((length := math.prod(shape) * self.dtype.itemsize) + shift + _LINE, dtype=np.uint8)
        block = raw[-raw.ctypes.data % _LINE + shift :][:length]
        loan = Loan(block.view(f"f{self.dtype.itemsize}").reshape(shape), weakref.ref(self), {})
        loan.twins[self.flat] = loan
        return loan


_alive: "weakref.WeakValueDictionary[tuple[tuple[int, ...], torch.dtype], Pool]" = weakref.WeakValueDictionary()
_recent = collections.deque[Pool](maxlen=6)


def pool_for(shape: tuple[int, ...], dtype: torch.dtype) -> Pool:
    """The one that serves all who work on vectors of this shape, for as long as any of them keeps it."""
    if (pool := _alive.get((shape, dtype))) is None:
        pool = _alive[shape, dtype] = Pool(shape, dtype)
        if math.prod(shape) * dtype.itemsize <= _SMALL:
            _recent.append(pool)
    return pool


def forget_pools() -> None:
    """Those that were kept only for the next solve."""
    _recent.clear()


def result_for(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Memory for an operator's product with x. If x is lent, so is that."""
    if (loan := LOANS.get(id(x))) is None or (pool := loan.pool()) is None or shape[: len(pool.batch)] != pool.batch:
        return x.new_empty(shape)
    if shape != loan.shape:
        pool = pool_for((*pool.batch, math.prod(shape[len(pool.batch) :])), pool.dtype)
    _kept, loan = pool.lend()
    return loan.shaped(shape[len(pool.batch) :]).tensor
