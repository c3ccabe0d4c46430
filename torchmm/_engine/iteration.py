"""One iteration: a direction, bent to the bounds; one forward product; the MM search; one adjoint product.

With terms alone it runs ahead on the device and reads once, at the end, what is needed to accept it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._scalars import Scalar, alike, anywhere, finite, maximum, minimum, where, zero_like
from .._vectors import column, dot, indicator
from ..directions import LBFGS, NLCG, Direction, Move, Newton, Position, TruncatedNewton
from ..linesearch import Options, search
from .closure import Closure
from .objective import Images, Objective, Point
from .preconditioner import Preconditioner
from .stopping import UNBOUNDED, Monitor, Report
from .verified import Ray, VerifiedSearch, secant_curvature

LEAST_DESCENT = 0.02
OVERSHOOT = 4  # ulps by which the cap is too long, so that clamping gives the variable that arrives its exact bound
HEADROOM = 1.5  # a bent direction cannot be followed past its end, so it is made longer than the expected step


class Settings(NamedTuple):
    """The options that may change from step to step."""

    search: Options
    lr: float
    tol: float
    max_iter: int


class Outcome(NamedTuple):
    point: Point
    move: Move
    stretch: Tensor
    report: Report
    unbounded: Any


class Iteration:
    """The state that iterations hand on, and the way from one point to the next."""

    def __init__(self, objective: Objective, direction: Direction, preconditioner: Any, curvature: Any) -> None:
        space = objective.space
        self.objective, self.direction, self.curvature = objective, direction, curvature
        self.preconditioner = Preconditioner(preconditioner, objective)
        self.monitor = Monitor(space.like, space.batch)
        self.memory: dict[str, Any] = {}
        self.stretch = space.like.new_ones(space.batch)  # the predicted step, as a multiple of the proposal
        self.uses_hessian = isinstance(direction, Newton | TruncatedNewton)
        self.eps = self.monitor.eps
        self.builtin = objective.builtin and self.preconditioner.automatic and type(direction) in (LBFGS, NLCG)
        objective.holds_at_walls = preconditioner is not None and not self.uses_hessian

    def run(self, point: Point, closure: Closure | None, settings: Settings, edits: Tensor | None) -> Point | None:
        """The next point; None, with nothing learnt, if `edits` turns out to say that `point` was out of date."""
        objective = self.objective
        capped = closure is None and objective.box.bounded and self.direction.full_step and not self.uses_hessian
        direction, slope, cap, stretch = self.bend(point, self.propose(point, closure), HEADROOM if capped else 1)
        ray = Ray(direction, objective.project(direction), slope, cap)
        if closure is None:
            outcome = self._along_terms(point, ray, stretch, settings, edits)
        else:
            outcome = self._along_closure(point, ray, stretch, settings, closure)
        return None if anywhere(outcome.report.edited) else self._learn(outcome, settings, closure is not None)

    def propose(self, point: Point, closure: Closure | None) -> Tensor:
        proposal = self.direction.propose(self._position(point, closure), self.memory)
        if not isinstance(proposal, Tensor) or proposal.shape != point.x.shape:
            raise ValueError(f"direction.propose must return a tensor of the gradient's shape {tuple(point.x.shape)}")
        return proposal

    def update(self, move: Move) -> None:
        self.direction.update(move, self.memory)

    def bend(self, point: Point, proposal: Tensor, headroom: float) -> tuple[Any, ...]:
        """A direction that descends and is feasible up to a cap, its slope, that cap, and the stretch it was given."""
        running = self.monitor.running
        active = alike(running, point.x) if np.ndim(running) else None
        return self.objective.fuse(self._bend)(point, proposal, self.stretch * headroom, active)

    def search(self, point: Point, ray: Ray, options: Options, lr: float) -> tuple[Scalar, Scalar, Tensor, Images]:
        """The step, whether F is unbounded along the ray, and x and its images after the step."""
        objective = self.objective
        fused = objective.fuse(self._search, objective.fusable)
        return fused(point, ray, options, torch.full_like(objective.space.like, lr))

    def compare(self, old: Point, new: Point, slope: Scalar, step: Scalar, stretch: Scalar) -> tuple[Any, ...]:
        """The fields of the `Move`, the next stretch, and the step's size in the metric."""
        return self.objective.fuse(self._compare)(old, new, slope, step, stretch)

    def forget(self, problems: Any) -> None:
        """Restart the direction for these problems."""
        if not anywhere(problems):
            return
        if np.all(problems):
            self.memory, self.stretch, self.preconditioner.scale = {}, torch.ones_like(self.stretch), None
        else:
            chosen = torch.from_numpy(problems).to(self.stretch.device)
            self.stretch = self.stretch.masked_fill(chosen, 1)
            for key, kept in self.memory.items():
                if isinstance(kept, Tensor) and kept.shape[: chosen.ndim] == chosen.shape:
                    self.memory[key] = kept.masked_fill(
                        chosen.reshape(chosen.shape + (1,) * (kept.ndim - chosen.ndim)), 0
                    )

    def read(self, numbers: Sequence[Scalar]) -> Any:
        """The one read from the device. Ranks agree on it, so that they all take the same turns."""
        return self.objective.share.max(torch.stack(list(numbers))).cpu().double().numpy()

    def escaping(self, point: Point) -> Any:
        """−gᵀx: how fast F falls as x grows."""
        return self.read([-dot(point.gradient, point.x if point.free is None else point.x * point.free)])[0]

    def _position(self, point: Point, closure: Closure | None) -> Position:
        def hessian(vector: Tensor) -> Tensor:
            deltas = self.objective.project(vector)
            product = self.objective.hessian(point, vector, deltas)
            return product if closure is None else product + closure.hessian(point, vector, deltas)

        gradient = point.gradient if point.free is None else point.gradient * point.free
        scores = point.scores
        residual = (scores.stationarity / (scores.force + scores.stationarity)).sqrt()
        return Position(gradient, self.preconditioner.at(point), hessian, point.free, residual)

    def _bend(
        self, point: Point, proposal: Tensor, stretch: Tensor, active: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        box, fallback = self.objective.box, point.descent
        direction = (proposal * column(stretch)).nan_to_num_(0.0, 0.0, 0.0)
        required = None
        if point.free is not None:
            if self.uses_hessian:  # bending can leave it barely descending, and with no memory it would stay so
                required = torch.minimum(-dot(point.gradient, direction), point.scores.stationarity).clamp(min=0)
            direction = torch.lerp(fallback, box.project(point.x, direction), point.free)
        if self.objective.holds_at_walls and box.wall is not None:
            direction, fallback = (box.keep_off_wall(point.x, one, point.descent) for one in (direction, fallback))
        slope = dot(point.gradient, direction)
        descends = indicator("lt", slope if required is None else slope.add(required, alpha=LEAST_DESCENT), 0)
        direction = torch.lerp(fallback, direction, column(descends))
        if active is not None:
            direction = finite(direction * column(active))
        if active is None and not self.objective.steep and fallback is point.descent:
            slope = torch.lerp(-point.scores.stationarity, finite(slope), descends)
        else:
            slope = dot(point.gradient, direction)
        cap = box.longest(point.x, direction) * (1 + OVERSHOOT * self.eps) if box.bounded else None
        return direction, slope, cap, stretch * descends

    def _search(self, point: Point, ray: Ray, options: Options, lr: Tensor) -> tuple[Tensor, Tensor, Tensor, Images]:
        lines = self.objective.lines(point, ray.direction, ray.deltas)
        step = search(lines, ray.slope, ray.cap, options, prefer_cap=options.relaxation == 1)
        del lines
        unbounded = step.isinf().to(step.dtype)
        step = finite(step) * lr
        return step, unbounded, *self.objective.move(point, ray.direction, ray.deltas, step)

    def _along_terms(
        self, point: Point, ray: Ray, stretch: Tensor, settings: Settings, edits: Tensor | None
    ) -> Outcome:
        objective = self.objective
        step, unbounded, x, images = self.search(point, ray, settings.search, settings.lr)
        refresh = self.monitor.wants_refresh(settings.tol)
        for retreat in (0.5, 0.01, 0.0, None):
            if refresh:
                images = objective.refresh(x, images)
            new = objective.point(
                x, images, images if refresh else point.fresh, objective.pull(objective.evaluate(x, images))
            )
            outcome = self._outcome(point, new, ray, step, stretch, settings, unbounded, edits)
            # Majorants rule this out, unless a user's is wrong or the point is within rounding of a wall.
            wrong = self.monitor.rose(outcome.report, refresh)
            if anywhere(outcome.report.edited) or not anywhere(wrong):
                return outcome
            if retreat is not None:
                step = step * alike(np.where(wrong, retreat, 1.0), step)
                x, images = objective.move(point, ray.direction, ray.deltas, step)
        raise FloatingPointError(
            "an operator or a term gave values that are not finite, or that change from call to call; "
            "the parameters are at the last good point"
        )

    def _along_closure(self, point: Point, ray: Ray, stretch: Tensor, settings: Settings, closure: Closure) -> Outcome:
        objective = self.objective
        found = VerifiedSearch(closure, point, ray, settings.search, settings.lr)
        found.run(self.curvature, self.uses_hessian, 0.25 if isinstance(self.direction, NLCG) else 0.9)
        trial, x, images, parts, outside = found.best, point.x, point.images, point.parts, point.outside
        assert outside is not None
        if trial is not None:
            x, images, outside = trial.x, trial.images, trial.outside
        if (sampled := trial or found.nearest) is not None:
            outside = outside._replace(curvature=secant_curvature(point, sampled))
        refresh = self.monitor.wants_refresh(settings.tol) and any(image is not None for image in images)
        if refresh:
            images = objective.refresh(x, images)
            parts = objective.pull(objective.evaluate(x, images))
        elif trial is not None:
            parts = objective.pull(trial.locals_)
        new = objective.point(x, images, images if refresh else point.fresh, parts, outside)
        step, unbounded = (torch.full_like(stretch, number) for number in (trial.step if trial else 0, found.unbounded))
        outcome = self._outcome(point, new, ray, step, stretch, settings, unbounded, None)
        if not np.isfinite(outcome.report.stationarity) and outcome.report.extent < self.monitor.largest**0.4:
            raise FloatingPointError("the gradient is not finite; the parameters are at the last good point")
        return outcome

    def _outcome(
        self,
        old: Point,
        new: Point,
        ray: Ray,
        step: Tensor,
        stretch: Tensor,
        settings: Settings,
        unbounded: Tensor,
        edits: Tensor | None,
    ) -> Outcome:
        *learnt, next_stretch, moved = self.compare(old, new, ray.slope, step, stretch)
        move = Move(*learnt)
        scale = self.preconditioner.scale
        step_size = move.length if scale is None or self.direction.full_step else move.length * scale
        edits = zero_like(step) if edits is None else edits
        measured = self.objective.steep or self.monitor.wants_drift() or new.fresh is not old.fresh
        drift = self.objective.drift(new) if measured else step
        *numbers, endless = self.read(
            [*new.scores, drift, moved, step_size, ray.slope, step * ray.slope, edits, unbounded]
        )
        report = Report(*numbers) if measured else Report(*numbers)._replace(drift=self.monitor.at["drift"])
        if settings.lr != 1:
            report = report._replace(moved=report.moved / settings.lr**2)
        return Outcome(new, move, next_stretch, report, endless > 0)

    def _compare(self, old: Point, new: Point, slope: Tensor, step: Tensor, stretch: Tensor) -> tuple[Tensor, ...]:
        moved, change = new.x - old.x, new.gradient - old.gradient
        return moved, change, *self._judge(dot(moved, change), slope, step, stretch), dot(moved / new.metric, moved)

    def _judge(self, curvature: Scalar, slope: Scalar, step: Scalar, stretch: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The step's length, its curvature if that can be trusted, and the length predicted for the next."""
        # The share of the slope that the step used up: 1 at the minimum of a parabola, 0 on a straight line.
        used = -finite(curvature / (step * slope))
        length = step * stretch
        if self.direction.full_step:
            predicted = where(used < 0.05, maximum(4 * length, 1), 1)
            if self.uses_hessian and self.objective.box.bounded:  # a shorter proposal is bent less
                predicted = where((used > 0.5) & (length < 0.25), maximum(4 * length, 0.1 * stretch), predicted)
        else:
            predicted = where(length > 0, length * 1.25 / minimum(maximum(used, 0.25), 1), 1)
        return length, finite(curvature) * (used > 100 * self.eps), predicted

    def _learn(self, outcome: Outcome, settings: Settings, has_closure: bool) -> Point:
        point = outcome.point
        self.update(outcome.move)
        self.stretch = outcome.stretch
        if anywhere(outcome.unbounded):
            self.monitor.stop(outcome.unbounded, UNBOUNDED)
        self.forget(self.monitor.record(outcome.report, settings.tol, has_closure, lambda: self.escaping(point)))
        return point
