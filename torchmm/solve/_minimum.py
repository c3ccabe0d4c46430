"""The linear equations by which a minimum answers a small change of its problem."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._engine.box import checked_bounds
from .._engine.context import OwnArithmetic
from .._engine.objective import Objective, Place
from .._engine.point import Point, Wants, arrive
from .._engine.preconditioner import Preconditioner
from .._scalars import Scalar, anywhere, on_host
from .._vectors import column, dot, normal_probes
from ._active import ActiveRows, held_along_path, held_by_projection
from ._conjugate import Solved, conjugate_gradients
from ._run import Run

FEW = 100  # variables up to which a second solve is cheap enough to look at all of the Hessian
# The equations are solved to the solver's own tolerance while that takes no more iterations than the solver took, or
# than PATIENCE. A slower problem is ill-conditioned, so the error of x outweighs a residual LOOSER times as large.
PATIENCE, LOOSER = 100, 100
MOST = 5000  # iterations before giving up, unless the solver itself took over a fifth of that


class Minimum:
    """Keeps what it needs of a run that has finished: the terms' bindings and one point, but no history."""

    def __init__(self, run: Run, bounds: Any, inequalities: int) -> None:
        solver, schedule = run.optimizer._solver, run.schedule
        assert solver is not None and solver.point is not None
        objective, point = solver.objective, solver.point
        self.rows: ActiveRows | None = None
        if schedule is None:
            self.sides = held_by_projection(point, objective.box)
        else:  # the barriers are the last terms, and the first of them are the inequalities
            own, earlier = len(objective.terms) - len(schedule.barriers), (*schedule._centres, point.x)[0]
            terms, barriers = [term for _, term in objective.terms[:own]], objective.bindings[own:]
            objective = Objective(objective.space, [terms], [checked_bounds(bounds, run.x)], objective.backend)
            place = Place(point.x, point.place.images[:own])
            parts = objective.adjoint(objective.evaluate(place))
            point = arrive(objective, place, place.images, parts, point.outside, Wants(False, True))[0]
            self.sides = held_along_path(point, earlier, objective.box)
        self.free = (~(self.sides.lower | self.sides.upper)).to(point.x.dtype)
        self.objective, self.point = objective, replace(point, bearing=point.bearing._replace(free=self.free))
        if schedule is not None:
            self.rows = ActiveRows(
                [one for _, one in barriers[:inequalities]], point.x, earlier, _unit_free(self.point)
            )
            self.multipliers = self.rows.multipliers(point.gradient)
        self.level = objective.space.zero.expand_as(point.x)  # the gradient, as it is where x is free
        self.tol = max(run.tol, 10 * torch.finfo(point.x.dtype).eps)
        self.patience = max(PATIENCE, len(run.history))
        self.max_iter = max(MOST, 5 * self.patience)
        self.outside: Callable[[Tensor], Tensor] | None = None  # the product with the Hessian of `fn`
        self._response: Tensor | None = None

    @torch.no_grad()
    def require_unchanged(self) -> None:
        """The backward pass applies the live operators and terms. The first call notes how they answer a probe."""
        objective, point = self.objective, self.point
        with OwnArithmetic(point.x.device):
            probe = normal_probes(1, point.x.shape[-1], point.x)[0] * point.metric.sqrt()
            response = objective.hessian(point.place, self.level, probe, objective.project(probe)) * point.metric.sqrt()
        before = self._response = response if self._response is None else self._response
        if (response - before).norm() > torch.finfo(before.dtype).eps ** 0.5 * before.norm():
            raise RuntimeError(
                "an operator or a term has changed between minimize and backward(), so the gradient would be that of "
                "another problem; give each solve tensors and variables of its own"
            )

    @torch.no_grad()
    def adjoint(self, v: Tensor) -> tuple[Tensor, Tensor | None]:
        """w and z in H·w + Cᵀz = v and C·w = 0, on the free variables. C holds the active inequalities."""
        with OwnArithmetic(v.device):
            v = torch.where(self.free > 0, v, 0)
            unit = column(v.abs().amax(-1)).clamp(min=torch.finfo(v.dtype).tiny)  # so that no square overflows
            solved = self._solve(v / unit)
            singular = anywhere(solved.singular)
            if not singular and v.shape[-1] <= FEW:  # v may happen to miss the flat directions
                probe = normal_probes(1, v.shape[-1], v)[0] ** 3  # cubed, since a user's matrix may have the same seed
                singular = anywhere(self._solve(probe * self.free).singular)
            w = solved.w * unit
            z = None if self.rows is None else self.rows.multipliers(v - self._hessian(w))
        if singular:
            _warn(
                "the Hessian at the solution is singular or not positive definite, so the gradient of result.x cannot "
                "be trusted; add a prior that makes the minimum unique"
            )
        elif anywhere(solved.unfinished):
            _warn(
                f"the gradient of result.x has not converged in {self.max_iter} iterations, since the Hessian is "
                "close to singular; strengthen the prior"
            )
        return w, z

    def _solve(self, v: Tensor) -> Solved:
        scaling = Preconditioner("auto", self.objective).at(self.point) if self.rows is None else self.rows.metric.mul
        size = on_host(dot(v, scaling(v)))

        def goal(iterations: int) -> Scalar:
            return size * (self.tol if iterations < self.patience else min(LOOSER * self.tol, self.tol**0.5)) ** 2

        if self.rows is not None:
            return conjugate_gradients(self._hessian, self.rows.precondition, v, goal, self.max_iter)
        stiffness = float(self.outside is None)  # the terms' diagonals stand for their Hessian; fn's is a guess
        return conjugate_gradients(self._hessian, lambda one: (one, scaling(one)), v, goal, self.max_iter, stiffness)

    def _hessian(self, vector: Tensor) -> Tensor:
        """The rows of held variables are left in: every preconditioner drops them."""
        objective = self.objective
        product = objective.hessian(self.point.place, self.level, vector, objective.project(vector))
        return product if self.outside is None else product + self.outside(vector)


def _unit_free(point: Point) -> Tensor:
    """The metric on the free variables, with no unit and no extremes: a linear objective gives it neither."""
    free: Tensor = point.bearing.free
    if not free.any():
        return free
    spread = torch.finfo(point.x.dtype).eps ** -0.25
    return (point.metric / point.metric[free > 0].median()).clamp(1 / spread, spread) * free


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
