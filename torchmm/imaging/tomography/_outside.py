"""Local tomography: what lies outside the field of a sample that is wider than the detector.

The data leave the level inside open, up to a smooth bowl. It is settled by taking the sample as an even matrix in an
ellipse, of the size under which the matrix comes out flat. A coarse grid then takes what the ellipse misses.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...solve import minimize
from ...terms import LeastSquares, TotalVariation
from ._backprojection import inverse_of
from ._scanner import Scanner

_BINS, _VIEWS = 32, 90  # on which the ellipse is fitted
_WIDEST = 14  # detectors
# Of the logarithms of the thickness and of the radius over half the detector, of the flattening, and of the offset.
_USUAL, _DOUBT = np.array([0, math.log(3), 0, 0, 0, 0]), np.array([9, 1, 0.7, 0.7, 0.4, 0.4])
_INDEPENDENT = 100  # of the residuals count as independent at most: inclusions and texture are wider than a pixel
_GRID, _GRID_BINS, _GRID_VIEWS, _GRID_STEPS = 384, 96, 240, 10


class Matrix(NamedTuple):
    """An even ellipse. Lengths are in bins. `ends` is the typical line integral at the detector's ends."""

    level: float
    radius: float  # of a disc of the same area
    stretch_x: float  # the logarithm of the ratio of its axes, times the cosine of twice the long one's direction
    stretch_y: float
    x: float
    y: float
    ends: float = 1.0

    def lines(self, scanner: Scanner, center: float) -> np.ndarray:
        distances, directions = scanner.rays(center)
        across = distances - self.x * np.cos(directions) - self.y * np.sin(directions)
        squared = self._half_widths(directions) ** 2
        return 2 * self.level * self.radius**2 * np.sqrt((squared - across**2).clip(0)) / squared

    def image(self, side: int, pixel_size: float) -> np.ndarray:
        axis = (np.arange(side) - (side - 1) / 2) * pixel_size
        x, y = axis - self.x, -axis[:, None] - self.y
        edge = self.radius**2 / self._half_widths(np.arctan2(y, x) + np.pi / 2)
        return self.level * ((edge - np.hypot(x, y)) / pixel_size + 0.5).clip(0, 1)

    @property
    def reach(self) -> float:
        return math.hypot(self.x, self.y) + self.radius * math.exp(math.hypot(self.stretch_x, self.stretch_y) / 2)

    def _half_widths(self, directions: np.ndarray) -> np.ndarray:
        size, along = math.hypot(self.stretch_x, self.stretch_y), math.atan2(self.stretch_y, self.stretch_x)
        return self.radius * np.sqrt(math.cosh(size) + math.sinh(size) * np.cos(2 * directions - along))


def at_the_ends(lines: Tensor, scanner: Scanner, center: float) -> Tensor:
    """The mean line integral there, for each slice. An offset detector has only one end that counts."""
    rim = max(1, scanner.bins // 32)
    first, last = (end.mean((-2, -1), keepdim=True) for end in (lines[..., :rim], lines[..., -rim:]))
    return (first + last) / 2 if not scanner.is_offset(center) else first if 2 * center > scanner.bins else last


def find_matrix(lines: np.ndarray, scanner: Scanner, center: float) -> Matrix | None:
    """From one slice's line integrals."""
    ends, top = float(at_the_ends(torch.from_numpy(lines), scanner, center)), float(np.median(lines.max(1)))
    if not ends > 0 or not top > 0 or min(lines.shape) < 8:
        return None
    coarse, width, center, lines = scanner.averaged(lines / top, center, _BINS, _VIEWS)
    half = coarse.seen_radius(center, 0)
    widest = min(_WIDEST * half, math.inf if coarse.fan is None else coarse.fan[0])

    def ellipse(unknowns: np.ndarray) -> Matrix:
        radius = min(half * math.exp(unknowns[1]), widest)
        return Matrix(math.exp(unknowns[0]) / (2 * radius), radius, *unknowns[2:4], *(unknowns[4:] * radius))

    def in_the_views(trials: np.ndarray) -> np.ndarray:
        return np.stack([lines - ellipse(each).lines(coarse, center) for each in trials])

    side = int(min(math.ceil(2 * half / coarse.pixel_size), coarse.widest()))
    inverse, inside = (
        inverse_of(coarse, side, center),
        np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) < side / 2,
    )

    def in_the_image(trials: np.ndarray) -> np.ndarray:
        return inverse(torch.from_numpy(in_the_views(trials)), "hann").numpy()[:, inside]

    # Inclusions shade most of the rays, but few of the pixels.
    unknowns = _fitted(in_the_views, _USUAL * [0, 0.5, 0, 0, 0, 0], 20)[0]
    unknowns, left = _fitted(in_the_image, unknowns, 10)
    pores = -np.quantile(left, 0.01) - 2 * np.median(np.abs(left))
    if pores > (found := ellipse(unknowns)).level:  # the matrix is at least as dense as they are deep
        unknowns[1] = math.log(max(found.radius * found.level / pores / half, min(found.radius / half, 1.5)))
    level, radius, stretch_x, stretch_y, x, y, _ = map(float, ellipse(unknowns))
    return Matrix(level * top / width, radius * width, stretch_x, stretch_y, x * width, y * width, ends)


