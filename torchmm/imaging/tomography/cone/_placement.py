"""The axis on the detector and the sense of rotation: taken as given and checked, or found."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ...._messages import Finding, argument
from ....operators.projection._panel import Pair, Panel
from ..._problem import line_integrals, split_into
from .._alignment import Alignment, find_alignment
from .._axis import wrong_center
from .._fbp import fill_gaps
from .._survey import Survey
from ..calibration._view_shifts import aligned
from ._layout import Layout

_COLUMNS = 512  # more are binned, as `find_alignment` would do
_MOST = 2**25  # values that are kept
_ENTRIES = 2**22  # read at a time
_HARMLESS = 0.2  # bins
_WRONG = 0.75  # bins
_BETTER = 0.9  # of the mismatch that opposite rays have in the geometry as given


@dataclass
class Placement:
    panel: Panel
    sense: int = 1  # by which the angles must be multiplied
    calibration: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubt: Finding | None = None  # a warning, if the data disagree with what was given


def place_panel(survey: Survey, layout: Layout) -> Placement:
    """The defaults stay unless the data clearly say otherwise."""
    given, finds_column, finds_tilt = layout.panel, layout.finds_column, layout.finds_tilt
    views, placed = _Views(survey), Placement(given)
    found = views.align(given)
    if found is None:
        placed.notes += ["The data do not show the rotation axis, so it is taken as the middle."] * finds_column
        return placed
    if found.reversed and "sense" in survey.calibrates:
        placed.sense = placed.calibration["sense"] = -1
        placed.notes.append("The sample turned the other way, so the angles' sign was reversed.")
    elif found.reversed:
        evidence = "The sense of rotation looks wrong: opposite rays agree with the angles' sign reversed."
        placed.doubt = Finding.of("sense", evidence, "Reverse it, or pass " + argument("calibrate", "auto") + ".")
        return placed

    def is_refuted(panel: Panel) -> bool:
        other = views.align(panel, panel.center.column, panel.tilt)
        return other is None or found.mismatch < _BETTER * other.mismatch

    in_file = survey.scanner.in_file
    column, shift = found.center.column, abs(found.center.column - given.center.column)
    is_elsewhere = shift > (_HARMLESS if finds_column else _WRONG)
    is_elsewhere = is_elsewhere and is_refuted(replace(given, tilt=found.tilt))
    if is_elsewhere and finds_column:
        placed.panel = replace(given, center=Pair(given.center.row, column))
        placed.notes.append(f"The data put the rotation axis at column {in_file(column):g}.")
    elif is_elsewhere:
        placed.doubt = wrong_center("column", in_file(column), in_file(given.center.column))
        return placed

    swing = abs(math.radians(found.tilt - given.tilt)) * max(given.rows, given.columns) / 2
    if swing > (_HARMLESS if finds_tilt else _WRONG) and is_refuted(replace(given, center=found.center)):
        if finds_tilt:
            placed.panel, placed.calibration["tilt"] = replace(placed.panel, tilt=found.tilt), found.tilt
            placed.notes.append("The axis leans on the detector (" + argument("tilt", found.tilt) + ").")
        else:
            evidence = "The tilt looks wrong: the data give " + argument("tilt", found.tilt) + f", not {given.tilt:g}."
            placed.doubt = Finding.of("tilt", evidence, "Pass that, or " + argument("tilt", "auto") + ".")
    return placed


class _Views:
    """The whole scan's line integrals, binned if the detector is large."""

    def __init__(self, survey: Survey) -> None:
        rows, views, bins = survey.scan.data.shape
        coarseness = max(bins / _COLUMNS, math.sqrt(rows * views * bins / _MOST))
        self.angles, self.factor = survey.scanner.angles, min(math.ceil(coarseness), rows)
        factor, blocks = self.factor, []
        for part in split_into(rows // factor, max(1, _ENTRIES // (factor * views * bins))):
            scan = survey.scan.select(slice(part.start * factor, part.stop * factor), survey.views, torch.device("cpu"))
            lines = line_integrals(scan.data, scan.background, scan.blank)
            lines = fill_gaps(lines if scan.factors is None else lines / scan.factors, scan.mask)
            lines = lines if survey.shifts is None else aligned(survey.shifts, lines)
            blocks.append(torch.nn.functional.avg_pool2d(lines.transpose(0, 1), factor))
        self.lines = torch.cat(blocks, 1).numpy()

    def align(self, panel: Panel, column: float | None = None, tilt: float | None = None) -> Alignment | None:
        factor, edge = self.factor, (self.factor - 1) / 2
        row, column = (panel.center.row - edge) / factor, None if column is None else (column - edge) / factor
        found = find_alignment(self.lines, self.angles, panel.focus / factor, row=row, column=column, tilt=tilt)
        return found and found._replace(center=Pair(panel.center.row, round(found.center.column * factor + edge, 2)))
