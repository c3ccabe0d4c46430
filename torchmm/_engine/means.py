"""A Poisson term that a closure calls on a model's output. Of the model, the optimizer sees only the mean.

Two means give a chord, along which the term has its wall and its majorant as if the model were linear.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Size, Tensor

from .._backends.tensors import Backend, Plans
from .._vectors import normal_probes
from ..linesearch import Line
from ..terms._formulas import joint_line
from ..terms._poisson import bare_likelihood
from .space import Space
from .takeover import Use

PROBES = 8
FEW = 8  # entries

Question = Callable[[Tensor, Tensor, Space], Tensor | None]
"""What is asked of a model: it takes the mean, with its graph, and ones in the rows that count."""


class Mean(NamedTuple):
    values: Tensor
    counts: Tensor  # zero in the rows that carry no logarithm
    use: Use

    @property
    def is_in_loss(self) -> bool:
        return 0 < self.use.factor < np.inf

    def is_past_wall(self) -> bool:
        return not self.values.min() > 0 and not (self.values > 0).logical_or_(self.counts == 0).all()


class PastWall(BaseException):
    """Ends a call of the closure before a logarithm is taken. A closure's `except Exception` lets it through."""


def chord(before: Sequence[Mean], after: Sequence[Mean], step: float) -> Line | None:
    """The terms along the line, if their means went straight from `before` to `after` in this step."""
    pairs = [(old, new) for old, new in zip(before, after, strict=False) if old.values.shape == new.values.shape]
    if not (pairs := [(old, new) for old, new in pairs if old.is_in_loss]):
        return None
    rows = [(old.values, (new.values - old.values) / step, old.counts * old.use.factor) for old, new in pairs]
    means, change, counts = (
        torch.cat([part.expand_as(row[0]).flatten().to(rows[0][0]) for row, part in zip(rows, parts, strict=True)])
        for parts in zip(*rows, strict=True)
    )
    if not change.sum().isfinite():
        return None
    formulas, plans = bare_likelihood(counts), Plans(Backend(means.new_empty(()), Size()), means.shape)
    return joint_line(plans.replay, [lambda step: [formulas, means, change, None]])


def sensitivity(mean: Tensor, counted: Tensor, space: Space) -> Tensor | None:
    """Jᵀ1, where J is the mean's Jacobian. Over x it bounds the Hessian's diagonal, for a non-negative linear model.

    A parameter of very few entries, such as a width, is seldom linear, and gets its `information` instead.
    """
    sums = _pulled(mean, counted, space)
    if sums is None or min(space.sizes) > FEW or (diagonal := information(mean, counted, space)) is None:
        return sums
    return torch.cat([space.block(diagonal if size <= FEW else sums, i) for i, size in enumerate(space.sizes)])


def information(mean: Tensor, counted: Tensor, space: Space) -> Tensor | None:
    """The diagonal of Fisher's information JᵀJ/mean, from random probes."""
    weights = torch.where(mean > 0, counted * mean.detach().rsqrt(), 0)
    probes = normal_probes(PROBES, mean.numel(), mean).view(PROBES, *mean.shape)
    parts = [part for probe in probes if (part := _pulled(mean, probe * weights, space)) is not None]
    return torch.stack(parts).square().mean(0) if parts else None


def _pulled(mean: Tensor, rows: Tensor, space: Space) -> Tensor | None:
    """Jᵀ·rows, which costs a backward pass through the model."""
    try:
        parts = torch.autograd.grad(mean, space.params, rows, retain_graph=True, materialize_grads=True)
    except RuntimeError:  # some compiled and checkpointed models allow only one pass
        return None
    return space.join([part.to_dense() for part in parts])
