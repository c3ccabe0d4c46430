"""Split the data into a part to fit and an independent part on which to score the fit."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ._arguments import counted
from ._noise import Noise
from ._problem import Problem

KEPT = 0.8
_FEWEST_VIEWS = 10


@dataclass
class Holdout:
    """A problem to solve, and the data that it has not seen."""

    fitted: Problem
    data: Tensor
    mask: Tensor | None

    def score(self, x: Tensor) -> float:
        """The deviance of x's prediction from the held-out data."""
        prediction = self.fitted.predict(x).double()
        if self.fitted.noise == "gaussian":
            return float(counted(prediction - self.data, self.mask).square().sum())
        # The pedestal keeps one stray count on an empty sky from deciding.
        pedestal = float(self.data.mean()) / 100 or 1.0
        mean, data = prediction.clamp(min=0) + pedestal, self.data + pedestal
        return float(counted(mean - data + data * (data / mean).log(), self.mask).sum())


def hold_out_noise(problem: Problem, noise: Noise, random: np.random.Generator) -> Holdout:
    """Two copies of every value, each with the same mean and its own noise."""
    data, variance = problem.data.double().cpu().numpy(), noise.variance(problem.data).cpu().numpy()
    if problem.noise == "poisson":
        # Deal out the photons, or as many equal quanta as would have the value's variance.
        quanta = np.divide(data**2, variance, out=np.ones_like(data), where=variance > 0).clip(1, 1e15).round()
        fitted = data * random.binomial(quanta.astype(np.int64), KEPT) / (quanta * KEPT)
    else:
        fitted = data + np.sqrt(variance * (1 - KEPT) / KEPT) * random.standard_normal(data.shape)
    held = torch.from_numpy((data - KEPT * fitted) / (1 - KEPT)).to(problem.data.device)
    kept = counted(torch.from_numpy(fitted).to(problem.data), problem.mask)
    return Holdout(replace(problem, data=kept), held.clamp(min=0) if problem.noise == "poisson" else held, problem.mask)


def hold_out_views(problem: Problem, noise: Noise, random: np.random.Generator) -> Holdout:
    """Every fifth view. Unlike split noise, these also test what the other views cannot see."""
    views, period = problem.data.shape[-2], round(1 / (1 - KEPT))
    held = (torch.arange(views, device=problem.data.device) % period == random.integers(period))[:, None]
    seen = torch.ones_like(problem.data, dtype=torch.bool) if problem.mask is None else problem.mask
    if views < _FEWEST_VIEWS or not (seen & held).any() or not (seen & ~held).any():
        return hold_out_noise(problem, noise, random)
    fitted = replace(problem, data=counted(problem.data, ~held), mask=seen & ~held)
    return Holdout(fitted, problem.data.double(), seen & held)
