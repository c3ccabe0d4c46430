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
from ._geometry import Geometry
from ._simd import absolute, floor, inlined, lane, load, maximum, minimum, rounded, sqrt, store, whole_sum, zeros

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
        raise ValueError(f"{len(cos)} views of {detectors} bins are more than one projector can index")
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
def weigh(plane: Plane, tile: Tile, views: np.ndarray, group: int, taps: int, rays: Any, weights: Any) -> None:
    """Fill in each shadow's first ray, as (pixels, GROUP), and its weights from there on, as (pixels, taps, GROUP)."""
    exact, like, at = zeros(views, GROUP), zeros(weights, GROUP), group * FIELDS
    cos, sin, spread = load(views, at + COS, exact), load(views, at + SIN, exact), plane.spread
    middle_depth = (cos * tile.y - sin * tile.x) * spread + 1
    slope = (cos * tile.x + sin * tile.y) / middle_depth
    middle = slope * plane.gain + plane.center
    origin = minimum(maximum(floor(middle), 0), plane.detectors)
    lowest, highest = rounded(0 - origin, like), rounded((plane.detectors - taps) - origin, like)
    first_ray, offset = load(views, at + FIRST_RAY, exact) + origin, rounded(middle - origin, like)
    length = rounded(load(views, at + LIVE, exact) * plane.size, like)

    # What changes by a fixed amount from one column to the next.
    step, gain = spread * plane.size, plane.gain * plane.size
    shift_step, depth_step = rounded((cos + slope * sin * spread) * gain, like), rounded(sin * -step, like)
    middle_ray_x, ray_step = rounded(tile.x * spread - sin, like), like + step
    for row in range(tile.rows):
        up = (tile.rows - 1) / 2 - row
        row_shift = rounded((sin - slope * cos * spread) * (gain * up), like)
        row_depth = rounded(middle_depth + cos * (step * up), like)
        ray_y = absolute(rounded(cos + (tile.y * spread + step * up), like))
        right = like - (tile.columns - 1) / 2
        for pixel in range(row * tile.columns, (row + 1) * tile.columns):
            ray_x, depth = absolute(middle_ray_x + right * ray_step), row_depth + right * depth_step
            facing = maximum(ray_x, ray_y)
            inverse = 1 / (depth * facing)  # one division serves both
            nearness, path = inverse * facing, sqrt(ray_x * ray_x + ray_y * ray_y) * (inverse * (depth * length))
            width = facing * gain * (nearness * nearness)
            low = (row_shift + right * shift_step) * nearness + offset - width * 0.5
            first = minimum(maximum(floor(low), lowest), highest)
            store(rays, pixel * GROUP, whole_sum(first, first_ray))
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
