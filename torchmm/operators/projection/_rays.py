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
    """Copies each entry of each slice to its places. A place counts lanes or, if they are PAIRED, halves of them."""
    items, places, laid = arguments(words)
    size = len(items) // SLICES
    for entry in range(start, stop):
        for copy in range(COPIES):
            place = places[np.uint64(entry * COPIES + copy)]
            if place >= 0:
                first = (place & ~PAIRED) * SLICES + (place & PAIRED)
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


class _Vectors:
    """Writes vector instructions, which numba would not find by itself."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def advance(self, pointer: Any, index: Any, stride: int = 1) -> Any:
        index = ir.IntType(64)(index) if isinstance(index, int) else self.builder.sext(index, ir.IntType(64))
        return self.builder.gep(pointer, [self.builder.mul(index, index.type(stride))])

    def load(self, pointer: Any, element: Any, count: int) -> Any:
        vector = ir.VectorType(element, count)
        return self.builder.load(self.builder.bitcast(pointer, vector.as_pointer()), align=4)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=4)

    def shuffle(self, first: Any, order: Any, second: Any = None) -> Any:
        mask = ir.VectorType(ir.IntType(32), len(order))(list(order))
        return self.builder.shuffle_vector(first, first if second is None else second, mask)

    def add_product(self, total: Any, first: Any, second: Any) -> Any:
        product = self.builder.fmul(first, second, flags=["contract"])
        return product if total is None else self.builder.fadd(total, product, flags=["contract"])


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
        v, real, integer = _Vectors(builder), context.get_value_type(image.dtype), ir.IntType(32)
        arrays = zip(signature.args[:5], values, strict=False)
        pixels, bins, whole, fraction, view = (context.make_array(kind)(context, builder, a).data for kind, a in arrays)
        tile, group, first_bin, top, left = cgutils.unpack_tuple(builder, values[5])
        count, constant = lanes.literal_value, ir.VectorType(real, GROUP)
        pixels, bins = v.advance(pixels, tile, TILE * TILE * count), v.advance(bins, first_bin)
        view = v.advance(view, group, 2 * GROUP)
        width, path = v.load(view, real, GROUP), v.load(v.advance(view, GROUP), real, GROUP)
        starts = cgutils.alloca_once(builder, integer, size=TILE * GROUP)
        weights = cgutils.alloca_once(builder, real, size=TILE * GROUP * 2)

        def part(line: Any) -> tuple[Any, Any]:
            whole_bins = v.load(v.advance(whole, line, GROUP), integer, GROUP)
            return whole_bins, v.load(v.advance(fraction, line, GROUP), real, GROUP)

        def weigh(row_part: tuple[Any, Any], column: Any) -> None:
            column_part, one = part(builder.add(left, column)), constant([1.0] * GROUP)
            inside = builder.fadd(row_part[1], column_part[1])
            carry = builder.fcmp_ordered(">=", inside, one)
            room = builder.fsub(builder.select(carry, constant([2.0] * GROUP), one), inside)
            own = builder.select(builder.fcmp_ordered("<", room, width), room, width)
            taps = builder.fmul(own, path), builder.fmul(builder.fsub(width, own), path)
            interleaved = v.shuffle(taps[0], [k // 2 + k % 2 * GROUP for k in range(2 * GROUP)], taps[1])
            v.store(interleaved, v.advance(weights, column, 2 * GROUP))
            start = builder.add(builder.add(row_part[0], column_part[0]), builder.zext(carry, row_part[0].type))
            v.store(builder.mul(start, start.type([2 * count] * GROUP)), v.advance(starts, column, GROUP))

        def visit(pixel: Any, column: Any) -> None:
            value, totals = v.load(pixel, real, count), [None, None]
            for k in range(GROUP):
                entry = builder.add(builder.mul(column, column.type(GROUP)), column.type(k))
                target = v.advance(bins, builder.load(v.advance(starts, entry)))
                both = v.shuffle(v.load(v.advance(weights, entry, 2), real, 2), [0, 1] * count)
                held = v.load(target, real, 2 * count)
                if transposed.literal_value:
                    totals[k % 2] = v.add_product(totals[k % 2], both, held)
                else:
                    v.store(v.add_product(held, both, v.shuffle(value, [n // 2 for n in range(2 * count)])), target)
            if transposed.literal_value:
                total = builder.fadd(*totals)
                halves = (v.shuffle(total, range(tap, 2 * count, 2)) for tap in (0, 1))
                v.store(builder.fadd(value, builder.fadd(*halves)), pixel)

        side = ir.IntType(64)(TILE)
        with cgutils.for_range(builder, side) as row:
            row_part, line = part(builder.add(top, row.index)), v.advance(pixels, row.index, TILE * count)
            with cgutils.for_range(builder, side) as column:
                weigh(row_part, column.index)
            with cgutils.for_range(builder, side) as column:
                visit(v.advance(line, column.index, count), column.index)

    return numba.void(image, pairs, wholes, fractions, views, place, lanes, transposed), generate


_sweep: Any = intrinsic(prefer_literal=True)(_write_sweep)
