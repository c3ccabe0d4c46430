"""A CPU projector that stores nothing: numba recomputes each weight and spends it on all the columns at once.

It takes any geometry, and serves those that are too large to store and that `Swept` does not take.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic
from torch import Tensor
from torch.nn.functional import pad

from ._geometry import Geometry

_TILE = 16  # image rows, and views, worked on together so that they stay in cache


class Compiled:
    """Threads take separate views when projecting and separate image rows when backprojecting.

    So no two write to the same place, and the result does not depend on how many there are.
    """

    def __init__(self, geometry: Geometry, cos: np.ndarray, sin: np.ndarray) -> None:
        self.geometry, self.cos, self.sin = geometry, cos, sin

    def project(self, images: Tensor) -> Tensor:
        columns = images.shape[1]
        images = _widened(images)
        sinograms = images.new_zeros(len(self.cos) * self.geometry.detectors, images.shape[1])
        tasks = [(0, self.geometry.rows, *views) for views in _spans(len(self.cos))]
        self._run(images, sinograms, tasks, transposed=False)
        return sinograms[:, :columns]

    def backproject(self, sinograms: Tensor) -> Tensor:
        columns = sinograms.shape[1]
        sinograms = _widened(sinograms)
        images = sinograms.new_zeros(self.geometry.pixels, sinograms.shape[1])
        tasks = [(*rows, 0, len(self.cos)) for rows in _spans(self.geometry.rows)]
        self._run(images, sinograms, tasks, transposed=True)
        return images[:, :columns]

    def _run(self, images: Tensor, sinograms: Tensor, tasks: list[tuple[int, int, int, int]], transposed: bool) -> None:
        g = self.geometry
        source = g.source_distance if g.is_fan else 0.0
        arguments = (
            images.numpy().reshape(g.rows, g.columns, -1),
            sinograms.numpy().reshape(len(self.cos), g.detectors, -1),
            (0,) * images.shape[1],  # numba knows a tuple's length as it compiles
            self.cos,
            self.sin,
            (g.center, g.pixel_size, source, g.detector_distance),
            transposed,
        )
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(lambda task: _sweep(*arguments, *task), tasks))


def _widened(columns: Tensor) -> Tensor:
    """Pad to a power of two: vector registers have such widths, and few versions need compiling."""
    missing = 2 ** (columns.shape[1] - 1).bit_length() - columns.shape[1]
    return (pad(columns, (0, missing)) if missing else columns).contiguous()


def _spans(count: int) -> list[tuple[int, int]]:
    step = max(min(_TILE, count // (4 * torch.get_num_threads())), 1)
    return [(start, min(start + step, count)) for start in range(0, count, step)]


def _compile(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"nnan", "nsz", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(**options)(function)


def _vector_update(typing_context: Any, target: Any, i: Any, weight: Any, source: Any, j: Any, lanes: Any) -> Any:
    """`target[i] += weight * source[j]` for rows of len(lanes) values, as one vector operation.

    Numba does not vectorise so short a loop by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(context.get_value_type(target.dtype), len(lanes))
        alignment = target.dtype.bitwidth // 8

        def row(array: int, index: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, values[array]).data
            offset = context.cast(builder, values[index], signature.args[index], numba.intp)
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [offset])

        lane = ir.IntType(32)
        first = builder.insert_element(vector(ir.Undefined), values[2], lane(0))
        weights = builder.shuffle_vector(first, first, ir.VectorType(lane, len(lanes))(None))
        product = builder.fmul(weights, builder.load(row(3, 4), align=alignment), flags=["contract"])
        total = builder.fadd(builder.load(row(0, 1), align=alignment), product, flags=["contract"])
        builder.store(total, row(0, 1), align=alignment)

    return numba.void(target, i, target.dtype, source, j, lanes), generate


_add_scaled: Any = intrinsic(_vector_update)


@_compile
def _shadows(y: float, cos: float, sin: float, layout: tuple[float, ...], detectors: int, out: np.ndarray) -> None:
    """`Geometry.shadows` for one image row and one view. A source distance of 0 stands for a parallel beam."""
    center, size, source, behind = layout
    low, high, path = out[0], out[1], out[2]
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


@_compile
def _pair_of_taps(shadows: np.ndarray, tap: int, detectors: int, bins: np.ndarray, weights: np.ndarray) -> int:
    """Fill in the bins and weights of this tap and the next, and count the shadows that reach further."""
    low, high, path = shadows[0], shadows[1], shadows[2]
    further = 0
    for column in range(len(low)):
        edge = np.floor(low[column]) + tap
        end = high[column] - edge
        weights[0, column] = path[column] * max(min(end, 1.0) - max(low[column] - edge, 0.0), 0.0)
        weights[1, column] = path[column] * min(max(end - 1, 0.0), 1.0)
        bins[0, column] = np.int32(min(edge, detectors - 1))
        bins[1, column] = np.int32(min(edge + 1, detectors - 1))
        further += end > 2
    return further


@_compile
def _sweep(
    images: np.ndarray,
    sinograms: np.ndarray,
    lanes: tuple[int, ...],
    cos: np.ndarray,
    sin: np.ndarray,
    layout: tuple[float, ...],
    transposed: bool,
    first_row: int,
    stop_row: int,
    first_view: int,
    stop_view: int,
) -> None:
    """Add the projection of some rows onto some views to `sinograms`, or its transpose to `images`."""
    rows, columns, detectors = images.shape[0], images.shape[1], sinograms.shape[1]
    shadows = np.empty((3, columns))
    bins, weights = np.empty((2, columns), np.int32), np.empty((2, columns), images.dtype)
    for tile in range(first_row, stop_row, _TILE):
        for view in range(first_view, stop_view):
            for row in range(tile, min(tile + _TILE, stop_row)):
                _shadows(((rows - 1) / 2 - row) * layout[1], cos[view], sin[view], layout, detectors, shadows)
                line, profile = images[row], sinograms[view]
                tap, further = 0, 1
                while further:
                    further = _pair_of_taps(shadows, tap, detectors, bins, weights)
                    tap += 2
                    if transposed:
                        for column in range(columns):
                            _add_scaled(line, column, weights[0, column], profile, bins[0, column], lanes)
                            _add_scaled(line, column, weights[1, column], profile, bins[1, column], lanes)
                    else:
                        for side in range(2):
                            for column in range(columns):
                                _add_scaled(profile, bins[side, column], weights[side, column], line, column, lanes)
