"""Why an image does not explain its scan: other geometries are tried on a coarse copy of one slice."""

from dataclasses import replace

import numpy as np
import torch

from ..._messages import argument
from ...solve import minimize
from ...terms import LeastSquares
from .._fit import Cause
from .._request import Request
from ._center import find_center
from ._consistency import advised_range
from ._fbp import filtered_backprojection
from ._scanner import Scanner
from ._survey import Survey

_BINS, _VIEWS = 48, 120
_ITERATIONS = 20
_ODD_SPANS = (90, 120, 150, 210, 240, 270, 315)  # in degrees
_DRIFT = 0.2  # of the largest line integral, for a trial
_CLEARLY = 1.5  # times smaller a residual
_UNKNOWN = {
    "emission": "Check the angles, the center, the background and the factors (attenuation).",
    "transmission": "Check the angles, the center, the flat and the dark; or the sample moved, or the beam hardened.",
    "linear": "Check the angles and the center; or the sample moved.",
}


class _Coarse:
    """A slice's line integrals in a few wide bins, whose width is the unit of length."""

    def __init__(self, lines: np.ndarray, scanner: Scanner, center: float) -> None:
        self.scanner, self.width, self.stride = scanner.coarse(_BINS, _VIEWS)
        bins = self.scanner.bins
        self.lines = lines[:: self.stride, : bins * self.width].reshape(-1, bins, self.width).mean(2)
        self.lines = self.lines / (np.abs(self.lines).max() or 1)
        self.center = (center - (self.width - 1) / 2) / self.width

    def residual(self, angles: np.ndarray, lower: float | None = 0, recentred: bool = False, drift: float = 0) -> float:
        """`drift` is taken off the line integrals, evenly from the first view to the last."""
        scanner = replace(self.scanner, angles=angles[:: self.stride])
        found = find_center(self.lines[None], scanner) if recentred else None
        center = self.center if found is None else found.value
        projector = scanner.projector(scanner.field(scanner.bins, center, self.lines[None]), center)
        lines = torch.from_numpy(self.lines - drift * np.linspace(-0.5, 0.5, len(self.lines))[:, None]).float()
        start = filtered_backprojection(lines, projector, scanner.angles, scanner.pixel_size)
        term = LeastSquares(lines, projector)
        return float(minimize(start, [term], bounds=(lower, None), max_iter=_ITERATIONS).loss) ** 0.5

    def steadied(self, angles: np.ndarray, lower: float | None, given: float) -> float:
        """The residual under the best steady drift. Its square is about a parabola in the drift."""
        below, above = (self.residual(angles, lower, drift=side * _DRIFT) ** 2 for side in (-1, 1))
        bend = below - 2 * given**2 + above
        return self.residual(angles, lower, drift=_DRIFT * (below - above) / (2 * bend)) if bend > 0 else given


def likely_cause(lines: np.ndarray, scanner: Scanner, center: float, survey: Survey, request: Request) -> Cause:
    """From one slice's line integrals, with the views in order of angle."""
    angles, coarse, mode = scanner.angles, _Coarse(lines, scanner, center), survey.scan.mode
    if min(lines.shape) < 8 or not np.ptp(angles) or not np.ptp(lines):
        return Cause("poor_fit", _UNKNOWN[mode])
    lower = None if request.bounds[0] is None or request.bounds[0] < 0 else 0
    # Views that agree with their angles leave no doubt about the centre either.
    if not survey.angles.is_confirmed and (cause := _other_geometry(coarse, lines, scanner, survey, lower)):
        return cause
    is_dark = lower == 0 and np.quantile(coarse.lines, 0.05) < -0.1
    if is_dark and _CLEARLY * coarse.residual(angles, None) < coarse.residual(angles, lower):
        advice = f"check the {'flat' if mode == 'transmission' else 'background'}, or pass " + argument("bounds", None)
        return Cause("too_dark", "No image without negative values fits them: " + advice + ".")
    return Cause("poor_fit", "The weight may be too high. " * (request.weight is not None) + _UNKNOWN[mode])


def _other_geometry(
    coarse: _Coarse, lines: np.ndarray, scanner: Scanner, survey: Survey, lower: float | None
) -> Cause | None:
    angles, mode = scanner.angles, survey.scan.mode
    span, first = np.ptp(angles) * len(angles) / (len(angles) - 1), angles[0]
    given = coarse.residual(angles, lower)

    def stretched(degrees: float) -> float:
        return coarse.residual(first + (angles - first) * (degrees / span), lower, recentred=True)

    senses: tuple[int, ...]
    usual: tuple[int, ...]
    if scanner.fan is None:  # turning the other way only mirrors the image
        senses, usual, spans = (1,), (180, 360), (180, 360, *_ODD_SPANS)
    else:  # a short scan has no usual length
        senses, usual, spans = (1, -1), (360,), (360, *_ODD_SPANS, 195)
    scores = {sense * degrees: stretched(sense * degrees) for sense in senses for degrees in (span, *spans)}
    best = min(scores, key=lambda degrees: scores[degrees] * (1 if abs(degrees) in (span, *usual) else 1.2))
    for step in () if abs(best) in (span, *usual) else (15, 8, 4):
        scores |= {degrees: stretched(degrees) for degrees in (best - step, best + step)}
        best = min(scores, key=scores.__getitem__)

    steadied = given if mode == "emission" else coarse.steadied(angles, lower, given)
    advised = advised_range(survey.given_angles, best)
    # A range too short to see any ray twice fits a drift too, and whatever else, so it is weak evidence.
    is_short = abs(best) < min(span, 180)
    if _CLEARLY * steadied < given and (steadied < scores[best] or is_short):
        other = " Or the angles are wrong: " + advised + " fit too." if scores[best] < steadied else ""
        found = f"The beam seems to have drifted: allowing for that fits {given / steadied:.1f} times better. "
        return Cause("drift", found + "Without air beside the object, only a flat for each view corrects it." + other)
    if _CLEARLY ** (1 + is_short) * scores[best] < min(given, scores[span]):
        better = f"{given / scores[best]:.1f} times better (" + advised + ")."
        if best == -span:
            return Cause(
                "sense", "The sense of rotation looks wrong: the angles with their sign reversed fit " + better
            )
        turned = " the other way round" * (best < 0)
        return Cause(
            "angles", f"The angles look wrong: a range of {abs(best):g} degrees{turned}, not {span:.4g}, fits " + better
        )
    if _CLEARLY * scores[span] < given and (axis := find_center(lines[None], scanner)) is not None:
        advised = argument("center", scanner.in_file(round(axis.value, 2)))
        return Cause("center", "The centre looks wrong: " + advised + f" fits {given / scores[span]:.1f} times better.")
    return None
