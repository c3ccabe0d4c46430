"""A scan's geometry, and how wide a field must be solved for if the data are to be explained."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import one_of, positive_number, require_finite
from ..._messages import InputTypeError, argument, bad
from ...operators import FanBeam, Operator, Radon
from .._arrays import on_host, read_numbers
from .._request import is_auto
from ._orbit import orbit_of

_MAGNIFIED = 0.9  # a bin's width at the axis, below which a pixel of one bin loses detail that shows
_OFFSET = 1.25  # times as far to one end of the detector as to the other: the axis was moved on purpose
_WIDE = 0.3  # of a view's deepest line integral
_OVERHANG = 1.5  # how much wider than the detector an object that overhangs it is allowed to be


@dataclass
class Scanner:
    """Angles are in degrees and lengths in bins. `fan` holds the source's and the detector's distance from the axis."""

    angles: np.ndarray
    bins: int
    pixel_size: float
    fan: tuple[float, float] | None
    binning: int = 1  # of the user's pixels, along the side of one of its bins

    def in_file(self, place: float) -> float:
        """A place on the detector, as the user gives one."""
        return place if self.binning == 1 else round((place + 0.5) * self.binning - 0.5, 6)

    @property
    def resolved(self) -> float:
        """A bin's width, seen at the axis."""
        return 1.0 if self.fan is None else self.fan[0] / sum(self.fan)

    @property
    def span(self) -> float:
        """The share of all directions that the views cover."""
        gaps = np.diff(directions := np.unique(np.round(self.angles % 180, 3)), append=directions[0] + 180)
        return 1 - float(np.maximum(gaps - max(4 * np.median(gaps), 10), 0).sum()) / 180

    def is_offset(self, center: float) -> bool:
        """Whether the axis is towards one end of the detector, so that a full turn sees a wider sample."""
        near, far = sorted([center + 0.5, self.bins - 0.5 - center])
        return far > _OFFSET * near and orbit_of(self.angles).length > 270

    def projector(self, field: int, center: float) -> Operator:
        if self.fan is None:
            return Radon((field, field), self.angles, self.bins, center, self.pixel_size)
        return FanBeam((field, field), self.angles, *self.fan, self.bins, center, self.pixel_size)

    def coarse(self, bins: int, views: int) -> tuple["Scanner", int, int]:
        """With at most so many bins and views, in units of its own bins; and how many of ours make one of each."""
        width, stride = -(-self.bins // bins), -(-len(self.angles) // views)
        fan = None if self.fan is None else (self.fan[0] / width, self.fan[1] / width)
        return Scanner(self.angles[::stride], self.bins // width, self.resolved, fan), width, stride

    def averaged(
        self, lines: np.ndarray, center: float, bins: int, views: int
    ) -> tuple["Scanner", int, float, np.ndarray]:
        """As `coarse`, with the bins' width, the centre, and the means of the line integrals in its bins and views."""
        coarse, width, stride = self.coarse(bins, views)
        runs = np.arange(0, len(self.angles), stride)
        sizes = np.diff(runs, append=len(self.angles))
        lines = np.add.reduceat(lines[:, : coarse.bins * width], runs).reshape(len(runs), -1, width).mean(2)
        coarse.angles = np.add.reduceat(self.angles, runs) / sizes
        return coarse, width, (center - (width - 1) / 2) / width, lines / sizes[:, None]

    def rays(self, center: float) -> tuple[np.ndarray, np.ndarray]:
        """Each ray's distance from the axis, and the direction in which that is measured, in radians."""
        places, directions = np.arange(self.bins) - center, np.radians(self.angles)[:, None]
        if self.fan is None:
            return places, directions
        leans = np.arctan(places / sum(self.fan))
        return self.fan[0] * np.sin(leans), directions - leans

    def far_ends(self, lines: np.ndarray, center: float) -> np.ndarray:
        """The views as if both ends were far from the axis. A sample may pass an offset detector's near end."""
        if not self.is_offset(center):
            return lines
        half = lines[..., : math.ceil(center)] if 2 * center > self.bins else lines[..., : int(center) : -1]
        return np.concatenate([half, half[..., ::-1]], -1)

    def usual_size(self, center: float, lines: np.ndarray) -> int:
        """As many pixels as bins; or, in a half acquisition, as a detector would have that reached as far both ways."""
        if not self.is_offset(center) or not overhangs(lines):
            return self.bins
        return with_parity(2 * max(center + 0.5, self.bins - 0.5 - center), self.bins)

    def field(self, size: int, center: float, lines: np.ndarray, beyond: float | None = None) -> int:
        """The side of the square to solve for: `size` if the object is inside it, else all that the detector sees.

        It has the parity of `size`, so that the two share their pixels. `beyond` is as for `seen_radius`.
        """
        field, beyond = size, overhangs(self.far_ends(lines, center)) / 2 if beyond is None else beyond
        if beyond or size > self.widest() or self._spills(size, center, lines):
            field = max(size, math.ceil(2 * self.seen_radius(center, beyond) / self.pixel_size))
        field += (field - size) % 2
        return field if field <= self.widest() else int(self.widest() - (self.widest() - size) % 2)

    def seen_radius(self, center: float, beyond: float) -> float:
        """Of all that the detector sees, widened by the share `beyond` of what an overhanging object is allowed."""
        radius = (max(center, self.bins - 1 - center) + 0.5) * (1 + beyond * (_OVERHANG - 1))
        return radius if self.fan is None else self.fan[0] * math.sin(math.atan(radius / sum(self.fan)))

    def widest(self) -> float:
        """The source must stay clear of the corners."""
        return math.inf if self.fan is None else max(2, math.floor(1.3 * self.fan[0] / self.pixel_size))

    def _spills(self, size: int, center: float, lines: np.ndarray) -> bool:
        """Whether there is signal outside the shadow of the square."""
        corners = np.deg2rad(self.angles[:, None] + [45, 135, 225, 315])
        across, along = (size * self.pixel_size / math.sqrt(2) * f(corners) for f in (np.cos, np.sin))
        if self.fan is not None:
            across = across * sum(self.fan) / (self.fan[0] + along)
        outside = np.abs(np.arange(self.bins) - center) > np.abs(across).max(1, keepdims=True) + 0.5
        views = lines.mean(0)
        spilt = views[outside]
        return bool(spilt.size and spilt.sum() > max(1e-3 * views.sum(), 4 * spilt.std() * math.sqrt(spilt.size)))


def with_parity(length: float, like: int) -> int:
    """So that the image's pixels line up with the detector's."""
    return max(2 * round((length - like) / 2) + like, 2 - like % 2)


def overhangs(lines: np.ndarray) -> bool:
    """Whether the object reaches past an end of the detector, from line integrals of shape (slices, views, bins)."""
    views = lines.mean(0)
    rim, faint = max(1, views.shape[1] // 100), 0.05 * views.mean(0).max()
    for end in (views[:, :rim], views[:, -rim:]):
        noise = np.diff(end, axis=0).std() / math.sqrt(2) if len(end) > 1 else 0.0
        # It may do so in some of the views only.
        for run in np.array_split(end, min(8, len(end))):
            if run.mean() > faint + 4 * noise / math.sqrt(run.size):
                return True
    return False


def is_wide(lines: np.ndarray) -> bool:
    """Whether the object shades both ends of the detector deeply, in all views: a local scan, and no mere overhang."""
    views, rim = lines.reshape(-1, *lines.shape[-2:]).mean(0), max(1, lines.shape[-1] // 32)
    ends = np.minimum(views[:, :rim].mean(1), views[:, -rim:].mean(1))
    return bool(np.quantile(ends, 0.05) > _WIDE * np.median(views.max(1)) > 0)


def read_scanner(
    angles: Any,
    shape: tuple[int, ...],
    pixel_size: Any,
    source: Any,
    detector: Any,
    notes: list[str],
    spacing: float = 1,
) -> Scanner:
    degrees = read_numbers(angles, "angles")
    require_finite(degrees, "angles")
    if degrees.shape != shape[:1]:
        hint = "; the views must be its first axis" if degrees.ndim == 1 and len(degrees) in shape[1:] else ""
        found = f"{len(degrees)} values" if degrees.ndim == 1 else f"shape {tuple(degrees.shape)}"
        raise bad("angles", f"has {found}, but the sinogram, of shape {shape}, has {shape[0]} views{hint}")
    if (source is None) != (detector is None):
        missing = "source_distance" if source is None else "detector_distance"
        raise bad(missing, "is missing: a fan beam needs both source_distance and detector_distance")
    fan = None
    if source is not None:
        fan = (
            positive_number(source, "source_distance") / spacing,
            positive_number(detector, "detector_distance", zero_allowed=True) / spacing,
        )
    scanner = Scanner(on_host(degrees).numpy(), shape[-1], 1.0, fan)
    resolved = scanner.resolved
    if pixel_size is None and resolved < _MAGNIFIED:
        notes.append(
            f"The fan magnifies {1 / resolved:.3g} times, but a pixel is one bin wide: pass "
            + argument("pixel_size", "auto")
            + f", which is {resolved:.4g}, for the detector's full resolution."
        )
    pixel_size = 1 if pixel_size is None else resolved if is_auto(pixel_size) else pixel_size
    return replace(scanner, pixel_size=positive_number(pixel_size, "pixel_size"))


def chosen_slices(slices: Any, total: int) -> range:
    every = range(total)
    if slices is None or isinstance(slices, slice):
        return every if slices is None else every[slices]
    if isinstance(slices, int):
        slices = range(slices, slices + 1)
    if not isinstance(slices, range):
        raise InputTypeError(f"slices must be a number, a slice or a range, not {type(slices).__name__}", "slices")
    if slices and not (slices[0] in every and slices[-1] in every):
        raise bad("slices", f"is {slices}, but the stack has {total} slices")
    return slices


def is_cone(geometry: Any, shape: tuple[int, ...], source: Any, detector: Any) -> bool:
    """Checks `geometry` against the other arguments."""
    if geometry is None:
        return False
    has_distances = source is not None or detector is not None
    if one_of(geometry, "geometry", ("parallel", "fan", "cone")) == "parallel" and has_distances:
        raise bad("geometry", "is 'parallel', which takes no source_distance or detector_distance")
    if geometry != "parallel" and (source is None or detector is None):
        raise bad("geometry", f"is {geometry!r}, which needs both source_distance and detector_distance")
    if geometry == "cone" and len(shape) != 3:
        raise bad("sinogram", f"must be (views, detector rows, detector columns) for a cone beam, not {shape}")
    return geometry == "cone"
