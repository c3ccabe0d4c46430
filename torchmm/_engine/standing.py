"""Keeping the cached point true to the parameters and the terms, whatever users do between steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backends.vocabulary import Entry, equal, pick, total
from .._checks import require_finite
from .._scalars import Scalar, anywhere
from ..terms._binding import Binding
from ..terms._custom import CustomBinding
from ..terms._formulas import Local
from .box import Bounds
from .closure import Closure
from .objective import Images, Key, Place, Taken
from .point import Outside, Point
from .recipe import Recipe
from .start import feasible_start
from .stopping import Monitor, Report
from .user_code import DRIFT, Start, UserCode, agree
from .watch import Watch


class Edits(NamedTuple):
    """What has changed since the last step."""

    moved: Scalar  # for each problem
    retuned: Scalar
    rebound: list[int]  # the terms with other data or another operator

    def __bool__(self) -> bool:
        return bool(self.rebound) or anywhere(self.moved | self.retuned)


NO_EDITS = Edits(np.False_, np.False_, [])


class Standing:
    """The objective, as its terms now are, and the point of it at which the parameters stand."""

    point: Point | None

    def __init__(self, recipe: Recipe, bounds: Sequence[Bounds]) -> None:
        self.recipe, self.space = recipe, recipe.space
        self.monitor = Monitor(self.space.like, self.space.batch)
        # The closure's terms that are not to be taken over; None for all. A given curvature is that of all of it.
        self.refused: set[Key] | None = set() if recipe.curvature is None else None
        self.build(bounds, [])

    def build(self, bounds: Sequence[Bounds], taken: Sequence[Taken]) -> None:
        self.iteration = self.recipe.iteration(bounds, taken, self.monitor)
        self.objective, self.bounds_moved = self.iteration.objective, False
        self.point = None
        self.monitor.taken_over = tuple(type(one.term).__name__ for one in taken)
        self.watch = Watch([term for _, term in self.objective.terms], self.space.batch)
        # What the user's own terms write to themselves during a step is no edit.
        self.custom = [n for n, (_, one) in enumerate(self.objective.bindings) if isinstance(one, CustomBinding)]

    def set_bounds(self, bounds: Sequence[Bounds]) -> None:
        self.objective.set_bounds(bounds)
        self.bounds_moved = True

    def restore(self, place: Place, fresh: Images, outside: Outside | None) -> None:
        self.point = self.iteration.point(place, fresh, self.objective.adjoint(self.objective.evaluate(place)), outside)

    def take(self, taken: list[Taken]) -> list[int]:
        """Make these the closure's terms. Returns those to be bound again, where the rest can go on as it was."""
        objective, old = self.objective, self.objective.taken
        if self.point is None or [one.key for one in taken] != [one.key for one in old]:
            self.build(objective.bounds, taken)
            return []
        pairs = enumerate(zip(taken, old, strict=True), objective.first_taken)
        rebound = [number for number, (new, before) in pairs if new.term is not before.term]
        objective.take(taken)
        self.watch.terms = [term for _, term in objective.terms]
        self.watch.accept_data(rebound)
        self.watch.tuning = self.watch.read_tuning()
        self.point.leave()  # it is that of other terms
        return rebound

    def refuse(self, keys: set[Key]) -> None:
        """Hand back all terms. The next call takes again those that have none of these keys."""
        self.refused = {*(self.refused or ()), *keys}
        self.build(self.objective.bounds, [])

    def edits(self, closure: Closure | None, thorough: bool) -> Edits:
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

    def hidden_edits(self) -> Edits:
        changed = [number for number in self.watch.changed_data(thorough=True) if number not in self.custom]
        return self._agreed(NO_EDITS._replace(rebound=changed))

    def start(self, edits: Edits) -> tuple[Start, Edits]:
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
                is_another = any(self._is_another(n, before[n][1], old, place) for n in edits.rebound)
                moved = moved | bool(objective.share.agreed(float(is_another)))
        else:
            place, fresh = old.place, old.fresh
        parts = old.parts if old is not None and not (edits or old.is_left) else self._checked_parts(place)
        return Start(place, fresh, parts), edits._replace(moved=moved | (old is None))

    def arrive(self, start: Start, outside: Outside | None, edits: Edits) -> Point:
        point = self.iteration.point(*start, outside)
        self.iteration.forget(edits.moved)
        changed = edits.moved | edits.retuned | bool(edits.rebound)
        speaks = outside is not None and outside.gradient is not None
        self.monitor.reopen(changed, Report(*self.objective.share.agreed(point.scores)), speaks)
        self.point, self.bounds_moved = point, False
        self.watch.accept_data(edits.rebound)
        self.watch.tuning = self.watch.read_tuning()
        return point

    def _agreed(self, edits: Edits) -> Edits:
        if (share := self.objective.share).whole:
            return edits
        numbers = range(len(self.objective.terms))
        own = edits.moved, edits.retuned, *(number in edits.rebound for number in numbers)
        flags = share.agreed([np.broadcast_to(flag, self.space.batch) for flag in own]) > 0
        return Edits(flags[0], flags[1], [number for number in numbers if flags[2 + number].any()])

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

    def _checked_parts(self, place: Place) -> list[Local]:
        objective = self.objective
        parts = objective.adjoint(objective.evaluate(place))
        for (_, binding), part, u in zip(objective.bindings, parts, objective.arguments(*place), strict=True):
            if not np.all(abs(part.value) <= self.monitor.largest):
                raise ValueError(binding.why_infeasible(u))
            if part.gradient is not None:
                require_finite(part.gradient, f"the gradient of {binding.name} at the start")
        return parts


def _differ(first: Entry, second: Entry) -> Entry:
    return pick(equal(total(abs(first - second)), 0), 0, 1) > 0
