"""Neighbouring slices support each other: each pixel is tied to the next slice's, as firmly as the two are alike.

A Gaussian prior on their difference, with the variance that the difference has around there. The network then weighs
each slice, and is shown the evidence of the slices to which it is tied, with the lower noise that this has.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..._backends.grid import Grid
from ...terms._weight_maps import WeightMaps
from ._evidence import Evidence

_WINDOW = 5  # pixels
_FIRMNESS = 1.0
_LEAST = 0.05  # of the noise's variance: no two slices are taken to differ by less
_HALF = 2.0  # the tie, in units of the likelihood's curvature, at which a neighbour's evidence counts half


class Tied(Evidence):
    """`alone` is the evidence of each slice, and `x` the volume so far."""

    def __init__(self, alone: Evidence, x: Tensor, strength: float) -> None:
        super().__init__(alone.problem, alone.grid.axes)
        self.alone, self.kind, self.traits = alone, alone.kind, alone.traits
        self.curvature, self.coverage = alone.curvature, alone.coverage
        steps = (x.diff(dim=0) * torch.minimum(alone.precision[1:], alone.precision[:-1])).square_()
        ties = _FIRMNESS / (avg_pool2d(steps, _WINDOW, 1, _WINDOW // 2, count_include_pad=False) + _LEAST)
        self.shares = ties / (ties + _HALF)
        self._total, squares = (1 + _onto_both(each) for each in (self.shares, self.shares.square()))
        self._quieter = self._total / squares.sqrt_()
        self.pilot, self.draft = self._pooled(alone.pilot), self._pooled(alone.draft)
        self.precision = alone.precision * self._quieter
        weights = ties.mul_(torch.minimum(alone.curvature[1:], alone.curvature[:-1])).mul_(strength)
        nothing = x.new_zeros(())
        self.prior = WeightMaps(Grid((-3,)), [pad(weights, (0, 0, 0, 0, 0, 1)), nothing, nothing])

    def residual(self, x: Tensor) -> Tensor:
        return self._pooled(self.alone.residual(x)).mul_(self._quieter)

    def _pooled(self, volume: Tensor) -> Tensor:
        pooled = volume.clone()
        pooled[1:].addcmul_(self.shares, volume[:-1])
        pooled[:-1].addcmul_(self.shares, volume[1:])
        return pooled.div_(self._total)


def _onto_both(between: Tensor) -> Tensor:
    """For each slice, the sum of the values between it and its neighbours."""
    return pad(between, (0, 0, 0, 0, 1, 0)).add_(pad(between, (0, 0, 0, 0, 0, 1)))
