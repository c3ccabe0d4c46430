"""The iteration beside a closure: its own part has no majorant, so that is estimated, and every decrease is checked."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._scalars import ONE, ZERO, Scalar
from .._vectors import norm
from ..directions import NLCG, Direction
from . import differences
from .automatic import suits_roots
from .bending import Bent
from .closure import Closure
from .iteration import Iteration, Outcome, Settings, uses_hessian
from .means import Question, information, sensitivity
from .point import Outside, Point
from .roots import RootLBFGS, Roots
from .secant import first_curvature, secant_curvature
from .stopping import STALLED
from .survey import DENSE, auditor, has_unlike_sizes, is_far_stiffer, surveyed, units_of
from .verified import Aim, VerifiedSearch

FIRST_SURVEY_OF_ROOTS = 128  # those are units already, and a short run should not pay for a survey
EVIDENCE = 1.5  # the sum of `Roots.advantage` at which a run changes between x and its roots


class ClosureIteration(Iteration):
    """Under "auto" the direction follows what the closure turns out to be.

    It stays that of the taken terms while they outweigh the rest. Non-negative variables go in roots while the secants
    favour that. Otherwise, and for every verdict, it is the general L-BFGS.
    """

    _roots: Roots | None = None

    @property
    def roots(self) -> Roots:
        if self._roots is None or self._roots.box is not self.objective.box:
            self._roots = Roots(self.objective)
        return self._roots

    @property
    def in_roots(self) -> bool:
        return isinstance(self.direction, RootLBFGS)

    def suits_roots(self) -> bool:
        is_free = self.general is not None and self.curvature is None
        return is_free and suits_roots(self.objective, self.preconditioner.choice)

    def first_question(self) -> Question | None:
        """What would scale the variables, if the closure turned out to have a Poisson term on a model's output."""
        if self.suits_roots():
            return sensitivity
        is_free = self.preconditioner.learns and self.curvature is None
        return information if is_free and self.objective.space.size <= DENSE else None

    def begin(self, x: Tensor, found: Outside, known: Outside | None, moved: bool) -> Outside:
        """Choose the direction for a closure that is new or has changed, and give it units and a curvature."""
        if found.gradient is None:
            return found
        has_ended = known is not None and known.units is not None and not self.monitor.running and self.suits_roots()
        if known is None or known.gradient is None or has_ended or (self.in_roots and not self.suits_roots()):
            outside = self._first_choice(x, found)
            return outside._replace(curvature=first_curvature(x, outside))
        outside = known._replace(value=found.value, gradient=found.gradient, means=found.means)
        outside = self.roots.with_units(outside, x, None) if self.in_roots else outside
        return outside._replace(curvature=first_curvature(x, outside)) if moved else outside

    def run(self, point: Point, closure: Closure | None, settings: Settings) -> Point:
        if closure is None or point.outside is None or point.outside.gradient is None:
            return self.along_terms(point, settings, None if closure is None else closure.require_silence)
        monitor, closure.is_at_edge = self.monitor, False
        if monitor.wants_audit() or self._lacks_units(point):
            point = self._surveyed(point, closure)
        hessian, auditing = partial(differences.hessian, closure, point), monitor.wants_audit()
        direction = auditor(self.objective.space.size, int(monitor.at.age)) if auditing else self.direction
        if isinstance(direction, RootLBFGS):
            bent, predicted = self.roots.bent(direction, point, self.memory, self.stretch), None
        else:
            bent, predicted = self._bent(point, direction, settings, hessian, ONE if auditing else self.stretch)
        found = self._searched(point, bent, predicted, settings, closure, direction)
        outcome = self._arrived(point, found, bent, settings, closure, auditing)
        if not auditing:
            self._learn(point, outcome, bent, settings)
        self._record(outcome, settings, has_closure=True)
        if auditing and (found.is_blocked() or closure.is_at_edge or _promised_much(point, bent, settings.tol)):
            # That such a step gained nothing proves nothing.
            monitor.overrule(STALLED)
        return self._reconsidered(point, outcome.point, found) if monitor.running and not auditing else outcome.point

    def _first_choice(self, x: Tensor, found: Outside) -> Outside:
        outside = found._replace(sensitivity=None)
        if found.sensitivity is not None and self.first_question() is information:
            outside = outside._replace(units=units_of(found.sensitivity))
        if self.general is None:
            return outside
        if self.suits_roots():
            scaled = self.roots.with_units(outside, x, found.sensitivity)
            # From a flat start the first steps are alike in x and in roots, so the secants can be waited for.
            is_flat = scaled.sensitivity is None and bool(x.min() == x.max())
            self.follow(self.general if is_flat else RootLBFGS())
            return (outside if is_flat else scaled)._replace(evidence=ZERO if scaled.sensitivity is None else None)
        has_data = any(one.has_force for _, one in self.objective.bindings[self.objective.first_taken :])
        if self.in_roots or (self.direction._predicts and not has_data):
            self.follow(self.general)
        return outside

    def _reconsidered(self, old: Point, new: Point, found: VerifiedSearch) -> Point:
        """The new point, made again if the step has shown another direction to be better."""
        outside, trial = new.outside, found.best
        assert outside is not None and old.outside is not None
        if self.general is None:
            return new
        if self.direction._predicts:
            if trial and abs(trial.own_rise) <= trial.terms_rise and not self.monitor.wants_audit():
                return new
            self.follow(self.general)
        elif outside.evidence is not None and trial and not self.monitor.wants_audit() and self.suits_roots():
            advantage = self.roots.advantage(old, new)
            evidence = max(outside.evidence + (-advantage if self.in_roots else advantage), ZERO)
            if evidence < EVIDENCE:
                new.outside = outside._replace(evidence=evidence)
                return new
            self.follow(self.general if self.in_roots else RootLBFGS())
            outside = outside._replace(units=None, evidence=ZERO)
            outside = self.roots.with_units(outside, new.x, None) if self.in_roots else outside
            before = old.outside._replace(units=outside.units, curvature=ZERO)
            outside = outside._replace(curvature=secant_curvature(old.x, before, new.x, outside))
            self.monitor.rescaled()
        else:
            return new
        return self.point(new.place, new.fresh, new.parts, outside)

    def _lacks_units(self, point: Point) -> bool:
        if not self.preconditioner.learns or self.direction._predicts:
            return False
        if self.in_roots:
            return self.monitor.wants_survey() and self.monitor.at.age >= FIRST_SURVEY_OF_ROOTS
        is_raw = not self.monitor.at.iteration and point.outside is not None and point.outside.units is None
        return self.monitor.wants_survey() or (is_raw and has_unlike_sizes(point.x))

    def _surveyed(self, point: Point, closure: Closure) -> Point:
        outside = surveyed(closure, point)
        if self.in_roots and self.general:
            if not (self.monitor.wants_audit() or is_far_stiffer(outside, point)):
                return point
            self.follow(self.general)
        elif outside is point.outside:
            return point
        self.forget(True)
        self.monitor.rescaled()
        return self.point(point.place, point.fresh, point.parts, outside._replace(sensitivity=None, evidence=None))

    def _searched(
        self, point: Point, bent: Bent, predicted: Scalar | None, settings: Settings, closure: Closure, used: Direction
    ) -> VerifiedSearch:
        given, age = self.curvature if used is self.direction else None, int(self.monitor.at.age)
        is_guess, steepness = given is None and not self.monitor.at.iteration, 0.25 if isinstance(used, NLCG) else 0.9
        aim = Aim(uses_hessian(used), steepness, is_guess, not self.conjugate, predicted)
        found = VerifiedSearch(closure, point, bent.ray, settings.search, settings.lr, aim)
        is_due = age < 3 or (age + 1).bit_count() == 1 or age % 16 == 15  # it changes fast only at first
        closure.question = sensitivity if is_due and found.outside.sensitivity is not None else None
        found.run(given)
        closure.question = None
        return found

    def _arrived(
        self, point: Point, found: VerifiedSearch, bent: Bent, settings: Settings, closure: Closure, auditing: bool
    ) -> Outcome:
        objective, trial = self.objective, found.best
        place, parts, outside = point.place, point.parts, found.outside
        if trial is not None:
            place, there = trial.place, trial.outside
            outside = outside._replace(value=there.value, gradient=there.gradient, means=there.means)
            outside = self.roots.with_units(outside, place.x, there.sensitivity) if self.in_roots else outside
        # Newton's step seeks out the flattest direction, which says nothing of a typical one.
        if (sampled := trial or found.nearest) is not None and not auditing:
            outside = outside._replace(
                curvature=secant_curvature(point.x, found.outside, sampled.place.x, sampled.outside)
            )
        refresh = self.monitor.wants_refresh(settings.tol) and any(image is not None for image in place.images)
        if refresh:
            place = self._refreshed(place, point)
            parts = objective.adjoint(objective.evaluate(place))
            if objective.taken:  # the closure's own part must be what a call at the next step's start will find
                there = closure.at(place.x, outside, parts).spoken(place.x)
                outside = outside._replace(value=there.value, gradient=there.gradient)
        elif trial is not None:
            parts = trial.parts or objective.adjoint(trial.locals_)
        step, unbounded = ZERO + (trial.step if trial else 0), np.bool_(found.unbounded)
        outcome = self._outcome(point, place, refresh, parts, outside, bent, step, settings.lr, unbounded)
        if not np.isfinite(outcome.report.stationarity) and outcome.report.extent < self.monitor.largest**0.4:
            raise FloatingPointError("the gradient is not finite; the parameters are at the last good point")
        return outcome

    def _update(self, old: Point, outcome: Outcome, length: Scalar, curvature: Scalar) -> None:
        if isinstance(self.direction, RootLBFGS):
            self.roots.update(self.direction, old, outcome.point, outcome.step, self.memory)
        else:
            super()._update(old, outcome, length, curvature)


def _promised_much(point: Point, bent: Bent, tol: float) -> bool:
    """Whether Newton's model had its minimum far off, in F and in x."""
    eps = torch.finfo(point.x.dtype).eps
    precision = max(10 * tol, eps**0.5)
    floor = (precision**4 + (30 * eps) ** 2) * point.scores.force  # where F tends to 0: what rounding x can promise
    promise = -0.5 * (bent.ray.slope if bent.unbent is None else bent.unbent)
    is_far = norm(bent.ray.direction) > 10 * precision * norm(point.x) or not bent.stretch
    return bool(is_far and promise > precision * abs(point.scores.value) + floor)
