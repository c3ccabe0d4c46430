"""A parallel beam on the CPU, for pixels no wider than a bin. It stores no weights, and is the fastest form."""

import math

import numpy as np
import torch
from scipy.special import cosdg, sindg
from torch import Tensor

from ..._backends.cpu.loops import Array, Loop, run
from . import _rays
from ._rays import GROUP, TILE
from ._symmetry import Folding

_LANES = 16  # images in one product, symmetric copies counted; more gain nothing and fall out of cache
_TILES_IN_A_TASK = 2
_ENTRIES_IN_A_TASK = 2**12


class Swept:
    """Maps (slices, rows, columns) to (slices, views, detectors) and back."""

    def __init__(self, folding: Folding, dtype: torch.dtype) -> None:
        geometry, self.symmetries = folding.geometry, len(folding.symmetries)
        self.slices = max(_LANES // self.symmetries, 1)
        self.tiles = math.ceil(geometry.rows / TILE), math.ceil(geometry.columns / TILE)
        self.dtype, self.groups = dtype, math.ceil(len(folding.angles) / GROUP)
        self.pixels, self.rays = geometry.pixels, len(folding.base) * geometry.detectors
        first_bin, bins = self._tabulate(folding)
        self.image_size, self.pairs_size = math.prod(self.tiles) * TILE * TILE, self.groups * GROUP * bins * 2
        self.pixel_places, self.bin_places = self._pixel_places(folding), self._bin_places(folding, first_bin, bins)

    def multiply(self, items: Tensor, results: Tensor, transposed: bool) -> None:
        product = self._backproject if transposed else self._project
        if len(items) == 1:
            return product(items, results)
        start = 0
        while start < len(items):
            count = min(self.slices, 2 ** ((len(items) - start).bit_length() - 1))  # so few widths need compiling
            product(items[start : start + count], results[start : start + count])
            start += count

    def _project(self, images: Tensor, sinograms: Tensor) -> None:
        slices = len(images)
        image, pairs = self._scratch(self.image_size, slices), self._scratch(self.pairs_size, slices)
        image.tensor.zero_()
        self._move_pixels(_rays.lay_out, Array(images, self.dtype, slices * self.pixels), image, slices)
        self._sweep(_rays.project, image, pairs, slices, self.groups, 1)
        self._move_bins(_rays.collect, Array(sinograms, self.dtype, slices * self.rays, written=True), pairs, slices)

    def _backproject(self, sinograms: Tensor, images: Tensor) -> None:
        slices = len(sinograms)
        image, pairs = self._scratch(self.image_size, slices), self._scratch(self.pairs_size, slices)
        pairs.tensor.zero_()
        self._move_bins(_rays.lay_out, Array(sinograms, self.dtype, slices * self.rays), pairs, slices)
        self._sweep(_rays.backproject, image, pairs, slices, math.prod(self.tiles), _TILES_IN_A_TASK)
        self._move_pixels(_rays.collect, Array(images, self.dtype, slices * self.pixels, written=True), image, slices)

    def _scratch(self, size: int, slices: int) -> Array:
        entries = size * slices * self.symmetries
        return Array(torch.empty(entries, dtype=self.dtype, device="cpu"), self.dtype, entries, written=True)

    def _sweep(self, loop: Loop, image: Array, pairs: Array, slices: int, items: int, span: int) -> None:
        work, lanes = self.pixels * self.groups, slices * self.symmetries
        run(loop, [image, pairs, *self.tables, *self.tiles], items=items, span=span, work=work, LANES=lanes)

    def _move_pixels(self, loop: Loop, images: Array, tiled: Array, slices: int) -> None:
        layout = {"SLICES": slices, "COPIES": self.symmetries, "PAIRED": 0}
        run(
            loop,
            [images, self.pixel_places, tiled],
            items=self.pixels,
            span=_ENTRIES_IN_A_TASK,
            work=self.pixels,
            **layout,
        )

    def _move_bins(self, loop: Loop, sinograms: Array, pairs: Array, slices: int) -> None:
        layout = {"SLICES": slices, "COPIES": 2, "PAIRED": 1}
        run(
            loop,
            [sinograms, self.bin_places, pairs],
            items=self.rays,
            span=_ENTRIES_IN_A_TASK,
            work=self.rays,
            **layout,
        )

    def _tabulate(self, folding: Folding) -> tuple[int, int]:
        """Work out `Geometry.shadows` by row and by column. Returns the first bin reached, and how many are."""
        geometry, size = folding.geometry, folding.geometry.pixel_size
        angles = np.resize(folding.angles, (self.groups, 1, GROUP))  # views that only fill a group are never read
        cos, sin = cosdg(angles), sindg(angles)
        facing = np.maximum(abs(cos), abs(sin))
        rows, columns = (np.arange(count * TILE)[:, None] for count in self.tiles)
        by_row = ((geometry.rows - 1) / 2 - rows) * size * sin + (geometry.center + 0.5 - facing * size / 2)
        by_column = (columns - (geometry.columns - 1) / 2) * size * cos
        row_wholes, column_wholes = np.floor(by_row), np.floor(by_column)
        first = int(row_wholes.min() + column_wholes.min())
        bins = int(row_wholes.max() + column_wholes.max()) - first + 2
        fractions = np.concatenate([by_row - row_wholes, by_column - column_wholes], 1)
        wholes = np.concatenate([row_wholes - first + np.arange(GROUP) * bins, column_wholes], 1)
        views = np.concatenate([facing * size, size / facing], 1)
        self.tables = _flat(wholes, torch.int32), _flat(fractions, self.dtype), _flat(views, self.dtype)
        return first, bins

    def _pixel_places(self, folding: Folding) -> Array:
        """Where each pixel goes under each symmetry."""
        geometry = folding.geometry
        rows, columns = np.ogrid[: geometry.rows, : geometry.columns]
        tiled = ((rows // TILE * self.tiles[1] + columns // TILE) * TILE + rows % TILE) * TILE + columns % TILE
        lanes = torch.from_numpy(tiled[..., None] * self.symmetries + np.arange(self.symmetries))
        return _places(torch.stack(list(folding.unfolded(lanes)), -1).numpy())

    def _bin_places(self, folding: Folding, first: int, bins: int) -> Array:
        """Each bin is the first of its own pair and the second of the one before; -1 where no pixel falls."""
        starts = np.arange(folding.geometry.detectors)[:, None] - first - np.arange(2)
        lanes = (folding.base[:, None, None] * bins + starts) * self.symmetries + folding.column[:, None, None]
        return _places(np.where((starts >= 0) & (starts < bins), 2 * lanes + np.arange(2), -1))


def _places(array: np.ndarray) -> Array:
    return _flat(array, torch.int32 if array.max() < 2**31 else torch.int64)


def _flat(array: np.ndarray, dtype: torch.dtype) -> Array:
    return Array(torch.from_numpy(array).flatten().to(dtype), dtype, array.size)
