"""`reconstruct` for a cone beam, from the scan as it was read."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ...._checks import whole_number
from ....operators.projection._panel import Pair, Panel
from ..._arguments import read_numbers
from ..._request import Request, is_auto
from ..._result import ImagingResult
from ..._run import restore
from .._axis import MIDDLE_IF_IT_FITS
from .._scanner import chosen_slices
from .._survey import Survey
from ._detector import Detector
from ._job import ConeScan
from ._placement import place_panel
from ._rig import Rig


class Layout(NamedTuple):
    """As the user gave them. A `tilt` of None is to be found."""

    size: Any
    center: Any
    tilt: float | None
    slices: Any


def reconstruct_cone(
    survey: Survey, layout: Layout, lacks_flat: bool, device: torch.device, request: Request
) -> ImagingResult:
    (rows, _, bins), scanner = survey.scan.data.shape, survey.scanner
    assert scanner.fan is not None
    (slices, size), (row, column) = _size(layout.size), _center(layout.center, rows, bins)
    finds_column = is_auto(column) or (column is None and request.calibrate)
    center = Pair((rows - 1) / 2 if row is None else row, column if isinstance(column, float) else (bins - 1) / 2)
    given = Panel(rows, bins, center, layout.tilt or 0.0, sum(scanner.fan))

    detector = Detector(survey, lacks_flat)
    placed = place_panel(survey, given, finds_column, layout.tilt is None)
    rig = Rig.around(replace(scanner, angles=placed.sense * scanner.angles), placed.panel, slices, size, detector.lines)
    chosen = chosen_slices(layout.slices, rig.slices)
    wanted = range(min(chosen, default=0), max(chosen, default=-1) + 1)
    job = ConeScan(detector, placed, rig, wanted, device)
    result = restore(job, request)
    result.center = placed.panel.center.column if row is None else tuple(placed.panel.center)
    result.x = job.image if chosen.step == 1 else job.image[[index - wanted.start for index in chosen]]
    result.prediction = job.prediction.transpose(0, 1)
    return result


def _size(size: Any) -> tuple[int | None, int | None]:
    """The slices and their side."""
    if not isinstance(size, tuple | list):
        return None, None if size is None else whole_number(size, "size")
    if len(size) != 3 or size[1] != size[2]:
        raise ValueError(f"size must be a side, or (slices, side, side), not {size!r}")
    return whole_number(size[0], "size"), whole_number(size[1], "size")


def _center(center: Any, rows: int, bins: int) -> tuple[float | None, float | str | None]:
    """The row and the column, each None if it was not given."""

    def place(value: Any) -> float | None:
        if value is None or value is MIDDLE_IF_IT_FITS or is_auto(value):
            return None
        try:
            return float(read_numbers(value, "center"))
        except (TypeError, ValueError, RuntimeError):
            return math.nan

    is_pair = isinstance(center, tuple | list) or getattr(center, "shape", None) == (2,)
    given = center if is_pair and len(center) == 2 else (None, center)
    row, column = map(place, given)
    # The orbit's plane may miss the detector, but the axis may not.
    if not (abs(row or 0) <= 10 * max(rows, bins) and 0 <= (column or 0) <= bins - 1):
        wanted = f"'auto', None, a column from 0 to {bins - 1} or (row, column)"
        raise ValueError(f"center must be {wanted}, not {center!r}")
    return row, "auto" if is_auto(given[1]) else column
