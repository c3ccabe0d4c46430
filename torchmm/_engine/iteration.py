"""One iteration: a direction, bent to the bounds; one forward product; the MM search; one adjoint product."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._scalars import ONE, ZERO, Scalar, anywhere, as_tensor, everywhere, finite, maximum, minimum, where
from ..directions import NLCG, Direction, Newton, Position, TruncatedNewton
from ..directions._base import HostMove, HostPosition
from ..directions._lean import Conjugation, HestenesStiefel, TwoPairs
from ..linesearch import Options, search
from ..terms._formulas import Local
from .bending import Bent, bend
from .closure import Closure
from .objective import Images, Objective, Place, Ray
from .point import Difference, Outside, Point, Wants, arrive, escaping
from .preconditioner import Choice, Preconditioner
from .stopping import UNBOUNDED, Monitor, Report
from .survey import auditor, has_unlike_sizes, surveyed
from .verified import Curvature, VerifiedSearch, secant_curvature

# A bent direction cannot be followed past its end, so it is made this many times longer than the expected step.
HEADROOM, CONJUGATE_HEADROOM = 1.5, 2.0


class Settings(NamedTuple):
    """The options that may change from step to step."""

    search: Options
    lr: float
    tol: float
    max_iter: int

    @property
    def plain_search(self) -> bool:
        """Whether the search is free to go for the line's minimum."""
        return self.search.majorant == "forward" and self.search.relaxation == 1


