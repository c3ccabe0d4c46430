"""The rotation axis over a whole stack: taken as given and checked, or found."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._messages import Finding, argument
from ._center import Estimate, find_center
from ._rebinning import direction_gaps
from ._scanner import Scanner, overhangs

MIDDLE_IF_IT_FITS = "the middle, if it fits"  # a file's default for `center`

_SURE = 4.0  # standard errors
_HARMLESS = 0.5  # bins
_STEPS = 8  # of a bin: slices whose centres agree this well share a projector


@dataclass
class Axis:
    """It falls on the bin `center` at the slice `middle`, and moves by tan(tilt) bins a slice."""

    center: float
    tilt: float
    middle: float
    was_leaning: bool = False  # whether the tilt was found, and not given
    notes: list[str] = field(default_factory=list)
    doubt: Finding | None = None  # a warning, if the data put it elsewhere

    def at(self, index: int) -> float:
        return self.center + round(_STEPS * (index - self.middle) * math.tan(math.radians(self.tilt))) / _STEPS


def place_axis(
    lines: np.ndarray,
    indices: list[int],
    total: int,
    scanner: Scanner,
    center: float | str,
    tilt: float | None,
    refine: Callable[[Estimate], Estimate] | None = None,
) -> Axis:
    """From the line integrals of the slices `indices`, out of `total`. A `tilt` of None is to be found.

    `refine` improves on an upright axis that is about to be used.
    """
    middle, heights = (scanner.bins - 1) / 2, np.array(indices) - (total - 1) / 2
    axis = Axis(middle if isinstance(center, str) else center, tilt or 0.0, (total - 1) / 2)
    each = [find_center(one[None], scanner) for one in lines] if tilt or (tilt is None and total > 2) else []
    heights = heights[[index for index, one in enumerate(each) if one is not None]]
    centers, errors = np.array([one for one in each if one is not None]).reshape(-1, 2).T
    if tilt is None and len(centers) > 2:
        slope = _slope(heights, centers, errors)
        if abs(slope.value) > max(_SURE * slope.error, _HARMLESS / (total - 1)):
            axis.tilt, axis.was_leaning = float(f"{math.degrees(math.atan(slope.value)):.4g}"), True
            moved = f"The axis leans, by {abs(slope.value) * (total - 1) * scanner.binning:.3g} bins over the stack ("
            axis.notes.append(moved + argument("tilt", axis.tilt) + "), so each slice has its own centre.")
    if axis.tilt and len(centers):
        found: Estimate | None = _mean(centers - heights * math.tan(math.radians(axis.tilt)), errors)
    else:
        found = find_center(lines, scanner)

    if found is None or not 0 <= found.value <= scanner.bins - 1:
        if center == "auto":
            axis.notes.append("The data do not show the rotation axis, so it is taken as the detector's middle.")
        return axis
    if center == "auto" and refine is not None and not axis.tilt:
        found = refine(found)
    value, off = round(found.value, 2), abs(found.value - axis.center)
    if center == "auto":
        axis.center = value
        if overhangs(lines) and direction_gaps(scanner.angles).max() >= 90:
            axis.notes.append("The object overhangs the detector and the scan is not a full turn, so check the centre.")
    elif center is MIDDLE_IF_IT_FITS:
        if off > max(_SURE * found.error, _HARMLESS / 2):
            axis.center = value
            place = scanner.in_file(value)
            axis.notes.append(f"The detector's middle does not fit as the centre; the data put the axis at {place:g}.")
    elif off > _SURE * found.error + _HARMLESS:
        axis.doubt = wrong_center("bin", scanner.in_file(value), scanner.in_file(axis.center))
    return axis


def wrong_center(word: str, found: float, given: float) -> Finding:
    evidence = f"The centre looks wrong: the data put the rotation axis at {word} {found:g}, not {given:g}."
    return Finding.of(
        "center", evidence, "Pass " + argument("center", found) + ", or " + argument("center", "auto") + "."
    )


def _slope(heights: np.ndarray, centers: np.ndarray, errors: np.ndarray) -> Estimate:
    design, doubts = np.stack([np.ones_like(heights), heights], 1), errors
    for _ in range(5):  # a slice that is far off the line is trusted less
        solver = np.linalg.pinv(design / doubts[:, None])
        fit = solver @ (centers / doubts)
        doubts = np.maximum(errors, np.abs(centers - design @ fit))
    return Estimate(float(fit[1]), float(np.linalg.norm(solver[1])))


def _mean(centers: np.ndarray, errors: np.ndarray) -> Estimate:
    doubts = errors
    for _ in range(5):
        mean = float(np.average(centers, weights=doubts**-2))
        doubts = np.maximum(errors, np.abs(centers - mean))
    return Estimate(mean, float(doubts.min()))  # the slices share much of their error
