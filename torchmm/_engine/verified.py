"""The MM search with a closure in the sum: its curvature is given or estimated, and the decrease is checked.

The search itself never sees more of an estimated closure than a parabola. When the closure, called at the new point,
shows that parabola to have been too flat or much too steep, it is refitted and the search runs again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._vectors import dot, norm
from ..linesearch import Line, Options, Sample, combine, search
from ..terms._kernel import Local
from ..terms._least_squares import quadratic_line
from .closure import Closure
from .objective import Images, Point

TRIALS = 40
ARMIJO = 1e-4


class Trial(NamedTuple):
    step: float
    x: Tensor
    images: Images
    locals_: list[Local]
    outside: Local
    fall: float  # the change of F
    slope: float
    terms_rise: float  # the terms' share of the change of slope


class Ray(NamedTuple):
    """The line to search."""

    direction: Tensor
    deltas: Images
    slope: Tensor
    cap: Tensor | None


class VerifiedSearch:
    """One search. Afterwards `best` is the accepted trial, if any, and `nearest` the last finite one."""

    def __init__(self, closure: Closure, point: Point, ray: Ray, options: Options, lr: float) -> None:
        assert point.outside is not None
        self.closure, self.objective, self.point, self.outside = closure, closure.objective, point, point.outside
        self.ray, self.options, self.lr = ray, options, lr
        self.lines = self.objective.lines(point, ray.direction, ray.deltas)
        self.slope, self.value = float(ray.slope), float(point.scores.value)
        self.limits = torch.finfo(point.x.dtype)
        terms = abs(self.value - float(self.outside.value)) + float(point.scores.force) if self.lines else 0
        # A loss may be a small difference of parts as large as curvature·x², and carry their rounding.
        own = abs(float(self.outside.value))
        self.noise = 4 * self.limits.eps * (own + min(float(point.scores.size), 8 * own) + terms)
        self.best: Trial | None = None
        self.nearest: Trial | None = None
        self.unbounded = False

    def run(self, given: Any, exact_model: bool, steepness: float) -> None:
        """`steepness` is the share of the first slope that may remain before the step is tried again."""
        if not self.slope < 0:
            return
        cap = math.inf if self.ray.cap is None else float(self.ray.cap)
        curvature, growth, shrink, refined = self._first_curvature(exact_model), 10.0, 0.5, False
        step = self._step(self._given_line(given) if given is not None else self._parabola(curvature), cap)
        if math.isinf(step):
            self.unbounded, step = given is not None, 1.0
        ceiling, damping = cap, self.lr * self.options.relaxation
        for _ in range(0 if self.unbounded else TRIALS):
            x, images = self.objective.move(self.point, self.ray.direction, self.ray.deltas, self._scalar(step))
            if self._is_lost_in_rounding(x):
                if ceiling < cap or step >= cap * self.lr or given is not None or not step:
                    return
                curvature /= 100
                limit = min(ceiling, 100 * step)
            elif (trial := self._try(step, x, images)) is None:
                if self.best is not None:
                    return
                ceiling = limit = step * shrink
                shrink = max(shrink * shrink, 1e-4) if shrink < 0.2 else shrink * 0.6
            elif not self._descends(trial):
                if self.best is not None:
                    return
                target = self._interpolate(trial)
                curvature = max(curvature, -self.slope / target - trial.terms_rise / step)
                ceiling = limit = 0.7 * step
            else:
                self.best = trial
                too_short = trial.slope < (1 - (1 - steepness) * damping) * self.slope
                too_long = steepness < 0.5 and trial.slope > -steepness * self.slope and not refined
                if given is not None or not (too_short or too_long) or (refined and trial.slope > 0.9 * self.slope):
                    return
                if max(abs(self.value + trial.fall), float(x.abs().max())) > self.limits.max**0.75 and too_short:
                    self.best, self.unbounded = None, True
                    return
                curvature = max(0.0, (trial.slope - self.slope - trial.terms_rise) / step)
                limit, growth, refined = min(ceiling, growth * step / self.lr), growth * growth, True
            step = self._step(self._parabola(curvature), min(limit, self.limits.max))
            if self.best is not None and 0.9 < step / self.best.step < 1.2:
                return

    def _first_curvature(self, exact_model: bool) -> float:
        """What the closure must add for the direction's own model, whose minimum is at 1, to be right."""
        if not self.lines:
            return -self.slope
        sample = combine([line(None, False) for line in self.lines])
        terms = sum(float(part) for part in (sample.curvature, sample.ahead) if part is not None)
        missing = max(0.0, -self.slope - terms)
        if exact_model:
            return missing
        assert self.outside.curvature is not None
        secant = float(self.outside.curvature) * float(norm(self.ray.direction)) ** 2
        return min(max(missing, min(0.5 * secant, terms)), 4 * secant)

    def _step(self, line: Line, limit: float) -> float:
        cap = None if math.isinf(limit) else self._scalar(limit)
        at_bound = self.ray.cap is not None and limit == float(self.ray.cap) and self.options.relaxation == 1
        return self.lr * float(search([*self.lines, line], self.ray.slope, cap, self.options, prefer_cap=at_bound))

    def _parabola(self, curvature: float) -> Line:
        return quadratic_line(self._scalar(min(curvature, self.limits.max / 16)))

    def _given_line(self, given: Callable[[Any, Any], Any] | float) -> Line:
        space, direction = self.objective.space, self.ray.direction

        def sample(step: Tensor | None, both_ways: bool) -> Sample:
            x, rise = self.point.x, None
            if step is not None and step.isfinite():
                x = self.objective.box.clamp(x + step * direction)
                rise = dot(self.closure.at(x).gradient - self.outside.gradient, direction)
            if not callable(given):
                return Sample(rise, self._scalar(given * float(norm(direction)) ** 2))
            with torch.enable_grad():
                curvature = given(space.for_user(x), space.for_user(direction))
            curvature = float(curvature.detach() if isinstance(curvature, Tensor) else curvature)
            if not curvature >= 0 and (rise is None or rise.isfinite()):
                raise ValueError(f"curvature(x, d) must return a number >= 0, not {curvature}")
            return Sample(rise, self._scalar(curvature))

        return sample

    def _try(self, step: float, x: Tensor, images: Images) -> Trial | None:
        """The trial at this step, or None if something there is not finite."""
        kernels = self.objective.kernels
        locals_ = self.objective.evaluate(x, images)
        terms = sum(float(k.share.sum(local.value)) for (_, k), local in zip(kernels, locals_, strict=True))
        if not (math.isfinite(terms) and x.isfinite().all()):
            return None
        outside = self.closure.at(x)
        rise = combine([line(self._scalar(step), False) for line in self.lines]).rise if self.lines else None
        terms_rise = 0.0 if rise is None else float(rise)
        slope = self.slope + terms_rise + float(dot(outside.gradient - self.outside.gradient, self.ray.direction))
        fall = float(outside.value) + terms - self.value
        if not math.isfinite(slope + fall):
            return None
        self.nearest = Trial(step, x, images, locals_, outside, fall, slope, terms_rise)
        return self.nearest

    def _descends(self, trial: Trial) -> bool:
        reference = 0.0 if self.best is None else self.best.fall
        if trial.step * -self.slope > 10 * self.noise:
            return trial.fall <= min(reference, ARMIJO * trial.step * self.slope)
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

    def _is_lost_in_rounding(self, x: Tensor) -> bool:
        before, eps = self.point.x, self.limits.eps
        return bool(((x - before).abs() <= 2 * eps * (before.abs() + eps * self.point.scores.extent)).all())

    def _scalar(self, number: float) -> Tensor:
        return torch.full_like(self.ray.slope, math.inf if number > self.limits.max else number)


def first_curvature(x: Tensor, outside: Local) -> Tensor:
    """A guess at the closure's curvature: that at which a step would change x by half, or bring the loss to zero."""
    slope, size, value = float(norm(outside.gradient)), float(norm(x)), abs(float(outside.value))
    guess = 2 * slope / size if size else slope * slope / (2 * value) if value else slope
    return torch.full_like(outside.value, min(guess, torch.finfo(x.dtype).max / 16))


def secant_curvature(point: Point, trial: Trial) -> Tensor:
    """The closure's curvature after a trial. It follows a rise at once and a fall by half, in the logarithm."""
    assert point.outside is not None and point.outside.curvature is not None
    secant = norm(trial.outside.gradient - point.outside.gradient) / norm(trial.x - point.x)
    secant = secant.nan_to_num(0.0, torch.finfo(secant.dtype).max / 16)
    return torch.maximum(secant, secant.sqrt() * point.outside.curvature.sqrt())
