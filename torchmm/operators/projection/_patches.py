"""Parallel-beam products in machine code that fills its vectors with the pixels of one image.

A vector holds a patch of 4 x 4 pixels. In one view all patches cast the same pattern, only shifted, so each pixel's
shadow starts a fixed number of whole bins after its patch's, plus less than two. Each bin under a tile of patches is
held as a vector, in which every lane is shifted by its pixel's whole bins. A patch then meets three of those, lane by
lane, and nothing is gathered or scattered. Places are worked out in float64, so that float32 loses no digits.
"""

import contextlib
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from ..._backends.cpu.lanes import INDEX, Lanes
from ..._backends.cpu.machine import WORD, machine_code
from ..._backends.cpu.writer import Writer

PATCH = 4  # pixels along its side
TILE = 32  # the most patches along its side
_LANES = PATCH * PATCH
_SHIFTS = 5  # the shadows of a patch start within 3√2 bins
_TAPS = 3
_WINDOW = 3 * PATCH * TILE // 2 + 2 * _LANES  # bins: those under a tile's diagonal, and a margin for whole vectors
_DOUBLE = ir.DoubleType()


class Words(NamedTuple):
    """What the code is run with: numbers, or in the code their values."""

    images: Any
    sinograms: Any
    table: Any  # a `View` for each view, in float64
    rows: Any
    columns: Any
    views: Any
    detectors: Any
    axis: Any  # the bin from which places are measured
    height: Any  # of a tile, in patches
    width: Any
    tasks: Any  # for each slice


class View(NamedTuple):
    """In bins: arrays over the views, or in the code one view's numbers in every lane."""

    origin: Any  # where the first patch's shadow starts
    down: Any  # how far a shadow moves from one row of pixels to the next
    across: Any
    lead: Any  # from where a patch's shadow starts to where its first pixel's does
    width: Any  # of a pixel's shadow
    path: Any


class _Tile(NamedTuple):
    """In patches."""

    top: ir.Value
    left: ir.Value
    height: ir.Value
    width: ir.Value


class _Window(NamedTuple):
    """The bins under a tile, in one view."""

    length: ir.Value  # how many the patches meet, as vectors
    skipped: ir.Value  # how many lie before the detector
    seen: ir.Value  # and on it
    sinogram: ir.Value  # the first of those
    shifts: list[Lanes]  # for each number of whole bins, the path in the lanes that have it
    room: Lanes  # from the start of each pixel's shadow to the next edge of a bin, if the patch's starts on one
    width: Lanes


@functools.cache
def code(itemsize: int, transposed: bool) -> int:
    """The items of a projection are the views, and those of a backprojection the tiles."""
    writer = _Code(itemsize)
    (writer.backproject if transposed else writer.project)()
    writer.builder.ret_void()
    return machine_code(writer.function)


