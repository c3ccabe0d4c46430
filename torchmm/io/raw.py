"""Regions of an uncompressed array in a file. They are read, since a map stays resident wherever it is touched."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from torchmm.io.lazy import Lazy, Region, extent
from torchmm.io.stored import Unusable

LONGEST_READ = 2**23  # bytes
SHORTEST_GAP = 2**12  # a disk gives whole pages, so nothing is saved by skipping less


def raw_array(
    path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike, strides: Sequence[int] | None = None
) -> Lazy:
    """The array that starts `offset` bytes into a file, in C order unless `strides` gives its steps in bytes."""
    stored, shape, path = np.dtype(dtype), tuple(map(int, shape)), path.absolute()
    steps = strides or [stored.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

    def fetch(region: Region) -> np.ndarray:
        with path.open("rb", buffering=0) as file:
            if os.fstat(file.fileno()).st_size < offset + _span(shape, steps) + stored.itemsize:
                raise Unusable("is truncated: it ends before its image does")
            values = np.empty(extent(region), stored.newbyteorder("="))
            start = offset + sum(each.start * step for each, step in zip(region, steps, strict=True))
            _fill(values, file, start, [each.step * step for each, step in zip(region, steps, strict=True)], stored)
        return values

    return Lazy(shape, stored.newbyteorder("="), fetch)


def _span(shape: Sequence[int], steps: Sequence[int]) -> int:
    return sum((length - 1) * step for length, step in zip(shape, steps, strict=True))


def _fill(values: np.ndarray, file: IO[bytes], start: int, steps: list[int], stored: np.dtype) -> None:
    """Read `values` in one go if they lie close together, and else halve them along their widest step."""
    span = _span(values.shape, steps) + stored.itemsize
    if values.size > 1:
        axis = max(range(values.ndim), key=lambda axis: steps[axis] * (values.shape[axis] > 1))
        gap = values.shape[axis] * steps[axis] - span
        if span > LONGEST_READ or gap > SHORTEST_GAP or span > max(SHORTEST_GAP, values.nbytes) * 16:
            half, before = values.shape[axis] // 2, (slice(None),) * axis
            _fill(values[(*before, slice(half))], file, start, steps, stored)
            _fill(values[(*before, slice(half, None))], file, start + half * steps[axis], steps, stored)
            return
    file.seek(start)
    values[...] = np.ndarray(values.shape, stored, file.read(span), strides=steps)
