"""Where a cone scan's axis falls on the detector, how it leans, and which way the sample turned.

A line in the orbit's plane is measured from both ends, and off that plane two rays nearly coincide. The geometry is the
one under which such pairs agree. Their slopes across the detector are compared, which a wrong flat field or a beam that
varies hardly changes.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.optimize, which is slow to import, only when it is used
from scipy.ndimage import gaussian_filter, map_coordinates

from ...operators.projection._panel import Pair, Panel
from ._orbit import orbit_of

_WIDTHS = 64, 192, 512  # the most columns at each level of detail
_SEARCH_RAYS, _FIT_RAYS = 2**13, 2**16
_TILTS = 0.0, -4.0, 4.0, -8.0, 8.0  # where the search starts, in degrees; at the first level each serves 2° either way
_CLEARLY = 0.85  # one sense of rotation must leave less than this share of the other's mismatch


class Alignment(NamedTuple):
    center: Pair  # as `ConeBeam` takes them
    tilt: float
    reversed: bool | None  # whether the angles must be negated; None if the data do not tell, and they are kept
    mismatch: float  # between opposite rays: 0 if they agree, 1 if they are unrelated


def find_alignment(
    lines: np.ndarray,
    angles: np.ndarray,
    focus: float,
    *,
    row: float | None = None,
    column: float | None = None,
    tilt: float | None = None,
) -> Alignment | None:
    """From finite line integrals of shape (views, rows, columns), or None if they do not show the axis.

    `focus` is the distance from the source to the detector, in bins. A `column` or `tilt` that is given is kept. The
    `row` of the orbit's plane cannot be found, and is by default the middle one.
    """
    _, rows, columns = lines.shape
    row = (rows - 1) / 2 if row is None else row
    if not np.ptp(lines) or columns < 8 or len(np.unique(angles % 360)) < 4:
        return None
    factors = sorted({math.ceil(columns / width) for width in _WIDTHS}, reverse=True)
    levels = [_Level(lines, factor) for factor in factors]
    start = Panel(rows, columns, Pair(row, column or 0.0), tilt or 0.0, focus)
    free = np.array([column is None, tilt is None and rows >= 8])
    forward, backward = (_align(levels, sense * angles, start, free) for sense in (1, -1))
    if backward is not None and (forward is None or backward.mismatch < _CLEARLY * forward.mismatch):
        return backward._replace(reversed=True)
    if forward is not None and (backward is None or forward.mismatch < _CLEARLY * backward.mismatch):
        return forward._replace(reversed=False)
    return forward


class _Level:
    """The views, binned and a little blurred, so that interpolating them hardly changes their noise."""

    def __init__(self, lines: np.ndarray, factor: int) -> None:
        self.factor, self.row_factor = factor, min(factor, lines.shape[1])
        rows, columns = lines.shape[1] // self.row_factor, lines.shape[2] // factor
        scale = float(max(lines.max(), -lines.min()))
        self.values = np.empty((len(lines), rows, columns), np.float32)
        for view, result in zip(lines, self.values, strict=True):
            blocks = view[: rows * self.row_factor, : columns * factor].reshape(rows, self.row_factor, columns, factor)
            result[:] = gaussian_filter(blocks.mean((1, 3)) / scale, 1.0, mode="nearest")

    def at(self, views: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        places = np.broadcast_arrays(views, (rows + 0.5) / self.row_factor - 0.5, (columns + 0.5) / self.factor - 0.5)
        return map_coordinates(self.values, places, np.float64, order=1, mode="nearest")


class _Pairs:
    """Rows of parallel rays, at random directions and heights, with the rays that run the other way."""

    def __init__(self, level: _Level, angles: np.ndarray, panel: Panel, rays: int) -> None:
        orbit, random, step = orbit_of(angles), np.random.default_rng(0), level.factor
        self.level = level
        reach = max(min(panel.center.column, panel.columns - 1 - panel.center.column) - step, step)
        count, widest = max(rays * step // panel.columns, 16), math.degrees(math.atan(panel.columns / 2 / panel.focus))
        first, last = (0, 180) if orbit.is_closed else (-widest, orbit.length - 180 + widest)
        directions, heights, phases = random.random((3, count, 1))
        self.along = heights * (panel.rows - 1) - panel.center.row
        self.across = np.arange(-reach, reach, step) + phases * step
        lean, directions = np.rad2deg(np.arctan(self.across / panel.focus)), first + directions * (last - first)
        places = np.stack([directions + lean, directions + 180 - lean])
        known, order = np.unique(orbit.places, return_index=True)
        if orbit.is_closed:
            known, order, places = np.append(known, known[0] + 360), np.append(order, order[0]), places % 360
        measured = ((places >= known[0]) & (places <= known[-1])).all(0)
        self.kept = measured[:, 1:] & measured[:, :-1]
        position = np.interp(places, known, np.arange(len(known)))
        below = np.minimum(position.astype(int), len(known) - 2)
        self.views, self.onward = order[np.stack([below, below + 1])], position - below

    def slopes(self, panel: Panel) -> np.ndarray:
        """As (2, pairs)."""
        earlier, later = self.level.at(
            self.views, *panel.from_upright(self.along, np.stack([self.across, -self.across]))
        )
        return np.diff(earlier + self.onward * (later - earlier))[:, self.kept]


def _align(levels: list[_Level], angles: np.ndarray, panel: Panel, free: np.ndarray) -> Alignment | None:
    def placed(column: float, tilt: float) -> Panel:
        return Panel(panel.rows, panel.columns, Pair(panel.center.row, column), tilt, panel.focus)

    def support(column: float, tilts: list[float]) -> tuple[float, float, float]:
        """What agrees less what does not. A ratio would favour a sliver of the detector, where anything may match."""
        pairs = _Pairs(levels[0], angles, placed(column, 0), _SEARCH_RAYS)
        slopes = [pairs.slopes(placed(column, tilt)) for tilt in tilts]
        return max(
            (float((2 * a * b - (a - b) ** 2).sum()), column, t) for (a, b), t in zip(slopes, tilts, strict=True)
        )

    step = levels[0].factor
    columns = np.arange(2 * step, panel.columns - 2 * step, step).tolist() if free[0] else [panel.center.column]
    likely = sorted(support(column, [panel.tilt]) for column in columns)[-8:]
    best, *start = max(support(column, list(_TILTS)) for _, column, _ in likely) if free[1] else likely[-1]
    if best <= 0:
        return None
    found = np.array(start, float)
    for level in levels:
        pairs = _Pairs(level, angles, placed(*found), _FIT_RAYS if level is levels[-1] else _SEARCH_RAYS)
        units = level.factor * np.array([1, math.degrees(2 / panel.rows)])  # each moves a ray by about a bin

        def residuals(change: np.ndarray, pairs: _Pairs = pairs, units: np.ndarray = units) -> np.ndarray:
            moved = found.copy()
            moved[free] += (change - 1) * units[free]
            return np.subtract(*pairs.slopes(placed(*moved)))

        # The change counts from 1, since SciPy scales its steps by the start.
        first = residuals(unchanged := np.ones(free.sum()))
        if free.any() and first.any():
            options = {"loss": "cauchy", "f_scale": first.std(), "diff_step": 0.02, "xtol": 1e-3, "gtol": None}
            fit = scipy.optimize.least_squares(residuals, unchanged, max_nfev=12, **options)
            found[free] += (fit.x - 1) * units[free]
    one, other = pairs.slopes(placed(*found))
    energy, (column, tilt) = (one**2 + other**2).sum(), found.tolist()
    if not energy or not 0 <= column <= panel.columns - 1:
        return None
    column, tilt = round(column, 2) if free[0] else column, round(tilt, 3) if free[1] else tilt
    return Alignment(Pair(panel.center.row, column), tilt, None, float(((one - other) ** 2).sum() / energy))
