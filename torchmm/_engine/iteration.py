"""One iteration: a direction, bent to the bounds; one forward product; the MM search; one adjoint product."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._scalars import ZERO, Scalar, anywhere, as_tensor, finite, maximum, minimum, on_host, where
from .._vectors import dot
from ..directions import NLCG, Direction, Newton, Position, TruncatedNewton
from ..directions._base import HostMove, HostPosition
from ..linesearch import Options, search
from ..terms._binding import Local
from .bending import Bent, bend
from .closure import Closure
from .objective import Images, Objective, Place, Ray
from .point import Arrival, Outside, Point, arrive
from .preconditioner import Choice, Preconditioner, Scaling
from .stopping import UNBOUNDED, Monitor, Report
from .survey import auditor, has_unlike_sizes, surveyed
from .verified import Curvature, VerifiedSearch, secant_curvature

HEADROOM = 1.5  # a bent direction cannot be followed past its end, so it is made longer than the expected step


class Settings(NamedTuple):
    """The options that may change from step to step."""

    search: Options
    lr: float
    tol: float
    max_iter: int


class Outcome(NamedTuple):
    arrival: Arrival
    length: Scalar  # the step as a multiple of the proposal
    report: Report
    unbounded: Scalar


def _uses_hessian(direction: Direction) -> bool:
    return isinstance(direction, Newton | TruncatedNewton)


class Iteration:
    """The state that iterations hand on, and the way from one point to the next."""

    def __init__(
        self, objective: Objective, direction: Direction, preconditioner: Choice, curvature: Curvature
    ) -> None:
        space = objective.space
        self.objective, self.direction, self.curvature = objective, direction, curvature
        self.preconditioner = Preconditioner(preconditioner, objective)
        self.monitor = Monitor(space.like, space.batch)
        self.memory: dict[str, object] = {}
        self.stretch: Scalar = np.ones(space.batch)[()]  # the predicted step, as a multiple of the proposal
        self.holds_at_walls = preconditioner is not None and not _uses_hessian(direction)

    def run(self, point: Point, closure: Closure | None, settings: Settings) -> Point:
        objective, monitor = self.objective, self.monitor
        if closure is not None and (monitor.wants_audit() or (self.preconditioner.learns and self._lacks_units(point))):
            point = self._surveyed(point, closure)
        auditing = closure is not None and monitor.wants_audit()
        direction = auditor(objective.space.size, int(monitor.at.age)) if auditing else self.direction
        newton = _uses_hessian(direction)

        proposal = direction.propose(self._position(point, closure, auditing), self.memory)
        if not isinstance(proposal, Tensor) or proposal.shape != point.x.shape:
            raise ValueError(f"direction.propose must return a tensor of the gradient's shape {tuple(point.x.shape)}")
        capped = closure is None and objective.box.bounded and direction.full_step and not newton
        stretch = 1.0 if auditing else self.stretch * (HEADROOM if capped else 1)
        bent = bend(objective, point, proposal.to(point.x), stretch, monitor.running, self.holds_at_walls, newton)
        del proposal

        if closure is None:
            outcome = self._along_terms(point, bent, settings)
        else:
            outcome = self._along_closure(point, bent, settings, closure, direction)
        if not auditing:
            self._learn(outcome)
        if anywhere(outcome.unbounded):
            monitor.stop(outcome.unbounded, UNBOUNDED)
        new = outcome.arrival.point
        self.forget(monitor.record(outcome.report, settings.tol, closure is not None, lambda: self.escaping(new)))
        return new

    def search(self, point: Point, ray: Ray, options: Options) -> Scalar:
        lines = self.objective.lines(point.place, ray)
        return search(lines, ray.slope, ray.cap, options, self.monitor.eps, prefer_cap=options.relaxation == 1)

    def point(self, place: Place, fresh: Images, parts: list[Local], outside: Outside | None = None) -> Point:
        return arrive(self.objective, place, fresh, parts, outside, self.holds_at_walls, None).point

    def forget(self, problems: Scalar) -> None:
        """Restart the direction for these problems."""
        if not anywhere(problems):
            return
        self.stretch = where(problems | np.False_, 1.0, self.stretch) * np.ones_like(self.stretch)
        if np.all(problems):
            self.memory, self.preconditioner.scale = {}, None
            return
        for key, kept in self.memory.items():
            if isinstance(kept, Tensor | np.ndarray) and kept.shape[: problems.ndim] == problems.shape:
                chosen = problems.reshape(problems.shape + (1,) * (kept.ndim - problems.ndim))
                if isinstance(kept, Tensor):
                    self.memory[key] = kept.masked_fill(as_tensor(chosen, kept) > 0, 0)
                else:
                    self.memory[key] = kept * ~chosen

    def escaping(self, point: Point) -> Scalar:
        """−gᵀx: how fast F falls as x grows."""
        x = point.x if point.free is None else point.x * point.free
        return self.objective.share.agreed(-on_host(dot(point.gradient, x)))

    def _position(self, point: Point, closure: Closure | None, auditing: bool) -> Position:
        objective, scores = self.objective, point.scores

        def hessian(vector: Tensor) -> Tensor:
            deltas = objective.project(vector)
            product = objective.hessian(point.place, point.gradient, vector, deltas)
            return product if closure is None else product + closure.hessian(point, vector, deltas)

        free = [] if point.free is None else [point.free]
        gradient = point.gradient.clone() if point.free_gradient is None else point.free_gradient
        precondition = Scaling(objective.run, [point.metric, *free]) if auditing else self.preconditioner.at(point)
        residual = np.sqrt(scores.stationarity / (scores.force + scores.stationarity))
        return HostPosition(gradient, precondition, hessian, point.free, residual, backend=objective.backend)

    def _lacks_units(self, point: Point) -> bool:
        return self.monitor.wants_survey() or (not self.monitor.at.iteration and has_unlike_sizes(point.x))

    def _surveyed(self, point: Point, closure: Closure) -> Point:
        outside = surveyed(closure, point)
        if outside is point.outside:
            return point
        self.forget(True)
        self.monitor.rescaled()
        return self.point(point.place, point.fresh, point.parts, outside)

    def _along_terms(self, point: Point, bent: Bent, settings: Settings) -> Outcome:
        objective = self.objective
        step = self.search(point, bent.ray, settings.search)
        unbounded = step > self.monitor.largest
        step = finite(step) * ~unbounded * settings.lr
        refresh = self.monitor.wants_refresh(settings.tol)
        for retreat in (0.5, 0.01, 0.0, 0.0):
            place = objective.move(point.place, bent.ray, step)
            place = objective.refresh(place) if refresh else place
            fresh, parts = place.images if refresh else point.fresh, objective.pull(objective.evaluate(place))
            new = arrive(objective, place, fresh, parts, None, self.holds_at_walls, point)
            outcome = self._outcome(point, new, bent, step, settings.lr, unbounded)
            # Majorants rule this out, unless a user's is wrong or the point is within rounding of a wall.
            wrong = self.monitor.rose(outcome.report, refresh)
            if not anywhere(wrong):
                return outcome
            step = step * where(wrong, retreat, 1.0)
        raise FloatingPointError(
            "an operator or a term gave values that are not finite, or that change from call to call; "
            "the parameters are at the last good point"
        )

    def _along_closure(
        self, point: Point, bent: Bent, settings: Settings, closure: Closure, used: Direction
    ) -> Outcome:
        objective = self.objective
        found = VerifiedSearch(closure, point, bent.ray, settings.search, settings.lr)
        given = self.curvature if used is self.direction else None
        found.run(given, _uses_hessian(used), 0.25 if isinstance(used, NLCG) else 0.9)
        trial, place, parts, outside = found.best, point.place, point.parts, found.outside
        if trial is not None:
            place, outside = trial.place, outside._replace(value=trial.outside.value, gradient=trial.outside.gradient)
        # Newton's step seeks out the flattest direction, which says nothing of a typical one.
        if (sampled := trial or found.nearest) is not None and used is self.direction:
            outside = outside._replace(curvature=secant_curvature(point, sampled))
        refresh = self.monitor.wants_refresh(settings.tol) and any(image is not None for image in place.images)
        if refresh:
            place = objective.refresh(place)
            parts = objective.pull(objective.evaluate(place))
        elif trial is not None:
            parts = objective.pull(trial.locals_)
        fresh = place.images if refresh else point.fresh
        new = arrive(objective, place, fresh, parts, outside, self.holds_at_walls, point)
        step = ZERO + (trial.step if trial else 0)
        outcome = self._outcome(point, new, bent, step, settings.lr, np.bool_(found.unbounded))
        if not np.isfinite(outcome.report.stationarity) and outcome.report.extent < self.monitor.largest**0.4:
            raise FloatingPointError("the gradient is not finite; the parameters are at the last good point")
        return outcome

    def _outcome(self, old: Point, arrival: Arrival, bent: Bent, step: Scalar, lr: float, unbounded: Scalar) -> Outcome:
        objective, monitor, scale = self.objective, self.monitor, self.preconditioner.scale
        new = arrival.point
        due = objective.steep or monitor.wants_drift() or new.fresh is not old.fresh
        drift = objective.drift(new.place.images, new.fresh)() if due else monitor.at.drift
        length, slope = step * bent.stretch, bent.ray.slope
        step_size = length if scale is None or self.direction.full_step else length * scale
        report = Report(*new.scores, drift, arrival.size / lr**2, step_size, slope, step * slope)
        if not objective.share.whole:
            *agreed, unbounded = objective.share.agreed(np.broadcast_arrays(*report, unbounded))
            report, unbounded = Report(*agreed), unbounded > 0
        return Outcome(arrival, length, report, unbounded)

    def _learn(self, outcome: Outcome) -> None:
        """Hand the step to the direction, and predict the length of the next."""
        # The share of the slope that the step used up: 1 at the minimum of a parabola, 0 on a straight line.
        _, step, change, curvature, _ = outcome.arrival
        used, length = -finite(curvature / outcome.report.change), outcome.length
        trusted = finite(curvature) * (used > 100 * self.monitor.eps)
        move = HostMove(step, change, length, trusted, backend=self.objective.backend)
        self.direction.update(move, self.memory)
        if not self.direction.full_step:
            self.stretch = where(length > 0, length * 1.25 / minimum(maximum(used, 0.25), 1), 1)
            return
        predicted = where(used < 0.05, maximum(4 * length, 1), 1)
        if _uses_hessian(self.direction) and self.objective.box.bounded:  # a shorter proposal is bent less
            stretch = self.stretch * (length > 0)
            predicted = where((used > 0.5) & (length < 0.25), maximum(4 * length, 0.1 * stretch), predicted)
        self.stretch = predicted
