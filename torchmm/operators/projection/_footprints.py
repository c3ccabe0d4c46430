"""`Geometry.weights` for compiled loops: a tile of pixels in a group of views, with one view in each lane.

Positions are found in float64 for the tile's middle, and from there in the data's precision, so float32 loses no digits
far from the axis. Lengths along the beam are over the source's distance, which lets that be infinite.
"""

import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.cpu.loops import Array
from ..._messages import InputError
from ._geometry import Geometry
from ._simd import absolute, floor, inlined, lane, load, maximum, minimum, rounded, sqrt, store, unrolled, whole, zeros

GROUP = 8
COS, SIN, LIVE, FIRST_RAY, FIELDS = range(0, 5 * GROUP, GROUP)  # a group's part of the table of views

# numba's cache notices edits to a loop's own file alone, so the loops that use these two take this as a constant.
_SOURCES = Path(__file__), Path(__file__).with_name("_simd.py")
HELPERS = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES if path.exists()))


class Plane(NamedTuple):
    """A `Geometry` as plain numbers."""

    rows: int
    columns: int
    detectors: int
    taps: int
    center: float  # where bin j runs from j to j + 1
    size: float
    spread: float  # the inverse of the source's distance
    gain: float  # the magnification at the axis
    nearest: float  # the least depth of any pixel


def plane_of(geometry: Geometry) -> Plane:
    g, spread = geometry, 1 / geometry.source_distance
    layout = g.center + 0.5, g.pixel_size, spread, 1 + g.detector_distance * spread, 1 - g.radius * spread
    return Plane(g.rows, g.columns, g.detectors, g.taps, *map(float, layout))


def table_of_views(cos: Tensor, sin: Tensor, detectors: int) -> Array:
    """The last group is filled with copies of the last view, which get no weight."""
    if len(cos) * detectors >= 2**31 or detectors > 2**24:  # what int32 and float32 can count
        raise InputError(f"{len(cos)} views of {detectors} bins are more than one projector can index")
    slots = np.arange(math.ceil(len(cos) / GROUP) * GROUP).reshape(-1, GROUP)
    views = np.minimum(slots, len(cos) - 1)
    table = np.stack([cos.numpy()[views], sin.numpy()[views], views == slots, views * detectors], 1)
    return Array(torch.from_numpy(table), torch.float64, table.size)


class Tile(NamedTuple):
    top: int
    left: int
    rows: int
    columns: int
    x: float  # of its middle
    y: float
    radius: float


@inlined
def tile_at(plane: Plane, number: int, side: int) -> Tile:
    across = (plane.columns + side - 1) // side
    top, left = number // across * side, number % across * side
    rows, columns = min(side, plane.rows - top), min(side, plane.columns - left)
    x, y = left + (columns - plane.columns) / 2, (plane.rows - rows) / 2 - top
    radius = math.sqrt((rows - 1) ** 2 + (columns - 1) ** 2) / 2
    return Tile(top, left, rows, columns, x * plane.size, y * plane.size, radius * plane.size)


@inlined
def most_taps(plane: Plane, tile: Tile, views: np.ndarray, group: int) -> int:
    """How many bins a shadow of one of the tile's pixels can touch."""
    like = zeros(views, GROUP)
    cos, sin = load(views, group * FIELDS + COS, like), load(views, group * FIELDS + SIN, like)
    x, y, reach = tile.x * plane.spread, tile.y * plane.spread, tile.radius * plane.spread
    depth = maximum(cos * y - sin * x + (1 - reach), plane.nearest)
    widths = (maximum(absolute(x - sin), absolute(y + cos)) + reach) / (depth * depth)
    widest = 0.0
    for view in range(GROUP):
        widest = max(widest, lane(widths, view))
    return int(min(np.ceil(widest * plane.size * plane.gain) + 1, plane.taps))


@inlined
def anchor(plane: Plane, tile: Tile, views: np.ndarray, group: int, taps: int, like: Any) -> tuple[Any, ...]:
    """The shadows of the tile's middle, and how they change from pixel to pixel, for `weigh`."""
    exact, at = zeros(views, GROUP), group * FIELDS
    cos, sin, spread = load(views, at + COS, exact), load(views, at + SIN, exact), plane.spread
    depth = (cos * tile.y - sin * tile.x) * spread + 1
    slope = (cos * tile.x + sin * tile.y) / depth
    middle = slope * plane.gain + plane.center
    origin = minimum(maximum(floor(middle), 0), plane.detectors)
    first_ray = whole(load(views, at + FIRST_RAY, exact) + origin)
    bins = first_ray, rounded(0 - origin, like), rounded((plane.detectors - taps) - origin, like)
    step, gain = spread * plane.size, plane.gain * plane.size
    shifts = rounded((cos + slope * sin * spread) * gain, like), rounded((sin - slope * cos * spread) * gain, like)
    depths = rounded(depth, like), rounded(sin * -step, like), rounded(cos * step, like)
    ray = rounded(tile.x * spread - sin, like), rounded(tile.y * spread + cos, like), like + step
    length = rounded(load(views, at + LIVE, exact) * plane.size, like)
    return bins, rounded(middle - origin, like), shifts, depths, ray, length, like + gain / 2


@unrolled
def weigh(taps: int, anchored: Any, tile: Tile, row: int, rays: Any, weights: Any, start: int) -> None:
    """For a row of the tile, from the pixel `start` of the two arrays on: each shadow's first ray, as (pixels, GROUP),
    and its weights from there on, as (pixels, taps, GROUP).
    """
    (first_ray, lowest, highest), offset, shifts, depths, (middle_x, middle_y, step), length, half_gain = anchored
    like = zeros(weights, GROUP)
    up, right = like + ((tile.rows - 1) / 2 - row), like - (tile.columns - 1) / 2
    row_shift, row_depth, ray_y = shifts[1] * up, depths[0] + depths[2] * up, absolute(middle_y + step * up)
    for pixel in range(start, start + tile.columns):
        ray_x, depth = absolute(middle_x + right * step), row_depth + right * depths[1]
        facing, nearness = maximum(ray_x, ray_y), 1 / depth
        path = sqrt(ray_x * ray_x + ray_y * ray_y) * (length / facing)
        half = facing * half_gain * nearness
        low, width = (row_shift + right * shifts[0] - half) * nearness + offset, (half + half) * nearness
        first = minimum(maximum(floor(low), lowest), highest)
        store(rays, pixel * GROUP, whole(first) + first_ray)
        edge = first - low
        before = minimum(maximum(edge, 0), width)
        for tap in range(taps):
            edge = edge + 1
            covered = minimum(maximum(edge, 0), width)
            store(weights, (pixel * taps + tap) * GROUP, (covered - before) * path)
            before = covered
        right = right + 1


@inlined
def entry(array: np.ndarray, index: int) -> Any:
    """`array[index]`, without the test for a negative index."""
    return array[np.uint64(index)]


def scratch(entries: int, dtype: torch.dtype) -> Array:
    return Array(torch.zeros(entries, dtype=dtype, device="cpu"), dtype, entries, written=True)