class Outcome(NamedTuple):
    point: Point
    difference: Difference
    step: Scalar  # as a multiple of the bent direction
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
        self.objective, self.curvature = objective, curvature
        self.preconditioner = Preconditioner(preconditioner, objective)
        self.monitor = Monitor(space.like, space.batch)
        self.follow(direction)

    def follow(self, direction: Direction) -> None:
        """Take this direction from now on. A point that was made for another is of no use to it."""
        self.direction, self.memory = direction, dict[str, object]()
        self.stretch: Scalar = np.ones(self.objective.space.batch)[()]  # the predicted step, over the proposal
        holds = self.preconditioner.choice is not None and not _uses_hessian(direction)
        self.conjugate = direction if isinstance(direction, HestenesStiefel) else None
        self.wants = Wants(holds, vectors=self.conjugate is None)

    def run(self, point: Point, closure: Closure | None, settings: Settings) -> Point:
        objective, monitor = self.objective, self.monitor
        if closure is not None and (monitor.wants_audit() or (self.preconditioner.learns and self._lacks_units(point))):
            point = self._surveyed(point, closure)
        auditing = closure is not None and monitor.wants_audit()
        direction = auditor(objective.space.size, int(monitor.at.age)) if auditing else self.direction
        newton = _uses_hessian(direction)

        capped = closure is None and objective.box.bounded and direction.full_step and not newton
        headroom = CONJUGATE_HEADROOM if self.conjugate else HEADROOM if capped else 1
        stretch = ONE if auditing else self.stretch * headroom
        proposal = self._proposal(direction, point, closure, auditing)
        bent = bend(objective, point, proposal, stretch, monitor.running, self.wants.holds, newton)
        del proposal

        if closure is None:
            outcome = self._along_terms(point, bent, 1 / headroom, settings)
        else:
            outcome = self._along_closure(point, bent, settings, closure, direction)
        if not auditing:
            self._learn(outcome, bent, settings.lr == 1 and settings.plain_search)
        if anywhere(outcome.unbounded):
            monitor.stop(outcome.unbounded, UNBOUNDED)
        new = outcome.point
        self.forget(monitor.record(outcome.report, settings.tol, closure is not None, lambda: escaping(objective, new)))
        return new

    def search(self, point: Point, ray: Ray, options: Options, predicted: Scalar | None = None) -> Scalar:
        lines = self.objective.lines(point.place, point.kept, ray)
        # Conjugate gradient needs the line's minimum, and has its own way to land on a bound.
        prefer_cap = options.relaxation == 1 and not self.conjugate
        return search(lines, ray.slope, ray.cap, options, self.monitor.eps, prefer_cap, predicted)

    def point(self, place: Place, fresh: Images, parts: list[Local], outside: Outside | None = None) -> Point:
        return arrive(self.objective, place, fresh, parts, outside, self.wants)[0]

    def forget(self, problems: Scalar) -> None:
        """Restart the direction for these problems."""
        if not anywhere(problems):
            return
        self.stretch = where(problems | np.False_, 1.0, self.stretch) * np.ones_like(self.stretch)
        if everywhere(problems):
            self.memory, self.preconditioner.scale = {}, None
            return
        for key, kept in self.memory.items():
            if isinstance(kept, Tensor | np.ndarray) and kept.shape[: problems.ndim] == problems.shape:
                chosen = problems.reshape(problems.shape + (1,) * (kept.ndim - problems.ndim))
                if isinstance(kept, Tensor):
                    self.memory[key] = kept.masked_fill(as_tensor(chosen, kept) > 0, 0)
                else:
                    self.memory[key] = kept * ~chosen

    def _proposal(
        self, direction: Direction, point: Point, closure: Closure | None, auditing: bool
    ) -> Tensor | Conjugation:
        if self.conjugate:
            return self.conjugate.conjugation(self.memory, self.objective.backend, self.objective.space.size)
        proposal = direction.propose(self._position(point, closure, auditing), self.memory)
        if not isinstance(proposal, Tensor) or proposal.shape != point.x.shape:
            raise ValueError(f"direction.propose must return a tensor of the gradient's shape {tuple(point.x.shape)}")
        return proposal.to(point.x)

    def _position(self, point: Point, closure: Closure | None, auditing: bool) -> Position:
        objective, scores = self.objective, point.scores

        def hessian(vector: Tensor) -> Tensor:
            deltas = objective.project(vector)
            product = objective.hessian(point.place, point.gradient, vector, deltas)
            return product if closure is None else product + closure.hessian(point, vector, deltas)

        free = point.bearing.free
        gradient = point.gradient.clone() if point.free_gradient is None else point.free_gradient
        precondition = self.preconditioner.diagonal(point) if auditing else self.preconditioner.at(point)
        residual = np.sqrt(scores.stationarity / (scores.force + scores.stationarity))
        return HostPosition(gradient, precondition, hessian, free, residual, plans=objective.plans)

    def _lacks_units(self, point: Point) -> bool:
        return self.monitor.wants_survey() or (not self.monitor.at.iteration and has_unlike_sizes(point.x))

    def _surveyed(self, point: Point, closure: Closure) -> Point:
        outside = surveyed(closure, point)
        if outside is point.outside:
            return point
        self.forget(True)
        self.monitor.rescaled()
        return self.point(point.place, point.fresh, point.parts, outside)

    def _along_terms(self, point: Point, bent: Bent, expected: float, settings: Settings) -> Outcome:
        objective, ray, options = self.objective, bent.ray, settings.search
        predicted = None
        if self.direction._predicts and settings.plain_search:
            predicted = where((bent.stretch > 0) & (self.monitor.at.age > 0), expected, ZERO)
        step, unbounded = self._damped(self.search(point, ray, options, predicted), settings.lr)
        place, locals_ = objective.move(point.place, ray, step)
        if predicted is not None:
            fell = self.monitor.fell(objective.value(locals_), step * ray.slope, point.scores.size)
            if not everywhere(fell):  # the majorant from 0 is sure
                sure, endless = self._damped(self.search(point, ray, options), settings.lr)
                step, unbounded = where(fell, step, sure), (unbounded & fell) | (endless & ~fell)
                place, locals_ = objective.move(point.place, ray, step)

        point.leave()
        refresh = self.monitor.wants_refresh(settings.tol)
        for retreat in (0.5, 0.01, 0.0, 0.0):
            if refresh:
                locals_ = objective.evaluate(place := objective.refresh(place))
            parts, locals_ = objective.pull(locals_), []
            outcome = self._outcome(point, place, refresh, parts, None, bent, step, settings.lr, unbounded)
            # Majorants rule this out, unless a user's is wrong or the point is within rounding of a wall.
            wrong = self.monitor.rose(outcome.report, refresh)
            if not anywhere(wrong):
                return outcome
            step = step * where(wrong, retreat, 1.0)
            place, locals_ = objective.move(point.place, ray, step)
        raise FloatingPointError(
            "an operator or a term gave values that are not finite, or that change from call to call; "
            "the parameters are at the last good point"
        )

    def _damped(self, step: Scalar, lr: float) -> tuple[Scalar, Scalar]:
        """The step to take, and where F is unbounded."""
        unbounded = step > self.monitor.largest
        return where(unbounded, ZERO, finite(step)) * lr, unbounded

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
        step = ZERO + (trial.step if trial else 0)
        outcome = self._outcome(
            point, place, refresh, parts, outside, bent, step, settings.lr, np.bool_(found.unbounded)
        )
        if not np.isfinite(outcome.report.stationarity) and outcome.report.extent < self.monitor.largest**0.4:
            raise FloatingPointError("the gradient is not finite; the parameters are at the last good point")
        return outcome

    def _outcome(
        self,
        old: Point,
        place: Place,
        refreshed: bool,
        parts: list[Local],
        outside: Outside | None,
        bent: Bent,
        step: Scalar,
        lr: float,
        unbounded: Scalar,
    ) -> Outcome:
        objective, monitor, scale = self.objective, self.monitor, self.preconditioner.scale
        fresh = place.images if refreshed else old.fresh
        # With torch.compile, a second form of the pass would cost far more than it could save.
        due = refreshed or objective.steep or objective.backend.fuse or monitor.wants_drift()
        new, difference = arrive(objective, place, fresh, parts, outside, self.wants, old, due)
        assert difference is not None
        drift = difference.drift if due else monitor.at.drift
        length, slope = step * bent.stretch, bent.ray.slope
        step_size = length if scale is None or self.direction.full_step else length * scale
        report = Report(*new.scores, drift, difference.size / lr**2, step_size, slope, step * slope)
        if not objective.share.whole:
            *agreed, unbounded = objective.share.agreed(np.broadcast_arrays(*report, unbounded))
            report, unbounded = Report(*agreed), unbounded > 0
        return Outcome(new, difference, step, report, unbounded)

    def _learn(self, outcome: Outcome, bent: Bent, undamped: bool) -> None:
        """Hand the step to the direction, and predict the length of the next."""
        # The share of the slope that the step used up: 1 at the minimum of a parabola, 0 on a straight line.
        step, change, curvature, conjugacy, *_ = outcome.difference
        used, length = -finite(curvature / outcome.report.change), outcome.step * bent.stretch
        trusted = where(used > 100 * self.monitor.eps, curvature, ZERO)
        if self.conjugate:
            self.conjugate.remember(self.memory, bent.ray.direction, outcome.step, conjugacy, trusted)
            self.stretch = where(length > 0, length / maximum(used, 0.25), 1)
            return
        self.direction.update(HostMove(step, change, length, trusted, plans=self.objective.plans), self.memory)
        if isinstance(self.direction, TwoPairs):
            self.direction.rescale(self.memory, where(trusted > 0, length / used, ZERO) if undamped else None)
        if not self.direction.full_step:
            self.stretch = where(length > 0, length * 1.25 / minimum(maximum(used, 0.25), 1), 1)
            return
        predicted = where(used < 0.05, maximum(4 * length, 1), 1)
        if _uses_hessian(self.direction) and self.objective.box.bounded:  # a shorter proposal is bent less
            stretch = self.stretch * (length > 0)
            predicted = where((used > 0.5) & (length < 0.25), maximum(4 * length, 0.1 * stretch), predicted)
        self.stretch = predicted
