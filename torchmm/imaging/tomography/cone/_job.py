"""The `Job` of a cone scan. A volume that does not fit in memory is solved in slabs that overlap."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._checks import count
from ....operators import Diagonal, Operator
from ..._canvas import Canvas, Piece
from ..._fit import Fit
from ..._ledger import Pieces
from ..._memory import is_slight
from ..._pilot import Pilot
from ..._problem import Problem
from ..._request import Request
from ..._tiling import whole
from .._diagnosis import likely_cause
from .._leeway import model_error
from .._survey import Survey
from ..calibration._correction import Correction, summarise
from ._detector import Detector
from ._layout import Layout
from ._placement import place_panel
from ._rig import Rig, Slab
from ._slabs import cut, slab_of
from ._start import start_from

TOLERANCE = 1e-3  # by default; what changes after that is mostly the voxels that few rays cross, outside the result
_SAMPLE_ROWS = 8  # enough for a prior to work along the axis


class ConeScan:
    """The prediction has every row if every slice is chosen, and else the row on which each slice falls at the axis.

    `held` counts the bytes of the scan that are kept in memory.
    """

    psf: Tensor | None = None

    def __init__(
        self,
        survey: Survey,
        layout: Layout,
        lacks_flat: bool,
        device: torch.device,
        request: Request,
        spacing: float,
        held: int,
    ) -> None:
        self.survey, self.chosen, self.device, self.request, self.spacing = (
            survey,
            layout.chosen,
            device,
            request,
            spacing,
        )
        self.detector, placed = Detector(survey, lacks_flat), place_panel(survey, layout)
        scanner = replace(survey.scanner, angles=placed.sense * survey.scanner.angles)
        self.rig = rig = Rig.around(scanner, placed.panel, layout.slices, layout.size, self.detector.lines)
        row, column = placed.panel.center
        self.center, self.doubt = (row, column) if layout.has_row else column, placed.doubt
        self.noise, self.notes, self.warnings = survey.scan.noise, survey.notes + placed.notes, survey.warnings()
        self.warnings += [placed.doubt] * bool(placed.doubt and not self.warnings)
        self.calibration: dict[str, Any] = placed.calibration
        self.thin = rig.behind(self._telling_rows())
        self.corrections: dict[range, list[Correction]] = {}  # for the band of rows in hand
        self.corrected: dict[int, Correction] = {}  # for the report

        data, number, store = survey.scan.data, len(self.chosen), request.store
        shapes = (number, rig.size, rig.size), (number, *data.shape[1:])
        results = data.itemsize * number * (rig.size**2 + data.shape[1:].numel())
        may_hold = store is None or (store.size == 1 and is_slight(results, request.budget, data.device))
        is_regridded = self.chosen == range(rig.slices) and list(map(rig.row_of, self.chosen)) != [*range(len(data))]
        kept = held + 3 * survey.lines.nbytes + may_hold * (results + data.nbytes * is_regridded)
        self.parts = cut(rig, self.chosen, data, kept, device, request)

        def zeros() -> tuple[Tensor, Tensor]:
            return data.new_zeros(shapes[0]), data.new_zeros(shapes[1])

        self.canvas = Canvas(number, whole(shapes[0][1:]), data, zeros, store, may_hold)
        self.image, self.prediction = self.canvas.image, self.canvas.prediction
        if is_regridded and self.canvas.holds:
            self.prediction = data.new_zeros(data.shape)
        self.notes += request.budget.notes()
        if rig.field > rig.size:
            self.notes.append(
                f"The object reaches beyond {rig.size} pixels, so {rig.field} were solved for and cropped."
            )
        if len(self.parts) > 1:
            self.notes.append(f"The volume was solved in {len(self.parts)} slabs that overlap.")

    def calibrate(self, pilot: Pilot) -> None:
        """The sample's rows. The others wait for their slab, which another rank or an earlier run may solve."""
        self._correct(self.thin)

    def ledger(self) -> Pieces:
        def parts_of(piece: Piece) -> list[Piece]:
            if self.request.calibrate:
                found = self._correct(slab := self._slab(piece))
                self.corrected |= {row: found[slab.rows.index(row)] for row in self.rig.rows_of(slab.kept)}
            return [piece]

        return Pieces(self, self.canvas, self.parts, parts_of, {})

    def unsolved(self, piece: Piece) -> tuple[Tensor, Tensor]:
        data, number = self.survey.scan.data, len(piece.rows)
        return data.new_zeros(number, self.rig.size, self.rig.size), data.new_zeros(number, *data.shape[1:])

    def report_corrections(self) -> list[str]:
        """Complete `calibration`, and return the notes on it."""
        rows, scan = sorted(self.corrected), self.survey.scan
        found, notes = summarise([self.corrected[row] for row in rows], scan.mode, self.survey.views.argsort().numpy())
        self.calibration |= {name: v.to(self.image.dtype) if isinstance(v, Tensor) else v for name, v in found.items()}
        if notes and len(rows) < len(scan.data):
            notes.append(f"These corrections are those of {len(rows)} of the detector's {len(scan.data)} rows.")
        return notes

    def diagnose(self, fit: Fit, pilot: Pilot) -> str:
        """A row near the orbit's plane is a fan beam."""
        if self.doubt in self.warnings:
            self.warnings.remove(self.doubt)
            return self.doubt
        row = self.thin.rows[len(self.thin.rows) // 2]
        lines, center = self.detector.readings(row).lines, float(self.rig.axis_at(np.array(row)))
        return likely_cause(lines, self.rig.scanner, center, self.survey.scan.mode, pilot.request).advice

    def problem(self, part: Any) -> Problem:
        return self._problem(self._slab(part), part)

    def sample(self) -> Problem:
        return self._problem(self.thin, None)

    def record(self, problem: Problem, x: Tensor) -> None:
        slab, slices = self._slab(problem.place), self._slices(problem.place)
        prediction = problem.predict(x) - self.survey.scan.shift
        prediction = prediction.index_select(1, self.survey.views.argsort().to(prediction.device))
        image = problem.window(x)[[index - slab.kept.start for index in slices]] / self.spacing
        self.canvas.put(problem.place, image, prediction[[slab.rows.index(self.rig.row_of(i)) for i in slices]])
        if self.prediction is not self.canvas.prediction:
            rows = self.rig.rows_of(slab.kept)
            self.prediction[rows.start : rows.stop] = prediction[_within(rows, slab.rows)].to(self.prediction.device)

    def _slices(self, piece: Piece) -> range:
        return self.chosen[piece.rows[0] : piece.rows[-1] + 1]

    def _slab(self, piece: Piece) -> Slab:
        return slab_of(self.rig, self._slices(piece))

    def _correct(self, slab: Slab) -> list[Correction]:
        like = self.image.new_empty(0, device=self.device)
        self.corrections = {slab.rows: self.detector.with_gains(self.rig, slab, like, self.request)}
        return self.corrections[slab.rows]

    def _problem(self, slab: Slab, place: Piece | None) -> Problem:
        projector = self.rig.projector(slab)
        scan = self.detector.corrected(slab.rows, self.corrections.get(slab.rows, []), self.device)
        if count(missed := projector(scan.data.new_ones(projector.input_shape)) <= 0):
            scan = scan.without(missed)  # no volume explains a count there

        def window(x: Tensor) -> Tensor:
            return self.rig.cropped(x[_within(slab.kept, slab.solved)])

        operator: Operator = projector if scan.factors is None else Diagonal(scan.factors) @ projector
        guess, leeway = partial(start_from, projector), partial(model_error, projector, self.rig.scanner)
        model = scan.data, scan.mask, scan.background, operator, guess, self.noise, 0
        return Problem(*model, window, place, scan.blank, factors=scan.factors, leeway=leeway)

    def _telling_rows(self) -> range:
        """A band with a fair share of the sample, near the orbit's plane, where its rays cross the fewest slices."""
        panel, scanner, energies = self.rig.panel, self.rig.scanner, self.detector.lines.var((1, 2))
        telling = np.array(self.survey.indices)[energies >= energies.mean() / 2]
        middle = int(telling[np.abs(telling - panel.center.row).argmin()]) if len(telling) else panel.rows // 2
        height = min(round(_SAMPLE_ROWS * max(1, scanner.pixel_size / scanner.resolved)), panel.rows)
        first = min(max(middle - height // 2, 0), panel.rows - height)
        return range(first, first + height)


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
