"""From a problem's data straight to an image: the result of `method="fbp"`, and the start and pilot of a solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...operators import ConeBeam, Radon
from .._problem import Problem
from ._fbp import USUAL_FILTER, feasible, filtered_backprojection, half_turn_shares, measured_lines
from ._fdk import fdk
from ._orbit import orbit_of, redundancy
from ._scanner import Scanner

Inverse = Callable[[Tensor, str | None], Tensor]  # of line integrals, under a filter


@dataclass
class Backprojection:
    """`aligned` undoes the views' shifts. `known` is a part of the image, with its line integrals.

    Only the rest is filtered, so a matrix that reaches beyond the detector leaves no cliff at its ends.
    """

    inverse: Inverse
    aligned: Callable[[Tensor], Tensor] | None = None
    known: tuple[Tensor, Tensor] | None = None

    def __call__(self, problem: Problem, filter: str | None = None) -> Tensor:
        lines = measured_lines(problem)
        lines = lines if self.aligned is None else self.aligned(lines)
        if self.known is None:
            return self.inverse(lines, filter)
        return self.inverse(lines - self.known[1], filter).add_(self.known[0])

    def start(self, problem: Problem) -> Tensor:
        return feasible(self(problem), problem)

    def pilot(self, problem: Problem) -> Tensor:
        return feasible(self(problem, USUAL_FILTER), problem)


def inverse_of(scanner: Scanner, field: int, center: float) -> Inverse:
    """For slices. A fan is a cone with one row."""
    angles, bins, pixel = scanner.angles, scanner.bins, scanner.pixel_size
    if scanner.fan is not None:
        cone = ConeBeam((1, field, field), angles, *scanner.fan, (1, bins), (0, center), pixel)
        return lambda lines, filter: fdk(lines.unsqueeze(-2), cone, filter).squeeze(-3)
    near, far = sorted([center, bins - 1 - center])
    margin = max(math.ceil(min(field * pixel / math.sqrt(2), 2 * far + 2) - near), 0)
    projector = Radon((field, field), [0], bins + 2 * margin, center + margin, pixel)
    projector._set_angles(angles)
    if not scanner.is_offset(center):
        return lambda lines, filter: filtered_backprojection(lines, projector, angles, pixel, filter)
    across, views, orbit = np.arange(bins) - center, np.arange(len(angles)), orbit_of(angles)
    shares = redundancy(orbit, views, across, across[0] - 0.5, across[-1] + 0.5, math.inf)
    weights = torch.from_numpy(shares * np.radians(orbit.shares)[:, None] / half_turn_shares(angles)[:, None])
    return lambda lines, filter: filtered_backprojection(lines * weights.to(lines), projector, angles, pixel, filter)
