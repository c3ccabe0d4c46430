"""Read a scan a slab at a time. A file holds it view by view, so that one slice may cost as much to read as many."""

import math

from torch import Tensor

from .._deferred import BLOCK, Deferred, Region
from .._memory import Budget

_SHARE = 16  # the slab takes a sixteenth of the room


def with_read_ahead(data: Tensor, budget: Budget, ranks: int) -> tuple[Tensor, int]:
    """`data`, which is (views, slices, bins), with the slab that was last read kept; and that slab's bytes."""
    if not isinstance(data, Deferred):
        return data, 0
    if data.ndim == 2:
        return data[:], data.nbytes
    views, total, bins = data.shape
    each = views * bins * data.itemsize
    length = max(1, min(budget.room(data.device) // _SHARE // each, math.ceil(total / ranks / 2)))
    held, slab = range(0), data.new_empty(views, length, bins)

    def read(region: Region) -> Tensor:
        nonlocal held
        wanted = range(total)[region[1]]
        if len(wanted) != 1:
            return data.read(region)
        if wanted[0] not in held:
            held, ahead = range(0), range(total)[wanted[0] :][:length]
            step = max(1, BLOCK // (length * bins))
            for first in range(0, views, step):
                slab[first : first + step, : len(ahead)] = data[first : first + step, ahead.start : ahead.stop]
            held = ahead
        return slab[region[0], held.index(wanted[0]), None, region[2]].clone()

    return Deferred.of(data.shape, read, slab), slab.nbytes
