"""A saturated pixel is no measurement, only a lower bound on the light."""

import math
from collections.abc import Iterable

import numpy as np
from torch import Tensor

from ...operators import Operator
from ...terms import Term
from .._noise import Noise

_FEWEST = 4  # equal values that make a pile
_TALLER = 3  # times as many as at any value just below


class AtLeast(Term):
    """½·Σ weights·(how far operator(x) falls short of `least`)²."""

    def __init__(self, operator: Operator, least: Tensor, weights: Tensor) -> None:
        super().__init__(operator)
        self.least, self.weights = least, weights

    def value(self, u: Tensor) -> Tensor:
        return 0.5 * self.weights * (u - self.least).clamp(max=0).square()

    def gradient(self, u: Tensor) -> Tensor:
        return self.weights * (u - self.least).clamp(max=0)

    def curvature(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.weights * delta.square() * ((u < self.least) | (delta < 0))


def ceiling_of_blocks(blocks: Iterable[np.ndarray], type_limit: float | None, noise: Noise) -> float:
    """A channel's ceiling. A plateau in one block is none if another has brighter things than single pixels."""
    found = [(find_ceiling(block, type_limit, noise), _brightest_patch(block)) for block in blocks]
    brightest = max(patch for _, patch in found)
    return min((ceiling for ceiling, _ in found if ceiling >= brightest), default=math.inf)


def _brightest_patch(values: np.ndarray) -> float:
    for axis in np.flatnonzero(np.array(values.shape) > 1):
        values = np.minimum(values.swapaxes(0, axis)[1:], values.swapaxes(0, axis)[:-1]).swapaxes(0, axis)
    return float(values.max())


def find_ceiling(channel: np.ndarray, type_limit: float | None, noise: Noise) -> float:
    """The value at which a channel is clipped, or infinity. Noise spreads the values of any real plateau."""
    if channel.min() == channel.max():
        return math.inf
    # Single hot pixels may lie above the ceiling.
    for top in (_brightest_patch(channel), float(channel.max())):
        if top == type_limit:
            return top
        pile = np.count_nonzero(channel == top)
        deviation = math.sqrt(noise(np.array(top)))
        is_noisy = deviation > max(top / 1e4, top.is_integer() / 2)
        if is_noisy and _FEWEST <= pile < channel.size / 2 and np.count_nonzero(channel > top) < channel.size / 50:
            _, counts = np.unique(channel[(channel < top) & (channel >= top - 6 * deviation)], return_counts=True)
            if top > 0 and pile > _TALLER * counts[-5:].max(initial=1):
                return top
    return math.inf
