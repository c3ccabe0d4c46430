"""The evidence in a scan. Its draft and its pilot are filtered backprojections, one smooth and one sharp."""

import math

import torch
from torch import Tensor

from .._arrays import counted
from .._noise import Noise
from .._problem import Problem
from ._evidence import TRAITS, Evidence

_DENSITIES = 0.15, 2.5  # views for each pixel of a side, as in the training
_DARKEST = 0.05  # of the mean: no ray or pixel is reckoned to have less


class ScanEvidence(Evidence):
    """Of each slice on its own, in a volume too."""

    kind = "slices"

    def __init__(self, problem: Problem, noise: Noise) -> None:
        super().__init__(problem, (-2, -1))
        operator, self.draft, side = problem.operator, problem.start, problem.start.shape[-1]
        assert problem.pilot is not None
        self.pilot, axes = problem.pilot(problem), tuple(range(problem.batch_dims, self.draft.ndim))
        mean = problem.predict(self.draft)
        self._to_slopes = torch.ones_like(mean)  # from the residual to the likelihood's, by the projections
        if problem.noise == "poisson":
            mean = mean + (0 if problem.pedestal is None else problem.pedestal)
            self._to_slopes = (mean + _DARKEST * mean.mean(axes, keepdim=True)).reciprocal_().nan_to_num_(0, 0, 0)
        rates = 1.0 if problem.blank is None else problem.background - mean  # of the mean, by the projections
        self._to_slopes = counted(self._to_slopes * rates, problem.mask)
        # The Hessian's row sums over the length of a ray are about its diagonal.
        curvature = operator.T(self._to_slopes * rates * operator(torch.ones_like(self.draft))) / side
        usual = curvature.mean(axes, keepdim=True).clamp_(min=torch.finfo(curvature.dtype).tiny)
        self.curvature, self.coverage = curvature.clamp(min=_DARKEST * usual), (curvature / usual).clamp_(0, 1)
        is_poisson = problem.noise == "poisson"
        self.unit = math.sqrt(noise.gain) if is_poisson else noise.deviation_at(float(problem.data.mean()))
        self.unit *= math.sqrt(noise.excess_in_band)
        self.precision = self.curvature.sqrt() / self.unit
        density = min(max(problem.data.shape[-2] / (side * problem.span), _DENSITIES[0]), _DENSITIES[1])
        traits = [math.log(density), is_poisson, is_poisson and problem.blank is None, 3 * (1 - problem.span)]
        self.traits = torch.tensor([traits + [0.0] * (TRAITS - len(traits))], dtype=torch.float32, device="cpu")

    def residual(self, x: Tensor) -> Tensor:
        slopes = (self.problem.data - self.problem.predict(x)).mul_(self._to_slopes)
        return self.problem.operator.T(slopes).div_(self.curvature.sqrt() * self.unit)
