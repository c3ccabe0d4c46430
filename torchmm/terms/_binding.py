"""A binding is a term tied to one parameter's shape, dtype and device: the form in which the optimizer uses it.

Its vectors are flat, (*batch, n), and its mathematics is in formulas, which the back end runs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor

from .._backends.tensors import Backend
from .._backends.vocabulary import Entry, Inline, peak, same
from .._checks import broadcasts
from .._scalars import Later, Scalar, as_tensor, only, then
from .._vectors import normal_probes
from ..linesearch import Line
from ..operators import Convolution, Operator
from ..operators._base import Builtin

PROBES = 4


class Share:
    """How this process's part of a term adds up to the whole. By default it is the whole."""

    whole = True

    def sum(self, values: Tensor) -> Tensor:
        return values

    def max(self, values: Tensor) -> Tensor:
        return values

    def added(self, numbers: Scalar) -> Scalar:
        return numbers

    def agreed(self, numbers: Scalar) -> Scalar:
        """The largest over the ranks, so that all take the same turns."""
        return numbers

    def line(self, line: Line) -> Line:
        return line

    def require_same(self, values: Tensor, name: str) -> None:
        pass


class Setting(NamedTuple):
    """What a term is bound to."""

    x: Tensor  # in the parameter's shape
    batch_dims: int
    share: Share = Share()
    backend: Backend | None = None  # by default torch's


class Local(NamedTuple):
    """A term at one point. `evaluate` gives it with respect to u, and `pull` with respect to x."""

    value: Later[Scalar]
    gradient: Tensor
    curvature: Tensor | None = None  # a diagonal, for terms whose `scales` need one
    level: Later[Scalar] | None = None  # a total over this rank's rows, likewise


class Scales(NamedTuple):
    diagonal: Tensor | Inline  # stands for the Hessian
    force: Entry | None = None  # the size of what cancels in the gradient, if the term can tell


