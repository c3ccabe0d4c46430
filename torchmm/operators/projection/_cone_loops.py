"""The cone beam on the CPU. The axis is innermost in the volume and on the detector, and is what the vectors run along.

A stack of voxels is stretched to its shadow's height, and added to the two or three detector columns that it falls on.
Stretching needs no gather: over eight entries the source slips by little, so a few shifted loads hold all that is used.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._backends.cpu.loops import Words, arguments
from ._footprints import COS, FIELDS, GROUP, SIN, Plane, Tile, anchor, entry, most_taps, tile_at, weigh
from ._simd import inlined, lane_numbers, load, maximum, minimum, store, unrolled, zeros

WIDTH = 8  # entries in a vector
SIDE = 8  # of a tile of stacks, whose detector columns stay in the first cache
_TILES = 4  # that take turns with one group of views
_BITS = 62  # in the fraction of a position, which is stepped in integers so that it does not drift
TRANSPOSED = 0  # given for each use


class Axis(NamedTuple):
    """Each stack, and each shadow in scratch, has `margin` zeros before and after it."""

    slices: int
    stack: int  # the slices, in whole vectors
    rows: int  # likewise
    margin: int
    bottom: float
    center: float  # where row r runs from r to r + 1


@unrolled
def _stretch_with(loads: int, target: Any, source: Any, start: float, step: float, adding: bool) -> None:
    (results, place, count), (values, origin, length, margin) = target, source
    like = zeros(results, WIDTH)
    slip = min((WIDTH - 1) * (step - 1), 0.0)
    ahead, width = slip - lane_numbers(like) * (step - 1), like + step
    whole, stride = int(np.floor(start + slip)), int(WIDTH * step)
    part, part_stride = int((start + slip - whole) * 2.0**_BITS), int((WIDTH * step - stride) * 2.0**_BITS)
    for vector in range(count // WIDTH):
        at, to = origin + min(max(whole, -margin), length), place + vector * WIDTH
        edge, before = ahead - (like + part) * 2.0**-_BITS, like
        total = load(results, to, like) if adding else like
        for shift in range(loads - 1):
            edge = edge + 1
            covered = minimum(maximum(edge, 0), width)
            total, before = total + (covered - before) * load(values, at + shift, like), covered
        store(results, to, total + (width - before) * load(values, at + loads - 1, like))
        part += part_stride
        whole, part = whole + stride + (part >> _BITS), part & ((1 << _BITS) - 1)


@inlined
def _stretch(target: Any, source: Any, start: float, step: float, adding: bool) -> None:
    """Entry i of the target gets the source's integral from `start + i * step` over one step."""
    loads = (WIDTH - 1) * abs(step - 1) + step + 1
    if loads <= 3:  # the usual counts get unrolled code
        _stretch_with(3, target, source, start, step, adding)
    elif loads <= 4:
        _stretch_with(4, target, source, start, step, adding)
    elif loads <= 5:
        _stretch_with(5, target, source, start, step, adding)
    elif loads <= 6:
        _stretch_with(6, target, source, start, step, adding)
    elif loads <= 8:
        _stretch_with(8, target, source, start, step, adding)
    else:
        _stretch_with(int(loads) + 1, target, source, start, step, adding)


@unrolled
def _exchange_with(taps: int, shadow: Any, under: Any, scale: float, transposed: bool) -> None:
    (shadows, place, count), (columns, first, stride, weights, index) = shadow, under
    like = zeros(shadows, WIDTH)
    for row in range(0, count, WIDTH):
        value = like if transposed else load(shadows, place + row, like) * scale
        for tap in range(taps):
            at, weight = first + tap * stride + row, entry(weights, index + tap * GROUP)
            if transposed:
                value = value + load(columns, at, like) * weight
            else:
                store(columns, at, load(columns, at, like) + value * weight)
        if transposed:
            store(shadows, place + row, value)


@inlined
def _exchange(taps: int, shadow: Any, under: Any, scale: float, transposed: bool) -> None:
    """Add a scaled shadow to the detector columns under it, or make it from them."""
    if taps == 2:
        _exchange_with(2, shadow, under, scale, transposed)
    elif taps == 3:
        _exchange_with(3, shadow, under, scale, transposed)
    elif taps == 4:
        _exchange_with(4, shadow, under, scale, transposed)
    else:
        _exchange_with(taps, shadow, under, scale, transposed)


