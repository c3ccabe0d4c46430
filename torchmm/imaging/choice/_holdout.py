"""Split the data into a part to fit and an independent part on which to score the fit."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from .._arrays import counted, on_host
from .._noise import Noise
from .._problem import Problem

_KEPT = 0.8
_FEWEST_VIEWS = 10
_HOLE = 4  # samples along a hole's side; the two in the middle are scored
_PITCHES = {1: 37, 2: 13, 3: 9}  # leave about a tenth in holes, out of step with JPEG's blocks


@dataclass
class Holdout:
    """A problem to solve, and the data that it has not seen. `holes` has, for each axis, the holes' first indices.

    `data`, `holes` and the misfits are on the host.
    """

    fitted: Problem
    data: Tensor
    mask: Tensor | None
    holes: dict[int, Tensor] = field(default_factory=dict)
    share: float = 1.0  # of the whole likelihood that the fitted one is

    def misfits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """How far x's prediction is from each held-out value outside the holes, and from each hole's middle."""
        prediction = on_host(self.fitted.predict(x))
        if self.fitted.noise == "gaussian":
            rows = (prediction - self.data).square()
        else:
            # The pedestal keeps one stray count on an empty sky from deciding.
            pedestal: Tensor | float = float(self.data.mean()) / 100 or 1.0
            if self.fitted.pedestal is not None:
                pedestal = on_host(self.fitted.pedestal) + pedestal
            mean, data = prediction.clamp(min=0) + pedestal, self.data + pedestal
            rows = (mean - data + data * (data / mean).log()).clamp(min=0)
        rows = middles = counted(rows, self.mask)
        if not self.holes:
            return rows, rows.new_zeros(0)
        for axis, firsts in self.holes.items():
            middles = middles.index_select(axis, firsts + 1) + middles.index_select(axis, firsts + 2)
        return counted(rows, self.fitted.mask), middles


def hold_out_noise(problem: Problem, noise: Noise, random: np.random.Generator, share: float = _KEPT) -> Holdout:
    """Two copies of every value, each with the same mean and its own noise; and a grid of holes in the fitted one.

    The copies share any error that is not the modelled noise: hot pixels, compression, a wrong PSF. The holes do not.
    The fitted copy has `share` of the dose.
    """
    data, variance = on_host(problem.data).numpy(), noise.variance(problem.data).numpy()
    if problem.noise == "poisson":
        # Deal out the photons, or as many equal quanta as would have the value's variance.
        quanta = np.divide(data**2, variance, out=np.ones_like(data), where=variance > 0).clip(1, 1e15).round()
        fitted = data * random.binomial(quanta.astype(np.int64), share) / (quanta * share)
        held = ((data - share * fitted) / (1 - share)).clip(0)
    else:
        fitted = data + np.sqrt(variance * (1 - share) / share) * random.standard_normal(data.shape)
        held = (data - share * fitted) / (1 - share)

    axes = [axis for axis in range(problem.batch_dims, data.ndim) if data.shape[axis] >= 4 * _HOLE]
    firsts = {axis: np.arange(_HOLE, data.shape[axis] - _HOLE, _PITCHES[len(axes)]) for axis in axes}
    device, mask = problem.data.device, problem.mask
    if axes:
        spans = {axis: (first[:, None] + np.arange(_HOLE)).ravel() for axis, first in firsts.items()}
        outside: np.ndarray = np.ones(data.shape, dtype=bool)
        outside[np.ix_(*(spans.get(axis, np.arange(n)) for axis, n in enumerate(data.shape)))] = False
        held, mask = np.where(outside, held, data), torch.from_numpy(outside).to(device)
        mask = mask if problem.mask is None else mask & problem.mask
    kept = replace(problem, data=counted(torch.from_numpy(fitted).to(problem.data), mask), mask=mask)
    holes = {axis: torch.from_numpy(first) for axis, first in firsts.items()}
    return Holdout(kept, torch.from_numpy(held), problem.mask, holes)


def hold_out_views(problem: Problem, noise: Noise, random: np.random.Generator) -> Holdout:
    """Every fifth view. Unlike split noise, these also test what the other views cannot see."""
    views, period = problem.data.shape[-2], round(1 / (1 - _KEPT))
    held = torch.arange(views, device=problem.data.device)[:, None] % period == int(random.integers(period))
    seen = torch.ones_like(problem.data, dtype=torch.bool) if problem.mask is None else problem.mask
    if views < _FEWEST_VIEWS or not (seen & held).any() or not (seen & ~held).any():
        return hold_out_noise(problem, noise, random)
    fitted = replace(problem, data=counted(problem.data, ~held), mask=seen & ~held)
    return Holdout(fitted, on_host(problem.data), seen & held, share=_KEPT)
