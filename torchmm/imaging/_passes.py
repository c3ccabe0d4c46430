"""Formulas, run on whole images by whichever back end suits them."""

from collections.abc import Callable
from typing import Any

from torch import Size, Tensor

from .._backends.choice import backend_for
from .._backends.vocabulary import Entry


class Passes:
    """It keeps the memory of its results for the next pass, so let go of it when the work is done."""

    def __init__(self, like: Tensor) -> None:
        self.backend = backend_for(like.new_empty(()), Size(), like.numel())

    def empty(self, shape: Size) -> Tensor:
        """Placed so that many such images can be read side by side without competing for the cache."""
        return self.backend.empty(shape.numel()).view(shape)

    def __call__(self, formula: Callable[..., list[Entry]], *operands: Any) -> list[Tensor]:
        """The tensors have the first one's shape, or broadcast to it."""
        shape = next(each.shape for each in operands if isinstance(each, Tensor))
        flat = [each.expand(shape).reshape(-1).contiguous() if isinstance(each, Tensor) else each for each in operands]
        return [result.view(shape) for result in self.backend.run(shape, formula, *flat)]