@inlined
def _rows_reached(plane: Plane, axis: Axis, tile: Tile, depth: float) -> tuple[int, int]:
    """The first row and their number, in whole vectors. One range for a tile lets the processor foresee the loops."""
    reach, scaled = tile.radius * plane.spread, plane.size * plane.gain
    least, most = scaled / (depth + reach), scaled / max(depth - reach, plane.nearest)
    top = axis.bottom + axis.slices
    low = min(max(axis.center + min(axis.bottom * least, axis.bottom * most), 0.0), axis.rows)
    high = min(max(axis.center + max(top * least, top * most), 0.0), axis.rows)
    first = int(low / WIDTH) * WIDTH
    return first, int(np.ceil(high / WIDTH)) * WIDTH - first


@inlined
def _visit(data: Any, plane: Plane, axis: Axis, tile: Tile, taps: int, view: int, transposed: bool) -> None:
    stacks, columns, views, rays, weights, shadows = data
    slot, length = view % GROUP, axis.rows + 2 * axis.margin
    cos, sin = entry(views, view // GROUP * FIELDS + COS + slot), entry(views, view // GROUP * FIELDS + SIN + slot)
    middle_depth, scaled = 1 + (tile.y * cos - tile.x * sin) * plane.spread, plane.size * plane.gain
    first, count = _rows_reached(plane, axis, tile, middle_depth)
    for row in range(tile.rows if count else 0):
        # A whole row of shadows is made before any is read, since shifted loads of fresh stores are slow.
        for stage in range(2):
            for column in range(tile.columns):
                along = ((tile.rows - 1) / 2 - row) * cos - (column - (tile.columns - 1) / 2) * sin
                depth = middle_depth + along * plane.size * plane.spread
                own, pixel = row * tile.columns + column, (tile.top + row) * plane.columns + tile.left + column
                origin = column * length + axis.margin
                shadow = shadows, origin + first, count
                if (stage == 0) == transposed:
                    ray = np.int64(entry(rays, own * GROUP + slot))
                    under = columns, ray * axis.rows + first, axis.rows, weights, own * taps * GROUP + slot
                    _exchange(taps, shadow, under, scaled / depth, transposed)
                elif transposed:
                    height, source = scaled / depth, (shadows, origin, axis.rows, axis.margin)
                    stack = stacks, pixel * axis.stack, axis.stack
                    _stretch(stack, source, axis.center + axis.bottom * height, height, True)
                else:
                    step, origin = depth / scaled, pixel * (axis.margin + axis.stack) + axis.margin
                    source = stacks, origin, axis.stack, axis.margin
                    _stretch(shadow, source, (first - axis.center) * step - axis.bottom, step, False)


@inlined
def _grouped(given: tuple[Any, ...]) -> tuple[tuple[Any, ...], Axis, Plane]:
    return given[:8], Axis(*given[8:14]), Plane(*given[14:])


def sweep(start: int, stop: int, words: Words, task: int) -> None:
    """Add the projection onto some views to `columns`, or the backprojection onto some tiles to `stacks`."""
    (stacks, columns, views, rays, weights, shadows, tiles, count), axis, plane = _grouped(arguments(words))
    room = SIDE**2 * GROUP
    rays, weights = rays[task * room :], weights[task * room * plane.taps :]
    data = stacks, columns, views, rays, weights, shadows[task * SIDE * (axis.rows + 2 * axis.margin) :]
    first_view, stop_view, first_tile, stop_tile = (0, count, start, stop) if TRANSPOSED else (start, stop, 0, tiles)
    together = _TILES if TRANSPOSED else tiles
    for base in range(first_tile, stop_tile, together):
        for group in range(first_view // GROUP, (stop_view + GROUP - 1) // GROUP):
            for number in range(base, min(base + together, stop_tile)):
                tile = tile_at(plane, number, SIDE)
                taps = most_taps(plane, tile, views, group)
                anchored = anchor(plane, tile, views, group, taps, zeros(weights, GROUP))
                for row in range(tile.rows):
                    weigh(taps, anchored, tile, row, rays, weights, row * tile.columns)
                for view in range(max(group * GROUP, first_view), min((group + 1) * GROUP, stop_view)):
                    _visit(data, plane, axis, tile, taps, view, bool(TRANSPOSED))
