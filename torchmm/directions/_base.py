"""A direction holds only its options. What it learns goes in a `memory` that the optimizer keeps and saves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._backends.tensors import Plans
from .._backends.vocabulary import Entry
from .._scalars import Scalar, as_tensor

Memory = dict[str, Any]


@dataclass(slots=True)
class Position:
    """What a direction may know of the current point. Vectors hold all parameters, flat: shape (*batch, n)."""

    gradient: Tensor
    """The gradient, with zeros where a bound holds a variable still."""
    precondition: Callable[[Tensor], Tensor]
    """Applies the preconditioner, an approximate inverse Hessian. Held variables come out as zero."""
    hessian: Callable[[Tensor], Tensor]
    """Multiplies by the Hessian. It also takes a stack of vectors, (k, *batch, n)."""
    free: Tensor | None
    """1 for variables that may move and 0 for held ones; None without bounds."""
    residual: Tensor
    """The optimizer's relative residual, for each problem."""


@dataclass(slots=True)
class Move:
    """The step just taken. A problem of the batch that did not move has zeros throughout."""

    step: Tensor
    """The change of x."""
    change: Tensor
    """The change of the gradient."""
    length: Tensor
    """The step as a multiple of the proposed direction."""
    curvature: Tensor
    """step·change where that is safely positive, else 0."""


class FromEngine:
    """A `Position` or `Move` as the optimizer makes it. Its numbers stay on the host unless they are asked for."""

    def __init__(self, *fields: object, plans: Plans | None = None, **named: object) -> None:
        self.plans, self.numbers = plans, dict[str, Scalar]()
        super().__init__(*fields, **named)

    @staticmethod
    def number(name: str) -> Any:
        def read(self: FromEngine) -> Tensor:
            value = self.numbers[name]
            return value if not self.plans or isinstance(value, Tensor) else as_tensor(value, self.plans.backend.like)

        return property(read, lambda self, value: self.numbers.update({name: value}))


class HostPosition(FromEngine, Position):
    residual = FromEngine.number("residual")


class HostMove(FromEngine, Move):
    length, curvature = FromEngine.number("length"), FromEngine.number("curvature")


@dataclass(slots=True)
class Scaling:
    """A diagonal preconditioner: the product of some vectors and numbers."""

    run: Callable[..., Any]
    factors: list[Entry]

    def __call__(self, vector: Tensor) -> Tensor:
        return self.run(_scaled, vector, self.factors)


def _scaled(vector: Entry, factors: list[Entry]) -> Entry:
    return math.prod(factors, start=vector)


class Direction:
    """Base of all directions. A subclass writes `propose` and, if it learns from steps, `update`.

    Both get a dict, `memory`, empty at first. Keep numbers in it, and tensors whose leading axes are the batch's:
    it goes into the optimizer's `state_dict`. To restart one problem the optimizer zeroes its part of every tensor.
    A proposal that does not descend is replaced by the scaled gradient.
    """

    full_step = False
    """True if the proposal is meant to be taken about whole, as Newton's is; False if only its direction counts."""
    _predicts = False  # whether the line search starts from the predicted step

    def propose(self, position: Position, memory: Memory) -> Tensor:
        """The direction to search along."""
        raise NotImplementedError(f"{type(self).__name__} must define propose(position, memory)")

    def update(self, move: Move, memory: Memory) -> None:
        """Learn from the step just taken."""

    def _suited(self, problems: int, size: int, has_data: bool, bounded: bool) -> "Direction":
        """This direction with its open options settled for a problem, which it may refuse."""
        return self

    def _restored(self, memory: Memory) -> Memory:
        """A saved memory as this direction holds it. Arrays were saved as lists."""
        return memory

    def _label(self) -> str:
        """What a saved memory must have been written by."""
        return type(self).__name__


class Steepest(Direction):
    """The preconditioned negative gradient."""

    def propose(self, position: Position, memory: Memory) -> Tensor:
        return -position.precondition(position.gradient)


class Dense(Direction):
    """A direction that stores n × n matrices."""

    full_step = True
    max_size: int

    def _suited(self, problems: int, size: int, has_data: bool, bounded: bool) -> Direction:
        if problems * size**2 > self.max_size**2:
            raise ValueError(
                f"direction {type(self).__name__} holds dense matrices, and {problems * size**2:,} entries for "
                f'{size:,} variables are too many (max_size={self.max_size}); use "lbfgs" or "truncated-newton"'
            )
        return self
