"""What the spatial priors share: which axes are space, and how far apart the samples are."""

import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.grid import Grid
from .._backends.vocabulary import Entry
from .._checks import positive_number
from .._messages import InputError
from ..linesearch import Sample, parabola
from ..operators import Operator
from ._base import Term
from ._binding import Binding, Setting
from ._custom import CustomBinding
from ._formulas import Formulas, Local, Part
from ._problems import PROBLEMS
from ._weights import checked_weight, per_problem


class Sampling(NamedTuple):
    grid: Grid
    spacing: tuple[float, ...]  # along each of its axes


class SpatialPrior(Term):
    """A prior on neighbouring samples."""

    def __init__(self, weight: float | Tensor, spacing: Any, dims: Any) -> None:
        super().__init__()
        self.weight = checked_weight(weight)
        self.spacing: float | tuple[float, ...]
        if isinstance(spacing, Sequence) or getattr(spacing, "ndim", 0) > 0:
            self.spacing = tuple(positive_number(step, "spacing") for step in spacing)
        else:
            self.spacing = positive_number(1 if spacing is None else spacing, "spacing")
        self.dims = (dims,) if isinstance(dims, numbers.Integral) else None if dims is None else tuple(dims)
        if self.dims is not None and not (
            1 <= len(self.dims) <= 3 and all(isinstance(dim, numbers.Integral) for dim in self.dims)
        ):
            raise InputError(f"dims must be one to three axis numbers, not {dims!r}")

    def _sampling(self, shape: torch.Size, batch_dims: int | None = None) -> Sampling:
        name, ndim = type(self).__name__, len(shape)
        if batch_dims is None:
            batch_dims = self.weight.ndim if isinstance(self.weight, Tensor) and self.weight.numel() > 1 else 0
            batch_dims = max(batch_dims, 0 if self._binding is CustomBinding else PROBLEMS.batch_dims)
        if self.dims is None:
            dims = list(range(batch_dims, ndim))
            if not isinstance(self.spacing, tuple) or len(self.spacing) != len(dims):
                dims = [dim for dim in dims if shape[dim] > 1]
            if ndim == 4 and dims[:1] == [0] and shape[1] == 1 and not isinstance(self.spacing, tuple):
                warnings.warn(
                    f"x has shape {tuple(shape)}, like a batch of one-channel images, and {name} is about to smooth "
                    "across its first axis; pass dims=(-2, -1) to keep the images apart, "
                    "or dims=(0, 2, 3) if it is depth",
                    stacklevel=2,
                )
            if sum(shape[dim] > 1 for dim in dims) > 3:
                raise InputError(
                    f"x has shape {tuple(shape)}, with more than three axes longer than 1; "
                    f"tell {name} which are space with dims, such as dims=(-2, -1)"
                )
        else:
            dims = [int(dim) % ndim for dim in self.dims if -ndim <= int(dim) < ndim]
            if len(set(dims)) != len(self.dims) or min(dims) < batch_dims:
                raise InputError(
                    f"dims={self.dims} of {name} must name different axes of x, whose shape is {tuple(shape)}"
                    + (f", and none of its {batch_dims} batch_dims" if batch_dims else "")
                )
        spacing = self.spacing if isinstance(self.spacing, tuple) else (self.spacing,) * len(dims)
        if len(spacing) != len(dims):
            raise InputError(f"spacing of {name} has {len(spacing)} values for {len(dims)} axes")
        axes = sorted((dim - ndim, step) for dim, step in zip(dims, spacing, strict=True) if shape[dim] > 1)
        return Sampling(Grid(tuple(axis for axis, _ in axes)), tuple(step for _, step in axes))

    def _bind(self, setting: Setting) -> Binding:
        if self._sampling(setting.x.shape, setting.batch_dims).spacing or self._binding is CustomBinding:
            return super()._bind(setting)
        return LoneSample(self, None, setting)

    def _identity(self) -> list[Tensor]:
        spacing = self.spacing if isinstance(self.spacing, tuple) else (self.spacing,)
        widths = [positive_number(getattr(self, name), name, zero_allowed=True) for name in self._tunable[1:]]
        return [torch.tensor(number, dtype=torch.float64, device="cpu") for number in (*spacing, *widths)]


class SpatialBinding(Binding):
    def __init__(self, term: SpatialPrior, operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.grid, self.spacing = term._sampling(setting.x.shape, setting.batch_dims)
        self.retune()

    def retune(self) -> None:
        self.weight = per_problem(self.term.weight, "weight", self)


@dataclass(frozen=True, eq=False)
class _Nothing(Formulas):
    def local(self, u: Entry) -> Local:
        return Local(0.0)

    def part(self, x: Entry, magnitude: Entry, local: Local) -> Part:
        return Part(0, 0)

    def along(self, ray: list[Entry], step: Entry | None, both_ways: bool) -> Sample:
        return parabola(0.0)(step, both_ways)


class LoneSample(Binding):
    """With no neighbour, a prior is zero."""

    formulas = _Nothing()

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return torch.zeros_like(delta)
