"""One iteration: a direction, bent to the bounds; one forward product; the MM search; one adjoint product.

With terms alone it runs ahead on the device and reads once, at the end, what is needed to accept it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._vectors import column, dot, finite, indicator
from ..directions import NLCG, Direction, Move, Newton, Position, TruncatedNewton
from ..linesearch import Options, search
from .closure import Closure
from .objective import Images, Objective, Point
from .preconditioner import Preconditioner
from .stopping import UNBOUNDED, Monitor, Report
from .verified import Ray, VerifiedSearch, secant_curvature

LEAST_DESCENT = 0.02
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
        objective.holds_at_walls = preconditioner is not None and not self.uses_hessian

    def run(self, point: Point, closure: Closure | None, settings: Settings, edits: Tensor | None) -> Point | None:
        """The next point; None, with nothing learnt, if `edits` turns out to say that `point` was out of date."""
        objective = self.objective
        proposal = self.direction.propose(self._position(point, closure), self.memory)
        if not isinstance(proposal, Tensor) or proposal.shape != point.x.shape:
            raise ValueError(f"direction.propose must return a tensor of the gradient's shape {tuple(point.x.shape)}")
        stretch = self.stretch
        if closure is None and objective.box.bounded and self.direction.full_step and not self.uses_hessian:
            stretch = stretch * HEADROOM
        running = self.monitor.running
        active = torch.from_numpy(running).to(point.x) if np.ndim(running) else None
        direction, slope, cap, stretch = objective.fuse(self._bend)(point, proposal, stretch, active)
        del proposal
        ray = Ray(direction, objective.project(direction), slope, cap)
        if closure is None:
            outcome = self._along_terms(point, ray, stretch, settings, edits)
        else:
            outcome = self._along_closure(point, ray, stretch, settings, closure)
        return None if outcome.report.edited.any() else self._learn(outcome, settings, closure is not None)

    def forget(self, where: Any) -> None:
        """Restart the direction for these problems."""
        if np.all(where):
            self.memory, self.stretch, self.preconditioner.scale = {}, torch.ones_like(self.stretch), None
        elif np.any(where):
            chosen = torch.from_numpy(where).to(self.stretch.device)
            self.stretch = self.stretch.masked_fill(chosen, 1)
            for key, kept in self.memory.items():
                if isinstance(kept, Tensor) and kept.shape[: chosen.ndim] == chosen.shape:
                    self.memory[key] = kept.masked_fill(
                        chosen.reshape(chosen.shape + (1,) * (kept.ndim - chosen.ndim)), 0
                    )

    def read(self, numbers: Sequence[Tensor]) -> Any:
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
        """A direction that descends and is feasible up to `cap`, its slope, and the stretch that it was given."""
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
        cap = None
        if box.bounded:
            # A few ulps too far, so that clamping gives the variable that arrives exactly its bound.
            cap = box.longest(point.x, direction) * (1 + 4 * torch.finfo(stretch.dtype).eps)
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
        lr = torch.full_like(objective.space.like, settings.lr)
        step, unbounded, x, images = objective.fuse(self._search, objective.fusable)(point, ray, settings.search, lr)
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
            if outcome.report.edited.any() or not wrong.any():
                return outcome
            if retreat is not None:
                step = step * torch.from_numpy(np.asarray(np.where(wrong, retreat, 1.0))).to(step)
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
        *learnt, moved, next_stretch = self.objective.fuse(self._compare)(old, new, ray.slope, step, stretch)
        move = Move(*learnt)
        scale = self.preconditioner.scale
        step_size = move.length if scale is None or self.direction.full_step else move.length * scale
        edits = torch.zeros_like(step) if edits is None else edits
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
        curvature = dot(moved, change)
        # The share of the slope that the step used up: 1 at the minimum of a parabola, 0 on a straight line.
        used = finite(curvature / (step * slope)).neg_()
        curvature = finite(curvature) * (used > 100 * torch.finfo(step.dtype).eps)
        length = step * stretch
        if self.direction.full_step:
            predicted = torch.where(used < 0.05, (4 * length).clamp(min=1), 1)
            if self.uses_hessian and self.objective.box.bounded:  # a shorter proposal is bent less
                predicted = torch.where(
                    (used > 0.5) & (length < 0.25), (4 * length).clamp(min=0.1 * stretch), predicted
                )
        else:
            predicted = torch.where(length > 0, length * 1.25 / used.clamp(0.25, 1), 1)
        return moved, change, length, curvature, dot(moved / new.metric, moved), predicted

    def _learn(self, outcome: Outcome, settings: Settings, has_closure: bool) -> Point:
        point = outcome.point
        self.direction.update(outcome.move, self.memory)
        self.stretch = outcome.stretch
        if outcome.unbounded.any():
            self.monitor.stop(outcome.unbounded, UNBOUNDED)
        self.forget(self.monitor.record(outcome.report, settings.tol, has_closure, lambda: self.escaping(point)))
        return point
