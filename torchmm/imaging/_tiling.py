"""Overlapping tiles. Each is solved with a halo that is then dropped, and neighbours fade into each other."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..io.lazy import Region
from . import _policy as policy


class _Span(NamedTuple):
    solved: slice
    kept: slice
    own: slice
    placed: slice


class Tile(NamedTuple):
    """Regions of the image. Every value is `own` to one tile, and the `kept` regions' weights add up to 1."""

    solved: Region
    kept: Region
    own: Region
    placed: Region  # where `kept` lies in the result

    @classmethod
    def whole(cls, region: Region, corner: Sequence[int] | None = None) -> "Tile":
        """With no halo, in a result that starts at `corner`, or else with the region."""
        starts = [side.start for side in region] if corner is None else corner
        return cls(region, region, region, tuple(_moved(*each) for each in zip(region, starts, strict=True)))

    def inside(self, region: Region) -> Region:
        """Where `region` lies in what was solved."""
        return tuple(_moved(side, solved.start) for side, solved in zip(region, self.solved, strict=True))

    def share(self, values: Tensor) -> Tensor:
        """What the values that were solved, with their rows first, add to the region `kept`."""
        values = values[(slice(None), *self.inside(self.kept))]
        for axis, (kept, own) in enumerate(zip(self.kept, self.own, strict=True), 1):
            if kept != own:
                middles = torch.arange(kept.stop - kept.start, dtype=values.dtype, device=values.device) + 0.5
                weights = torch.ones_like(middles)
                for distances, fade in ((middles, own.start - kept.start), (middles.flip(0), kept.stop - own.stop)):
                    weights = weights * (distances / (2 * fade)).clamp(max=1) if fade else weights
                values = values * weights.reshape(-1, *[1] * (values.ndim - 1 - axis))
        return values


def reached(window: Region, shape: Sequence[int], halos: Sequence[int]) -> Region:
    """The window with its halos, as far as there is an image."""
    sides = zip(window, shape, halos, strict=True)
    return tuple(
        slice(_aligned(max(side.start - halo, 0)), min(side.stop + halo, length)) for side, length, halo in sides
    )


def tile_side(length: int, count: int, halo: int) -> int:
    least = math.ceil((length + 2 * halo * (count - 1)) / count)
    return least if least > length else length - _aligned(length - least)


def cut(window: Region, shape: Sequence[int], counts: Sequence[int], halos: Sequence[int]) -> list[Tile]:
    """`counts` tiles along each axis, all of one shape, that cover a window of an image."""
    spans = [_spans(*each) for each in zip(window, reached(window, shape, halos), counts, halos, strict=True)]
    return [Tile(*zip(*each, strict=True)) for each in itertools.product(*spans)]


def _spans(wanted: slice, seen: slice, count: int, halo: int) -> list[_Span]:
    length = seen.stop - seen.start
    side, fade = tile_side(length, count, halo), halo // policy.FADE
    starts = [seen.start + _aligned((length - side) * index // max(count - 1, 1)) for index in range(count)]
    borders = [
        wanted.start,
        *((before + side + start) // 2 for before, start in itertools.pairwise(starts)),
        wanted.stop,
    ]
    spans = []
    for start, (low, high) in zip(starts, itertools.pairwise(borders), strict=True):
        kept = slice(max(low - fade, wanted.start), min(high + fade, wanted.stop))
        spans.append(_Span(slice(start, start + side), kept, slice(low, high), _moved(kept, wanted.start)))
    return spans


def _aligned(index: int) -> int:
    return index - index % policy.TILE_STRIDE


def _moved(side: slice, start: int) -> slice:
    return slice(side.start - start, side.stop - start)
