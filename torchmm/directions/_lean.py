"""The directions of "auto" where the terms give a good preconditioner P. Both predict the step well enough for the
line search to start there.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._backends.tensors import Backend
from .._backends.vocabulary import Entry
from .._scalars import ZERO, Scalar, finite, maximum, minimum, where
from ._base import Direction, Memory
from ._lbfgs import LBFGS

MOST_GROWTH = 4  # a minimum that lies far past the step is only a guess


class Conjugation(NamedTuple):
    """A proposal that is still to be worked out."""

    previous: Entry
    beta: Entry

    def proposal(self, natural: Entry, stretch: Entry) -> Entry:
        """`natural` is −Pg."""
        return (stretch * self.beta) * self.previous + stretch * natural


class HestenesStiefel(Direction):
    """Conjugate gradient for a diagonal P: −Pg + max(0, yᵀPg / yᵀs)·s, after a step s that changed the gradient by y.

    It makes no pass of its own. Its sums ride on the gradient's pass, and its formula on that of the bounds.
    """

    _predicts = True

    def conjugation(self, memory: Memory, backend: Backend, size: int) -> Conjugation:
        if not memory:
            return Conjugation(backend.empty(size).zero_(), ZERO)
        return Conjugation(memory["direction"], memory["beta"])

    def remember(self, memory: Memory, direction: Tensor, step: Scalar, conjugacy: Scalar, curvature: Scalar) -> None:
        """s was `step` times `direction`."""
        memory["direction"], memory["beta"] = direction, step * maximum(finite(conjugacy / curvature), 0.0)

    def _restored(self, memory: Memory) -> Memory:
        return {key: kept if isinstance(kept, Tensor) else np.array(kept)[()] for key, kept in memory.items()}


class TwoPairs(LBFGS):
    """For a filter P. Bounds bend its directions far more, which L-BFGS forgives and conjugate gradient does not."""

    _predicts = True

    def __init__(self) -> None:
        super().__init__(2)

    def rescale(self, memory: Memory, best: Scalar | None) -> None:
        """The line had its minimum at `best` times the proposal, and P's factor goes halfway there. Unlike a fit, that
        costs no transform. None stands for a damped step: after those the factor would wander, so it is fitted.
        """
        memory["damped"] = int(best is None)
        if best is not None:
            scale = memory["scale"] + (memory["scale"] == 0)
            memory["scale"] = np.asarray(scale * where(best > 0, np.sqrt(minimum(best, MOST_GROWTH)), 1.0))

    def _fits(self, memory: Memory) -> bool:
        return bool(memory.get("damped"))

    def _label(self) -> str:
        return "TwoPairs"
