"""The cone beam's detector. Volumes are projected onto an upright grid of bins, which the panel's pixels then read.

A ray that climbs is longer than its plan, so each pixel scales what it reads. A tilted panel reads by bilinear
interpolation, which keeps every weight nonnegative. The grid falls on the pixels as the tilt goes to zero.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.special import cosdg, sindg
from torch import Tensor

from .._devices import cast_like
from .._matrix import SparseMatrix


class Pair(NamedTuple):
    row: float
    column: float


@dataclass(frozen=True)
class Panel:
    rows: int
    columns: int
    center: Pair
    tilt: float  # in degrees
    focus: float  # its distance from the source

    def to_upright(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far a place on the panel is from `center`: along the axis, and across it."""
        cos, sin, row, column = cosdg(self.tilt), sindg(self.tilt), row - self.center.row, column - self.center.column
        return row * cos + column * sin, column * cos - row * sin

    def from_upright(self, along: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cos, sin = cosdg(self.tilt), sindg(self.tilt)
        return self.center.row + along * cos - across * sin, self.center.column + across * cos + along * sin

    def upright(self) -> "Panel":
        """The smallest untilted panel that covers this one, with its centre at the same place within a pixel."""
        if not self.tilt:
            return self
        corners = self.to_upright(np.array([[0], [self.rows - 1]]), np.array([0, self.columns - 1]))
        places = [offsets + center for offsets, center in zip(corners, self.center, strict=True)]
        first = [math.floor(one.min()) for one in places]
        rows, columns = (math.floor(one.max()) + 2 - start for one, start in zip(places, first, strict=True))
        center = Pair(self.center.row - first[0], self.center.column - first[1])
        return replace(self, rows=rows, columns=columns, center=center, tilt=0.0)

    def offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """`to_upright` for every pixel."""
        return self.to_upright(np.arange(self.rows)[:, None], np.arange(self.columns))

    def slant(self) -> np.ndarray:
        """Each ray's length over that of its plan."""
        along, across = self.offsets()
        return np.hypot(1, along / np.hypot(self.focus, across))

    def interpolation(self) -> scipy.sparse.coo_array:
        """From the upright grid's (columns, rows) to the panel's (rows, columns)."""
        grid = self.upright()
        pairs = zip(self.offsets(), grid.center, (grid.rows, grid.columns), strict=True)
        taps = []
        for offsets, center, length in pairs:
            place = (offsets + center).clip(0, length - 1)
            below = np.minimum(place.astype(np.int64), length - 2)
            taps.append((np.stack([below, below + 1]), np.stack([below + 1 - place, place - below])))
        (rows, row_weights), (columns, column_weights) = taps
        bins, weights = columns[:, None] * grid.rows + rows, column_weights[:, None] * row_weights * self.slant()
        pixels = np.tile(np.arange(self.rows * self.columns), 4)
        shape = self.rows * self.columns, grid.rows * grid.columns
        return scipy.sparse.coo_array((weights.ravel(), (pixels, bins.ravel())), shape=shape)


class Readout:
    """Maps (..., grid columns, grid rows) to (..., rows, columns) and back, for one dtype and device."""

    def __init__(self, panel: Panel, like: Tensor) -> None:
        self.panel, self.grid = panel, panel.upright()
        self.matrix = SparseMatrix(panel.interpolation()) if panel.tilt else None
        self.slant = cast_like(torch.from_numpy(panel.slant()), like)

    def read(self, grid: Tensor) -> Tensor:
        if self.matrix is None:
            return torch.mul(grid.mT, self.slant, out=grid.new_empty(grid.mT.shape))
        return self.matrix.forward(grid.flatten(-2)).unflatten(-1, (self.panel.rows, self.panel.columns))

    def spread(self, views: Tensor) -> Tensor:
        if self.matrix is None:
            return torch.mul(views.mT, self.slant.mT, out=views.new_empty(views.mT.shape))
        return self.matrix.adjoint(views.flatten(-2)).unflatten(-1, (self.grid.columns, self.grid.rows))
