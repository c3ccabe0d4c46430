"""A parallel beam on the CPU, for pixels no wider than a bin. It stores no weights, and is the fastest form."""

import math

import numpy as np
import torch
from scipy.special import cosdg, sindg
from torch import Tensor

from .._loops import rays
from .._loops.language import Loop
from .._loops.rays import GROUP, TILE
from .._loops.runner import Runner
from ._symmetry import Folding

_LANES = 16  # images in one product, symmetric copies counted; more gain nothing and fall out of cache
_TILES_IN_A_TASK = 2


class Swept:
    """Maps (slices, rows, columns) to (slices, views, detectors) and back."""

    def __init__(self, folding: Folding, like: Tensor) -> None:
        geometry, self.symmetries = folding.geometry, len(folding.symmetries)
        self.slices = max(_LANES // self.symmetries, 1)
        self.tiles = math.ceil(geometry.rows / TILE), math.ceil(geometry.columns / TILE)
        groups, tiles = math.ceil(len(folding.angles) / GROUP), math.prod(self.tiles)
        first_bin, bins = self._tabulate(folding, groups, like)
        self.image_size, self.pairs_size = tiles * TILE * TILE, groups * GROUP * bins * 2
        self.pixel_places, self.bin_places = self._pixel_places(folding), self._bin_places(folding, first_bin, bins)

        single, work = torch.Size(), geometry.pixels * groups
        self.over_pixels = Runner(like, single, geometry.pixels)
        self.over_bins = Runner(like, single, len(folding.base) * geometry.detectors)
        self.over_groups = Runner(like, single, groups, span=1, work=work)
        self.over_tiles = Runner(like, single, tiles, span=_TILES_IN_A_TASK, work=work)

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
        lanes = len(images) * self.symmetries
        image, pairs = images.new_zeros(self.image_size * lanes), images.new_empty(self.pairs_size * lanes)
        self._move_pixels(rays.lay_out, images, image)
        self.over_groups(rays.project.given(LANES=lanes), image, pairs, *self.tables, *self.tiles)
        self._move_bins(rays.collect, sinograms, pairs)

    def _backproject(self, sinograms: Tensor, images: Tensor) -> None:
        lanes = len(images) * self.symmetries
        image, pairs = images.new_empty(self.image_size * lanes), images.new_zeros(self.pairs_size * lanes)
        self._move_bins(rays.lay_out, sinograms, pairs)
        self.over_tiles(rays.backproject.given(LANES=lanes), image, pairs, *self.tables, *self.tiles)
        self._move_pixels(rays.collect, images, image)

    def _move_pixels(self, loop: Loop, images: Tensor, tiled: Tensor) -> None:
        loop = loop.given(SLICES=len(images), COPIES=self.symmetries, PAIRED=0)
        self.over_pixels(loop, images, self.pixel_places, tiled)

    def _move_bins(self, loop: Loop, sinograms: Tensor, pairs: Tensor) -> None:
        self.over_bins(loop.given(SLICES=len(sinograms), COPIES=2, PAIRED=1), sinograms, self.bin_places, pairs)

    def _tabulate(self, folding: Folding, groups: int, like: Tensor) -> tuple[int, int]:
        """Work out `Geometry.shadows` by row and by column. Returns the first bin reached, and how many are."""
        geometry, size = folding.geometry, folding.geometry.pixel_size
        angles = np.resize(folding.angles, (groups, 1, GROUP))  # views that only fill the last group are never read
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
        self.tables = _flat(wholes, torch.int32), _flat(fractions, like.dtype), _flat(views, like.dtype)
        return first, bins

    def _pixel_places(self, folding: Folding) -> Tensor:
        """Where each pixel goes under each symmetry."""
        geometry = folding.geometry
        rows, columns = np.ogrid[: geometry.rows, : geometry.columns]
        tiled = ((rows // TILE * self.tiles[1] + columns // TILE) * TILE + rows % TILE) * TILE + columns % TILE
        lanes = torch.from_numpy(tiled[..., None] * self.symmetries + np.arange(self.symmetries))
        return _places(torch.stack(list(folding.unfolded(lanes)), -1).numpy())

    def _bin_places(self, folding: Folding, first: int, bins: int) -> Tensor:
        """Each bin is the first of its own pair and the second of the one before; -1 where no pixel falls."""
        starts = np.arange(folding.geometry.detectors)[:, None] - first - np.arange(2)
        lanes = (folding.base[:, None, None] * bins + starts) * self.symmetries + folding.column[:, None, None]
        return _places(np.where((starts >= 0) & (starts < bins), 2 * lanes + np.arange(2), -1))


def _places(array: np.ndarray) -> Tensor:
    return _flat(array, torch.int32 if array.max() < 2**31 else torch.int64)


def _flat(array: np.ndarray, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(array).flatten().to(dtype)
