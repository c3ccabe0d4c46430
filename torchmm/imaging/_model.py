"""`Model`: all that differs between deblurring and the three beams.

A result has rows, which are channels or slices, and each row has the same extent. The pipeline knows no more of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._messages import Finding
from ..io.lazy import Lazy, Region
from ..io.stored import Stored
from . import _policy as policy
from ._fit import Cause, Fit
from ._problem import Problem, Solution
from ._request import Request
from ._result import ImagingResult
from ._tiling import Tile

Values = TypeVar("Values", Tensor, Lazy)


@dataclass(eq=False)
class Group:
    """Rows that share their settings. Those of one family may be solved in one block."""

    request: Request
    families: list[list[int]]
    is_copied: bool = False  # they are not solved at all
    notes: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)  # reasons to distrust them

    @property
    def rows(self) -> list[int]:
        return [row for family in self.families for row in family]


class Preview(NamedTuple):
    """One plane of a result, for the report. The data are NaN where they do not count."""

    where: str
    data: np.ndarray
    image: np.ndarray
    prediction: np.ndarray
    is_sinogram: bool = False


class Model(ABC):
    """Until `calibrate` or `follow` is called, it takes the instrument as it was given."""

    request: Request
    like: Tensor  # has the result's dtype and device
    device: torch.device  # where to solve
    noise: str
    groups: list[Group]
    rows: int
    extent: tuple[int, ...]
    window: Region  # the part of the extent that is wanted
    halos: list[list[int]]  # how far a tile should reach beyond what is kept of it; and then how far it must
    summary: str  # of the job, for the log
    subject: str  # for a refusal; it starts with the argument that is to blame
    arrays = policy.ARRAYS_IN_A_SOLVE  # of the unknown's size, that a block needs at the least
    predicts = True  # whether its solutions have predictions
    rows_are_apart = True  # if not, blocks overlap, and are made as large as can be

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the result."""
        return (self.rows, *(side.stop - side.start for side in self.window))

    @property
    def held(self) -> int:
        """The bytes that it keeps on the host throughout."""
        return 0

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        return self.shape

    @abstractmethod
    def calibrate(self) -> dict[str, Any]:
        """Estimate the instrument's faults, allow for them from now on, and give them as JSON."""

    @abstractmethod
    def follow(self, corrections: dict[str, Any]) -> None:
        """Allow for what `calibrate` found, on another rank or in an earlier run."""

    @abstractmethod
    def sample(self, group: Group) -> Problem:
        """A problem of modest size that stands for the group, on which to choose its settings."""

    @abstractmethod
    def unknowns(self, rows: Sequence[int], sides: Sequence[int]) -> int:
        """The size of the solver's arrays for a block, its margin included."""

    def prepare(self, rows: list[int]) -> None:  # noqa: B027
        """Estimate the faults that only these rows show."""

    @abstractmethod
    def problems(self, rows: list[int], tile: Tile) -> Iterator[Problem]:
        """Those of a block."""

    @abstractmethod
    def unsolved(self, rows: list[int], tile: Tile) -> Solution:
        """What stands for rows that are copied, or that an interrupted job did not reach."""

    @abstractmethod
    def diagnose(self, group: Group, fit: Fit, warnings: list[Finding]) -> Cause | None:
        """The likely cause of a poor fit; None if none is, or one of `warnings` says it. It may take one over."""

    @abstractmethod
    def merged(self, results: list[ImagingResult]) -> ImagingResult:
        """The result, from those of the groups."""

    @abstractmethod
    def arranged(self, values: Values, is_prediction: bool = False) -> Values:
        """As the user gets it, from an array with the rows first."""

    @abstractmethod
    def described(self, like: Stored) -> Stored:
        """The description for the result's file, from the input's."""

    @abstractmethod
    def preview(self, solution: Solution) -> Preview: ...

    def zeros(self, shape: Sequence[int]) -> Tensor:
        if self.like.is_cpu and type(self.like) is Tensor:  # NumPy's take no memory until they are written
            return torch.from_numpy(np.zeros(shape, self.like.numpy().dtype))
        return self.like.new_zeros(shape)
