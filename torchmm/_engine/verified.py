"""The MM search with a closure in the sum: its curvature is given or estimated, and the decrease is checked.

The search itself never sees more of an estimated closure than a parabola. When the closure, called at the new point,
shows that parabola to have been too flat or much too steep, it is refitted and the search runs again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._backends.vocabulary import Entry, indicator, total
from .._scalars import Scalar
from .._vectors import norm
from ..linesearch import Line, Options, Sample, parabola, sampled, search
from ..terms._formulas import Local
from .closure import Closure
from .means import chord
from .objective import Place, Ray
from .point import Outside, Point
from .secant import curvature_along
from .stopping import ARMIJO

TRIALS = 40
FIRST_ARMIJO = 0.1

Curvature: TypeAlias = float | Callable[[Any, Any], Any] | None  # the closure's, as the user gave it


class Trial(NamedTuple):
    step: float
    place: Place
    locals_: list[Local]
    parts: list[Local] | None  # those with respect to x, if the closure needed them
    outside: Outside
    fall: float  # the change of F
    slope: float
    terms_rise: float  # the terms' share of the change of slope
    own_rise: float  # and the closure's


class Aim(NamedTuple):
    """What the direction knows of its step, and wants of it."""

    exact: bool  # whether its model is the Hessian itself
    steepness: float  # the share of the first slope that may remain before the step is tried again
    is_guess: bool  # a step of guessed length must gain much of what it promised, or it may have leapt onto a plateau
    lands: bool  # whether the search may go a little out of its way to end on a bound
    predicted: Scalar | None  # where the search starts, if the terms outweigh the closure


def _rise(gradient: Entry, first: Entry, direction: Entry) -> Entry:
    return total((gradient - first) * direction)


def _turn(whole: Entry, gradient: Entry, first: Entry, bow: Entry) -> Entry:
    return total((whole + (gradient - first)) * bow)


def _movers(x: Entry, before: Entry, units: Entry | None, extent: Entry, eps: Entry) -> Entry:
    """Counts the variables that have moved by more than rounding, and totals NaN if any is not finite."""
    least = eps * extent if units is None else 0
    return total(indicator(abs(x - before) > 2 * eps * (abs(before) + least))), total(x - x)


class VerifiedSearch:
    """One search. Afterwards `best` is the accepted trial, if any, and `nearest` the last finite one."""

    def __init__(self, closure: Closure, point: Point, ray: Ray, options: Options, lr: float, aim: Aim) -> None:
        assert point.outside is not None
        self.closure, self.objective, self.point, self.outside = closure, closure.objective, point, point.outside
        self.ray, self.options, self.lr, self.aim = ray, options, lr, aim
        self.lines = self.objective.lines(point.place, point.kept, ray)
        self.slope, self.value = float(ray.slope), float(point.scores.value)
        self.limits = torch.finfo(point.x.dtype)
        # Beside priors alone the force is mostly the closure's, and as wild as the estimate of its curvature.
        has_force = self.objective.first_taken or any(one.has_force for _, one in self.objective.bindings)
        terms = abs(self.value - float(self.outside.value)) + (float(point.scores.force) if has_force else 0)
        # A loss may be a small difference of parts as large as curvature·x², and carry their rounding.
        own = abs(float(self.outside.value))
        self.noise = 4 * self.limits.eps * (own + min(float(point.scores.size), 8 * own) + terms)
        self.best: Trial | None = None
        self.nearest: Trial | None = None
        self.unbounded = self.met_infinity = False
        self.chord: list[Line] = []  # of the means, if the last trial was past their wall

    def run(self, given: Curvature) -> None:
        self._search(given)
        if self.best is None:
            self.closure.confirm(self.point)
        self.closure.presumed = False

    def is_blocked(self) -> bool:
        """Whether it was a value that is not finite, and no rise of F, that cut the step short."""
        return self.met_infinity and (self.nearest is None or self.nearest.slope < 0.5 * self.slope)

    def _search(self, given: Curvature) -> None:
        if not self.slope < 0:
            return
        cap = math.inf if self.ray.cap is None else float(self.ray.cap)
        curvature, growth, shrink, refined = self._first_curvature(), 10.0, 0.5, False
        step = self._step(
            self._given_line(given) if given is not None else self._parabola(curvature), cap, self.aim.predicted
        )
        if math.isinf(step):
            self.unbounded, step = given is not None, 1.0
        ceiling, damping, steepness = cap, self.lr * self.options.relaxation, self.aim.steepness
        for _ in range(0 if self.unbounded else TRIALS):
            place, locals_ = self.objective.move(self.point.place, self.ray, np.float64(step))
            before = self.point.x, self.outside.units, self.point.scores.extent
            movers, poison = self.objective.replay(_movers, before[1] is None, place.x, *before, self.limits.eps)
            if not (movers or poison):
                if ceiling < cap or step >= cap * self.lr or given is not None or not step:
                    return
                curvature /= 100
                limit = min(ceiling, 100 * step)
            elif poison or (trial := self._try(step, place, locals_)) is None:
                if self.best is not None:
                    return
                ceiling, limit, self.met_infinity = 0.5 * step, shrink * step, True
                if self.chord and shrink == 0.5:  # it knows where the wall is
                    curvature, ceiling, limit = 0.0, 0.9 * step, 0.9 * step
                shrink = max(shrink * shrink, 1e-4) if shrink < 0.2 else shrink * 0.6
            elif not self._descends(trial):
                if self.best is not None:
                    return
                target, self.chord = self._interpolate(trial), []
                curvature = max(curvature, -self.slope / target - trial.terms_rise / step)
                ceiling = limit = 0.7 * step
            else:
                self.best = trial
                too_short = trial.slope < (1 - (1 - steepness) * damping) * self.slope
                too_long = steepness < 0.5 and trial.slope > -steepness * self.slope and not refined
                if given is not None or not (too_short or too_long) or (refined and trial.slope > 0.9 * self.slope):
                    return
                if max(abs(self.value + trial.fall), float(place.x.abs().max())) > self.limits.max**0.75 and too_short:
                    self.best, self.unbounded = None, True
                    return
                self.chord = []
                curvature = max(0.0, (trial.slope - self.slope - trial.terms_rise) / step)
                limit, growth, refined = min(ceiling, growth * step / self.lr), growth * growth, True
            step = self._step(self._parabola(curvature), min(limit, self.limits.max))
            if self.best is not None and 0.9 < step / self.best.step < 1.2:
                return

    def _first_curvature(self) -> float:
        """What the closure must add for the direction's own model, whose minimum is at 1, to be right."""
        if not self.lines:
            return -self.slope
        if self.aim.predicted is not None:
            return curvature_along(self.ray.direction, self.outside)
        sample = sampled(self.lines, None)
        terms = sum(float(part) for part in (sample.curvature, sample.ahead) if part is not None)
        missing = max(0.0, -self.slope - terms)
        if self.aim.exact:
            return missing
        secant = curvature_along(self.ray.direction, self.outside)
        return min(max(missing, min(0.5 * secant, terms)), 4 * secant)

    def _step(self, line: Line, limit: float, predicted: Scalar | None = None) -> float:
        cap = None if math.isinf(limit) else np.float64(limit)
        at_bound = (
            self.ray.cap is not None
            and limit == float(self.ray.cap)
            and self.options.relaxation == 1
            and self.aim.lands
        )
        step = search(
            [*self.lines, *self.chord, line], self.ray.slope, cap, self.options, self.limits.eps, at_bound, predicted
        )
        return self.lr * float(step) if step <= self.limits.max else math.inf

    def _parabola(self, curvature: float) -> Line:
        return parabola(np.float64(min(curvature, self.limits.max / 16)))

    def _given_line(self, given: Callable[[Any, Any], Any] | float) -> Line:
        space, direction = self.objective.space, self.ray.direction

        def sample(step: Scalar | None, both_ways: bool) -> Sample:
            x, rise = self.point.x, None
            if step is not None and step <= self.limits.max:
                x = self.objective.box.clamp(x + float(step) * direction)
                rise = self._rise(self.closure.at(x, self.outside).spoken(x))
            if not callable(given):
                return Sample(rise, given * norm(direction) ** 2)
            with self.closure.as_called():
                answer = given(space.for_user(x), space.for_user(direction))
            curvature = float(answer.detach() if isinstance(answer, Tensor) else answer)
            if not curvature >= 0 and (rise is None or np.isfinite(rise)):
                raise ValueError(f"curvature(x, d) must return a number >= 0, not {curvature}")
            return Sample(rise, np.float64(curvature))

        return sample

    def _rise(self, there: Outside) -> Scalar:
        return self.objective.replay(_rise, None, there.gradient, self.outside.gradient, self.ray.direction)

    def _try(self, step: float, place: Place, locals_: list[Local]) -> Trial | None:
        """The trial at this step, or None if something there is not finite."""
        terms = float(self.objective.value(locals_))
        if not abs(terms) <= self.limits.max:
            return None
        parts = self.objective.adjoint(locals_) if self.objective.taken else None
        outside = self.closure.at(place.x, self.outside, parts).spoken(place.x)
        terms_rise = float(sampled(self.lines, np.float64(step)).rise or 0.0)
        own_rise = float(self._rise(outside))
        if self.ray.bow is not None:
            gradients = self.point.gradient, outside.gradient, self.outside.gradient
            own_rise += 2 * step * float(self.objective.replay(_turn, None, *gradients, self.ray.bow))
        slope, fall = self.slope + terms_rise + own_rise, float(outside.value) + terms - self.value
        if not math.isfinite(slope + fall):
            line = chord(self.outside.means, outside.means, step)
            self.chord = [] if line is None else [line]
            return None
        # A change of F that the slopes at the two ends cannot account for suggests that the start is another F's.
        if abs(fall - 0.5 * step * (slope + self.slope)) > step * (abs(slope) + abs(self.slope)) + self.noise:
            self.closure.confirm(self.point)
        self.nearest = Trial(step, place, locals_, parts, outside, fall, slope, terms_rise, own_rise)
        return self.nearest

    def _descends(self, trial: Trial) -> bool:
        reference = 0.0 if self.best is None else self.best.fall
        if trial.step * -self.slope > 10 * self.noise:
            return trial.fall <= min(
                reference, (FIRST_ARMIJO if self.aim.is_guess else ARMIJO) * trial.step * self.slope
            )
        # The values cannot resolve so small a decrease, but the slopes at the two ends still can.
        return trial.fall <= self.noise and trial.slope <= -0.8 * self.slope

    def _interpolate(self, trial: Trial) -> float:
        """Where the minimum seems to be, short of a rejected trial."""
        gain = trial.step * -self.slope
        by_slopes = (trial.slope - self.slope) / -self.slope  # curvatures, in units where the step and slope are 1
        by_values = 2 * (trial.fall / gain + 1) if gain > 10 * self.noise else by_slopes
        if not 1 < by_values < 1e100 or not abs(by_slopes) < 1e100:
            return 0.1 * trial.step
        linear, square = 3 * by_values - 2 * by_slopes, 3 * (by_slopes - by_values)
        root = math.sqrt(max(linear * linear + 4 * square, 0.0))
        cubic = 2 / (linear + root) if linear > 0 else (root - linear) / (2 * square)
        return trial.step * min(cubic, 0.5 * (cubic + 1 / by_values), 0.6)
