"""The arguments that place a cone scan's detector and its volume, checked before any long work."""

import math
from typing import Any, NamedTuple

from ...._checks import whole_number
from ...._messages import argument, bad
from ....operators.projection._panel import Pair, Panel
from ..._arrays import read_numbers
from ..._request import is_auto
from .._axis import MIDDLE_IF_IT_FITS
from .._scanner import Scanner, chosen_slices
from ._rig import slices_seen

_NEAREST = 0.5  # of the detector's width: a source that is nearer to it would need a fan of over 90 degrees


class Layout(NamedTuple):
    panel: Panel  # with defaults in the place of what is to be found
    has_row: bool
    finds_column: bool
    finds_tilt: bool
    slices: int
    size: int | None
    chosen: range


def read_layout(
    scanner: Scanner, rows: int, size: Any, center: Any, tilt: float | None, slices: Any, calibrates: bool
) -> Layout:
    """A `tilt` of None is to be found. By default the volume is as tall as what the detector sees at the axis."""
    assert scanner.fan is not None
    bins, focus = scanner.bins, sum(scanner.fan)
    if focus < _NEAREST * bins:
        raise bad(
            "source_distance",
            f"and detector_distance add up to {focus:.3g} bins, beside a detector of {bins}: "
            "if they are in other units, give the detector's pitch in those with " + argument("spacing"),
        )
    (height, side), (row, column) = _size(size), _center(center, rows, bins)
    middle = Pair((rows - 1) / 2 if row is None else row, column if isinstance(column, float) else (bins - 1) / 2)
    height = height or slices_seen(rows, scanner.pixel_size / scanner.resolved)
    panel, finds_column = (
        Panel(rows, bins, middle, tilt or 0.0, focus),
        is_auto(column) or (column is None and calibrates),
    )
    return Layout(panel, row is not None, finds_column, tilt is None, height, side, chosen_slices(slices, height))


def _size(size: Any) -> tuple[int | None, int | None]:
    """The slices and their side."""
    if not isinstance(size, tuple | list):
        return None, None if size is None else whole_number(size, "size")
    if len(size) != 3 or size[1] != size[2]:
        raise bad("size", f"must be a side, or (slices, side, side), not {size!r}")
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
        raise bad("center", f"must be {wanted}, not {center!r}")
    return row, "auto" if is_auto(given[1]) else column
