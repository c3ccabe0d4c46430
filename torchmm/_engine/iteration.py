"""One iteration: a direction, bent to the bounds; one forward product; the MM search; one adjoint product."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._messages import InputError
from .._scalars import ZERO, Scalar, anywhere, as_tensor, everywhere, finite, maximum, minimum, where
from ..directions import Direction, Newton, Position, TruncatedNewton
from ..directions._base import HostMove, HostPosition
from ..directions._lean import Conjugation, HestenesStiefel, TwoPairs
from ..linesearch import Options, search
from ..terms._formulas import Local
from .bending import Bent, bend
from .objective import Images, Objective, Place, Ray
from .point import Difference, Outside, Point, Wants, arrive, escaping
from .preconditioner import Choice, Preconditioner
from .stopping import UNBOUNDED, Monitor, Report
from .user_code import UserCode
from .verified import Curvature

# A bent direction cannot be followed past its end, so it is made this many times longer than the expected step.
HEADROOM, CONJUGATE_HEADROOM = 1.5, 2.0

Hessian = Callable[[Tensor, Images], Tensor]  # takes a vector and its images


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


def uses_hessian(direction: Direction) -> bool:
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
        holds = self.preconditioner.choice is not None and not uses_hessian(direction)
        self.conjugate = direction if isinstance(direction, HestenesStiefel) else None
        self.wants = Wants(holds, vectors=self.conjugate is None)

    def along_terms(self, point: Point, settings: Settings, witness: Callable[[Point], None] | None = None) -> Point:
        """The next point. It is shown to the `witness` first, which may refuse it by raising."""
        bent, predicted = self._bent(point, self.direction, settings, None, self.stretch)
        outcome = self._descended(point, bent, predicted, settings, witness)
        self._learn(point, outcome, bent, settings)
        self._record(outcome, settings, has_closure=False)
        return outcome.point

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

    def _bent(
        self, point: Point, direction: Direction, settings: Settings, outside: Hessian | None, stretch: Scalar
    ) -> tuple[Bent, Scalar | None]:
        """The ray, and the step at which its search starts if that is predicted. `outside` is a closure's Hessian."""
        objective, monitor, newton = self.objective, self.monitor, uses_hessian(direction)
        capped = (outside is None or direction._predicts) and objective.box.bounded and direction.full_step
        headroom = CONJUGATE_HEADROOM if self.conjugate else HEADROOM if capped and not newton else 1
        proposal = self._proposal(direction, point, outside)
        bent = bend(objective, point, proposal, stretch * headroom, monitor.running, self.wants.holds, newton)
        if not (direction._predicts and settings.plain_search):
            return bent, None
        return bent, where((bent.stretch > 0) & (monitor.at.age > 0), 1 / headroom, ZERO)

    def _record(self, outcome: Outcome, settings: Settings, has_closure: bool) -> None:
        if anywhere(outcome.unbounded):
            self.monitor.stop(outcome.unbounded, UNBOUNDED)
        falling = partial(escaping, self.objective, outcome.point)
        self.forget(self.monitor.record(outcome.report, settings.tol, has_closure, falling))

    def _proposal(self, direction: Direction, point: Point, outside: Hessian | None) -> Tensor | Conjugation:
        if self.conjugate:
            return self.conjugate.conjugation(self.memory, self.objective.backend, self.objective.space.size)
        proposal = direction.propose(self._position(point, outside, direction is not self.direction), self.memory)
        if not isinstance(proposal, Tensor) or proposal.shape != point.x.shape:
            raise InputError(f"direction.propose must return a tensor of the gradient's shape {tuple(point.x.shape)}")
        return proposal.to(point.x)

    def _position(self, point: Point, outside: Hessian | None, auditing: bool) -> Position:
        objective, scores = self.objective, point.scores

        def hessian(vector: Tensor) -> Tensor:
            deltas = objective.project(vector)
            product = objective.hessian(point.place, point.gradient, vector, deltas)
            return product if outside is None else product + outside(vector, deltas)

        free = point.bearing.free
        gradient = point.gradient.clone() if point.free_gradient is None else point.free_gradient
        precondition = self.preconditioner.diagonal(point) if auditing else self.preconditioner.at(point)
        residual = np.sqrt(scores.stationarity / (scores.force + scores.stationarity))
        return HostPosition(gradient, precondition, hessian, free, residual, plans=objective.plans)

    def _descended(
        self,
        point: Point,
        bent: Bent,
        predicted: Scalar | None,
        settings: Settings,
        witness: Callable[[Point], None] | None,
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
            parts, locals_ = objective.adjoint(locals_), []
            outcome = self._outcome(point, place, refresh, parts, point.outside, bent, step, settings.lr, unbounded)
            # Majorants rule this out, unless a user's is wrong or the point is within rounding of a wall.
            wrong = self.monitor.rose(outcome.report, refresh)
            if not anywhere(wrong):
                if witness is not None:
                    witness(outcome.point)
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

    def _learn(self, old: Point, outcome: Outcome, bent: Bent, settings: Settings) -> None:
        """Hand the step to the direction, and predict the length of the next."""
        # The share of the slope that the step used up: 1 at the minimum of a parabola, 0 on a straight line.
        _, _, curvature, conjugacy, *_ = outcome.difference
        used, length = -finite(curvature / outcome.report.change), outcome.step * bent.stretch
        trusted = where(used > 100 * self.monitor.eps, curvature, ZERO)
        if self.conjugate:
            self.conjugate.remember(self.memory, bent.ray.direction, outcome.step, conjugacy, trusted)
            self.stretch = where(length > 0, length / maximum(used, 0.25), 1)
            return
        self._update(old, outcome, length, trusted)
        if isinstance(self.direction, TwoPairs):
            undamped = settings.lr == 1 and settings.plain_search
            self.direction.rescale(self.memory, where(trusted > 0, length / used, ZERO) if undamped else None)
        if not self.direction.full_step:
            self.stretch = where(length > 0, length * 1.25 / minimum(maximum(used, 0.25), 1), 1)
            return
        predicted = where(used < 0.05, maximum(4 * length, 1), 1)
        if uses_hessian(self.direction) and self.objective.box.bounded:  # a shorter proposal is bent less
            stretch = self.stretch * (length > 0)
            predicted = where((used > 0.5) & (length < 0.25), maximum(4 * length, 0.1 * stretch), predicted)
        self.stretch = predicted

    def _update(self, old: Point, outcome: Outcome, length: Scalar, curvature: Scalar) -> None:
        step, change = outcome.difference[:2]
        self.direction.update(HostMove(step, change, length, curvature, plans=self.objective.plans), self.memory)