class Binding:
    """The base holds the operator's side of the work; a subclass adds the function of u."""

    offset: Tensor | None = None  # the domain is u + offset > 0; inf in rows that set no wall
    steep = False  # whether the curvature is unbounded near that wall
    lowest: float | None = None  # a lower bound on x that keeps the arithmetic in range
    row_summed = False  # whether `scales` gives the Hessian's row sums rather than its diagonal

    def __init__(self, term: Any, operator: Operator | None, setting: Setting) -> None:
        self.term, self.operator, self.share = term, operator, setting.share
        self.name = type(term).__name__
        self.like = setting.x.new_empty(())
        self.batch, self.shape = setting.x.shape[: setting.batch_dims], setting.x.shape[setting.batch_dims :]
        self.size = self.shape.numel()
        self.output_shape = self.shape
        self.noisy = is_noisy(operator)
        if operator is not None:
            operator._find_shapes(setting.x)
            extra = len(self.shape) - len(operator.input_shape)
            if extra < 0 or self.shape[extra:] != operator.input_shape:
                raise ValueError(
                    f"the operator of {self.name} takes shape {tuple(operator.input_shape)}, but the parameter has "
                    f"shape {tuple(self.shape)}" + (f" after its {len(self.batch)} batch_dims" if self.batch else "")
                )
            self.output_shape = self.shape[:extra] + operator.output_shape
        self.backend = setting.backend or Backend(self.like, self.batch)
        self.run, self.run_on_x = partial(self.backend.run, self.output_shape), partial(self.backend.run, self.shape)
        self.limits = torch.finfo(self.like.dtype)
        # Behind a matrix each variable may have units of its own, and a small column is no mere round-off.
        self.own_units = operator is not None and not self.noisy and not operator._is_projector
        self._row_sums: Tensor | None = None
        self._row_squares: Tensor | None = None

    @property
    def ramp(self) -> bool:
        """Whether the Hessian is close to the inverse of a ramp filter."""
        return self.row_summed and self.operator is not None and self.operator._is_projector

    def evaluate(self, u: Tensor) -> Local:
        raise NotImplementedError

    def line(self, u: Tensor, delta: Tensor) -> Line:
        """The term along u + α·delta."""
        raise NotImplementedError

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        """The exact Hessian in u, times delta. Delta may have one more leading axis."""
        raise NotImplementedError

    def scales(self, magnitude: Tensor, local: Local) -> Scales:
        """`magnitude` is |x|."""
        assert local.curvature is not None
        return Scales(local.curvature)

    def stored(self, diagonal: Tensor | Inline) -> Tensor:
        return diagonal if isinstance(diagonal, Tensor) else self.run_on_x(same, diagonal)

    def stand_at(self, x: Tensor) -> None:
        """Note the x from which the next line starts."""

    def retune(self) -> None:
        """Read again the term's settings that users may edit between steps."""

    def level(self) -> Tensor | None:
        """The value of a flat x that suits the data, if the term can tell."""
        return None

    def off_plateau(self, u: Tensor) -> Tensor | None:
        """What to scale a start by, if the term is so flat there that it would pass for a minimum."""
        return None

    def why_infeasible(self, u: Tensor) -> str:
        return f"{self.name} is not finite at the start"

    def drift(self, u: Tensor, fresh: Tensor) -> Later[Scalar]:
        """By what factor u, carried along since it was `fresh`, has lost relative accuracy."""
        if self.offset is not None:
            return only(self.run(_fall, u, fresh, self.offset))
        return then(self.run(_peaks, u, fresh), lambda now, before: before / now)

    def project(self, x: Tensor) -> Tensor:
        return x if self.operator is None else _flatly(self.operator._matvec, x, self.shape)

    def project_start(self, x: Tensor) -> Tensor:
        """As `project`, but a flat x costs no product where the row sums are known."""
        if self._row_sums is not None and bool((x == x[..., :1]).all()):
            return x[..., :1] * self._row_sums
        return self.project(x)

    def back(self, y: Tensor) -> Tensor:
        return y if self.operator is None else _flatly(self.operator._rmatvec, y, self.output_shape)

    def pull(self, local: Local) -> Local:
        value, gradient, curvature = local.value, self.back(local.gradient), local.curvature
        if not self.share.whole:
            both = self.share.sum(torch.cat([gradient, as_tensor(value(), self.like).unsqueeze(-1)], -1))
            value, gradient = only(self.backend.read(both[..., -1])), both[..., :-1]
        return Local(value, gradient, None if curvature is None else self.share.sum(self.gram(curvature)), local.level)

    def gram(self, weights: Tensor) -> Tensor:
        """The diagonal of AᵀWA, or else its mean. Only the first call may apply the operator."""
        if self.operator is None:
            return weights
        exact = self._exact_gram(weights)
        if exact is not None:
            return exact
        if self._row_squares is None:
            probes = normal_probes(PROBES, self.size, self.like)
            self._row_squares = self.project(probes).square().mean(0) / self.size
        mean = (weights * self._row_squares).sum(-1, keepdim=True)
        return mean.expand(*mean.shape[:-1], self.size)

    def fixed_diagonal(self, weights: Tensor) -> Tensor:
        """A diagonal for the constant Hessian AᵀWA: its row sums if A >= 0, which bound it from above."""
        if self.operator is None:
            return self.share.sum(weights)
        if self.operator._nonnegative is not False:
            self._row_sums = self.project(self.like.new_ones(self.size))
            if self.looks_nonnegative(self._row_sums):
                sums = self.share.sum(self.back(weights * self._row_sums))
                if self.looks_nonnegative(sums):
                    self.row_summed = not self.operator._is_diagonal
                    return self.above_noise(self._sums_in_own_units(weights) if self.own_units else sums)
        diagonal = self._exact_gram(weights)
        if diagonal is None:
            probes = normal_probes(PROBES, weights.shape[-1], self.like)
            columns = torch.stack([self.back(weights.sqrt() * probe) for probe in probes]).square().mean(0)
            diagonal = columns + columns.mean(-1, keepdim=True)  # so few probes can come out near zero by chance
        return self.above_noise(self.share.sum(diagonal), power=2)

    def above_noise(self, sums: Tensor, power: int = 1) -> Tensor:
        """Lift what is lost in an operator's round-off, as at a pixel that nothing sees."""
        noise = (32 * self.limits.eps) ** power * sums.amax(-1, keepdim=True)
        return torch.where(sums > 0, sums, noise) if self.own_units else torch.maximum(sums, noise)

    def looks_nonnegative(self, sums: Tensor) -> bool:
        """Whether these row or column sums could be those of an A >= 0, on every rank."""
        lowest, highest = self.share.max(torch.stack([-sums.min(), sums.max()])).tolist()
        return highest > 0 and lowest <= 1e3 * torch.finfo(sums.dtype).eps * highest

    def flat(self, values: Tensor, name: str) -> Tensor:
        """A tensor that broadcasts to u, as a flat vector in x's dtype. Axes of the batch that it lacks stay away."""
        full = self.batch + self.output_shape
        if not broadcasts(values.shape, full):
            raise ValueError(
                f"{name} of {self.name} has shape {tuple(values.shape)}, which does not fit the shape "
                f"{tuple(full)} of {'the parameter' if self.operator is None else 'operator(x)'}"
            )
        lead = self.batch if values.ndim > len(self.output_shape) else Size()
        return values.detach().to(self.like).expand(lead + self.output_shape).reshape(*lead, -1)

    def total(self, values: Tensor) -> Tensor:
        """The sum over all rows on all ranks, as a column."""
        return self.share.sum(values.sum(-1, keepdim=True))

    def _sums_in_own_units(self, weights: Tensor) -> Tensor:
        """The row sums with each variable measured so that its column of A sums to one."""
        columns = self.share.sum(self.back(self.like.new_ones(self.output_shape.numel())))
        units = columns.reciprocal().nan_to_num(0.0, 0.0, 0.0)
        return self.share.sum(self.back(weights * self.project(units))) * columns

    def _exact_gram(self, weights: Tensor) -> Tensor | None:
        assert self.operator is not None
        diagonal = self.operator._gram_diagonal(weights.reshape(weights.shape[:-1] + self.output_shape))
        return None if diagonal is None else diagonal.reshape(*weights.shape[:-1], -1)


def is_noisy(operator: Operator | None) -> bool:
    """Whether round-off from the largest rows may reach all others, as in an FFT or in code that we cannot see."""
    parts = [] if operator is None else [part for part in operator.modules() if isinstance(part, Operator)]
    return any(isinstance(part, Convolution) or not isinstance(part, Builtin) for part in parts)


def _fall(u: Entry, fresh: Entry, offset: Entry) -> Entry:
    return peak((fresh - u) / (u + offset))


def _peaks(u: Entry, fresh: Entry) -> Entry:
    return peak(abs(u)), peak(abs(fresh))


def _flatly(product: Callable[[Tensor], Tensor], vector: Tensor, shape: Size) -> Tensor:
    lead = vector.shape[:-1]
    return product(vector.reshape(lead + shape)).reshape(*lead, -1)
