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
from . import differences
from .automatic import suits_roots
from .bending import Bent, bend
from .closure import Closure
from .objective import Images, Objective, Place, Ray
from .point import Difference, Outside, Point, Wants, arrive, escaping
from .preconditioner import Choice, Preconditioner
from .roots import RootLBFGS, Roots
from .secant import first_curvature, secant_curvature
from .stopping import STALLED, UNBOUNDED, Monitor, Report
from .survey import auditor, has_unlike_sizes, is_far_stiffer, surveyed
from .user_code import UserCode
from .verified import Aim, Curvature, VerifiedSearch

# A bent direction cannot be followed past its end, so it is made this many times longer than the expected step.
HEADROOM, CONJUGATE_HEADROOM = 1.5, 2.0
FIRST_SURVEY_OF_ROOTS = 128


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
    blocked: bool = False  # whether F was still falling where it ceased to be finite
    outweighs: bool = False  # whether the closure's own part curved more than the terms did


def _uses_hessian(direction: Direction) -> bool:
    return isinstance(direction, Newton | TruncatedNewton)


class Iteration:
    """The state that iterations hand on, and the way from one point to the next."""

    def __init__(
        self,
        objective: Objective,
        direction: Direction,
        general: Direction | None,
        preconditioner: Choice,
        curvature: Curvature,
        monitor: Monitor,
    ) -> None:
        """`general` is the direction that "auto" falls back on, and None if one was named."""
        self.objective, self.general, self.curvature, self.monitor = objective, general, curvature, monitor
        self.preconditioner, self.code = Preconditioner(preconditioner, objective), UserCode(objective)
        self.follow(direction)

    def follow(self, direction: Direction) -> None:
        """Take this direction from now on. A point that was made for another is of no use to it."""
        self.direction, self.memory = direction, dict[str, object]()
        self.stretch: Scalar = np.ones(self.objective.space.batch)[()]  # the predicted step, over the proposal
        holds = self.preconditioner.choice is not None and not _uses_hessian(direction)
        self.conjugate = direction if isinstance(direction, HestenesStiefel) else None
        self.roots = Roots(self.objective, direction) if isinstance(direction, RootLBFGS) else None
        self.wants = Wants(holds, vectors=self.conjugate is None)

    def suits_roots(self) -> bool:
        is_free = self.general is not None and self.curvature is None
        return is_free and suits_roots(self.objective, self.preconditioner.choice)

    def begin(self, x: Tensor, outside: Outside, known: Outside | None, moved: bool) -> Outside:
        """Choose the direction for a closure that is new or has changed, and give it units and a curvature."""
        if outside.gradient is None:
            return outside
        is_new = known is None or known.gradient is None
        if self.general is not None and (is_new or self.roots):
            if not self.suits_roots():
                taken = self.objective.bindings[self.objective.first_taken :]
                if self.roots or (self.direction._predicts and not any(one.has_force for _, one in taken)):
                    self.follow(self.general)
            elif not self.roots or self.roots.box is not self.objective.box:
                self.follow(RootLBFGS())
        if self.roots:
            sensitivity = self.roots.usable(outside.sensitivity, x) if known is None else known.sensitivity
            outside = self.roots.with_units(outside._replace(sensitivity=sensitivity), x)
        else:
            outside = outside._replace(units=None if known is None else known.units, sensitivity=None)
        curvature = first_curvature(x, outside) if known is None or is_new or moved else known.curvature
        return outside._replace(curvature=curvature)

    def run(self, point: Point, closure: Closure | None, settings: Settings) -> Point:
        objective, monitor, witness = self.objective, self.monitor, None
        if point.outside is not None and point.outside.gradient is None:  # the closure is only its terms
            closure, witness = None, closure
        if closure is not None and (monitor.wants_audit() or (self.preconditioner.learns and self._lacks_units(point))):
            point = self._surveyed(point, closure)
        auditing = closure is not None and monitor.wants_audit()
        direction = auditor(objective.space.size, int(monitor.at.age)) if auditing else self.direction
        newton = _uses_hessian(direction)

        capped = (
            (closure is None or direction._predicts) and objective.box.bounded and direction.full_step and not newton
        )
        headroom = CONJUGATE_HEADROOM if self.conjugate else HEADROOM if capped else 1
        stretch = ONE if auditing else self.stretch * headroom
        proposal = self._proposal(direction, point, closure, auditing)
        bent = bend(
            objective, point, proposal, ONE if self.roots else stretch, monitor.running, self.wants.holds, newton
        )
        del proposal

        predicted = None
        if direction._predicts and settings.plain_search:
            predicted = where((bent.stretch > 0) & (monitor.at.age > 0), 1 / headroom, ZERO)
        if closure is None:
            outcome = self._along_terms(point, bent, predicted, settings, witness)
        else:
            outcome = self._along_closure(point, bent, predicted, settings, closure, direction)
        if not auditing:
            self._learn(point, outcome, bent, settings.lr == 1 and settings.plain_search)
        if anywhere(outcome.unbounded):
            monitor.stop(outcome.unbounded, UNBOUNDED)
        new = outcome.point
        self.forget(monitor.record(outcome.report, settings.tol, closure is not None, lambda: escaping(objective, new)))
        if outcome.blocked and auditing:
            monitor.overrule(STALLED)
        if (
            self.general
            and direction._predicts
            and closure is not None
            and (outcome.outweighs or monitor.wants_audit())
        ):
            self.follow(self.general)
            return self.point(new.place, new.fresh, new.parts, new.outside)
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
        if self.roots:
            return self.roots.propose(point, self.memory, self.stretch)
        proposal = direction.propose(self._position(point, closure, auditing), self.memory)
        if not isinstance(proposal, Tensor) or proposal.shape != point.x.shape:
            raise ValueError(f"direction.propose must return a tensor of the gradient's shape {tuple(point.x.shape)}")
        return proposal.to(point.x)

    def _position(self, point: Point, closure: Closure | None, auditing: bool) -> Position:
        objective, scores = self.objective, point.scores

        def hessian(vector: Tensor) -> Tensor:
            deltas = objective.project(vector)
            product = objective.hessian(point.place, point.gradient, vector, deltas)
            return product if closure is None else product + differences.hessian(closure, point, vector, deltas)

        free = point.bearing.free
        gradient = point.gradient.clone() if point.free_gradient is None else point.free_gradient
        precondition = self.preconditioner.diagonal(point) if auditing else self.preconditioner.at(point)
        residual = np.sqrt(scores.stationarity / (scores.force + scores.stationarity))
        return HostPosition(gradient, precondition, hessian, free, residual, plans=objective.plans)

    def _lacks_units(self, point: Point) -> bool:
        if self.direction._predicts:  # the terms' diagonal is what counts
            return False
        if self.roots:  # those are units already, and a short run should not pay for a survey
            return self.monitor.wants_survey() and self.monitor.at.age >= FIRST_SURVEY_OF_ROOTS
        return self.monitor.wants_survey() or (not self.monitor.at.iteration and has_unlike_sizes(point.x))

    def _surveyed(self, point: Point, closure: Closure) -> Point:
        """A verdict is never given in roots, and nor does a run go on in them if some variables are far stiffer."""
        outside = surveyed(closure, point)
        if self.roots and self.general:
            if not (self.monitor.wants_audit() or is_far_stiffer(outside, point)):
                return point
            self.follow(self.general)
            outside = outside._replace(sensitivity=None)
        elif outside is point.outside:
            return point
        self.forget(True)
        self.monitor.rescaled()
        return self.point(point.place, point.fresh, point.parts, outside)

    def _along_terms(
        self, point: Point, bent: Bent, predicted: Scalar | None, settings: Settings, witness: Closure | None
    ) -> Outcome:
        objective, ray, options = self.objective, bent.ray, settings.search
        step, unbounded = self._damped(self.search(point, ray, options, predicted), settings.lr)
        place, locals_ = objective.move(point.place, ray, step)
        if predicted is not None:
            constant = ZERO if point.outside is None else point.outside.value
            fell = self.monitor.fell(objective.value(locals_) + constant, step * ray.slope, point.scores.size)
            if not everywhere(fell):  # the majorant from 0 is sure
                sure, endless = self._damped(self.search(point, ray, options), settings.lr)
                step, unbounded = where(fell, step, sure), (unbounded & fell) | (endless & ~fell)
                place, locals_ = objective.move(point.place, ray, step)

        if witness is None:
            point.leave()
        refresh = self.monitor.wants_refresh(settings.tol)
        for retreat in (0.5, 0.01, 0.0, 0.0):
            if refresh:
                locals_ = objective.evaluate(place := self._refreshed(place, point))
            parts, locals_ = objective.pull(locals_), []
            outcome = self._outcome(point, place, refresh, parts, point.outside, bent, step, settings.lr, unbounded)
            # Majorants rule this out, unless a user's is wrong or the point is within rounding of a wall.
            wrong = self.monitor.rose(outcome.report, refresh)
            if not anywhere(wrong):
                if witness is not None:
                    witness.require_silence(outcome.point)
                return outcome
            step = step * where(wrong, retreat, 1.0)
            place, locals_ = objective.move(point.place, ray, step)
        raise FloatingPointError(
            "an operator or a term gave values that are not finite, or that change from call to call; "
            "the parameters are at the last good point"
        )

    def _refreshed(self, place: Place, old: Point) -> Place:
        new = self.objective.refresh(place)
        self.code.check_refresh(new.images, place.images, old.fresh)
        return new

    def _damped(self, step: Scalar, lr: float) -> tuple[Scalar, Scalar]:
        """The step to take, and where F is unbounded."""
        unbounded = step > self.monitor.largest
        return where(unbounded, ZERO, finite(step)) * lr, unbounded

    def _along_closure(
        self, point: Point, bent: Bent, predicted: Scalar | None, settings: Settings, closure: Closure, used: Direction
    ) -> Outcome:
        objective = self.objective
        given, age = self.curvature if used is self.direction else None, int(self.monitor.at.age)
        is_guess, steepness = given is None and not self.monitor.at.iteration, 0.25 if isinstance(used, NLCG) else 0.9
        aim = Aim(_uses_hessian(used), steepness, is_guess, not self.conjugate, predicted)
        found = VerifiedSearch(closure, point, bent.ray, settings.search, settings.lr, aim)
        is_due = age < 3 or (age + 1).bit_count() == 1 or age % 16 == 15  # it changes fast only at first
        closure.wants_sensitivity = is_due and found.outside.sensitivity is not None
        found.run(given)
        closure.wants_sensitivity = False
        trial, place, parts, outside = found.best, point.place, point.parts, found.outside
        if trial is not None:
            place, there = trial.place, trial.outside
            outside = outside._replace(value=there.value, gradient=there.gradient, means=there.means)
            if self.roots:
                if (sensitivity := self.roots.usable(there.sensitivity, place.x)) is not None:
                    outside = outside._replace(sensitivity=sensitivity)
                outside = self.roots.with_units(outside, place.x)
        # Newton's step seeks out the flattest direction, which says nothing of a typical one.
        if (sampled := trial or found.nearest) is not None and used is self.direction:
            outside = outside._replace(curvature=secant_curvature(point, sampled.place.x, sampled.outside))
        refresh = self.monitor.wants_refresh(settings.tol) and any(image is not None for image in place.images)
        if refresh:
            place = self._refreshed(place, point)
            parts = objective.pull(objective.evaluate(place))
            if objective.taken:  # the closure's own part must be what a call at the next step's start will find
                there = closure.at(place.x, outside, parts).spoken(place.x)
                outside = outside._replace(value=there.value, gradient=there.gradient)
        elif trial is not None:
            parts = trial.parts or objective.pull(trial.locals_)
        step = ZERO + (trial.step if trial else 0)
        outcome = self._outcome(
            point, place, refresh, parts, outside, bent, step, settings.lr, np.bool_(found.unbounded)
        )
        if not np.isfinite(outcome.report.stationarity) and outcome.report.extent < self.monitor.largest**0.4:
            raise FloatingPointError("the gradient is not finite; the parameters are at the last good point")
        return outcome._replace(
            blocked=found.is_blocked(), outweighs=not trial or abs(trial.own_rise) > trial.terms_rise
        )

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

    def _learn(self, old: Point, outcome: Outcome, bent: Bent, undamped: bool) -> None:
        """Hand the step to the direction, and predict the length of the next."""
        # The share of the slope that the step used up: 1 at the minimum of a parabola, 0 on a straight line.
        step, change, curvature, conjugacy, *_ = outcome.difference
        used, length = -finite(curvature / outcome.report.change), outcome.step * bent.stretch
        trusted = where(used > 100 * self.monitor.eps, curvature, ZERO)
        if self.conjugate:
            self.conjugate.remember(self.memory, bent.ray.direction, outcome.step, conjugacy, trusted)
            self.stretch = where(length > 0, length / maximum(used, 0.25), 1)
            return
        if self.roots:
            self.roots.update(old, outcome.point, length, self.memory)
            length = length * self.stretch
        else:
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
