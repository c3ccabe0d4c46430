"""A parallel beam on the CPU, for pixels no wider than a bin. It stores no weights, and is the fastest form."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import cosdg, sindg
from torch import Tensor

from ..._backends.cpu.loops import Array, Launch, Loop
from . import _rays
from ._patchwise import Patchwise
from ._rays import GROUP, TILE
from ._symmetry import Folding

_LANES = 16  # images in one product, symmetric copies counted; more gain nothing and fall out of cache
_FEWEST_LANES = 4  # fewer leave most of a vector empty, and it is better filled with a patch of pixels
_TILES_IN_A_TASK = 2
_ENTRIES_IN_A_TASK = 2**12
_KEPT_SCRATCH = 2**21  # entries; for smaller scans, setting a product up costs a good part of making it


class _Route(NamedTuple):
    lay_out: Launch
    sweep: Launch
    collect: Launch


class Swept:
    """Maps (slices, rows, columns) to (slices, views, detectors) and back."""

    def __init__(self, folding: Folding, dtype: torch.dtype) -> None:
        self.folding, self.dtype = folding, dtype
        self.patchwise = Patchwise(folding.geometry, folding.view_angles, dtype)

    @functools.cached_property
    def shared(self) -> "_Shared":
        return _Shared(self.folding, self.dtype)

    def multiply(self, items: Tensor, results: Tensor, transposed: bool) -> None:
        """Both have one leading axis, or none."""
        total, start, symmetries = len(items) if items.ndim > 2 else 1, 0, len(self.folding.symmetries)
        is_one_view = len(self.folding.base) == 1  # it stays on numba's loops: checks of their cache rely on that
        while start < total:
            count = min(_LANES // symmetries, 2 ** ((total - start).bit_length() - 1))  # so few widths need compiling
            source, target = (one if count == total else one[start : start + count] for one in (items, results))
            form = self.shared if is_one_view or count * symmetries >= _FEWEST_LANES else self.patchwise
            form.multiply(source, target, transposed)
            start += count


class _Shared:
    """One weight serves all the lanes of a vector, which are the symmetries times the slices."""

    def __init__(self, folding: Folding, dtype: torch.dtype) -> None:
        geometry, self.symmetries = folding.geometry, len(folding.symmetries)
        self.tiles = math.ceil(geometry.rows / TILE), math.ceil(geometry.columns / TILE)
        self.dtype, self.groups = dtype, math.ceil(len(folding.angles) / GROUP)
        self.pixels, self.rays = geometry.pixels, len(folding.base) * geometry.detectors
        first_bin, bins = self._tabulate(folding)
        self.image_size, self.pairs_size = math.prod(self.tiles) * TILE * TILE, self.groups * GROUP * bins * 2
        self.pixel_places, self.bin_places = self._pixel_places(folding), self._bin_places(folding, first_bin, bins)
        self._routes: dict[tuple[int, bool], _Route] = {}

    @functools.cached_property
    def place_pixels(self) -> Array:
        """A projector that only backprojects needs none."""
        return _owners(self.pixel_places, self.pixels, self.image_size * self.symmetries)

    @functools.cached_property
    def place_bins(self) -> Array:
        return _owners(self.bin_places, self.rays, self.pairs_size * self.symmetries)

    def multiply(self, items: Tensor, results: Tensor, transposed: bool) -> None:
        slices = items.shape[:-2].numel()
        # Taken out while in use, so that another thread makes its own.
        route = self._routes.pop((slices, transposed), None) or self._route(slices, transposed)
        route.lay_out.run_on(items)
        route.sweep.run()
        route.collect.run_on(results)
        if (self.image_size + self.pairs_size) * slices * self.symmetries <= _KEPT_SCRATCH:
            self._routes[slices, transposed] = route

    def _route(self, slices: int, transposed: bool) -> _Route:
        """What is never laid out stays zero."""
        lanes = slices * self.symmetries
        image, pairs = self._scratch(self.image_size * lanes), self._scratch(self.pairs_size * lanes)

        def move(loop: Loop, bins: bool) -> Launch:
            entries, places, laid = (
                (self.rays, self.bin_places, pairs) if bins else (self.pixels, self.pixel_places, image)
            )
            layout = {"SLICES": slices, "COPIES": 2 if bins else self.symmetries, "PAIRED": int(bins)}
            outside = Array(None, self.dtype, entries * slices, written=loop is _rays.collect)
            if loop is _rays.lay_out:
                places = self.place_bins if bins else self.place_pixels
            items = places.entries if loop is _rays.lay_out else entries
            return Launch(loop, [outside, places, laid], items=items, span=_ENTRIES_IN_A_TASK, work=items, **layout)

        loop, items, span = (
            (_rays.backproject, math.prod(self.tiles), _TILES_IN_A_TASK)
            if transposed
            else (_rays.project, self.groups, 1)
        )
        given: list[Array | int | float] = [image, pairs, *self.tables, *self.tiles]
        sweep = Launch(loop, given, items=items, span=span, work=self.pixels * self.groups, LANES=lanes)
        return _Route(move(_rays.lay_out, transposed), sweep, move(_rays.collect, not transposed))

    def _scratch(self, entries: int) -> Array:
        return Array(torch.zeros(entries, dtype=self.dtype, device="cpu"), self.dtype, entries, written=True)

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
        kind = _index_type(self.image_size * self.symmetries)
        lanes = torch.from_numpy(
            np.arange(self.symmetries, dtype=kind)[:, None, None] + tiled.astype(kind) * self.symmetries
        )
        return _flat(torch.stack(list(folding.unfolded(lanes.permute(1, 2, 0))), -1).numpy())

    def _bin_places(self, folding: Folding, first: int, bins: int) -> Array:
        """Each bin is the first of its own pair and the second of the one before; -1 where no pixel falls."""
        starts = np.arange(folding.geometry.detectors)[:, None] - first - np.arange(2)
        lanes = (folding.base[:, None, None] * bins + starts) * self.symmetries + folding.column[:, None, None]
        places = np.where((starts >= 0) & (starts < bins), 2 * lanes + np.arange(2), -1)
        return _flat(places.astype(_index_type(self.pairs_size * self.symmetries)))


def _owners(places: Array, entries: int, total: int) -> Array:
    """For each place, the entry that goes there, or -1."""
    assert places.tensor is not None
    owners = np.full(total + 1, -1, _index_type(entries))  # the last takes what has no place
    owners[places.tensor.numpy().reshape(entries, -1)] = np.arange(entries)[:, None]
    return _flat(owners[:-1])


def _index_type(count: int) -> type[np.integer]:
    return np.int32 if count <= 2**31 else np.int64


def _flat(array: np.ndarray, dtype: torch.dtype | None = None) -> Array:
    flat = torch.from_numpy(array).flatten().to(dtype=dtype)
    return Array(flat, flat.dtype, array.size)
