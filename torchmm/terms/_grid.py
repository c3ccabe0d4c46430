"""What the spatial priors share: which axes are space, how far apart samples are, and differences along them."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import positive_number
from ..operators import Operator
from ._base import Term
from ._kernel import Kernel, Setting
from ._weights import checked_weight, per_problem

Axes = list[tuple[int, float]]  # negative axis numbers, each with its spacing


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
            raise ValueError(f"dims must be one to three axis numbers, not {dims!r}")

    def _axes(self, shape: torch.Size, batch_dims: int | None = None) -> Axes:
        name, ndim = type(self).__name__, len(shape)
        if batch_dims is None:
            batch_dims = self.weight.ndim if isinstance(self.weight, Tensor) and self.weight.numel() > 1 else 0
        if self.dims is None:
            dims = list(range(batch_dims, ndim))
            if not isinstance(self.spacing, tuple) or len(self.spacing) != len(dims):
                dims = [dim for dim in dims if shape[dim] > 1]
            if sum(shape[dim] > 1 for dim in dims) > 3:
                raise ValueError(
                    f"x has shape {tuple(shape)}, with more than three axes longer than 1; "
                    f"tell {name} which are space with dims, such as dims=(-2, -1)"
                )
        else:
            dims = [int(dim) % ndim for dim in self.dims if -ndim <= int(dim) < ndim]
            if len(set(dims)) != len(self.dims) or min(dims) < batch_dims:
                raise ValueError(
                    f"dims={self.dims} of {name} must name different axes of x, whose shape is {tuple(shape)}"
                    + (f", and none of its {batch_dims} batch_dims" if batch_dims else "")
                )
        spacing = self.spacing if isinstance(self.spacing, tuple) else (self.spacing,) * len(dims)
        if len(spacing) != len(dims):
            raise ValueError(f"spacing of {name} has {len(spacing)} values for {len(dims)} axes")
        return [(dim - ndim, step) for dim, step in zip(dims, spacing, strict=True) if shape[dim] > 1]

    def _identity(self) -> list[Tensor]:
        spacing = self.spacing if isinstance(self.spacing, tuple) else (self.spacing,)
        widths = [getattr(self, name) for name in self._tunable if name != "weight"]
        return [torch.tensor(number, dtype=torch.float64, device="cpu") for number in (*spacing, *widths)]


class SpatialKernel(Kernel):
    def __init__(self, term: SpatialPrior, operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        self.axes = term._axes(setting.x.shape, setting.batch_dims)
        self.strides = [self.shape[axis:].numel() // self.shape[axis] for axis, _ in self.axes]
        self.retune()

    def retune(self) -> None:
        self.weight = per_problem(self.term.weight, "weight", self)

    def width(self, name: str) -> Tensor:
        return torch.full_like(self.like, positive_number(getattr(self.term, name), name))

    def shaped(self, vector: Tensor) -> Tensor:
        return vector.reshape(vector.shape[:-1] + self.shape)

    def differences(self, vector: Tensor) -> list[Tensor]:
        """∇, as one flat vector for each axis."""
        if torch.compiler.is_compiling() or not self.axes:
            return [part.reshape(vector.shape) for part in differences(self.shaped(vector), self.axes)]
        # A shift of the flat vector is one contiguous pass; what it gets wrong is just what has to be zero.
        parts = []
        for (axis, step), stride in zip(self.axes, self.strides, strict=True):
            part = vector.new_empty(vector.shape)
            torch.sub(vector[..., stride:], vector[..., :-stride], out=part[..., :-stride])
            self.shaped(part).select(axis, -1).zero_()
            parts.append(part if step == 1 else part.div_(step))
        return parts

    def gather(self, fluxes: list[Tensor]) -> Tensor:
        """∇ᵀ of flat vectors that are zero past the last sample."""
        factors = [1 / step for _, step in self.axes] or [0.0]
        total = _weighted(fluxes, [-factor for factor in factors])
        for flux, factor, stride in zip(fluxes, factors, self.strides, strict=False):
            total = _add_shifted(total, flux, factor, -1, stride)
        return total

    def diagonal(self, stiffnesses: list[Tensor]) -> Tensor:
        """The diagonal of ∇ᵀW∇, from one W or one for each axis. Both ends of a difference feel it, or edges crawl."""
        factors, parts = [step**-2 for _, step in self.axes] or [0.0], list(map(self.shaped, stiffnesses))
        total = parts[0] * sum(factors) if len(parts) == 1 else _weighted(parts, factors)
        for number, (axis, _) in enumerate(self.axes):
            total = _add_shifted(total, parts[number % len(parts)], factors[number], axis, 1)
        return total.reshape(stiffnesses[0].shape)


def _add_shifted(total: Tensor, part: Tensor, factor: float, axis: int, shift: int) -> Tensor:
    """Add each difference's value at its far end."""
    kept = part.shape[axis] - shift
    if torch.compiler.is_compiling():
        return total + factor * _pad(part.narrow(axis, 0, kept), axis, (shift, 0))
    total.narrow(axis, shift, kept).add_(part.narrow(axis, 0, kept), alpha=factor)
    return total


def _weighted(parts: list[Tensor], factors: list[float]) -> Tensor:
    total = parts[0] * factors[0]
    for part, factor in zip(parts[1:], factors[1:], strict=True):
        total = total.add_(part, alpha=factor)
    return total


def differences(x: Tensor, axes: Axes) -> list[Tensor]:
    """Forward differences, zero past the last sample. A lone sample has one difference, which is zero."""
    return [_pad(x.diff(dim=axis), axis, (0, 1)) / step for axis, step in axes] or [x * 0]


def _pad(x: Tensor, axis: int, widths: tuple[int, int]) -> Tensor:
    return torch.nn.functional.pad(x, (0, 0) * (-axis - 1) + widths)
