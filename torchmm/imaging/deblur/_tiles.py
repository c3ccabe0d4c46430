"""How an image is cut to fit its memory: into batches of channels or, if one channel is too large, into tiles."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._canvas import Canvas
from .._memory import arrays_in_a_solve, batch_size, is_slight
from .._request import Request
from .._tiling import cut, tile_side
from ._frames import Frames
from ._margin import Margin
from ._psf import Kernel

_WASTEFUL = 1.5  # times the untiled work


def lay_out(frames: Frames, request: Request, device: torch.device) -> tuple[Canvas, int]:
    """The canvas, with its tiles, and how many channels to solve at once."""
    data, budget, store = frames.data, request.budget, request.store
    rows, shape = len(data), data.shape[1:]
    kernels = list({id(kernel): kernel for kernel in frames.kernels}.values())
    halos = [max(sides) for sides in zip(*map(halo, kernels), strict=True)]
    may_hold = store is None or (store.size == 1 and is_slight(2 * data.nbytes, budget, data.device))
    kept = 2 * data.nbytes * may_hold + frames.held
    subject = f"image of shape {frames.shape} with this psf"
    budget.require(kept, data.device, subject)
    room = budget.room(device) - kept * (device == data.device)
    most_work = math.inf if store is None else arrays_in_a_solve(device) * store.limit
    room = int(min(room, most_work))

    def need(counts: Sequence[int]) -> int:
        sides = [tile_side(*each) for each in zip(shape, counts, halos, strict=True)]
        return (
            arrays_in_a_solve(device)
            * data.itemsize
            * max(math.prod(Margin(sides, kernel).shape) for kernel in kernels)
        )

    counts, ranks = [1] * len(shape), 1 if store is None else store.size
    while need(counts) > room or rows * math.prod(counts) < ranks:
        # The axis on which the halos are the smallest share of a tile.
        shares = [halos[a] / tile_side(n, counts[a] + 1, halos[a]) for a, n in enumerate(shape)]
        if min(shares) > (1 / 3 if need(counts) > room else 1 / 8):
            break
        counts[shares.index(min(shares))] += 1
    most = batch_size(need(counts), kept, device, data.device, subject, budget)
    most = 1 if math.prod(counts) > 1 else int(max(1, min(most, -(-rows // ranks), most_work / need(counts))))
    if store is not None:
        most, *counts = store.agree([most, *counts])

    tiles = cut(shape, counts, halos)
    frames.notes += budget.notes()
    if len(tiles) > 1:
        sides = " x ".join(str(side.stop - side.start) for side in tiles[0].solved)
        frames.notes.append(f"The image was solved in {len(tiles)} overlapping tiles of {sides}.")
        if (work := len(tiles) * need(counts) / need([1] * len(shape))) > _WASTEFUL:
            frames.notes[-1] += f" Their overlap makes {work:.1f} times the work, so more memory would save time."
    return Canvas(rows, tiles, data, lambda: (frames.zeros(), frames.zeros()), store, may_hold), most


def halo(kernel: Kernel) -> list[int]:
    """For each axis, how far from a cut the solution still feels the lack of the data beyond it.

    Undoing the blur reaches several times as far as the PSF's core, and its wings carry light further still.
    """
    psf = kernel.values.double()
    return [
        6 + max(5 * _reach(psf.square(), axis, at), _reach(psf.abs(), axis, at)) + abs(at - kernel.origin[axis])
        for axis, at in enumerate(kernel.core)
    ]


def _reach(weights: Tensor, axis: int, middle: int) -> int:
    """The distance from `middle` within which nine tenths of the weights lie."""
    profile = weights.movedim(axis, 0).reshape(weights.shape[axis], -1).sum(1)
    distances = (torch.arange(len(profile), device="cpu") - middle).abs()
    running = torch.bincount(distances, profile).cumsum(0)
    return int((running < 0.9 * running[-1]).sum())
