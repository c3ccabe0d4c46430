"""Where a file holds no data. Libraries fill such places with zeros, which must never pass for measured darkness."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from torchmm._messages import Finding, argument
from torchmm.io.lazy import Lazy, Region, extent, overlap
from torchmm.io.stored import Stored, Unusable, describe

# A file that declares this many values and holds under this share of them would take hours to check, for nothing.
_HUGE, _HARDLY_ANY = 2**31, 0.01


def mark(stored: Stored, valid: Lazy | None, lack: str) -> None:
    """Mask what is not `valid`, and warn of the `lack`."""
    if valid is not None:
        stored.valid, stored.gaps = valid, lack
        advice = "If the file means zeros there, pass " + argument("mask", "none") + "."
        stored.warnings.append(Finding.of("missing_data", f"{lack}, so those places were masked.", advice))


def in_boxes(shape: Sequence[int], corners: ArrayLike, sizes: ArrayLike) -> Lazy | None:
    """True within the boxes; None if they cover the array."""
    starts = np.reshape(corners, (-1, len(shape))).astype(np.int64)
    stops = np.minimum(np.add(starts, sizes), shape).reshape(starts.shape)
    held = float((stops - starts).clip(0).astype(float).prod(1).sum())
    if held >= math.prod(shape) and _covers(shape, starts, stops):
        return None
    if math.prod(shape) > _HUGE and held < _HARDLY_ANY * math.prod(shape):
        raise Unusable(
            f"is truncated, or its header is damaged: it declares {describe(shape)} values, and holds {held:g}"
        )

    def fetch(region: Region) -> np.ndarray:
        valid = np.zeros(extent(region), bool)
        near = ((starts < [side.stop for side in region]) & (stops > [side.start for side in region])).all(1)
        for start, stop in zip(starts[near], stops[near], strict=True):
            if shared := overlap(region, start.tolist(), (stop - start).tolist()):
                valid[shared.in_region] = True
        return valid

    return Lazy(tuple(shape), np.dtype(bool), fetch)


def mark_chunks(stored: Stored, chunks: Sequence[int], corners: Sequence[Sequence[int]]) -> None:
    """`corners` are those of the chunks that are there."""
    shape = stored.values.shape
    if (total := count_chunks(shape, chunks)) > len(corners):
        mark(stored, in_boxes(shape, corners, chunks), f"{total - len(corners)} of its {total} chunks are missing")


def count_chunks(shape: Sequence[int], chunks: Sequence[int]) -> int:
    return math.prod(-(-length // side) for length, side in zip(shape, chunks, strict=True))


def _covers(shape: Sequence[int], starts: np.ndarray, stops: np.ndarray) -> bool:
    """Boxes may overlap, so look at each cell between their faces."""
    faces = [np.unique([0, length, *starts[:, axis], *stops[:, axis]]) for axis, length in enumerate(shape)]
    cells = np.zeros([len(each) - 1 for each in faces], bool)
    for ends in np.stack([starts, stops], -1):
        cells[tuple(slice(*each.searchsorted(pair)) for each, pair in zip(faces, ends, strict=True))] = True
    return bool(cells.all())