def _fitted(
    residuals: Callable[[np.ndarray], np.ndarray], unknowns: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Newton's steps under Cauchy's loss; and what is left. `residuals` takes several trials at once."""
    nudge, best = 1e-3, None
    for _ in range(steps):
        values = residuals(unknowns + np.eye(len(unknowns) + 1, len(unknowns), -1) * nudge)
        left, slopes = values[0].ravel(), (values[1:] - values[0]).reshape(len(unknowns), -1) / nudge
        scale = 1.5 * float(np.median(np.abs(left))) + np.abs(left).mean() / 100 or 1.0
        score = _INDEPENDENT * math.log(scale) + (((unknowns - _USUAL) / _DOUBT) ** 2).sum() / 2
        if best is not None and score > best[0] + 2:
            unknowns = (unknowns + best[1]) / 2
            continue
        best = score, unknowns, left
        weighted = slopes / (scale**2 + left**2) * (2 * _INDEPENDENT / len(left))
        step = np.linalg.solve(
            weighted @ slopes.T + np.diag(_DOUBT**-2), (_USUAL - unknowns) / _DOUBT**2 - weighted @ left
        )
        if (longest := np.abs(step).max()) < nudge:
            break
        unknowns = unknowns + step * min(1, 0.5 / longest)
    assert best is not None
    return best[1].copy(), best[2]


def on_a_coarse_grid(
    rest: np.ndarray, variance: float, scanner: Scanner, center: float, matrix: Matrix, inner: float
) -> Tensor:
    """The line integrals of what lies more than `inner` from the axis, beside the matrix.

    `rest` is one slice's less the matrix's, and `variance` their noise's.
    """
    half = scanner.seen_radius(center, 0)
    extent = min(max(matrix.reach / half, 2.5), _WIDEST)
    bins = int(
        min(_GRID / extent, _GRID_BINS, max(scanner.bins / 2, _BINS)) * scanner.bins * scanner.resolved / 2 / half
    )
    coarse, width, middle, rest = scanner.averaged(rest, center, max(bins, 4), _GRID_VIEWS)
    side = int(min(2 * extent * half / width / coarse.pixel_size, coarse.widest()))
    noise = math.sqrt(variance * rest.size / (scanner.bins * len(scanner.angles)))  # the unit
    data, projector = torch.from_numpy(rest / noise).float(), coarse.projector(side, middle)
    prior = TotalVariation(coarse.pixel_size * math.sqrt(len(rest)), 0.3 / math.sqrt(len(rest)))
    x = minimize(data.new_zeros(side, side), [LeastSquares(data, projector), prior], max_iter=_GRID_STEPS).x
    radii = np.hypot(*(np.indices(x.shape) - (side - 1) / 2)) - inner / (width * coarse.pixel_size)
    every = Scanner(scanner.angles, coarse.bins + 2, coarse.pixel_size, coarse.fan)  # with the bins that were left over
    wide = every.projector(side, middle + 1)(x * torch.from_numpy((radii / 2 + 0.5).clip(0, 1)).to(x)) * noise
    fine = interpolate(wide[None, None], scale_factor=(1, width), mode="bicubic")[0, 0]
    return fine[:, width : width + scanner.bins]
