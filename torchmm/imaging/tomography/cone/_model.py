"""The `Model` of a cone beam. A volume that does not fit in memory is solved in slabs that overlap."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._messages import Finding
from ....io.calibration import Spacing
from ....operators.projection._panel import Pair, Panel
from ... import _policy as policy
from ..._fit import Cause
from ..._model import Group
from ..._problem import Problem, Solution, as_index
from ..._request import Request
from ..._tiling import Tile
from .._diagnosis import likely_cause
from .._fdk import fdk
from .._load import ScanInputs
from .._model import Tomography
from .._rays import Rays
from .._scanner import is_wide
from .._survey import Survey
from ..calibration._correction import Correction
from ..calibration._view_shifts import aligned
from ._detector import Detector
from ._layout import Layout
from ._placement import place_panel
from ._rig import Rig, Slab


class Cone(Tomography):
    """The prediction has every row if every slice is wanted, and else the row on which each slice falls at the axis."""

    rows_are_apart = False
    rig: Rig

    def __init__(
        self,
        survey: Survey,
        layout: Layout,
        inputs: ScanInputs,
        request: Request,
        device: torch.device,
    ) -> None:
        self.layout, self.detector = layout, Detector(survey)
        size = Rig.around(survey.scanner, layout.panel, layout.slices, layout.size, self.detector.lines).size
        super().__init__(survey, layout.chosen, size, inputs, request, device)
        self._place(layout.panel, 1)
        self.subject = f"size {self.size}, for the thinnest slab of a cone beam (binning the detector would help),"
        self.doubt: Finding | None = None
        self.corrections: dict[range, list[Correction]] = {}  # for the band of rows in hand
        self.reported: dict[int, Correction] = {}

    @property
    def held(self) -> int:
        return self.survey.held + 2 * self.detector.lines.nbytes

    @property
    def center(self) -> float | tuple[float, float]:
        row, column = self.rig.panel.center
        return (row, column) if self.layout.has_row else column

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        return self.scan.data.shape if self._is_regridded else super().prediction_shape

    def calibrate(self) -> dict[str, Any]:
        """The axis and the sense of rotation. The detector's gains wait for their slab."""
        placed = place_panel(self.survey, self.layout)
        corrections = {name: value for name, value in vars(placed).items() if name != "panel"}
        corrections |= {"column": placed.panel.center.column, "tilt": placed.panel.tilt}
        self._place(placed.panel, placed.sense)
        lines, center = self._fan()
        is_local = self.survey.is_judged and is_wide(self.rig.scanner.far_ends(lines, center))
        self.follow(corrections := corrections | {"sample": self.examine(lines, self.rig.scanner, center, is_local)})
        return corrections

    def follow(self, corrections: dict[str, Any]) -> None:
        center = Pair(self.layout.panel.center.row, corrections["column"])
        self._place(replace(self.layout.panel, center=center, tilt=corrections["tilt"]), corrections["sense"])
        self.doubt = corrections["doubt"]
        self.assume(corrections["sample"], corrections["calibration"], corrections["notes"], self.doubt)

    @contextmanager
    def centered_on(self, center: float) -> Iterator[None]:
        rig = self.rig
        self.rig = replace(rig, panel=replace(rig.panel, center=Pair(rig.panel.center.row, center)))
        try:
            self.prepare([0])  # its slab may have other rows
            yield
        finally:
            self.rig = rig

    def sample(self, group: Group) -> Problem:
        self._correct(self.thin)
        return replace(self._problem(self.thin), noise_excess=self.noise_excess())

    def unknowns(self, rows: Sequence[int], sides: Sequence[int]) -> int:
        slab = self._slab(rows)
        return len(slab.solved) * self.field**2 + len(slab.rows) * math.prod(self.scan.data.shape[1:])

    def prepare(self, rows: list[int]) -> None:
        self._correct(slab := self._slab(rows))
        if found := self.corrections.get(slab.rows):
            self.reported |= {row: found[slab.rows.index(row)] for row in self.rig.rows_of(slab.kept)}

    def problems(self, rows: list[int], tile: Tile) -> Iterator[Problem]:
        yield replace(self._problem(self._slab(rows)), finish=partial(self._solution, rows, tile))

    def likely_cause(self, warnings: list[Finding]) -> Cause:
        if self.doubt is not None and self.doubt in warnings:
            warnings.remove(self.doubt)
            return Cause(self.doubt.code, self.doubt)
        lines, center = self._fan()
        return likely_cause(lines, self.rig.scanner, center, self.survey, self.request)

    def corrected(self) -> tuple[list[Correction], str]:
        rows, total = sorted(self.reported), len(self.scan.data)
        caveat = f"These corrections are those of {len(rows)} of the detector's {total} rows."
        return [self.reported[row] for row in rows], caveat * (len(rows) < total)

    def row_of(self, index: int) -> int:
        return self.rig.row_of(index)

    def slice_height(self, bins: Spacing) -> float:
        """A voxel is a cube."""
        return bins.sizes.get("X", 0) * self.rig.scanner.pixel_size

    @property
    def _is_regridded(self) -> bool:
        is_whole = self.wanted == range(self.rig.slices)
        return is_whole and list(map(self.row_of, self.wanted)) != list(range(len(self.scan.data)))

    def _fan(self) -> tuple[np.ndarray, float]:
        """The line integrals and the centre of a row near the orbit's plane, which is a fan beam."""
        row = self.thin.rows[len(self.thin.rows) // 2]
        lines, shifts = self.detector.readings(row).lines, self.survey.shifts
        lines = lines if shifts is None else aligned(shifts, torch.from_numpy(lines)).numpy()
        return lines, float(self.rig.axis_at(np.array(row)))

    def _place(self, panel: Panel, sense: int) -> None:
        scanner = replace(self.survey.scanner, angles=sense * self.survey.scanner.angles)
        self.rig = Rig.around(scanner, panel, self.layout.slices, self.layout.size, self.detector.lines)
        if self.request.filter is not None:
            self.rig.field = self.rig.size
        self.field, self.thin = self.rig.field, self.rig.behind(self._telling_rows())
        self.resize(self.rig.size)

    def _solution(self, rows: list[int], tile: Tile, problem: Problem, x: Tensor) -> Solution:
        slab, slices, predicted = (
            self._slab(rows),
            [self.wanted[row] for row in rows],
            self.predicted(problem, x),
        )
        image = problem.window(x)[[index - slab.kept.start for index in slices]] / self.spacing
        prediction = predicted[[slab.rows.index(self.row_of(index)) for index in slices]]
        if not self._is_regridded:
            return Solution(rows, tile, image, prediction, ((as_index(rows),), prediction))
        own = self.rig.rows_of(slab.kept)
        return Solution(
            rows, tile, image, prediction, ((slice(own.start, own.stop),), predicted[_within(own, slab.rows)])
        )

    def _slab(self, rows: Sequence[int]) -> Slab:
        """For slices in either order, and with any step."""
        ends = sorted(self.wanted[row] for row in (rows[0], rows[-1]))
        return self.rig.slab(range(ends[0], ends[1] + 1))

    def _correct(self, slab: Slab) -> None:
        if self.request.calibrate and slab.rows not in self.corrections:
            self.corrections = {slab.rows: self.detector.with_gains(self.rig, slab, self._rays(slab), self.request)}

    def _rays(self, slab: Slab) -> Rays:
        projector, like = self.rig.projector(slab), self.like.new_empty(0, device=self.device)

        def inverse(lines: Tensor, filter: str | None) -> Tensor:
            return fdk(lines.transpose(0, 1), projector.cone, filter)

        center, is_emission = self.rig.panel.center.column, self.scan.mode == "emission"
        return Rays(projector, inverse, self.rig.scanner, center, self.survey.shifts, is_emission, like)

    def _problem(self, slab: Slab) -> Problem:
        scan = self.detector.corrected(slab.rows, self.corrections.get(slab.rows, []), self.device)
        rows = np.clip([self.row_of(index) - slab.rows.start for index in slab.solved], 0, len(slab.rows) - 1).tolist()

        def window(x: Tensor) -> Tensor:
            return self.cropped(x[_within(slab.kept, slab.solved)])

        problem = self.problem_of(scan, self._rays(slab), window, 0, lambda values: values[rows])
        return replace(problem, tol=policy.CONE_TOLERANCE)

    def _telling_rows(self) -> range:
        """A band with a fair share of the sample, near the orbit's plane, where its rays cross the fewest slices."""
        panel, scanner, energies = self.rig.panel, self.rig.scanner, self.detector.lines.var((1, 2))
        telling = np.array(self.survey.indices)[energies >= energies.mean() / 2]
        middle = int(telling[np.abs(telling - panel.center.row).argmin()]) if len(telling) else panel.rows // 2
        height = min(round(policy.CONE_SAMPLE_ROWS * max(1, scanner.pixel_size / scanner.resolved)), panel.rows)
        first = min(max(middle - height // 2, 0), panel.rows - height)
        return range(first, first + height)


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
