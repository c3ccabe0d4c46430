"""A parallel beam on the CPU, for pixels no wider than a bin. Its pace needs neither symmetry nor a batch."""

import math
import struct

import numpy as np
import torch
from scipy.special import cosdg, sindg
from torch import Tensor

from ..._backends.cpu import memory, team
from ._geometry import Geometry
from ._patches import PATCH, TILE, View, Words, code

_VIEWS_IN_A_TASK = 32  # at most; each task lays the image out for itself
_PACKER = struct.Struct(f"{len(Words._fields)}q")


class Patchwise:
    """Maps (slices, rows, columns) to (slices, views, detectors) and back."""

    def __init__(self, geometry: Geometry, angles: np.ndarray, dtype: torch.dtype) -> None:
        rows, columns, detectors = geometry.rows, geometry.columns, geometry.detectors
        far = rows + columns + detectors + PATCH  # from here on nothing falls on the detector
        axis, fraction = divmod(min(max(geometry.center, -far), far), 1)
        self.dtype, self.table = dtype, np.stack(_views(geometry, angles, fraction), 1)
        patches = math.ceil(rows / PATCH), math.ceil(columns / PATCH)
        height, width = (_even_part(length, TILE) for length in patches)
        self.tiles = math.ceil(patches[0] / height) * math.ceil(patches[1] / width)
        self.pixels, self.views, self.rays = geometry.pixels, len(angles), len(angles) * detectors
        self.words = self.table.ctypes.data, rows, columns, self.views, detectors, int(axis), height, width

    def multiply(self, items: Tensor, results: Tensor, transposed: bool) -> None:
        slices, held = items.shape[:-2].numel(), list[Tensor]()
        taken, given = (self.rays, self.pixels) if transposed else (self.pixels, self.rays)
        source = memory.address(items, self.dtype, slices * taken, held)
        target = memory.address(results, self.dtype, slices * given)
        if transposed:
            ends, count, span = (target, source), self.tiles, 1
        else:  # a view's result does not depend on the others in its task
            ends, count = (source, target), self.views
            span = _even_part(math.ceil(count / torch.get_num_threads()), _VIEWS_IN_A_TASK)
        work = slices * self.pixels * self.views // PATCH**2
        job = team.Job(code(self.dtype.itemsize, transposed), _PACKER.size, slices, count, span, work)
        _PACKER.pack_into(job.words, 0, *Words(*ends, *self.words, math.ceil(count / span)))
        job.run()


def _even_part(length: int, most: int) -> int:
    return math.ceil(length / math.ceil(length / most))


def _views(geometry: Geometry, angles: np.ndarray, center: float) -> View:
    """`Geometry.shadows`, for a patch."""
    size, cos, sin = geometry.pixel_size, cosdg(angles), sindg(angles)
    down, across, facing = -size * sin, size * cos, np.maximum(abs(cos), abs(sin))
    lead = (1 - PATCH) * (np.minimum(down, 0) + np.minimum(across, 0))
    corner = (geometry.rows - 1) / 2 * down + (geometry.columns - 1) / 2 * across
    return View(center + 0.5 - facing * size / 2 - lead - corner, down, across, lead, facing * size, size / facing)
