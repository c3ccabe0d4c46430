"""A point, with all that an iteration needs to leave it and the scales by which it is judged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.vocabulary import (
    Entry,
    Kept,
    equal,
    finite,
    indicator,
    larger,
    peak,
    pick,
    replacing,
    same,
    smaller,
    total,
)
from .._scalars import ZERO, Scalar, where
from ..terms._formulas import Formulas, Local, Part
from .box import clamp, project
from .objective import Images, Objective, Place
from .roles import Role, gathered, summed

WALL_SHARE = 0.5


class Outside(NamedTuple):
    """The closure at a point, less its taken terms. Its Hessian's diagonal is taken to be curvature/units²."""

    value: Scalar
    gradient: Entry  # a tensor, or None where the closure adds only a constant to those terms
    curvature: Scalar = 0.0
    units: Tensor | None = None  # of each variable; None until a survey has found that they differ
    sensitivity: Tensor | None = None  # of the means to each variable
    evidence: Scalar | None = None  # for a change between x and its roots; None where that is settled
    means: Sequence[Any] = ()  # of the Poisson terms on a model's output

    def spoken(self, like: Tensor) -> "Outside":
        """With a gradient, if only of zeros."""
        return self if self.gradient is not None else self._replace(gradient=torch.zeros_like(like))


class Scores(NamedTuple):
    """Sums over a point, in the units of F except for `extent`."""

    value: Scalar
    stationarity: Scalar  # the slope along the projected, scaled gradient step
    force: Scalar  # what that would be if nothing in the gradient cancelled
    size: Scalar  # what it would be for a step as large as x
    extent: Scalar  # the largest |x|


class Bearing(NamedTuple):
    """The way down from a point. What is cheaper to work out than to store is None, until `whole` fills it in."""

    gradient: Entry
    metric: Entry  # the inverse of the diagonal
    descent: Entry = None  # the projected, scaled gradient step
    free: Entry = None  # 1 where no bound cuts that step, else 0
    natural: Entry = None  # that step before it is projected
    room: list[Entry] | None = None  # the steps that would reach the lower and the upper bounds

    def whole(self, x: Entry, sides: list[Entry]) -> "Bearing":
        natural = -(self.gradient * self.metric) if self.natural is None else self.natural
        room = self.room or [None if side is None else side - x for side in sides[:2]]
        descent, free = self.descent, self.free
        if descent is None:
            descent = clamp(natural, *room)
            free = None if room == [None, None] else indicator(equal(descent, natural))
        return Bearing(self.gradient, self.metric, descent, free, natural, room)


@dataclass(slots=True)
class Point:
    place: Place
    fresh: Images  # the images as the operators last gave them
    parts: list[Local]  # each term's share; only its value, unless a closure may change beside them
    kept: list[Entry]  # what each term has kept for its line
    outside: Outside | None
    bearing: Bearing
    free_gradient: Tensor | None
    ramp_share: Tensor | None  # how much of the diagonal comes from projectors
    scores: Scores

    @property
    def x(self) -> Tensor:
        return self.place.x

    @property
    def gradient(self) -> Tensor:
        return self.bearing.gradient

    @property
    def metric(self) -> Tensor:
        return self.bearing.metric

    @property
    def is_left(self) -> bool:
        """A point that is still the latest when it is left has seen an iteration fail, and must be made again."""
        return self.bearing.metric is None

    def leave(self) -> None:
        """Let go of what only serves to find a step from here, so that the next point can have its memory."""
        self.kept, self.bearing, self.free_gradient, self.ramp_share = [], Bearing(self.gradient, None), None, None


class Difference(NamedTuple):
    """How a point differs from the one before."""

    step: Tensor | None  # the change of x
    change: Tensor | None  # of the gradient
    curvature: Scalar  # step·change
    conjugacy: Scalar | None  # the scaled gradient of the free variables, times the change
    size: Scalar  # of the step, measured as `Scores.size` measures x
    drift: Scalar | None = None  # the factor by which the carried images have lost accuracy, if that was asked for


class Wants(NamedTuple):
    """What an iteration needs of its points."""

    holds: bool  # that variables whose curvature comes mostly from a wall are not free
    vectors: bool  # the free set, the step and the change as vectors, and not just the sums over them


class _Layout(NamedTuple):
    """What the pass is compiled for."""

    roles: tuple[Role, ...]
    wants: Wants
    nonnegative: bool
    ramp: bool
    spent: int | None  # the term whose gradient may be overwritten


def arrive(
    objective: Objective,
    place: Place,
    fresh: Images,
    parts: list[Local],
    outside: Outside | None,
    wants: Wants,
    before: Point | None = None,
    measures_drift: bool = False,
) -> tuple[Point, Difference | None]:
    """Add up the parts, in one pass."""
    space, sides, x = objective.space, objective.box.sides, place.x
    terms, locals_, roles = objective.formulas, parts, objective.roles
    if len(space.params) > 1:
        terms, locals_, roles = gathered(space, x, objective.bindings, terms, parts, roles)
    own = outside is not None and outside.gradient is not None
    if outside is not None and own:
        terms, roles = [*terms, _Secant(outside.curvature, outside.units)], (*roles, Role(forceless=True))
        locals_ = [*locals_, Local(outside.value, outside.gradient)]
    spent = objective.spent if outside is None else None
    layout = _Layout(roles, wants, objective.box.nonnegative, objective.ramp, spent)
    variant = wants, outside is None or (own, outside.units is None), before is None, measures_drift

    flat = None
    if objective.forceless:  # where nothing curves, take the stiffness at which the gradient would move x by its size
        steepest, extent = objective.replay(_peaks, variant, x, terms, locals_, roles)
        flat = finite(steepest / where(extent > 0, extent, 1))
    stiffest = [space.limits.tiny * 16, space.limits.max / 16, flat]
    old = None if before is None else [before.x, before.gradient]
    carried = [objective.formulas, place.images, fresh] if measures_drift else None
    bearing, stored, free_gradient, ramp_share, scores, beside_walls, difference = objective.replay(
        _arrive, variant, x, sides, terms, locals_, layout, stiffest, old, carried
    )
    if beside_walls is not None:
        scores[:2] = objective.replay(_beside_walls, variant, x, sides, bearing, *beside_walls, float(space.size))
    pairs = zip(objective.factors, parts, strict=True)
    value = sum([factor * part.value for factor, part in pairs], ZERO if outside is None else outside.value)
    bearing, kept = Bearing(*bearing, *stored or ()), [part.kept for part in parts]
    parts = [Local(part.value) for part in parts] if outside is None else parts
    return Point(
        place, fresh, parts, kept, outside, bearing, free_gradient, ramp_share, Scores(value, *scores)
    ), difference


