"""Laying a volume and its views out for the cone beam's compiled loop."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._backends.cpu.loops import Array, run
from ._cone_geometry import Cone
from ._cone_loops import SIDE, WIDTH, Axis, sweep
from ._footprints import GROUP, HELPERS, plane_of, scratch, table_of_views


class CompiledCone:
    """Threads take separate views when projecting and separate tiles when backprojecting, as in `Compiled`."""

    def __init__(self, cone: Cone, cos: Tensor, sin: Tensor) -> None:
        self.cone, self.plane = cone, plane_of(cone.fan)
        self.views, self.count = table_of_views(cos, sin, cone.fan.detectors), len(cos)
        self.tiles = math.ceil(cone.fan.rows / SIDE) * math.ceil(cone.fan.columns / SIDE)
        least, most = cone.heights
        # A stack is read in steps of 1 / height, and a shadow in steps of the height.
        self.axes = [self._axis(1 / least), self._axis(most)]

    def project(self, volumes: Tensor) -> Tensor:
        return _each(self._project, volumes)

    def backproject(self, views: Tensor) -> Tensor:
        return _each(self._backproject, views)

    def _axis(self, longest_step: float) -> Axis:
        cone, loads = self.cone, max(WIDTH, WIDTH * (longest_step - 1) + 2) + 1
        stack, rows, margin = (math.ceil(length / WIDTH) * WIDTH for length in (cone.slices, cone.rows, loads + WIDTH))
        return Axis(cone.slices, stack, rows, margin, float(cone.bottom), cone.center + 0.5)

    def _project(self, volume: Tensor) -> Tensor:
        axis = self.axes[0]
        stacks = _zeros(len(volume) + 1, axis.margin + axis.stack, volume.dtype)
        stacks[:-1, axis.margin : axis.margin + axis.slices] = volume
        columns = _zeros(self.count * self.plane.detectors, axis.rows, volume.dtype)
        self._sweep(stacks, columns, transposed=False)
        return columns[:, : self.cone.rows]

    def _backproject(self, views: Tensor) -> Tensor:
        axis = self.axes[1]
        columns = views
        if axis.rows != self.cone.rows or type(views) is not Tensor:
            columns = _zeros(len(views), axis.rows, views.dtype)
            columns[:, : self.cone.rows] = views
        stacks = _zeros(self.cone.fan.pixels, axis.stack, views.dtype)
        self._sweep(stacks, columns, transposed=True)
        return stacks[:, : axis.slices]

    def _sweep(self, stacks: Tensor, columns: Tensor, transposed: bool) -> None:
        axis, dtype, pixels = self.axes[transposed], stacks.dtype, self.cone.fan.pixels
        items = self.tiles if transposed else self.count
        span = math.ceil(items / torch.get_num_threads())
        tasks = math.ceil(items / span)
        stack_entries = pixels * axis.stack if transposed else (pixels + 1) * (axis.margin + axis.stack)
        arrays = [
            Array(stacks, dtype, stack_entries, written=transposed),
            Array(columns, dtype, self.count * self.plane.detectors * axis.rows, written=not transposed),
            self.views,
            scratch(tasks * SIDE**2 * GROUP, torch.int32),
            scratch(tasks * SIDE**2 * GROUP * self.plane.taps, dtype),
            scratch(tasks * SIDE * (axis.rows + 2 * axis.margin), dtype),
        ]
        given: list[Array | int | float] = [*arrays, self.tiles, self.count, *axis, *self.plane]
        work = pixels * axis.slices * self.count // GROUP
        run(sweep, given, items=items, span=span, work=work, TRANSPOSED=transposed, HELPERS=HELPERS)


def _zeros(count: int, length: int, dtype: torch.dtype) -> Tensor:
    return torch.zeros(count, length, dtype=dtype, device="cpu")


def _each(product: Callable[[Tensor], Tensor], items: Tensor) -> Tensor:
    return product(items[0])[None] if len(items) == 1 else torch.stack([product(item) for item in items])
