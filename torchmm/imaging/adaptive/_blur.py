"""The evidence in a blurred image."""

import torch
from torch import Tensor

from .._arrays import on_host
from .._noise import Noise
from .._problem import Problem
from ._evidence import TRAITS, Evidence
from ._ground import ground_under_points
from ._pilot import Pilot

_DRAFT_STEPS, _GROUND_STEPS, _PILOT_STEPS = 4, 8, {2: 16, 3: 20}  # the last by the axes
_LEAST_COVERAGE = 0.01


class BlurEvidence(Evidence):
    def __init__(self, problem: Problem, noise: Noise, has_floor: bool = False) -> None:
        super().__init__(problem, problem.spatial_axes)
        assert problem.psf is not None
        ndim, pilot = len(self.grid.axes), Pilot(problem, noise)
        self.kind = {2: "planes", 3: "stacks"}[ndim]
        self.traits = _traits(on_host(problem.psf), len(pilot.axes), self.grid.axes, problem.noise == "poisson")
        norms = self.traits[:, 0].exp().to(problem.data).view([-1] * problem.batch_dims + [1] * len(pilot.axes))
        self.draft = pilot.after(_DRAFT_STEPS)
        # In a stack, haze that is still to be removed would pass for ground.
        if has_floor and ndim == 2:
            self.floor = ground_under_points(pilot.after(_GROUND_STEPS), self.grid.axes, 1 / float(norms.max()))
        if self.floor is not None:
            pilot.stay_above(self.floor)
        self.pilot = pilot.after(_PILOT_STEPS[ndim])
        self.precision, self.curvature, self.coverage = pilot.precision, pilot.curvature, pilot.coverage
        if ndim == 3:  # the haze from beyond a stack is found in time only if the prior there is as weak as the data
            self.curvature *= self.coverage.clamp(_LEAST_COVERAGE, 1).square_()
        self.precision /= noise.excess_in_band**0.5
        self._to_deviations = pilot.reach.div_(pilot.deviation).div_(norms * noise.excess_in_band**0.5)

    def residual(self, x: Tensor) -> Tensor:
        problem = self.problem
        residual = problem.data - problem.predict(x)
        return problem.operator.T(residual if problem.mask is None else residual * problem.mask).mul_(
            self._to_deviations
        )


def _traits(psfs: Tensor, ndim: int, axes: tuple[int, ...], is_poisson: bool) -> Tensor:
    """Logarithms: of the PSF's norm, and for each axis of its bandwidth, its bend, and the norm of its profile."""
    psfs = psfs.reshape(-1, *psfs.shape[-ndim:])
    psfs = psfs / psfs.flatten(1).sum(1).view(-1, *[1] * ndim)

    def size(values: Tensor) -> Tensor:
        return values.flatten(1).norm(dim=1).log()

    traits = [size(psfs), torch.full_like(size(psfs), is_poisson)]
    for axis in axes:
        lines = torch.nn.functional.pad(psfs.movedim(axis, -1), (2, 2))
        slope, bend = size(lines.diff()), size(lines.diff(2))
        traits += [slope - traits[0], bend - slope, size(lines.flatten(1, -2).sum(1))]
    return torch.nn.functional.pad(torch.stack(traits, 1), (0, TRAITS - len(traits))).float()
