"""Parallel-beam products whose weights cost less to work out than to fetch from memory.

A pixel no wider than a bin falls on two neighbouring bins. Where its shadow starts is the sum of a part for its column
and a part for its row, each split beforehand into whole bins and a fraction, so that float32 loses no digits.
A sinogram is held as a pair of numbers for each start: its own bin's and the next's. One vector operation then
serves both taps of all the lanes, which are the symmetries times the slices.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ..._backends.cpu.lanes import INDEX, Lanes
from ..._backends.cpu.loops import Words, arguments

TILE = 16  # an image is held as squares of this side, so that the bins in use stay in the first cache
GROUP = 8  # views whose weights are worked out together
LANES = SLICES = COPIES = PAIRED = 0  # given for each use


def project(start: int, stop: int, words: Words, task: int) -> None:
    """Its items are the groups of views."""
    image, pairs, wholes, fractions, views, rows, columns = arguments(words)
    size = len(pairs) // (len(views) // (2 * GROUP))
    for group in range(start, stop):
        for i in range(np.uint64(group * size), np.uint64((group + 1) * size)):
            pairs[i] = 0
        for tile in range(rows * columns):
            top = (group * (rows + columns) + tile // columns) * TILE
            left = (group * (rows + columns) + rows + tile % columns) * TILE
            _sweep(image, pairs, wholes, fractions, views, (tile, group, group * size, top, left), LANES, False)


def backproject(start: int, stop: int, words: Words, task: int) -> None:
    """Its items are the tiles."""
    image, pairs, wholes, fractions, views, rows, columns = arguments(words)
    groups = len(views) // (2 * GROUP)
    size = len(pairs) // groups
    for i in range(np.uint64(start * TILE * TILE * LANES), np.uint64(stop * TILE * TILE * LANES)):
        image[i] = 0
    for group in range(groups):
        for tile in range(start, stop):
            top = (group * (rows + columns) + tile // columns) * TILE
            left = (group * (rows + columns) + rows + tile % columns) * TILE
            _sweep(image, pairs, wholes, fractions, views, (tile, group, group * size, top, left), LANES, True)


def lay_out(start: int, stop: int, words: Words, task: int) -> None:
    """Fills each place with its entry of each slice. A place counts lanes or, if they are PAIRED, halves of them.

    It goes by place, since threads that went by entry would write to the same lines of the cache.
    """
    items, entries, laid = arguments(words)
    size = len(items) // SLICES
    for place in range(start, stop):
        entry, first = entries[np.uint64(place)], (place & ~PAIRED) * SLICES + (place & PAIRED)
        if entry >= 0:
            for item in range(SLICES):
                laid[np.uint64(first + (item << PAIRED))] = items[np.uint64(item * size + entry)]


def collect(start: int, stop: int, words: Words, task: int) -> None:
    """The adjoint of `lay_out`."""
    items, places, laid = arguments(words)
    size = len(items) // SLICES
    for entry in range(start, stop):
        for item in range(SLICES):
            total = items.dtype.type(0)
            for copy in range(COPIES):
                place = places[np.uint64(entry * COPIES + copy)]
                if place >= 0:
                    total += laid[np.uint64((place & ~PAIRED) * SLICES + (place & PAIRED) + (item << PAIRED))]
            items[np.uint64(item * size + entry)] = total


def _write_sweep(
    typing_context: Any,
    image: Any,
    pairs: Any,
    wholes: Any,
    fractions: Any,
    views: Any,
    place: Any,
    lanes: Any,
    transposed: Any,
) -> Any:
    """Add the projection of one tile onto one group of views to `pairs`, or its transpose to `image`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def at(pointer: Any, index: Any, stride: int = 1) -> Any:
            index = ir.IntType(64)(index) if isinstance(index, int) else builder.sext(index, ir.IntType(64))
            return builder.gep(pointer, [builder.mul(index, index.type(stride))])

        def load(pointer: Any, lanes: int, element: ir.Type | None = None) -> Lanes:
            return Lanes.zeros(builder, element or real, lanes).loaded(pointer)

        real, count = context.get_value_type(image.dtype), lanes.literal_value
        arrays = zip(signature.args[:5], values, strict=False)
        pixels, bins, whole, fraction, view = (context.make_array(kind)(context, builder, a).data for kind, a in arrays)
        tile, group, first_bin, top, left = cgutils.unpack_tuple(builder, values[5])
        pixels, bins, view = at(pixels, tile, TILE * TILE * count), at(bins, first_bin), at(view, group, 2 * GROUP)
        width, path = load(view, GROUP), load(at(view, GROUP), GROUP)
        starts = cgutils.alloca_once(builder, INDEX, size=TILE * GROUP)
        weights = cgutils.alloca_once(builder, real, size=TILE * GROUP * 2)

        def part(line: Any) -> tuple[Lanes, Lanes]:
            return load(at(whole, line, GROUP), GROUP, INDEX), load(at(fraction, line, GROUP), GROUP)

        def weigh(row_part: tuple[Lanes, Lanes], column: Any) -> None:
            column_part = part(builder.add(left, column))
            inside = row_part[1] + column_part[1]
            carry = inside.compared(">=", 1)
            room = carry.pick(inside.filled(2), 1) - inside
            own = room.compared("<", width).pick(room, width)
            interleaved = [k // 2 + k % 2 * GROUP for k in range(2 * GROUP)]
            (own * path).shuffled(interleaved, (width - own) * path).store(at(weights, column, 2 * GROUP))
            start = row_part[0] + column_part[0] + carry.converted("zext", INDEX)
            (start * (2 * count)).store(at(starts, column, GROUP))

        def visit(pixel: Any, column: Any) -> None:
            value, products = load(pixel, count), []
            for k in range(GROUP):
                entry = builder.add(builder.mul(column, column.type(GROUP)), column.type(k))
                target = at(bins, builder.load(at(starts, entry)))
                both, held = load(at(weights, entry, 2), 2).shuffled([0, 1] * count), load(target, 2 * count)
                if transposed.literal_value:
                    products.append(both * held)
                else:
                    (held + both * value.shuffled(n // 2 for n in range(2 * count))).store(target)
            if products:  # in two chains, so that no sum waits for another
                total = sum(products[2::2], products[0]) + sum(products[3::2], products[1])
                first, second = (total.shuffled(range(tap, 2 * count, 2)) for tap in (0, 1))
                (value + (first + second)).store(pixel)

        side = ir.IntType(64)(TILE)
        with cgutils.for_range(builder, side) as row:
            row_part, line = part(builder.add(top, row.index)), at(pixels, row.index, TILE * count)
            with cgutils.for_range(builder, side) as column:
                weigh(row_part, column.index)
            with cgutils.for_range(builder, side) as column:
                visit(at(line, column.index, count), column.index)

    return numba.void(image, pairs, wholes, fractions, views, place, lanes, transposed), generate


_sweep: Any = intrinsic(prefer_literal=True)(_write_sweep)
