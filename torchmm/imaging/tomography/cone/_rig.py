"""A cone scan's geometry, the grid of its volume, and the slabs of that volume which can be solved alone."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ....operators import ConeBeam
from ....operators._base import Builtin
from ....operators.projection._panel import Panel
from .._scanner import Scanner, overhangs, with_parity

_MARGIN = 4  # slices beyond a slab's own that get all of their rays, so that the prior sees no seam


class RowsFirst(Builtin):
    """A cone beam whose views are laid out as a stack of sinograms, as the rest of tomography expects."""

    _nonnegative = True
    _is_projector = True

    def __init__(self, cone: ConeBeam) -> None:
        views, rows, bins = cone.output_shape
        super().__init__(cone.input_shape, (rows, views, bins))
        self.cone = cone

    def forward(self, x: Tensor) -> Tensor:
        return self.cone.forward(x).transpose(-3, -2).contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        return self.cone.adjoint(y.transpose(-3, -2).contiguous())


class Slab(NamedTuple):
    """Slices are counted as the result's are, and those that are solved for may lie beyond its ends."""

    kept: range
    solved: range  # all that the rays of `rows` cross
    rows: range  # of the detector


@dataclass
class Rig:
    """The result is `slices` by `size` by `size`, level with the detector's middle. `field` is the side solved for."""

    scanner: Scanner
    panel: Panel
    slices: int
    size: int
    field: int
    radius: float  # within which the sample lies, in bins

    @classmethod
    def around(cls, scanner: Scanner, panel: Panel, slices: int, size: int | None, lines: np.ndarray) -> "Rig":
        """`lines` are the line integrals of a few rows. By default the result is all that is seen at the axis."""
        assert scanner.fan is not None
        column, scale = panel.center.column, scanner.resolved / scanner.pixel_size
        if size is None:
            seen = 2 * max(column + 0.5, panel.columns - 0.5 - column) if scanner.is_offset(column) else panel.columns
            size = int(min(with_parity(seen * scale, panel.columns), scanner.widest()))
        beyond = _depth_at_the_ends(scanner.far_ends(lines, column))
        field = scanner.field(size, column, lines, beyond)
        radius = min(scanner.seen_radius(column, beyond), field * scanner.pixel_size / math.sqrt(2))
        return cls(scanner, panel, slices, size, field, radius)

    def slab(self, kept: range) -> Slab:
        """The slices `kept`, with every ray that crosses them."""
        heights = [self._height(kept.start - 0.5 - _MARGIN), self._height(kept.stop - 0.5 + _MARGIN)]
        rows = self.panel.center.row + np.outer(heights, self._magnifications)
        own, slack = self.rows_of(kept), self._slack
        first = min(max(math.floor(rows.min() - slack), 0), own.start, self.panel.rows - 1)
        last = max(min(math.ceil(rows.max() + slack) + 1, self.panel.rows), own.stop, first + 1)
        solved = self.behind(range(first, last)).solved
        return Slab(kept, range(min(solved.start, kept.start), max(solved.stop, kept.stop)), range(first, last))

    def behind(self, rows: range) -> Slab:
        """All that a band of rows sees."""
        edges = np.array([rows.start - 0.5 - self._slack, rows.stop - 0.5 + self._slack]) - self.panel.center.row
        places = (np.outer(edges, 1 / self._magnifications) - self._height(0)) / self.scanner.pixel_size
        solved = range(math.floor(places.min() + 0.5), math.ceil(places.max() + 0.5))
        return Slab(solved, solved, rows)

    def rows_of(self, slices: range) -> range:
        """The rows on which these slices fall at the axis. The end slices answer for any rows beyond them."""

        def edge(index: int) -> int:
            if index in (0, self.slices):
                return self.panel.rows * bool(index)
            row = self.panel.center.row + self._height(index - 0.5) / self.scanner.resolved
            return min(max(math.floor(row + 1), 0), self.panel.rows)

        return range(edge(slices.start), edge(slices.stop))

    def row_of(self, index: int) -> int:
        return row_at_axis(index, self.slices, self.panel.rows, self.scanner.pixel_size / self.scanner.resolved)

    def projector(self, slab: Slab) -> RowsFirst:
        scanner, panel = self.scanner, self.panel
        assert scanner.fan is not None
        band = (len(slab.rows), panel.columns), (panel.center.row - slab.rows.start, panel.center.column)
        shape, middle = (len(slab.solved), self.field, self.field), (slab.solved.start + slab.solved.stop - 1) / 2
        layout = *scanner.fan, *band, scanner.pixel_size, panel.tilt
        return RowsFirst(ConeBeam(shape, scanner.angles, *layout, elevation=self._height(middle)))

    def axis_at(self, rows: np.ndarray) -> np.ndarray:
        """The column on which the axis falls in each of these rows."""
        return self.panel.center.column + (rows - self.panel.center.row) * math.tan(math.radians(self.panel.tilt))

    def _height(self, index: float) -> float:
        middle = ((self.panel.rows - 1) / 2 - self.panel.center.row) * self.scanner.resolved
        return middle + (index - (self.slices - 1) / 2) * self.scanner.pixel_size

    @property
    def _magnifications(self) -> np.ndarray:
        """Of the sample's far and near sides."""
        assert self.scanner.fan is not None
        return self.panel.focus / (self.scanner.fan[0] + np.array([self.radius, -self.radius]))

    @property
    def _slack(self) -> float:
        """How far a tilted row strays from its height, with the interpolation that reads it."""
        column = self.panel.center.column
        lean = abs(math.tan(math.radians(self.panel.tilt)))
        return lean and lean * max(column, self.panel.columns - column) + 1


def slices_seen(rows: int, scale: float) -> int:
    """How many the detector sees at the axis, if one's shadow there is `scale` rows high."""
    return with_parity(rows / scale, rows)


def row_at_axis(index: int, slices: int, rows: int, scale: float) -> int:
    """The row nearest to where a slice falls at the axis."""
    return min(max(round((rows - 1) / 2 + (index - (slices - 1) / 2) * scale), 0), rows - 1)


def _depth_at_the_ends(lines: np.ndarray) -> float:
    """From 0 for a sample that the detector holds, to 1 if an end of it is at times half as deep as the middle."""
    if not overhangs(lines):
        return 0.0
    ends, middle = np.quantile(lines[..., [0, -1]], 0.95, axis=1).max(), lines.mean(1).max()
    return float(np.clip(2 * ends / middle, 0.2, 1)) if middle > 0 else 0.0
