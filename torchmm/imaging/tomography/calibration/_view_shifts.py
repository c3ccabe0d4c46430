"""How far the stage has shaken each view sideways, and the operator that allows for it.

A view should lie halfway between its neighbours. That shows quick shifts. Slow ones show if the object stays on the
detector, where its centre of mass must trace a sinusoid. What moves the axis or the whole object is no shift.
"""

import numpy as np
import torch
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from ....operators import Operator
from ....operators._base import Builtin
from .._scanner import Scanner
from ._readings import CHI_SQUARE_MEDIAN

_HARMLESS = 0.12  # bins, in root mean square
_SURE = 5.0  # standard errors
_BETTER = 0.6  # of the roughness from view to view, which the shifts must come below on the bins that they never saw
_FEWEST = 16  # views and bins
_BLUR = 1.2  # bins
_MOST_VALUES = 2**19


class Shifted(Builtin):
    """`projector`, with each view moved along the detector. Only linear interpolation keeps counts positive."""

    _nonnegative = True
    _is_projector = True

    def __init__(self, projector: Operator, shifts: np.ndarray, is_linear: bool, like: Tensor) -> None:
        super().__init__(projector.input_shape, projector.output_shape)
        self.projector, self.taps = projector, _taps(shifts, projector.output_shape[-1], is_linear, like)

    def forward(self, x: Tensor) -> Tensor:
        return _gathered(self.projector.forward(x), self.taps)

    def adjoint(self, y: Tensor) -> Tensor:
        spread = torch.zeros_like(y)
        for index, weights in self.taps:
            spread.scatter_add_(-1, index.expand_as(y), y * weights)
        return self.projector.adjoint(spread)


def aligned(shifts: np.ndarray, lines: Tensor) -> Tensor:
    """The views as a steady stage would have given them."""
    return _gathered(lines, _taps(-shifts, lines.shape[-1], False, lines))