class _Code(Writer):
    def __init__(self, itemsize: int) -> None:
        super().__init__(itemsize, _LANES)
        b = self.builder
        self.given = given = Words._make(map(self.word, range(len(Words._fields))))
        number = b.udiv(self.task, given.tasks)
        self.image = self.at(self.array(0), b.mul(number, b.mul(given.rows, given.columns)))
        self.sinogram = self.at(self.array(1), b.mul(number, b.mul(given.views, given.detectors)))
        self.rows, self.columns = (self.covering(pixels, WORD(PATCH)) for pixels in (given.rows, given.columns))
        self.tiles_across = self.covering(self.columns, given.width)
        self.patches, self.fractions = self.room(TILE * TILE * _LANES), self.room(TILE * TILE)
        self.starts, self.bins = b.alloca(INDEX, TILE * TILE), self.room(_WINDOW)
        shifted = self.room((_SHIFTS + _WINDOW) * _LANES)
        self.clear(shifted, WORD((_SHIFTS + _WINDOW) * _LANES))
        self.shifted = self.at(shifted, _SHIFTS * _LANES)

    def project(self) -> None:
        b, given = self.builder, self.given
        own = self.at(self.sinogram, b.mul(self.start, given.detectors))
        self.clear(own, b.mul(b.sub(self.stop, self.start), given.detectors))
        with self.loop(0, b.mul(self.covering(self.rows, given.height), self.tiles_across), 1) as number:
            tile = self._blank_tile(number)
            self._exchange(tile, outward=False)
            with self._windows(tile, self.start, self.stop) as window:
                with self._patches(tile, window) as (patch, bins, overlaps):
                    pixels = self.load(patch)
                    for tap, overlap in enumerate(overlaps):
                        self.add(overlap * pixels, bins, tap * _LANES)
                self._collect(window)

    def backproject(self) -> None:
        with self.loop(self.start, self.stop, 1) as number:
            tile = self._blank_tile(number)
            with self._windows(tile, WORD(0), self.given.views) as window:
                self._spread(window)
                with self._patches(tile, window) as (patch, bins, overlaps):
                    self.add(_dot(overlaps, [self.load(bins, tap * _LANES) for tap in range(_TAPS)]), patch)
            self._exchange(tile, outward=True)

    def _blank_tile(self, number: ir.Value) -> _Tile:
        b, height, width = self.builder, self.given.height, self.given.width
        top, left = b.mul(b.udiv(number, self.tiles_across), height), b.mul(b.urem(number, self.tiles_across), width)
        height, width = self.least(height, b.sub(self.rows, top)), self.least(width, b.sub(self.columns, left))
        self.clear(self.patches, b.mul(b.mul(height, width), WORD(_LANES)))
        return _Tile(top, left, height, width)

    def _exchange(self, tile: _Tile, outward: bool) -> None:
        """Copy the tile's pixels from the image to the patches, or back."""
        b, given, side = self.builder, self.given, WORD(PATCH)
        top, left, height, width = (b.mul(patches, side) for patches in tile)
        height, width = self.least(height, b.sub(given.rows, top)), self.least(width, b.sub(given.columns, left))
        whole = b.sub(width, b.urem(width, side))
        with self.loop(0, height, 1) as row:
            line = self.at(self.image, b.mul(b.add(top, row), given.columns), left)
            first = self._vector(self.patches, b.mul(b.udiv(row, side), tile.width))
            for start, stop, count in ((WORD(0), whole, PATCH), (whole, width, 1)):
                with self.loop(start, stop, count) as column:
                    lane = b.add(b.mul(b.urem(row, side), side), b.urem(column, side))
                    ends = self.at(line, column), self.at(self._vector(first, b.udiv(column, side)), lane)
                    Lanes.zeros(b, self.number, count).loaded(ends[outward]).store(ends[not outward])

    @contextlib.contextmanager
    def _windows(self, tile: _Tile, start: ir.Value, stop: ir.Value) -> Iterator[_Window]:
        """A loop over those of these views in which the tile falls on the detector."""
        b, given, fields = self.builder, self.given, len(View._fields)
        with self.loop(start, stop, 1) as number:
            entry = self.at(b.inttoptr(given.table, _DOUBLE.as_pointer()), b.mul(number, WORD(fields)))
            view = View._make(Lanes.repeated(b, b.load(self.at(entry, field)), _LANES) for field in range(fields))
            first, length = self._extent(tile, view)
            first_bin = b.add(first, given.axis)
            begin = self.most(first_bin, WORD(0))
            seen = b.sub(self.least(b.add(first_bin, b.add(length, WORD(_SHIFTS - 1))), given.detectors), begin)
            with b.if_then(b.icmp_signed(">", seen, WORD(0))):
                self._locate(tile, view, first)
                sinogram = self.at(self.sinogram, b.mul(number, given.detectors), begin)
                yield _Window(length, b.sub(begin, first_bin), seen, sinogram, *self._pattern(view))

    def _extent(self, tile: _Tile, view: View) -> tuple[ir.Value, ir.Value]:
        """The first bin that a patch meets, and how many they do. One is spare at each end, against rounding."""
        b = self.builder
        rows = self._double(tile.top) + (self._double(tile.height) - 1) * self._doubles([0, 0, 1, 1] * PATCH)
        columns = self._double(tile.left) + (self._double(tile.width) - 1) * self._doubles([0, 1, 0, 1] * PATCH)
        wholes = _place(view, rows, columns).function("floor")
        corners = [b.fptosi(wholes.lane(INDEX(corner)), WORD) for corner in range(4)]
        first = b.sub(functools.reduce(self.least, corners), WORD(1))
        return first, b.add(b.sub(functools.reduce(self.most, corners), first), WORD(_TAPS + 1))

    def _pattern(self, view: View) -> tuple[list[Lanes], Lanes, Lanes]:
        rows, columns = (self._doubles([divmod(lane, PATCH)[axis] for lane in range(_LANES)]) for axis in (0, 1))
        starts = abs(view.lead + view.down * rows + view.across * columns)  # the least may round below 0
        wholes, path = starts.function("floor"), self._rounded(view.path)
        shifts = [self._rounded(wholes).compared("==", shift).pick(path, 0) for shift in range(_SHIFTS)]
        return shifts, self._rounded(wholes + 1 - starts), self._rounded(view.width)

    def _locate(self, tile: _Tile, view: View, first: ir.Value) -> None:
        """Note the whole bins after `first`, and the fraction, at which each patch's shadow starts."""
        b = self.builder
        with self.loop(0, tile.width, _LANES) as column:
            columns = self._double(b.add(tile.left, column)) + self._doubles(range(_LANES))
            top = _place(view, self._double(tile.top), columns) - self._double(first)
            inside, down = self.lanes_where("<", b.sub(tile.width, column)), view.down * PATCH
            with self.loop(0, tile.height, 1) as row:
                places, patch = top + down * self._double(row), b.add(b.mul(row, tile.width), column)
                wholes = places.function("floor")
                self._rounded(places - wholes).store(self.at(self.fractions, patch), inside)
                (wholes.converted("fptosi", INDEX) * _LANES).store(self.at(self.starts, patch), inside)

    @contextlib.contextmanager
    def _patches(self, tile: _Tile, window: _Window) -> Iterator[tuple[ir.Value, ir.Value, list[Lanes]]]:
        """A loop over the patches, each with the first bin that it meets, and its shadows' overlaps with all three."""
        b, width = self.builder, window.width
        with self.loop(0, b.mul(tile.height, tile.width), 1) as patch:
            room = window.room - self.repeated(self.fractions, patch)
            one, two = (edge.compared("<", width).pick(edge, width) for edge in (room, room + 1))
            one = one.compared(">", 0).pick(one, 0)
            bins = self.at(self.shifted, b.sext(b.load(self.at(self.starts, patch)), WORD))
            yield self._vector(self.patches, patch), bins, [one, two - one, width - two]

    def _spread(self, window: _Window) -> None:
        """Make the vectors of the window's bins."""
        self.clear(self.bins, WORD(_WINDOW))
        self.copy(window.sinogram, self.at(self.bins, window.skipped), window.seen)
        with self.loop(0, window.length, 1) as place:
            bins = [self.repeated(self.bins, place, shift) for shift in range(_SHIFTS)]
            self.store(_dot(window.shifts, bins), self._vector(self.shifted, place))

    def _collect(self, window: _Window) -> None:
        """Add the adjoint of `_spread` to the sinogram, and leave the vectors zero."""
        b = self.builder
        with self.loop(0, window.seen, _LANES) as place:
            first = self._vector(self.shifted, b.add(place, window.skipped))
            earlier = [[self.load(first, (k - shift) * _LANES) for shift in range(_SHIFTS)] for k in range(_LANES)]
            bins = _totals([_dot(window.shifts, vectors) for vectors in earlier])
            target, inside = self.at(window.sinogram, place), self.lanes_where("<", b.sub(window.seen, place))
            (self.zeros.loaded(target, inside) + bins).store(target, inside)
        with self.loop(0, window.length, 1) as place:
            self.store(self.zeros, self._vector(self.shifted, place))

    def _vector(self, array: ir.Value, number: ir.Value) -> ir.Value:
        return self.at(array, self.builder.mul(number, WORD(_LANES)))

    def _double(self, whole: ir.Value) -> Lanes:
        return Lanes.repeated(self.builder, self.builder.sitofp(whole, _DOUBLE), _LANES)

    def _doubles(self, numbers: Sequence[int]) -> Lanes:
        return Lanes(self.builder, ir.VectorType(_DOUBLE, _LANES)(list(map(float, numbers))))

    def _rounded(self, doubles: Lanes) -> Lanes:
        return doubles if self.itemsize == 8 else doubles.converted("fptrunc", self.number)


def _place(view: View, rows: Lanes, columns: Lanes) -> Lanes:
    """Where the shadows of these patches start."""
    return (rows * view.down + columns * view.across) * PATCH + view.origin


def _dot(weights: list[Lanes], values: list[Lanes]) -> Lanes:
    return functools.reduce(operator.add, map(operator.mul, weights, values))


def _totals(vectors: list[Lanes]) -> Lanes:
    """The sum of each vector's lanes, as one vector."""
    even, odd = range(0, 2 * _LANES, 2), range(1, 2 * _LANES, 2)
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [first.shuffled(even, second) + first.shuffled(odd, second) for first, second in pairs]
    return vectors[0]
