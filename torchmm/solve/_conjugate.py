"""Preconditioned conjugate gradients for H·w = v, which tell when H is not positive definite."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._scalars import Scalar, anywhere, as_tensor, finite, maximum, on_host, where
from .._vectors import column, dot

Map = Callable[[Tensor], Tensor]
Precondition = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Takes a residual. Gives it back less any part that constraints bear, and that preconditioned."""


class Solved(NamedTuple):
    w: Tensor
    singular: Scalar  # for each problem: whether a direction had no curvature, or a negative one
    unfinished: Scalar


def conjugate_gradients(
    product: Map,
    precondition: Precondition,
    v: Tensor,
    goal: Callable[[int], Scalar],
    max_iter: int,
    stiffness: float = 0.0,
) -> Solved:
    """Iterate until the residual's square, in the preconditioner's norm, is at most `goal(iterations)`.

    `stiffness` is the curvature to expect in that norm, if it is known. A problem that fails gets its best iterate.
    """
    residual, search = precondition(v)
    square = least = length = on_host(dot(residual, search))  # `length` is the search's square in the inverse norm
    w = best = torch.zeros_like(v)
    running, singular = square > goal(0), np.zeros_like(square, dtype=bool)[()]
    stiffest, rounding = stiffness + np.zeros_like(square)[()], torch.finfo(v.dtype).eps

    def each(numbers: Scalar) -> Tensor:
        return column(as_tensor(where(running, finite(numbers), 0.0), v))

    for done in range(1, max_iter + 1):
        if not anywhere(running):
            break
        change = product(search)
        curvature = on_host(dot(search, change))
        stiffest = maximum(stiffest, finite(curvature / length))
        flat = running & ~(curvature > rounding * stiffest * length)
        singular, running = singular | flat, running & ~flat
        step = each(square / curvature)
        w = torch.addcmul(w, step, search)
        residual, scaled = precondition(torch.addcmul(residual, step, change, value=-1))
        previous, square = square, on_host(dot(residual, scaled))
        better = running & (square < least)
        if anywhere(better):
            best = w if np.all(better) else torch.where(column(as_tensor(better, v)) > 0, w, best)
        least, running = where(better, square, least), running & ~(square <= goal(done))
        search = torch.addcmul(scaled, each(square / previous), search)
        length = square + (square / previous) ** 2 * length
    return Solved(best, singular, running)
