"""What the network is told of a problem: two rough images, the noise at each sample, and the instrument's traits."""

from abc import ABC, abstractmethod

from torch import Tensor

from ..._backends.grid import Grid
from .._problem import Problem

TRAITS = 12  # numbers that describe an instrument, at most


class Evidence(ABC):
    """Each image has the unknown's shape."""

    kind: str  # of the network that reads it
    pilot: Tensor  # sharp and noisy
    draft: Tensor  # smooth
    precision: Tensor  # one over the noise's standard deviation, in the unknown's units
    curvature: Tensor  # the likelihood's, which is the unit of the weights
    coverage: Tensor  # from 0 where no measurement sees the sample to about 1
    traits: Tensor  # (problems, TRAITS), on the host
    floor: Tensor | None = None  # a lower bound above zero

    def __init__(self, problem: Problem, axes: tuple[int, ...]) -> None:
        self.problem, self.grid = problem, Grid(axes)

    @abstractmethod
    def residual(self, x: Tensor) -> Tensor:
        """What the data say that x lacks, in standard deviations."""
