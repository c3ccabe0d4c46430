"""Cutting a cone scan's volume into slabs that fit in memory."""

import bisect
import itertools

import torch
from torch import Tensor

from ..._canvas import Piece
from ..._memory import arrays_in_a_solve
from ..._request import Request
from ._rig import Rig, Slab


def slab_of(rig: Rig, slices: range) -> Slab:
    """For slices in any order and with any step."""
    return rig.slab(range(min(slices), max(slices) + 1))


def cut(rig: Rig, chosen: range, data: Tensor, kept: int, device: torch.device, request: Request) -> list[Piece]:
    """Each is as thick as fits beside `kept` bytes, since all that two slabs share is solved twice."""
    (_, views, bins), budget, store = data.shape, request.budget, request.store

    def need(slices: range) -> int:
        slab = slab_of(rig, slices)
        return (
            arrays_in_a_solve(device)
            * data.itemsize
            * (len(slab.solved) * rig.field**2 + len(slab.rows) * views * bins)
        )

    # The rays are steepest at the volume's ends.
    least = max((need(end) for end in (chosen[:1], chosen[-1:]) if end), default=0)
    subject = f"the thinnest slab of a cone beam of size {rig.size} (binning the detector would help)"
    budget.require(kept, data.device, f"size {rig.size}, for {len(chosen)} slices of a cone beam,")
    room = least + budget.require(least + kept * (device == data.device), device, subject)
    most, borders = -(-len(chosen) // (1 if store is None else store.size)), [0]
    while rest := chosen[borders[-1] :][:most]:
        fitting = bisect.bisect([rest[: last + 1] for last in range(len(rest))], room, key=need)
        borders.append(borders[-1] + max(fitting, 1))
    borders = borders if store is None else store.agree(borders)
    return [Piece(list(range(start, stop))) for start, stop in itertools.pairwise(borders)]
