"""Keeping the cached point true to the parameters, whatever users do between steps and whatever happens in one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.vocabulary import Entry, equal, pick, total
from .._checks import require_finite
from .._scalars import Scalar, anywhere, as_tensor, everywhere
from ..directions import Direction
from ..terms._custom import CustomBinding
from ..terms._formulas import Local
from .box import Bounds
from .closure import Closure
from .iteration import Iteration, Settings
from .objective import Images, Place
from .point import Outside, Point
from .start import feasible_start
from .stopping import STALLED, TOLERANCE, Report
from .verified import first_curvature
from .watch import Watch


class Edits(NamedTuple):
    """What has changed since the last step."""

    moved: Scalar  # for each problem
    retuned: Scalar
    rebound: list[int]  # the terms with other data or another operator

    def __bool__(self) -> bool:
        return bool(self.rebound) or anywhere(self.moved | self.retuned)


_NO_EDITS = Edits(np.False_, np.False_, [])


class Solver:
    def __init__(self, iteration: Iteration, general: Direction | None = None) -> None:
        """`general` is the direction that "auto" stands for beside a closure, and None if one was named."""
        self.general = general
        self.iteration, self.objective, self.monitor = iteration, iteration.objective, iteration.monitor
        self.space = self.objective.space
        self.watch = Watch([term for _, term in self.objective.terms], self.space.batch)
        # What the user's own terms write to themselves during a step is no edit.
        self.custom = [n for n, (_, one) in enumerate(self.objective.bindings) if isinstance(one, CustomBinding)]
        self.point: Point | None = None
        self.bounds_moved = False
        self.tol, self.lr = 0.0, 1.0  # under which the point was judged

    def set_bounds(self, bounds: Sequence[Bounds]) -> None:
        self.objective.set_bounds(bounds)
        self.bounds_moved = True

    def step(
        self, closure: Closure | None, settings: Settings, same_closure: bool = False, undisturbed: bool = False
    ) -> Tensor:
        """Run up to `max_iter` iterations, and return F before them. `undisturbed` vouches that nothing was edited."""
        if settings.tol < self.tol:
            self.monitor.resume(TOLERANCE)
        if settings.lr > self.lr:  # a tiny lr may be all that held it up
            self.monitor.resume(STALLED)
        self.tol, self.lr = settings.tol, settings.lr
        if closure is not None and self.general is not None and self.iteration.direction._predicts:
            self.iteration.follow(self.general)
            undisturbed = False
        was_running = self.monitor.running
        point, edits = self.point, _NO_EDITS if undisturbed else self._edits(closure, not everywhere(was_running))
        if point is None or point.is_left or edits or (closure is not None and not same_closure):
            point = self._catch_up(closure, edits)
        loss = point.scores.value
        try:
            for _ in range(settings.max_iter if settings.lr else 0):
                if not anywhere(self.monitor.running):
                    break
                self.point = point = self._iterate(point, closure, settings)
        except BaseException:
            self.iteration.forget(True)  # it may be half written
            self.monitor.resume(TOLERANCE)
            raise
        finally:
            self.space.write(point.x)
            self.watch.accept_data(self.custom)
        return as_tensor(loss.sum() if self.space.batch else loss, point.x)

    def restore(self, place: Place, fresh: Images, outside: Outside | None) -> None:
        self.point = self.iteration.point(place, fresh, self.objective.pull(self.objective.evaluate(place)), outside)

    def _iterate(self, point: Point, closure: Closure | None, settings: Settings) -> Point:
        """An edit that the version counters missed may be what ends a run, so the data is then read in full."""
        running = self.monitor.running
        try:
            self.point = point = self.iteration.run(point, closure, settings)
        except FloatingPointError:
            if not (edits := self._hidden_edits()):
                raise
            self.iteration.forget(True)
        else:
            if not anywhere(running & ~self.monitor.running) or not (edits := self._hidden_edits()):
                return point
        self.space.write(point.x)
        return self._catch_up(closure, edits)

    def _hidden_edits(self) -> Edits:
        changed = [number for number in self.watch.changed_data(thorough=True) if number not in self.custom]
        return self._agreed(_NO_EDITS._replace(rebound=changed))

    def _edits(self, closure: Closure | None, thorough: bool) -> Edits:
        point, rebound = self.point, self.watch.changed_data(thorough and self.point is not None)
        if point is None and self.objective.backend.fuse:  # so that the first step does all the compiling
            self.objective.replay(_differ, None, self.space.read(), self.space.read().clone())
        if point is None or self.bounds_moved:
            moved = np.ones(self.space.batch, dtype=bool)[()]
        else:
            moved = self.objective.replay(_differ, None, self.space.read(), point.x)
        switched = point is not None and (point.outside is None) != (closure is None)
        return self._agreed(Edits(moved, self.watch.retuned() | np.bool_(switched), rebound))

    def _agreed(self, edits: Edits) -> Edits:
        if (share := self.objective.share).whole:
            return edits
        numbers = range(len(self.objective.terms))
        own = edits.moved, edits.retuned, *(number in edits.rebound for number in numbers)
        flags = share.agreed([np.broadcast_to(flag, self.space.batch) for flag in own]) > 0
        return Edits(flags[0], flags[1], [number for number in numbers if flags[2 + number].any()])

    def _catch_up(self, closure: Closure | None, edits: Edits) -> Point:
        """Make the cached point that of the parameters and the problem as they now are. On an error, touch nothing."""
        objective, old, moved = self.objective, self.point, edits.moved
        if edits.rebound:
            objective.bind(edits.rebound)
        if anywhere(edits.retuned):
            objective.retune()
        changed = moved | edits.retuned | bool(edits.rebound)

        if old is None or edits.rebound or anywhere(moved):
            place = feasible_start(objective, self.space.read())
            fresh = place.images
            if old is not None and edits.rebound:  # the remembered steps stay useful unless the start had to move
                moved = moved | objective.replay(_differ, None, place.x, old.x)
        else:
            place, fresh = old.place, old.fresh
        parts = old.parts if old is not None and not (edits or old.is_left) else self._checked_parts(place)
        outside = None
        if closure is not None:
            outside, known = self._checked_outside(closure, place.x), None if old is None else old.outside
            if old is not None and known is not None and not edits and _same(outside, known):
                return old
            outside = outside._replace(units=None if known is None else known.units)
            curvature = first_curvature(place.x, outside) if known is None or anywhere(moved) else known.curvature
            outside, changed = outside._replace(curvature=curvature), changed | True
        point = self.iteration.point(place, fresh, parts, outside)

        self.iteration.forget(moved)
        self.monitor.reopen(changed, Report(*objective.share.agreed(point.scores)), closure is not None)
        self.point, self.bounds_moved = point, False
        self.watch.accept_data(edits.rebound)
        self.watch.tuning = self.watch.read_tuning()
        return point

    def _checked_parts(self, place: Place) -> list[Local]:
        objective = self.objective
        parts = objective.pull(objective.evaluate(place))
        for (_, binding), part, u in zip(objective.bindings, parts, objective.arguments(*place), strict=True):
            if not np.all(abs(part.value) <= self.monitor.largest):
                raise ValueError(binding.why_infeasible(u))
            if part.gradient is not None:
                require_finite(part.gradient, f"the gradient of {binding.name} at the start")
        return parts

    def _checked_outside(self, closure: Closure, x: Tensor) -> Outside:
        before = self.space.read().clone()
        try:
            outside = closure.at(x)
            require_finite(as_tensor(outside.value, x), "the closure's loss", "it must be finite where a step begins")
            require_finite(outside.gradient, "the closure's gradient", "it must be finite where a step begins")
        except BaseException:
            self.space.write(before)
            raise
        return outside


def _differ(first: Entry, second: Entry) -> Entry:
    return pick(equal(total(abs(first - second)), 0), 0, 1) > 0


def _same(first: Outside, second: Outside) -> bool:
    return first.value == second.value and torch.equal(first.gradient, second.gradient)
