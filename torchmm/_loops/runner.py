"""Calling a loop on tensors."""

import functools
import math
import struct
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import native
from .language import Loop

SPAN = 2**12  # entries in one task
THREADED = 2**14  # entries from which threads gain more than waking them costs
_MOST_TOTALS = 4  # unless a call asks for more


class Runner:
    """Calls loops over `size` entries of each problem.

    A tensor reaches the loop as a flat array, an int as an int, and any other number in the dtype of `like`. Tensors
    with more than one axis, and NumPy arrays, hold something for each problem of a batch; the rest is shared by all.
    """

    def __init__(self, like: Tensor, batch: torch.Size, size: int, span: int = SPAN, work: int | None = None) -> None:
        self.dtype, self.batch, self.problems = like.dtype, tuple(batch), math.prod(batch)
        self.real = np.float32 if like.dtype == torch.float32 else np.float64
        self._model = like.new_empty(()).expand(*batch, size)
        self._launch, worker = native.launcher()
        self._layout = self.problems, size, span, worker, *native.openmp()
        self._threaded = all(native.openmp()) and self.problems * (work or size) >= THREADED
        self._rows = self.problems * (1 + math.ceil(size / span))
        self._make_table(_MOST_TOTALS)

    def __call__(self, loop: Loop, *arguments: Any, totals: int = 0) -> np.ndarray:
        """The loop's totals, in float64, with shape (totals, *batch)."""
        words: list[Any] = []
        kinds: list[Any] = [loop, self.dtype]
        copies = []
        for argument in arguments:
            if isinstance(argument, Tensor):
                if not argument.is_contiguous():
                    copies.append(argument := argument.contiguous())
                words += argument.data_ptr(), argument.numel()
                kinds.append(argument.dtype)
            else:
                words.append(argument)
                kinds.append("whole" if type(argument) is int else "real")
        code, packer = _prepared(*kinds)
        totals = totals or loop.totals
        if totals * self._rows > len(self._table):
            self._make_table(totals)
        threads = torch.get_num_threads() if self._threaded else 1
        header = code, len(words), threads, self._address, totals, loop.peak, *self._layout
        if not self.batch:
            self._launch(packer.pack(*header, *words))
            return self._table[:totals].copy()
        self._launch(np.array(header, dtype=np.int64).tobytes() + self._batch_rows(arguments, words).tobytes())
        return (
            self._table[: self.problems * totals].reshape(self.problems, totals).T.reshape(totals, *self.batch).copy()
        )

    def vector(self) -> Tensor:
        return torch.empty_like(self._model, memory_format=torch.contiguous_format)

    def tensor(self, numbers: Any) -> Tensor:
        """Numbers of the host, as a tensor."""
        if isinstance(numbers, Tensor):
            return numbers
        with np.errstate(over="ignore"):
            return torch.from_numpy(np.array(numbers, dtype=self.real))

    def _make_table(self, totals: int) -> None:
        self._table = np.empty(self._rows * totals)
        self._address = self._table.ctypes.data

    def _batch_rows(self, arguments: tuple[Any, ...], words: list[Any]) -> np.ndarray:
        rows, column = np.empty((self.problems, len(words)), dtype=np.int64), 0
        for argument in arguments:
            if not isinstance(argument, Tensor):
                rows[:, column].view(np.float64)[:] = np.ravel(argument)
            elif argument.ndim == 1:
                rows[:, column : column + 2] = words[column : column + 2]
            else:
                length = rows[:, column + 1] = words[column + 1] // self.problems
                rows[:, column] = words[column] + length * argument.itemsize * np.arange(self.problems)
            column += 1 + isinstance(argument, Tensor)
        return rows


def on_host(scalar: Any) -> Any:
    """A scalar of each problem, as NumPy's."""
    if not isinstance(scalar, Tensor):
        return scalar
    return scalar.double().numpy() if scalar.ndim else np.float64(scalar.item())


@functools.cache
def _prepared(loop: Loop, real: torch.dtype, *dtypes: torch.dtype | str) -> tuple[int, struct.Struct]:
    """The address of the code for arguments of these dtypes, and what packs their frame."""
    name, *kinds = (str(dtype).removeprefix("torch.") for dtype in (real, *dtypes))
    words = "q" * native.HEADER + "".join("d" if kind in ("real", "whole") else "qq" for kind in kinds)
    return native.machine_code(loop, tuple(kinds), name).address, struct.Struct(words)
