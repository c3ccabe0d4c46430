"""Joining a solution to autograd's graph.

With θ for every tensor that requires grad, the minimum solves ∇L(x, θ) = 0 on the free variables and c(x, θ) = 0 on
the active inequalities, where L = F − λᵀc. Both are computed once, with their graphs. One node then turns the gradient
of x into theirs, and autograd carries those on to θ, whatever θ is. A variable that a bound holds is that bound.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._engine.context import OwnArithmetic
from .._vectors import normal_probes
from ..operators._autodiff import leaves, nodes_behind
from ..operators._given import tensors_of
from ..terms import Term
from ..terms._binding import Binding
from ..terms._problems import separately
from ._minimum import Minimum
from ._run import Run

Loss = Callable[[Tensor], Tensor]


def differentiated(
    run: Run, terms: Sequence[Term], fn: Loss | None, bounds: Any, inequalities: int
) -> tuple[Tensor, Tensor]:
    """The run's x and loss, from which gradients flow."""
    with OwnArithmetic(run.x.device):
        minimum = Minimum(run, bounds, inequalities)
    space, rows = minimum.objective.space, minimum.rows
    x = _on_bounds(run.x, bounds, minimum)
    point = x.clone() if x.requires_grad else x.clone().requires_grad_()
    with separately(len(space.batch)):
        parts = [term(point) for term in terms]
    slack = None
    if rows is not None:
        slack = torch.cat([_slack(binding, point) for binding in rows.bindings])
        parts.append(-(minimum.multipliers * slack).sum())
    outside = [] if fn is None else [fn(point).reshape(())]
    value = sum([*parts, *outside], space.zero)
    if not x.requires_grad and all(leaf is point for leaf in leaves(value)):
        return x, run.loss

    gradient, outside_gradient = _gradient(parts, point), _gradient(outside, point)
    if fn is not None:
        minimum.outside = lambda vector: space.join([_product(outside_gradient, point, space.split(vector)[0])])
        _require_second_derivative(fn, outside[0], outside_gradient, point, space.split(minimum.free)[0].real)
    minimum.require_unchanged()
    owners = [*terms, *([] if rows is None else [one.term for one in rows.bindings])]
    learnt = [tensor for owner in owners for tensor in tensors_of(owner) if tensor.requires_grad]
    shift = _Shift.apply(space.join([gradient + outside_gradient]), slack, minimum, learnt)
    return x + space.split(shift)[0], _Value.apply(value, run.loss)


def _on_bounds(x: Tensor, bounds: Any, minimum: Minimum) -> Tensor:
    for side, held in zip(bounds or (None, None), minimum.sides, strict=True):
        if isinstance(side, Tensor) and side.requires_grad:
            side = side.to(x)
            x = x + torch.where(held.reshape(x.shape) & side.isfinite(), side - side.detach(), 0)
    return x


def _slack(inequality: Binding, x: Tensor) -> Tensor:
    image = x if inequality.operator is None else inequality.operator(x)
    return image.flatten() + inequality.term.offset.to(x).flatten()


def _gradient(parts: Sequence[Tensor], point: Tensor) -> Tensor:
    totals = [part.sum() for part in parts if part.requires_grad]
    if not totals:
        return torch.zeros_like(point)
    return torch.autograd.grad(totals, point, create_graph=True, materialize_grads=True)[0]


def _product(gradient: Tensor, point: Tensor, vector: Tensor) -> Tensor:
    if not gradient.requires_grad:
        return torch.zeros_like(vector)
    return torch.autograd.grad(gradient, point, vector, retain_graph=True, materialize_grads=True)[0]


def _require_second_derivative(fn: Loss, value: Tensor, gradient: Tensor, point: Tensor, free: Tensor) -> None:
    """Autograd takes a hand-written backward pass that it cannot follow for a constant, so check it by a difference."""
    if not any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in nodes_behind(value)):
        return
    here, share = point.detach(), torch.finfo(point.dtype).eps ** (1 / 3)
    step = share * normal_probes(1, here.numel(), here).reshape(here.shape) * here * free
    ends = [(here + sign * step).requires_grad_() for sign in (1, -1)]
    ahead, behind = (torch.autograd.grad(fn(end).reshape(()), end)[0] for end in ends)
    change = (ahead - behind) / 2
    missed = (change - _product(gradient, point, step)).norm()
    if missed > 0.5 * change.norm() + 100 * share**3 * ahead.norm():
        raise RuntimeError(
            "differentiable=True needs fn's second derivative, but autograd's does not agree with the change of its "
            "gradient; write the backward of each custom autograd.Function in differentiable torch operations"
        )


def _require_first_order() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError("minimize(differentiable=True) gives first derivatives only, so create_graph must be False")


class _Shift(torch.autograd.Function):
    """How far the minimum moves when ∇L and the slacks change. They have not changed, so its value is zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, slack: Tensor | None, minimum: Minimum, learnt: list[Tensor]) -> Tensor:
        ctx.minimum = minimum
        ctx.save_for_backward(*learnt)
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        _require_first_order()
        _ = ctx.saved_tensors  # raises if one was edited since the solve, which would change the Hessian
        ctx.minimum.require_unchanged()
        w, z = ctx.minimum.adjoint(gradients[0])
        return -w, None if z is None else -z, None, None


class _Value(torch.autograd.Function):
    """The solver's loss, with the gradient of L. At a minimum, the change of x adds nothing to that."""

    @staticmethod
    def forward(ctx: Any, lagrangian: Tensor, loss: Tensor) -> Tensor:
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        _require_first_order()
        return gradients[0], None
