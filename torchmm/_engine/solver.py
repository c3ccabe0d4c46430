"""A step: iterations from the cached point, whatever happens in them."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor

from .._scalars import anywhere, as_tensor, everywhere
from .closure import Changed, Closure
from .iteration import Settings
from .opening import catch_up, serve
from .point import Point
from .standing import NO_EDITS, Standing
from .stopping import STALLED, TOLERANCE
from .user_code import Start


class Solver(Standing):
    tol, lr = 0.0, 1.0  # under which the point was judged
    awaited: dict[str, Any] | None = None  # a saved state whose taken terms only the closure can bring

    @property
    def is_all_terms(self) -> bool:
        """Whether the closure is just a sum of terms of ours, all of which are taken over."""
        outside = None if self.point is None else self.point.outside
        return outside is not None and outside.gradient is None and not self.iteration.code.parts

    def step(
        self, closure: Closure | None, settings: Settings, same_closure: bool = False, undisturbed: bool = False
    ) -> Tensor:
        """Run up to `max_iter` iterations, and return F before them. `undisturbed` vouches that nothing was edited."""
        if settings.tol < self.tol:
            self.monitor.resume(TOLERANCE)
        if settings.lr > self.lr:  # a tiny lr may be all that held it up
            self.monitor.resume(STALLED)
        self.tol, self.lr = settings.tol, settings.lr
        if closure is None and self.objective.taken:
            self.take([])
        was_running, point, before = self.monitor.running, self.point, self.monitor.at
        edits = NO_EDITS if undisturbed else self.edits(closure, not everywhere(was_running))
        if closure is not None:
            serve(self, closure)
            closure.presumed &= bool(was_running and settings.lr)  # else the step would make no call at all
            same_closure = same_closure or closure.presumed
        if point is None or point.is_left or edits or (closure is not None and not same_closure):
            point = catch_up(self, closure, edits)
        loss, done = point.scores.value, 0
        try:
            while done < (settings.max_iter if settings.lr else 0) and anywhere(self.monitor.running):
                try:
                    self.point = point = self._iterate(point, closure, settings)
                    done += 1
                except Changed as change:
                    assert closure is not None
                    point = self._recover(closure, point, change)
                    loss = loss if done else point.scores.value
            if self.monitor.at is not before and not anywhere(self.monitor.running):
                is_linear = self.iteration.code.are_linear(point.place, point.fresh)
                if self.objective.share.agreed(float(not is_linear)):
                    self.monitor.overrule(STALLED)
        except BaseException:
            self.iteration.forget(True)  # it may be half written
            self.monitor.resume(TOLERANCE)
            raise
        finally:
            self.space.write(point.x)
            self.watch.accept_data(self.custom)
            if not undisturbed:
                self.iteration.code.note()
        return as_tensor(loss.sum() if self.space.batch else loss, point.x)

    def _iterate(self, point: Point, closure: Closure | None, settings: Settings) -> Point:
        """An edit that the version counters missed may be what ends a run, so the data is then read in full."""
        running = self.monitor.running
        try:
            self.point = point = self.iteration.run(point, closure, settings)
        except FloatingPointError:
            if not (edits := self.hidden_edits()):
                raise
            self.iteration.forget(True)
        else:
            if not anywhere(running & ~self.monitor.running):
                return point
            if not (edits := self.hidden_edits()):
                return point if closure is None else self._witnessed(closure, point)
        self.space.write(point.x)
        return catch_up(self, closure, edits)

    def _recover(self, closure: Closure, point: Point, change: Changed) -> Point:
        """Begin again at the point, after a call has shown the closure not to be what it was taken for."""
        self.iteration.forget(True)
        is_stale = change.moved == set() or (closure.presumed and not closure.repeats(point))
        self.space.write(point.x)
        if change.moved and not is_stale:
            self.refuse(change.moved)
        point = catch_up(self, closure, NO_EDITS._replace(retuned=np.True_), change.moved is None and not is_stale)
        closure.repeated = False if is_stale else closure.repeated
        return point

    def _witnessed(self, closure: Closure, point: Point) -> Point:
        """A run has stopped. That counts only if the closure gives its loss again, with or without our help."""
        assert point.outside is not None
        objective, monitor, own = self.objective, self.monitor, point.outside.value
        scale = abs(own) + abs(point.scores.value - own)
        allowed = monitor.eps**0.5 * scale + 100 * monitor.eps * abs(monitor.at.first_value)
        again, _ = closure.opening(Start(point.place, point.fresh, point.parts), None)
        if not abs(again.value - own) <= allowed:
            monitor.overrule(STALLED)
            warnings.warn(
                f"the closure gave {again.value:.6g} and {own:.6g} at the same point, so MM cannot tell which way is "
                "down. Draw random samples outside the closure, once for each step, and turn off dropout",
                RuntimeWarning,
                stacklevel=2,
            )
        elif doubted := {one.key for n, one in objective.numbered_taken() if n in self.iteration.code.parts}:
            loss = closure.whole(point.x) + sum(part.value for part in point.parts[: objective.first_taken])
            if not abs(loss - point.scores.value) <= allowed + 100 * monitor.eps * point.scores.force:
                self.refuse(doubted)
                return catch_up(self, closure)
        return point
