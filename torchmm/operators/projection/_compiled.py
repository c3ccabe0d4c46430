"""A CPU projector that stores nothing: numba recomputes each weight and spends it on all the columns at once.

It takes any geometry, and serves those that are too large to store and that `Swept` does not take.
"""

import math
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic
from torch import Tensor

from ..._backends.cpu.loops import OPTIONS, Array, Words, arguments, run
from ._geometry import Geometry

_TILE = 16  # image rows, and views, worked on together so that they stay in cache
LANES = TRANSPOSED = 0  # given for each use

_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_helper = numba.njit(fastmath={"nnan", "nsz", "contract"}, **_NO_WRAPPERS, **OPTIONS)
_inlined = numba.njit(inline="always", **OPTIONS)  # with no allocator, a function that is called cannot return a slice


class Compiled:
    """Threads take separate views when projecting and separate image rows when backprojecting.

    So no two write to the same place, and the result does not depend on how many there are.
    """

    def __init__(self, geometry: Geometry, cos: Tensor, sin: Tensor) -> None:
        self.geometry, self.cos, self.sin = geometry, cos, sin

    def project(self, images: Tensor) -> Tensor:
        return self._product(images, transposed=False)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._product(sinograms, transposed=True)

    def _product(self, columns: Tensor, transposed: bool) -> Tensor:
        g, views, dtype = self.geometry, len(self.cos), columns.dtype
        # Vector registers hold a power of two, and so few versions need compiling.
        lanes = 2 ** (columns.shape[1] - 1).bit_length()
        taken, given = (views * g.detectors, g.pixels) if transposed else (g.pixels, views * g.detectors)
        source = Array(_widened(columns, lanes), dtype, taken * lanes)
        result = _zeros(given * lanes, dtype)
        items = g.rows if transposed else views
        span = max(min(_TILE, items // (4 * torch.get_num_threads())), 1)
        room = math.ceil(items / span) * g.columns
        scratch = _zeros(3 * room, torch.float64), _zeros(2 * room, torch.int32), _zeros(2 * room, dtype)
        images, sinograms = (result, source) if transposed else (source, result)
        angles = Array(self.cos, torch.float64, views), Array(self.sin, torch.float64, views)
        layout = map(float, (g.center, g.pixel_size, g.source_distance if g.is_fan else 0, g.detector_distance))
        values: list[Array | float] = [images, sinograms, *angles, *scratch, g.rows, g.columns, g.detectors, *layout]
        run(_sweep, values, items=items, span=span, work=g.pixels * views, LANES=lanes, TRANSPOSED=transposed)
        assert result.tensor is not None
        return result.tensor.view(given, lanes)[:, : columns.shape[1]]


def _zeros(entries: int, dtype: torch.dtype) -> Array:
    return Array(torch.zeros(entries, dtype=dtype, device="cpu"), dtype, entries, written=True)


def _widened(columns: Tensor, lanes: int) -> Tensor:
    """A plain tensor with this many columns."""
    if columns.shape[1] == lanes and type(columns) is Tensor:
        return columns
    wide = torch.zeros(len(columns), lanes, dtype=columns.dtype, device="cpu")
    wide[:, : columns.shape[1]] = columns
    return wide


def _vector_update(typing_context: Any, target: Any, i: Any, weight: Any, source: Any, j: Any, lanes: Any) -> Any:
    """`target[i] += weight * source[j]` for rows of `lanes` values, as one vector operation.

    Numba does not vectorise so short a loop by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(context.get_value_type(target.dtype), lanes.literal_value)
        alignment = target.dtype.bitwidth // 8

        def row(array: int, index: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, values[array]).data
            offset = context.cast(builder, values[index], signature.args[index], numba.intp)
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [offset])

        lane = ir.IntType(32)
        first = builder.insert_element(vector(ir.Undefined), values[2], lane(0))
        weights = builder.shuffle_vector(first, first, ir.VectorType(lane, lanes.literal_value)(None))
        product = builder.fmul(weights, builder.load(row(3, 4), align=alignment), flags=["contract"])
        total = builder.fadd(builder.load(row(0, 1), align=alignment), product, flags=["contract"])
        builder.store(total, row(0, 1), align=alignment)

    return numba.void(target, i, target.dtype, source, j, lanes), generate


_add_scaled: Any = intrinsic(prefer_literal=True)(_vector_update)


@_inlined
def _part(array: np.ndarray, number: int, length: int) -> np.ndarray:
    return array[number * length : (number + 1) * length]


@_inlined
def _thirds(array: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    length = len(array) // 3
    return _part(array, 0, length), _part(array, 1, length), _part(array, 2, length)


@_helper
def _shadows(y: float, cos: float, sin: float, layout: tuple[float, ...], detectors: int, out: np.ndarray) -> None:
    """`Geometry.shadows` for one image row and one view. A source distance of 0 stands for a parallel beam."""
    center, size, source, behind = layout
    low, high, path = _thirds(out)
    left = (len(low) - 1) / 2
    if source == 0:
        facing = max(abs(cos), abs(sin))
        for column in range(len(low)):
            middle = (column - left) * size * cos + y * sin + (center + 0.5)
            low[column] = min(max(middle - facing * size / 2, 0.0), detectors)
            high[column] = min(max(middle + facing * size / 2, 0.0), detectors)
            path[column] = size / facing
        return
    for column in range(len(low)):
        x = (column - left) * size
        ray_x, ray_y = x - source * sin, y + source * cos
        nearness = 1 / (y * cos - x * sin + source)
        magnification = (source + behind) * nearness
        facing = max(abs(ray_x), abs(ray_y))
        middle = (x * cos + y * sin) * magnification + (center + 0.5)
        half_width = facing * magnification * nearness * size / 2
        low[column] = min(max(middle - half_width, 0.0), detectors)
        high[column] = min(max(middle + half_width, 0.0), detectors)
        path[column] = size * math.sqrt(ray_x * ray_x + ray_y * ray_y) / facing


@_helper
def _pair_of_taps(shadows: np.ndarray, tap: int, detectors: int, bins: np.ndarray, weights: np.ndarray) -> int:
    """Fill in the bins and weights of this tap and the next, and count the shadows that reach further."""
    low, high, path = _thirds(shadows)
    own_bins, next_bins = _part(bins, 0, len(low)), _part(bins, 1, len(low))
    own_weights, next_weights = _part(weights, 0, len(low)), _part(weights, 1, len(low))
    further = 0
    for column in range(len(low)):
        edge = np.floor(low[column]) + tap
        end = high[column] - edge
        own_weights[column] = path[column] * max(min(end, 1.0) - max(low[column] - edge, 0.0), 0.0)
        next_weights[column] = path[column] * min(max(end - 1, 0.0), 1.0)
        own_bins[column] = np.int32(min(edge, detectors - 1))
        next_bins[column] = np.int32(min(edge + 1, detectors - 1))
        further += end > 2
    return further


def _sweep(start: int, stop: int, words: Words, task: int) -> None:
    """Add the projection onto some views to `sinograms`, or the backprojection onto some image rows to `images`."""
    images, sinograms, cos, sin, shadows, bins, weights, rows, columns, detectors, center, size, source, behind = (
        arguments(words)
    )
    layout = center, size, source, behind
    shadows = _part(shadows, task, 3 * columns)
    bins, weights = _part(bins, task, 2 * columns), _part(weights, task, 2 * columns)
    first_row, stop_row, first_view, stop_view = (start, stop, 0, len(cos)) if TRANSPOSED else (0, rows, start, stop)
    for tile in range(first_row, stop_row, _TILE):
        for view in range(first_view, stop_view):
            for row in range(tile, min(tile + _TILE, stop_row)):
                _shadows(((rows - 1) / 2 - row) * size, cos[view], sin[view], layout, detectors, shadows)
                line, profile = _part(images, row, columns * LANES), _part(sinograms, view, detectors * LANES)
                tap, further = 0, 1
                while further:
                    further = _pair_of_taps(shadows, tap, detectors, bins, weights)
                    tap += 2
                    if TRANSPOSED:
                        for column in range(columns):
                            own, beside = np.uint64(column), np.uint64(columns + column)
                            _add_scaled(line, column, weights[own], profile, bins[own], LANES)
                            _add_scaled(line, column, weights[beside], profile, bins[beside], LANES)
                    else:
                        for side in range(2):
                            for column in range(columns):
                                entry = np.uint64(side * columns + column)
                                _add_scaled(profile, bins[entry], weights[entry], line, column, LANES)
