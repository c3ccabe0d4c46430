"""Keeping the cached point true to the parameters, whatever users do between steps and whatever happens in one."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.vocabulary import Entry, equal, pick, total
from .._checks import require_finite
from .._scalars import Scalar, anywhere, as_tensor, everywhere
from ..terms._binding import Binding
from ..terms._custom import CustomBinding
from ..terms._formulas import Local
from .box import Bounds
from .closure import Changed, Closure
from .iteration import Settings
from .objective import Images, Key, Place, Taken
from .point import Outside, Point
from .recipe import Recipe
from .start import feasible_start
from .stopping import STALLED, TOLERANCE, Monitor, Report
from .user_code import DRIFT, Start, UserCode, agree
from .watch import Watch


class Edits(NamedTuple):
    """What has changed since the last step."""

    moved: Scalar  # for each problem
    retuned: Scalar
    rebound: list[int]  # the terms with other data or another operator

    def __bool__(self) -> bool:
        return bool(self.rebound) or anywhere(self.moved | self.retuned)


_NO_EDITS = Edits(np.False_, np.False_, [])
_FINITE = "it must be finite where a step begins"


class Solver:
    def __init__(self, recipe: Recipe, bounds: Sequence[Bounds]) -> None:
        self.recipe, self.space = recipe, recipe.space
        self.monitor = Monitor(self.space.like, self.space.batch)
        self.tol, self.lr = 0.0, 1.0  # under which the point was judged
        # The closure's terms that are not to be taken over; None for all. A given curvature is that of all of it.
        self.refused: set[Key] | None = set() if recipe.curvature is None else None
        self.awaited: dict[str, Any] | None = None  # a saved state whose taken terms only the closure can bring
        self._build(bounds, [])

    @property
    def is_all_terms(self) -> bool:
        """Whether the closure is just a sum of terms of ours, all of which are taken over."""
        outside = None if self.point is None else self.point.outside
        return outside is not None and outside.gradient is None and not self.iteration.code.parts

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
        if closure is None and self.objective.taken:
            self._take([])
        was_running, point = self.monitor.running, self.point
        edits = _NO_EDITS if undisturbed else self._edits(closure, not everywhere(was_running))
        if closure is not None:
            self._serve(closure)
            closure.presumed &= bool(was_running and settings.lr)  # else the step would make no call at all
            same_closure = same_closure or closure.presumed
        if point is None or point.is_left or edits or (closure is not None and not same_closure):
            point = self.catch_up(closure, edits)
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

    def restore(self, place: Place, fresh: Images, outside: Outside | None) -> None:
        self.point = self.iteration.point(place, fresh, self.objective.pull(self.objective.evaluate(place)), outside)

    def catch_up(self, closure: Closure | None, edits: Edits = _NO_EDITS, speaks: bool = False) -> Point:
        """Make the cached point that of the parameters and the problem as they now are. On an error, touch nothing.

        `speaks` says that the closure has a part of its own, though that may show no gradient here.
        """
        if closure is None:
            start, edits = self._start(edits)
            return self._arrive(start, None, edits)
        before, closure.presumed = self.space.read().clone(), False
        try:
            start, outside, edits = self._opened(closure, edits)
            require_finite(as_tensor(outside.value, before), "the closure's loss", _FINITE)
            if outside.gradient is not None:
                require_finite(outside.gradient, "the closure's gradient", _FINITE)
        except BaseException:
            self.space.write(before)
            raise
        old = self.point
        known = None if old is None else old.outside
        if old is not None and known is not None and not (edits or speaks or old.is_left):
            closure.repeated = closure.is_same(outside, old)
            if closure.repeated:
                old.outside = known._replace(means=outside.means)
                return old
        if speaks or (known is not None and known.gradient is not None):
            outside = outside.spoken(before)
        outside = self.iteration.begin(start.place.x, outside, known, anywhere(edits.moved))
        return self._arrive(start, outside, edits._replace(retuned=np.True_))

    def _build(self, bounds: Sequence[Bounds], taken: Sequence[Taken]) -> None:
        self.iteration = self.recipe.iteration(bounds, taken, self.monitor)
        self.objective, self.bounds_moved = self.iteration.objective, False
        self.point: Point | None = None
        self.monitor.taken_over = tuple(type(one.term).__name__ for one in taken)
        self.watch = Watch([term for _, term in self.objective.terms], self.space.batch)
        # What the user's own terms write to themselves during a step is no edit.
        self.custom = [n for n, (_, one) in enumerate(self.objective.bindings) if isinstance(one, CustomBinding)]

    def _serve(self, closure: Closure) -> None:
        watch, code = self.watch, self.iteration.code

        def is_current(start: Start | None, number: int) -> bool:
            return watch.is_current(number) and not (start and code.has_changed(number, start))

        closure.objective, closure.monitor, closure.is_current = self.objective, self.monitor, is_current

    def _take(self, taken: list[Taken]) -> list[int]:
        """Make these the closure's terms. Returns those to be bound again, where the rest can go on as it was."""
        objective, old = self.objective, self.objective.taken
        if self.point is None or [one.key for one in taken] != [one.key for one in old]:
            self._build(objective.bounds, taken)
            return []
        pairs = enumerate(zip(taken, old, strict=True), objective.first_taken)
        rebound = [number for number, (new, before) in pairs if new.term is not before.term]
        objective.take(taken)
        self.watch.terms = [term for _, term in objective.terms]
        self.watch.accept_data(rebound)
        self.watch.tuning = self.watch.read_tuning()
        self.point.leave()  # it is that of other terms
        return rebound

    def _opened(self, closure: Closure, edits: Edits) -> tuple[Start, Outside, Edits]:
        """Call the closure, and take over its terms. They stay taken if a second call then agrees with the first."""
        try:
            start, edits = self._start(edits)
        except ValueError:
            if not self.objective.taken:
                raise
            self._take([])  # the closure may no longer call the term that is at fault
            start, edits = self._start(_NO_EDITS)
        outside, taken = self._opening(closure, start)
        if taken == self.objective.taken:
            return start, outside, edits
        x, loss, known = start.place.x, outside.value + self.objective.value(start.parts), self.objective.taken
        try:
            rebound = self._take(taken)
            start, edits = self._start(
                Edits(edits.moved, np.True_, sorted({*rebound, *edits.rebound}) if self.point else [])
            )
            for number in range(len(start.parts) - len(taken), len(start.parts)):
                self.iteration.code.require_additive(number, start.place)
        except (ValueError, TypeError):
            if not np.isfinite(loss):
                self._take([])
                raise
            doubted = [one for one in taken if one not in known]
        else:
            self.iteration.code.note()
            outside, again = self._opening(closure, start)
            lent = outside.value + self.objective.value(start.parts)
            size = sum(abs(part.value) + abs(part.level or 0) for part in start.parts) * max(
                self.objective.factors, default=1
            )
            differs = abs(lent - loss) > self.monitor.eps**0.5 * (abs(loss) + size) and torch.equal(x, start.place.x)
            if not (doubted := [one for one in taken if differs or one not in again]):
                return start, outside, edits
        self._refuse({one.key for one in doubted or taken})
        self.space.write(x)
        return self._opened(closure, _NO_EDITS)

    def _opening(self, closure: Closure, start: Start) -> tuple[Outside, list[Taken]]:
        self._serve(closure)
        is_new = self.point is None or self.point.outside is None
        closure.question = self.iteration.first_question() if is_new else None
        return closure.opening(start, self.refused)

    def _refuse(self, keys: set[Key]) -> None:
        """Hand back all terms. The next call takes again those that have none of these keys."""
        self.refused = {*(self.refused or ()), *keys}
        self._build(self.objective.bounds, [])

    def _recover(self, closure: Closure, point: Point, change: Changed) -> Point:
        """Begin again at the point, after a call has shown the closure not to be what it was taken for."""
        self.iteration.forget(True)
        is_stale = change.moved == set() or (closure.presumed and not closure.repeats(point))
        self.space.write(point.x)
        if change.moved and not is_stale:
            self._refuse(change.moved)
        point = self.catch_up(closure, _NO_EDITS._replace(retuned=np.True_), change.moved is None and not is_stale)
        closure.repeated = False if is_stale else closure.repeated
        return point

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
            if not anywhere(running & ~self.monitor.running):
                return point
            if not (edits := self._hidden_edits()):
                return point if closure is None else self._witnessed(closure, point)
        self.space.write(point.x)
        return self.catch_up(closure, edits)

    def _witnessed(self, closure: Closure, point: Point) -> Point:
        """A run has stopped. That counts only if the closure gives its loss again, with or without our help."""
        assert point.outside is not None
        objective, monitor, own = self.objective, self.monitor, point.outside.value
        scale = abs(own) + abs(point.scores.value - own)
        allowed = monitor.eps**0.5 * scale + 100 * monitor.eps * abs(monitor.at.first_value)
        given = objective.first_taken
        again, _ = closure.opening(Start(point.place, point.fresh, point.parts), None)
        if not abs(again.value - own) <= allowed:
            monitor.overrule(STALLED)
            warnings.warn(
                f"the closure gave {again.value:.6g} and {own:.6g} at the same point, so MM cannot tell which way is "
                "down. Draw random samples outside the closure, once for each step, and turn off dropout",
                RuntimeWarning,
                stacklevel=2,
            )
        elif doubted := {one.key for n, one in enumerate(objective.taken, given) if n in self.iteration.code.parts}:
            loss = closure.whole(point.x) + sum(part.value for part in point.parts[:given])
            if not abs(loss - point.scores.value) <= allowed + 100 * monitor.eps * point.scores.force:
                self._refuse(doubted)
                return self.catch_up(closure)
        return point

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
        if point is not None and not (point.is_left or anywhere(moved)):
            code, start = self.iteration.code, Start(point.place, point.fresh, point.parts)
            given = range(self.objective.first_taken)
            rebound += [n for n in code.parts if n in given and n not in rebound and code.has_changed(n, start)]
        switched = point is not None and (point.outside is None) != (closure is None)
        return self._agreed(Edits(moved, self.watch.retuned() | np.bool_(switched), rebound))

    def _agreed(self, edits: Edits) -> Edits:
        if (share := self.objective.share).whole:
            return edits
        numbers = range(len(self.objective.terms))
        own = edits.moved, edits.retuned, *(number in edits.rebound for number in numbers)
        flags = share.agreed([np.broadcast_to(flag, self.space.batch) for flag in own]) > 0
        return Edits(flags[0], flags[1], [number for number in numbers if flags[2 + number].any()])

    def _start(self, edits: Edits) -> tuple[Start, Edits]:
        """The terms at the parameters. The edits come back with `moved` set wherever remembered steps are of no use."""
        objective, old, moved = self.objective, self.point, edits.moved
        if edits.rebound:
            before = objective.bindings
            objective.bind(edits.rebound)
            self.iteration.code = UserCode(objective)
        if anywhere(edits.retuned):
            objective.retune()
        if old is None or edits.rebound or anywhere(moved):
            self.iteration.code.require_origin()
            place = feasible_start(objective, self.space.read())
            fresh = place.images
            if old is not None and edits.rebound:
                moved = moved | objective.replay(_differ, None, place.x, old.x)
                moved = moved | any(self._is_another(n, before[n][1], old, place) for n in edits.rebound)
        else:
            place, fresh = old.place, old.fresh
        parts = old.parts if old is not None and not (edits or old.is_left) else self._checked_parts(place)
        return Start(place, fresh, parts), edits._replace(moved=moved | (old is None))

    def _is_another(self, number: int, before: Binding, old: Point, place: Place) -> bool:
        """Whether a term that was bound again has another Hessian, as the next of some ordered subsets has.

        A long memory is worth keeping for new data alone. One of two steps is not, and would overshoot.
        """
        binding, new, carried = self.objective.bindings[number][1], place.images[number], old.place.images[number]
        if not binding.has_force:
            return False
        if self.iteration.direction._predicts or binding.rows_mark != before.rows_mark:
            return True
        if new is None or carried is None or new.shape != carried.shape:
            return new is not carried
        return not agree(new, carried, old.fresh[number], DRIFT * self.monitor.eps)  # type: ignore[arg-type]

    def _arrive(self, start: Start, outside: Outside | None, edits: Edits) -> Point:
        point = self.iteration.point(*start, outside)
        self.iteration.forget(edits.moved)
        changed = edits.moved | edits.retuned | bool(edits.rebound)
        speaks = outside is not None and outside.gradient is not None
        self.monitor.reopen(changed, Report(*self.objective.share.agreed(point.scores)), speaks)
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


def _differ(first: Entry, second: Entry) -> Entry:
    return pick(equal(total(abs(first - second)), 0), 0, 1) > 0
