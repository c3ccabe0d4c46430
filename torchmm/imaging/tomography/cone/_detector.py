"""The faults of a cone scan. Outliers are found row by row, as in any stack; the beam is the same for all rows."""

from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor
from torch.nn.functional import pad

from ..._arrays import on_host
from ..._problem import Problem
from ..._request import Request
from .._rays import Rays
from .._sinograms import Selection, needs_flat
from .._survey import Survey
from ..calibration._beam import Beam
from ..calibration._correction import Correction, is_judged
from ..calibration._gains import solve_gains
from ..calibration._readings import Readings, view_blocks
from ..calibration._rings import stripes_in
from ..calibration._stripes import stripe_spreads
from ._air import Air, measure_air
from ._rig import Rig, Slab

_RUNS = 24  # of views, in which air is sought; down to a quarter of that, so that they hold no more than
_AIR_VALUES = 2**23
_BESIDE = 3  # bins from the axis


class Detector:
    """`lines` are the line integrals of the survey's rows, less the faults that show before the axis is known."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.air = survey, None
        found = [survey.inspect(row)[1] for row in survey.indices]
        # What most rows agree on is the instrument's; the rest is the sample's doing.
        self.blank_views = np.mean([each.blank_views for each in found], 0) > 0.5
        self.beam = Beam(*np.median([each.beam for each in found], 0))
        if not survey.scan.has_flat:
            self.air = self._air()
        self.lines = np.stack([self.readings(row).lines for row in survey.indices])

    def correction(self, row: int) -> Correction:
        """All but the stripes."""
        if not self.survey.calibrates:
            return Correction.none(*self.survey.scan.data.shape[1:])
        return replace(self.survey.inspect(row)[1], blank_views=self.blank_views, beam=self.beam)

    def readings(self, row: int) -> Readings:
        readings, own = self.survey.inspect(row)
        readings = readings.without(self.blank_views[:, None]).less(self.correction(row).offsets() - own.offsets())
        return readings if self.air is None else readings.without(self.air.shaded[row]).less(self.air.offsets[row])

    def corrected(self, rows: range, corrections: list[Correction], device: torch.device) -> Selection:
        band = slice(rows.start, rows.stop)
        scan = self.survey.scan.select(band, self.survey.views, device).corrected(corrections)
        if self.air is None:
            return scan
        offsets, shaded = (torch.from_numpy(each[band, None]) for each in self.air)
        scan = scan.offset_by(offsets.to(scan.data))
        return scan.without(shaded.to(device)) if shaded.any() else scan

    def with_gains(self, rig: Rig, slab: Slab, rays: Rays, request: Request) -> list[Correction]:
        """The corrections of a slab's rows. The gains are solved for only if most rows have stripes."""
        if "detector_gains" not in request.calibrate:
            return list(map(self.correction, slab.rows))
        surveyed = [self._spreads(rig, row, self.readings(row)) for row in self.survey.indices]
        usual = [np.median(each) for each in surveyed if each is not None]
        is_relative, shape = self.survey.scan.mode == "emission", (len(slab.rows), *self.lines.shape[1:])
        stripes = np.zeros((shape[0], shape[2]))
        if 2 * len(usual) <= len(surveyed):
            return list(map(self.correction, slab.rows))
        if request.filter is None:
            like = rays.like
            lines, weights, spreads = like.new_empty(shape), like.new_empty(shape), stripes + np.median(usual)
            for index, row in enumerate(slab.rows):
                readings = self.readings(row)
                lines[index] = torch.from_numpy(readings.lines).to(like)
                weights[index] = torch.from_numpy(readings.known / readings.variance).to(like)
                if (own := self._spreads(rig, row, readings)) is not None:
                    spreads[index] = own
            problem, centers = _linear(lines, rays, rig), rig.axis_at(np.array(slab.rows))
            stripes = solve_gains(problem, weights, spreads, is_relative, centers, request)
            if is_relative:
                stripes = np.log1p(stripes.clip(-0.99))
            else:
                stripes += _specks(on_host(lines.mean(1)).numpy() - stripes, centers, np.median(usual))
        else:
            for index, row in enumerate(slab.rows):
                if (own := self._spreads(rig, row, readings := self.readings(row))) is not None:
                    stripes[index] = stripes_in(readings, own)
        return [replace(self.correction(row), stripes=own) for row, own in zip(slab.rows, stripes, strict=True)]

    def _spreads(self, rig: Rig, row: int, readings: Readings) -> np.ndarray | None:
        return stripe_spreads(readings, float(rig.axis_at(np.array(row)))) if is_judged(readings) else None

    def _air(self) -> Air:
        # With no flat to differ from, only the beam's changes mean anything.
        self.beam = Beam(*(part - part.mean() if np.ptp(part) else 0 * part for part in self.beam))
        rows, _, bins = self.survey.scan.data.shape
        runs = min(max(_AIR_VALUES // (rows * bins), _RUNS // 4), _RUNS)
        air = measure_air(np.stack([view_blocks(self.readings(row).lines, runs).astype("f") for row in range(rows)]))
        if air is None:
            raise needs_flat()
        self.survey.notes.append("There is no flat, so the beam was measured in the air beside the object.")
        if air.shaded.any():
            self.survey.notes.append(f"{air.shaded.sum()} pixels in the detector's dark corners were masked.")
        return air


def _specks(means: np.ndarray, centers: np.ndarray, spread: float) -> np.ndarray:
    """Offsets beside the axis, whose rings are too small for a prior to know. The rows above and below lack them."""
    heights = means - median_filter(means, (5, 1), mode="mirror")
    heights -= median_filter(heights, (1, 9), mode="mirror")  # a plate is no speck
    is_near = np.abs(np.arange(means.shape[1]) - centers[:, None]) <= _BESIDE
    return heights.clip(-4 * spread, 4 * spread) * is_near


def _linear(lines: Tensor, rays: Rays, rig: Rig) -> Problem:
    return Problem(
        lines,
        None,
        lines.new_zeros(()),
        rays.projector,
        rays.direct.start,
        "gaussian",
        0,
        lambda x: pad(x, [(rig.size - rig.field) // 2] * 4),
    )
