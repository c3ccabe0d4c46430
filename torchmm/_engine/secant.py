"""The one curvature that stands for a closure's Hessian, in its variables' units."""

import numpy as np
import torch
from torch import Tensor

from .._scalars import Scalar
from .._vectors import norm
from .point import Outside

MOST_CAUTION = 1e6  # a loss may be near zero by chance, so its size shortens the first step by no more than this


def first_curvature(x: Tensor, outside: Outside) -> Scalar:
    """A guess: that at which a step would change x by half, or bring the loss to zero, whichever step is shorter."""
    slope, size = norm(_scaled(outside.gradient, outside.units, 1)), norm(_scaled(x, outside.units, -1))
    by_loss = slope * slope / (2 * abs(outside.value)) if outside.value else 0 if size else slope
    guess = np.clip(by_loss, 2 * slope / size, 2 * MOST_CAUTION * slope / size) if size else by_loss
    return min(guess, np.float64(torch.finfo(x.dtype).max / 16))


def secant_curvature(start: Tensor, known: Outside, x: Tensor, there: Outside) -> Scalar:
    """After a trial at x. It follows a rise at once and a fall by half, in the logarithm."""
    units, gradient, limits = known.units, known.gradient, torch.finfo(x.dtype)
    # Where F is straight, as behind a saturated sigmoid, the gradient changes by less than its rounding shows.
    change = norm(_scaled(there.gradient - gradient, units, 1)) or limits.eps * norm(_scaled(gradient, units, 1))
    secant = min(np.nan_to_num(change / norm(_scaled(x - start, units, -1))), np.float64(limits.max / 16))
    return max(secant, np.sqrt(secant) * np.sqrt(known.curvature))


def curvature_along(direction: Tensor, outside: Outside) -> float:
    return float(outside.curvature) * float(norm(_scaled(direction, outside.units, -1)) ** 2)


def _scaled(vector: Tensor, units: Tensor | None, power: int) -> Tensor:
    """A gradient (power 1) or a step (power −1) in the variables' own units."""
    return vector if units is None else vector * units if power > 0 else vector / units
