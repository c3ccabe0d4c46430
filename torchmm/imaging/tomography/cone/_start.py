"""The volume from which a cone scan's solves start."""

from torch import Tensor

from ..._problem import Problem
from .._fbp import feasible, measured_lines
from .._fdk import fdk
from ._rig import RowsFirst


def start_from(projector: RowsFirst, problem: Problem) -> Tensor:
    return feasible(fdk(measured_lines(problem).transpose(0, 1), projector.cone), problem)
