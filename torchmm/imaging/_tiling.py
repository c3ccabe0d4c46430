"""Overlapping tiles. Each is solved with a halo that is then dropped, and neighbours fade into each other."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._deferred import Region

_FADE = 4  # neighbours are mixed over the inner quarter of their halos


class _Span(NamedTuple):
    solved: slice
    kept: slice
    own: slice


class Tile(NamedTuple):
    """Regions of the image. Every value is `own` to one tile, and the `kept` regions' weights add up to 1."""

    solved: Region
    kept: Region
    own: Region

    def inside(self, region: Region) -> Region:
        """Where `region` lies in what was solved."""
        return tuple(slice(r.start - s.start, r.stop - s.start) for r, s in zip(region, self.solved, strict=True))

    def share(self, values: Tensor) -> Tensor:
        """What the values that were solved, with channels first, add to the region `kept`."""
        values = values[(slice(None), *self.inside(self.kept))]
        for axis, (kept, own) in enumerate(zip(self.kept, self.own, strict=True), 1):
            if kept != own:
                middles = torch.arange(kept.stop - kept.start, dtype=values.dtype, device=values.device) + 0.5
                weights = torch.ones_like(middles)
                for distances, fade in ((middles, own.start - kept.start), (middles.flip(0), kept.stop - own.stop)):
                    weights = weights * (distances / (2 * fade)).clamp(max=1) if fade else weights
                values = values * weights.reshape(-1, *[1] * (values.ndim - 1 - axis))
        return values


def tile_side(length: int, count: int, halo: int) -> int:
    return -(-(length + 2 * halo * (count - 1)) // count)


def cut(shape: Sequence[int], counts: Sequence[int], halos: Sequence[int]) -> list[Tile]:
    """`counts` tiles along each axis, all of one shape."""
    spans = [_spans(*each) for each in zip(shape, counts, halos, strict=True)]
    return [Tile(*zip(*each, strict=True)) for each in itertools.product(*spans)]


def whole(shape: Sequence[int]) -> list[Tile]:
    return cut(shape, [1] * len(shape), [0] * len(shape))


def _spans(length: int, count: int, halo: int) -> list[_Span]:
    side, fade = tile_side(length, count, halo), halo // _FADE
    starts = [(length - side) * index // max(count - 1, 1) for index in range(count)]
    borders = [0, *((before + side + start) // 2 for before, start in itertools.pairwise(starts)), length]
    return [
        _Span(slice(start, start + side), slice(max(low - fade, 0), min(high + fade, length)), slice(low, high))
        for start, (low, high) in zip(starts, itertools.pairwise(borders), strict=True)
    ]