def landed(objective: Objective, point: Point) -> Tensor:
    """x with the bound given to variables that short steps have left a negligible way from it."""
    if not objective.box.bounded or objective.steep:
        return point.x.clone()
    return objective.run(_landed, point.x, objective.box.sides, point.bearing, point.scores.extent).clone()


def escaping(objective: Objective, point: Point) -> Scalar:
    """−gᵀx over the free variables: how fast F falls as x grows."""
    return objective.share.agreed(objective.run(_escaping, point.x, objective.box.sides, point.bearing))


@dataclass(frozen=True, eq=False)
class _Secant(Formulas):
    """The closure as a term."""

    curvature: Entry
    units: Entry | None

    def part(self, x: Entry, magnitude: Entry, local: Local) -> Part:
        return Part(local.gradient, self.curvature if self.units is None else self.curvature / self.units / self.units)


def _peaks(x: Entry, terms: list[Formulas], locals_: list[Local], roles: tuple[Role, ...]) -> Entry:
    return peak(abs(summed(x, abs(x), terms, locals_, roles).gradient)), peak(abs(x))


def _arrive(
    x: Entry,
    sides: list[Entry],
    terms: list[Formulas],
    locals_: list[Local],
    layout: _Layout,
    stiffest: list[Entry],
    old: list[Entry] | None,
    carried: list[Entry] | None,
) -> Entry:
    (least, most, flat), wall, (holds, vectors) = stiffest, sides[2], layout.wants
    magnitude = x if layout.nonnegative else abs(x)
    sums = summed(x, magnitude, terms, locals_, layout.roles)
    gradient, force = same(sums.gradient), sums.force
    pressed = 0 if wall is None else larger(gradient, 0) / (x - wall)  # keeps the scaled step short of the wall
    diagonal = sums.soft + (0 if sums.steep is None else sums.steep) + pressed
    diagonal = smaller(larger(diagonal if flat is None else pick(diagonal > 0, diagonal, flat), least), most)
    metric = same(1 / diagonal)
    _, _, descent, free, natural, room = Bearing(gradient, metric).whole(x, sides)
    if holds and sums.walls is not None:  # there the diagonal is good, and remembered steps only mislead
        free = (1 if free is None else free) * indicator((sums.walls + pressed) * metric < WALL_SHARE)

    scores = [-total(gradient * descent), total(force * metric * force), total(x * diagonal * x), peak(magnitude)]
    difference = None
    if old is not None:
        step, change = x - old[0], gradient - old[1]
        conjugacy = None if vectors else -total(natural * (1 if free is None else free) * change)
        sums_of_step = total(step * change), conjugacy, total(step * diagonal * step), carried and _drift(*carried)
        difference = Difference(step, change, *sums_of_step) if vectors else Difference(None, None, *sums_of_step)
    return (
        [gradient if layout.spent is None else replacing(locals_[layout.spent].gradient, gradient), metric],
        [descent, free] if vectors else Kept([descent, free, natural, room]),
        gradient * free if vectors and free is not None else None,
        sums.ramps * metric if layout.ramp else None,
        scores,
        None if sums.steep is None else [force, sums.soft, total(metric)],
        difference,
    )


def _drift(terms: list[Formulas], images: list[Entry], fresh: list[Entry]) -> Entry:
    rows = zip(terms, images, fresh, strict=True)
    return sum((finite(term.drift(u, old)) for term, u, old in rows if u is not None), ZERO)


def _beside_walls(
    x: Entry, sides: list[Entry], bearing: list[Entry], force: Entry, soft: Entry, metrics: Entry, size: Entry
) -> Entry:
    """Beside a wall the metric vanishes, and would hide a variable that is being pushed away from it."""
    (lower, upper, wall), (gradient, metric) = sides, bearing
    yardstick = metric + 0.01 / larger(size / metrics, soft)
    probe = project(x, -(gradient * yardstick), lower, upper)
    return -total(gradient * (probe if wall is None else larger(probe, wall - x))), total(force * yardstick * force)


def _landed(x: Entry, sides: list[Entry], bearing: Bearing, extent: Entry) -> Entry:
    _, _, descent, free, natural, _ = bearing.whole(x, sides)
    near = abs(descent) < 1e-3 * smaller(abs(natural), extent)
    return pick(near, pick(free > 0, x, clamp(x + 2 * descent, *sides[:2])), x)


def _escaping(x: Entry, sides: list[Entry], bearing: Bearing) -> Entry:
    free = bearing.whole(x, sides).free
    return -total(bearing.gradient * (x if free is None else x * free))
