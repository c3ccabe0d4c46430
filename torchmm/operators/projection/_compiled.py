"""A CPU projector that stores nothing: each weight is worked out in a register and spent on all the columns at once.

It takes any geometry in a plane, and serves those that `Swept` does not take.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backends.cpu.loops import Array, Words, arguments, run
from ._footprints import (
    FIELDS,
    GROUP,
    HELPERS,
    Plane,
    Tile,
    anchor,
    entry,
    most_taps,
    plane_of,
    scratch,
    table_of_views,
    tile_at,
    weigh,
)
from ._geometry import Geometry
from ._simd import inlined, load, store, unrolled, zeros

_SIDE = 16  # of a tile of pixels, whose bins stay in the first cache
_MOST_TASKS = 256  # each has scratch of its own
LANES = TRANSPOSED = 0  # given for each use


class Compiled:
    """Threads take separate groups of views when projecting and separate tiles when backprojecting.

    So no two write to the same place, and the result does not depend on how many there are.
    """

    def __init__(self, geometry: Geometry, cos: Tensor, sin: Tensor) -> None:
        self.plane, self.views = plane_of(geometry), table_of_views(cos, sin, geometry.detectors)
        self.pixels, self.rays = geometry.pixels, len(cos) * geometry.detectors
        self.tiles = math.ceil(geometry.rows / _SIDE) * math.ceil(geometry.columns / _SIDE)

    def project(self, images: Tensor) -> Tensor:
        return self._product(images, transposed=False)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._product(sinograms, transposed=True)

    def _product(self, columns: Tensor, transposed: bool) -> Tensor:
        # Vector registers hold a power of two, and so few versions need compiling.
        lanes, dtype = 2 ** (columns.shape[1] - 1).bit_length(), columns.dtype
        taken, given = (self.rays, self.pixels) if transposed else (self.pixels, self.rays)
        source, result = Array(_widened(columns, lanes), dtype, taken * lanes), scratch(given * lanes, dtype)
        groups = self.views.entries // FIELDS
        items = self.tiles if transposed else groups
        span = math.ceil(items / min(4 * torch.get_num_threads(), _MOST_TASKS))
        room = math.ceil(items / span) * _SIDE * GROUP
        arrays = [result, source] if transposed else [source, result]
        arrays += [self.views, scratch(room, torch.int32), scratch(room * self.plane.taps, dtype)]
        constants = {"LANES": lanes, "TRANSPOSED": transposed, "HELPERS": HELPERS}
        run(_sweep, [*arrays, self.tiles, *self.plane], items=items, span=span, work=self.pixels * groups, **constants)
        assert result.tensor is not None
        return result.tensor.view(given, lanes)[:, : columns.shape[1]]


def _widened(columns: Tensor, lanes: int) -> Tensor:
    """A plain tensor with this many columns."""
    if columns.shape[1] == lanes and type(columns) is Tensor:
        return columns
    wide = torch.zeros(len(columns), lanes, dtype=columns.dtype, device="cpu")
    wide[:, : columns.shape[1]] = columns
    return wide


@unrolled
def _visit(taps: int, data: Any, plane: Plane, tile: Tile, group: int, like: Any, lanes: int, transposed: bool) -> None:
    """Views take turns, since neighbouring pixels in one view would each wait for the other's sum."""
    (images, sinograms, views, rays, weights), columns = data, plane.columns
    anchored = anchor(plane, tile, views, group, taps, zeros(weights, GROUP))
    for row in range(tile.rows):
        weigh(taps, anchored, tile, row, rays, weights, 0)
        for column in range(tile.columns):
            place = ((tile.top + row) * columns + tile.left + column) * lanes
            value, other = load(images, place, like), like
            for view in range(GROUP):
                first = np.int64(entry(rays, column * GROUP + view)) * lanes
                for tap in range(taps):
                    weight = entry(weights, (column * taps + tap) * GROUP + view)
                    held = load(sinograms, first + tap * lanes, like)
                    if transposed:
                        value, other = other, value + held * weight
                    else:
                        store(sinograms, first + tap * lanes, held + value * weight)
            if transposed:
                store(images, place, value + other)


@inlined
def _grouped(given: tuple[Any, ...]) -> tuple[tuple[Any, ...], Plane]:
    return given[:6], Plane(*given[6:])


def _sweep(start: int, stop: int, words: Words, task: int) -> None:
    """Add the projection onto some views to `sinograms`, or the backprojection onto some tiles to `images`."""
    (images, sinograms, views, rays, weights, tiles), plane = _grouped(arguments(words))
    room, like = _SIDE * GROUP, zeros(images, LANES)
    rays, weights = rays[task * room :], weights[task * room * plane.taps :]
    data = images, sinograms, views, rays, weights
    for group in range(len(views) // FIELDS) if TRANSPOSED else range(start, stop):
        for number in range(start, stop) if TRANSPOSED else range(tiles):
            tile = tile_at(plane, number, _SIDE)
            taps = most_taps(plane, tile, views, group)
            if taps == 2:  # the usual counts get unrolled code
                _visit(2, data, plane, tile, group, like, LANES, bool(TRANSPOSED))
            elif taps == 3:
                _visit(3, data, plane, tile, group, like, LANES, bool(TRANSPOSED))
            else:
                _visit(taps, data, plane, tile, group, like, LANES, bool(TRANSPOSED))
