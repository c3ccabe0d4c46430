"""A binding is a term tied to one parameter's shape, dtype and device: the form in which the optimizer uses it.

Its vectors are flat, (*batch, n), and its mathematics is in `formulas`, which the back end runs.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor

from .._backends.tensors import Backend, Plans
from .._backends.vocabulary import Entry, same
from .._checks import broadcasts
from .._messages import InputError
from .._scalars import Scalar, as_tensor, on_host
from .._vectors import normal_probes
from ..linesearch import Line
from ..operators import Convolution, Operator
from ..operators._base import Builtin
from ._formulas import Formulas, Local, Track, joint_line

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


class Binding:
    """The base holds the operator's side of the work, and can run the term's formulas on their own.

    A term that is not `fused` writes `evaluate` and `hessian` instead of those formulas, and `track` or `line`.
    """

    formulas = Formulas()
    fused = True  # whether its formula for the value can share a pass with those of other terms
    walled = False  # whether they have an `offset`
    steep = False  # whether the curvature is unbounded near that wall
    has_force = False  # whether their `part` has one
    lowest: float | None = None  # a lower bound on x that keeps the arithmetic in range
    row_summed = False  # whether `part` gives the Hessian's row sums rather than its diagonal
    rows_mark: object = None  # tells one choice of the rows that count from another

    def __init__(self, term: Any, operator: Operator | None, setting: Setting) -> None:
        self.term, self.operator, self.share = term, operator, setting.share
        self.name = type(term).__name__
        self.like = setting.x.new_empty(())
        self.batch, self.shape = setting.x.shape[: setting.batch_dims], setting.x.shape[setting.batch_dims :]
        self.size = self.shape.numel()
        self.output_shape = self.shape
        self.tracked = type(self).line is Binding.line  # whether its samples can share a pass, likewise
        self.noisy = is_noisy(operator)
        if operator is not None:
            operator._find_shapes(setting.x)
            extra = len(self.shape) - len(operator.input_shape)
            if extra < 0 or self.shape[extra:] != operator.input_shape:
                raise InputError(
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

    @property
    def offset(self) -> Tensor | None:
        """The domain is u + offset > 0. It is infinite in rows that set no wall."""
        return self.run(_offset, self.formulas) if self.walled else None

    def evaluate(self, u: Tensor) -> Local:
        """With the gradient and any curvature as vectors."""
        return self.run(_evaluated, self.formulas, u)

    def line(self, u: Tensor, delta: Tensor, kept: Tensor | None = None) -> Line:
        """The term along u + α·delta."""
        return joint_line(Plans(self.backend, self.output_shape).replay, [self.track(u, delta, kept)])

    def track(self, u: Tensor, delta: Tensor, kept: Entry) -> Track:
        return lambda step: [self.formulas, u, delta, kept]

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        """The exact Hessian in u, times delta. Delta may have one more leading axis."""
        return self.run(type(self.formulas).hessian, self.formulas, u, delta)

    def set_out(self, x: Tensor, kept: Tensor | None) -> Tensor | None:
        """What a line that starts from x gets as `kept`."""
        return kept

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

    def project(self, x: Tensor) -> Tensor:
        return x if self.operator is None else self.backend.product(self.operator._matvec, x, self.shape)

    def project_start(self, x: Tensor) -> Tensor:
        """As `project`, but a flat x costs no product where the row sums are known."""
        if self._row_sums is not None and bool((x == x[..., :1]).all()):
            return x[..., :1] * self._row_sums
        return self.project(x)

    def back(self, y: Tensor) -> Tensor:
        return y if self.operator is None else self.backend.product(self.operator._rmatvec, y, self.output_shape)

    def adjoint(self, local: Local) -> Local:
        """With respect to x, and summed over the ranks."""
        if self.operator is None and self.share.whole:
            return local
        value, gradient, curvature, level, kept = local
        gradient = self.back(gradient)
        if not self.share.whole:
            totals = as_tensor([value, 0 * value if level is None else level], self.like).movedim(0, -1)
            summed = self.share.sum(torch.cat([gradient, totals], -1))
            gradient, (value, level) = summed[..., :-2], on_host(summed[..., -2:].movedim(-1, 0))
        return Local(value, gradient, None if curvature is None else self.share.sum(self.gram(curvature)), level, kept)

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
            raise InputError(
                f"{name} of {self.name} has shape {tuple(values.shape)}, which does not fit the shape "
                f"{tuple(full)} of {'the parameter' if self.operator is None else 'operator(x)'}"
            )
        lead = self.batch if values.ndim > len(self.output_shape) else Size()
        return values.detach().to(self.like).expand(lead + self.output_shape).reshape(*lead, -1).contiguous()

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


def _offset(formulas: Formulas) -> Entry:
    return same(formulas.offset())


def _evaluated(formulas: Formulas, u: Entry) -> Local:
    local = formulas.local(u)
    if local.gradient is not None:
        return local
    part = formulas.part(u, abs(u), local)
    return Local(local.value, same(part.gradient), same(part.diagonal))