def find_shifts(lines: np.ndarray, scanner: Scanner, is_whole: bool) -> np.ndarray | None:
    """In bins, from line integrals of shape (slices, views, bins). None unless they are beyond doubt."""
    if min(lines.shape[1:]) < _FEWEST or not np.ptp(lines):
        return None
    lines = lines[:: 1 + lines.size // _MOST_VALUES] / np.abs(lines).max()
    halves = [np.repeat(lines[..., first::2], 2, -1)[..., : lines.shape[-1] // 2 * 2] for first in (0, 1)]
    # Alternate bins have noise of their own, so only what is true of the views is in both.
    blur = max(2 * _BLUR, lines.shape[-1] / 100)
    one, other = (np.diff(_off_the_neighbours(half, blur)[0]) for half in halves)
    if np.median(one * other) < max(5 * CHI_SQUARE_MEDIAN * _HARMLESS**2, _SURE * _chance(one, other)):
        return None
    # A thing far outside the field races across the detector, as if that were shaken; but not both sides at once.
    middle = lines.shape[-1] // 2
    fitted, tested = (np.s_[:], np.s_[:]) if is_whole else (np.s_[..., :middle], np.s_[..., middle:])
    shifts = _fitted(halves[0][fitted], scanner, is_whole)
    before, after = (_roughness([_aligned(by, half)[tested] for half in halves], blur) for by in (0 * shifts, shifts))
    if not abs(after) < _BETTER * before:
        return None
    shifts = _fitted(lines, scanner, is_whole)
    return shifts if shifts.std() > _HARMLESS else None


def _chance(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.median(np.abs(one)) * np.median(np.abs(other)) / np.sqrt(len(one)))


def _fitted(lines: np.ndarray, scanner: Scanner, is_whole: bool) -> np.ndarray:
    views, bins = lines.shape[1:]
    expected, doubt = np.zeros(views), 0.0
    if is_whole and (masses := (mean := lines.mean(0)).sum(1)).min() > 0:
        places = np.arange(bins) - (bins - 1) / 2
        # A fan, or absorption in emission, bends the sinusoid.
        is_exact = scanner.fan is None and masses.std() < 0.03 * masses.mean()
        expected = _less_harmonics(mean @ places / masses, scanner.angles, 1 if is_exact else 3)
        noise = np.median(np.diff(mean, 2) ** 2) / CHI_SQUARE_MEDIAN / 6
        doubt = noise * (places @ places) / masses.mean() ** 2 + 0.02**2
    shifts = expected
    for blur in [*np.geomspace(max(bins / 16, _BLUR), _BLUR, 5), _BLUR, _BLUR][4 * bool(doubt) :]:
        off, error = _off_the_neighbours(_aligned(shifts, lines), blur)
        off = off + shifts[1:-1] - (shifts[:-2] + shifts[2:]) / 2
        shifts = _unbent(off, 1 / error, expected, 1 / (doubt or np.mean(off**2) or 1.0))
    return _less_harmonics(shifts, scanner.angles, 1)


def _off_the_neighbours(lines: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """How far each view but the first and last lies from the mean of the two beside it; and the variance of that."""
    smooth = gaussian_filter1d(lines, blur, mode="nearest")
    apart = np.diff(smooth, 2, axis=1) / 2
    slopes = np.gradient(smooth[:, 1:-1] + apart / 2, axis=-1)
    # About their means, so that a flicker of the beam is no shift.
    apart, slopes = (each - each.mean(-1, keepdims=True) for each in (apart, slopes))
    steepness = (slopes**2).sum((0, 2))
    steepness += steepness.mean() / 100
    off = (apart * slopes).sum((0, 2)) / steepness
    left = ((apart - off[:, None] * slopes) ** 2).mean((0, 2))
    return off, (left + np.median(left)) * 2 * blur / steepness + 0.01**2


def _unbent(bends: np.ndarray, trust: np.ndarray, expected: np.ndarray, pull: float) -> np.ndarray:
    """The series that stands out from its neighbours' mean by `bends`, and is near `expected`."""
    taps, bands = np.array([-0.5, 1, -0.5]), np.zeros((3, len(expected)))
    for lag in range(3):
        bands[lag, : len(expected) - lag] = np.convolve(trust, taps[lag:] * taps[: 3 - lag])
    bands[0] += pull
    return solveh_banded(bands, np.convolve(trust * bends, taps) + pull * expected, lower=True)


def _roughness(halves: list[np.ndarray], blur: float) -> float:
    """From view to view, without the noise."""
    one, other = (np.diff(gaussian_filter1d(each, blur, order=1, mode="nearest"), 2, axis=1) for each in halves)
    return float((one * other).sum())


def _less_harmonics(series: np.ndarray, angles: np.ndarray, highest: int) -> np.ndarray:
    phases = np.radians(angles)[:, None] * np.arange(highest + 1)
    design = np.concatenate([np.cos(phases), np.sin(phases[:, 1:])], 1)
    return series - design @ np.linalg.lstsq(design, series, rcond=None)[0]


def _aligned(shifts: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return aligned(shifts, torch.from_numpy(lines)).numpy()


def _taps(shifts: np.ndarray, bins: int, is_linear: bool, like: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each of the bins that a moved bin is made of: its index, and its weight. The cubic is Keys's."""
    whole, t = np.divmod(-shifts[:, None], 1)
    cubic = -t * (1 - t) ** 2 / 2, 1 + t**2 * (1.5 * t - 2.5), t * (0.5 + t * (2 - 1.5 * t)), -(t**2) * (1 - t) / 2
    return [
        (
            torch.from_numpy((np.arange(bins) + whole + step).clip(0, bins - 1).astype(np.int64)).to(like.device),
            torch.from_numpy(weights).to(like.dtype).to(like.device),
        )
        for step, weights in (enumerate((1 - t, t)) if is_linear else enumerate(cubic, -1))
    ]


def _gathered(views: Tensor, taps: list[tuple[Tensor, Tensor]]) -> Tensor:
    moved = torch.zeros_like(views)
    for index, weights in taps:
        moved.addcmul_(views.gather(-1, index.expand_as(views)), weights)
    return moved
