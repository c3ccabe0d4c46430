"""The `Job` of a cone scan. A volume that does not fit in memory is solved in slabs that overlap."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._checks import count
from ....operators import Diagonal, Operator
from ..._fit import Fit
from ..._memory import ARRAYS_IN_A_SOLVE, require_memory
from ..._pilot import Pilot
from ..._problem import Problem
from .._diagnosis import likely_cause
from .._leeway import model_error
from ..calibration._correction import Correction, summarise
from ._detector import Detector
from ._placement import Placement
from ._rig import Rig, Slab
from ._start import start_from

_SAMPLE_ROWS = 8  # enough for a prior to work along the axis
_SAFE_SHARE = 0.7  # of the free memory


class ConeScan:
    """`wanted` is a run of the result's slices, and `prediction` has the rows on which they fall at the axis."""

    psf: Tensor | None = None

    def __init__(self, detector: Detector, placed: Placement, rig: Rig, wanted: range, device: torch.device) -> None:
        self.detector, self.placed, self.rig, self.wanted, self.device = detector, placed, rig, wanted, device
        self.survey = survey = detector.survey
        self.noise, self.notes, self.warnings = survey.scan.noise, survey.notes + placed.notes, survey.warnings()
        self.warnings += [placed.doubt] * bool(placed.doubt and not self.warnings)
        self.calibration: dict[str, Any] = dict(placed.calibration)
        self.corrections: dict[Slab, list[Correction]] = {}

        data, self.rows = survey.scan.data, rig.rows_of(wanted)
        shapes = (len(wanted), rig.size, rig.size), (len(self.rows), *data.shape[1:])
        subject = f"size {rig.size}, for {len(wanted)} slices of a cone beam,"
        require_memory(data.itemsize * sum(map(np.prod, shapes)), data.device, subject)
        self.image, self.prediction = (data.new_zeros(shape) for shape in shapes)
        self.parts = self._slabs(subject)
        self.thin = rig.behind(self._telling_rows())
        if rig.field > rig.size:
            self.notes.append(
                f"The object reaches beyond {rig.size} pixels, so {rig.field} were solved for and cropped."
            )
        if len(self.parts) > 1:
            self.notes.append(f"To fit in memory, the volume was solved in {len(self.parts)} slabs that overlap.")

    def calibrate(self, pilot: Pilot) -> None:
        like = self.image.new_empty(0, device=self.device)
        for slab in (self.thin, *self.parts):
            self.corrections[slab] = self.detector.with_gains(self.rig, slab, like, pilot.request)
        own = [self.corrections[s][row - s.rows.start] for s in self.parts for row in self.rig.rows_of(s.kept)]
        found, notes = summarise(own, self.survey.scan.mode, self.survey.views.argsort().numpy())
        self.calibration |= {name: v.to(self.image.dtype) if isinstance(v, Tensor) else v for name, v in found.items()}
        self.notes += notes

    def diagnose(self, fit: Fit, pilot: Pilot) -> str:
        """The orbit's plane is a fan beam."""
        if self.placed.doubt in self.warnings:
            self.warnings.remove(self.placed.doubt)
            return self.placed.doubt
        row = self.thin.rows[len(self.thin.rows) // 2]
        lines, center = self.detector.readings(row).lines, float(self.rig.axis_at(np.array(row)))
        return likely_cause(lines, self.rig.scanner, center, self.survey.scan.mode, pilot.request).advice

    def problem(self, part: Any) -> Problem:
        slab, projector = part, self.rig.projector(part)
        scan = self.detector.corrected(slab.rows, self.corrections.get(slab, []), self.device)
        if count(missed := projector(scan.data.new_ones(projector.input_shape)) <= 0):
            scan = scan.without(missed)  # no volume explains a count there
        operator: Operator = projector if scan.factors is None else Diagonal(scan.factors) @ projector
        guess, leeway = partial(start_from, projector), partial(model_error, projector, self.rig.scanner)
        model = scan.data, scan.mask, scan.background, operator, guess, self.noise, 0
        return Problem(*model, partial(self._window, slab), slab, scan.blank, factors=scan.factors, leeway=leeway)

    def sample(self) -> Problem:
        return replace(self.problem(self.thin), place=None)

    def record(self, problem: Problem, x: Tensor) -> None:
        slab, home = problem.place, self.image.device
        self.image[_within(slab.kept, self.wanted)] = problem.window(x).to(home)
        rows = self.rig.rows_of(slab.kept)
        prediction = problem.predict(x)[_within(rows, slab.rows)].to(home) - self.survey.scan.shift
        self.prediction[_within(rows, self.rows)] = prediction.index_select(1, self.survey.views.argsort().to(home))

    def _window(self, slab: Slab, x: Tensor) -> Tensor:
        return self.rig.cropped(x[_within(slab.kept, slab.solved)])

    def _slabs(self, subject: str) -> list[Slab]:
        """The fewest that fit. Each is as thick as it can be, since those far from the orbit's plane overlap most."""
        rig, (_, views, bins) = self.rig, self.prediction.shape

        def need(slab: Slab) -> int:
            entries = len(slab.solved) * rig.field**2 + len(slab.rows) * views * bins // 2
            return ARRAYS_IN_A_SOLVE * self.image.itemsize * entries

        thinnest = [need(rig.slab(range(end, end + 1))) for end in (*self.wanted[:1], *self.wanted[-1:])]
        least = max(thinnest, default=0)
        room = max(least, _SAFE_SHARE * (least + require_memory(least, self.device, subject)))
        slabs, start = [], self.wanted.start
        while start < self.wanted.stop:
            stops = range(self.wanted.stop, start + 1, -1)
            stop = next((stop for stop in stops if need(rig.slab(range(start, stop))) <= room), start + 1)
            slabs.append(rig.slab(range(start, stop)))
            start = stop
        return slabs

    def _telling_rows(self) -> range:
        """A band with a fair share of the sample, near the orbit's plane, where its rays cross the fewest slices."""
        panel, energies = self.rig.panel, self.detector.lines.var((1, 2))
        telling = np.array(self.survey.indices)[energies >= energies.mean() / 2]
        middle = int(telling[np.abs(telling - panel.center.row).argmin()]) if len(telling) else panel.rows // 2
        height = min(round(_SAMPLE_ROWS * max(1, self.rig.scanner.pixel_size / self.rig.scanner.resolved)), panel.rows)
        first = min(max(middle - height // 2, 0), panel.rows - height)
        return range(first, first + height)


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
