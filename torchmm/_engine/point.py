"""A point, with all that an iteration needs to leave it and the scales by which it is judged."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._backends.vocabulary import Entry, equal, indicator, larger, peak, pick, smaller, total
from .._scalars import Scalar, finite, where
from ..terms._binding import Binding, Local
from .box import clamp, project
from .objective import Images, Objective, Place

# Row sums bound a Hessian at its lowest frequency; for the fine detail that converges last they are far too large.
# Beside them, true diagonals therefore count this many times.
ROW_SUM_EXCESS = 4
WALL_SHARE = 0.5


class Outside(NamedTuple):
    """The closure at a point. Its Hessian's diagonal is taken to be curvature/units²."""

    value: Scalar
    gradient: Tensor
    curvature: Scalar = 0.0
    units: Tensor | None = None  # of each variable; None until a survey has found that they differ


class Scores(NamedTuple):
    """Sums over a point, in the units of F except for `extent`."""

    value: Scalar
    stationarity: Scalar  # the slope along the projected, scaled gradient step
    force: Scalar  # what that would be if nothing in the gradient cancelled
    size: Scalar  # what it would be for a step as large as x
    extent: Scalar  # the largest |x|


class Point(NamedTuple):
    place: Place
    fresh: Images  # the images as the operators last gave them
    parts: list[Local]  # each term's share, kept only where a closure may change beside them
    outside: Outside | None
    gradient: Tensor
    metric: Tensor  # the inverse of the diagonal
    descent: Tensor  # the projected, scaled gradient step
    free: Tensor | None
    free_gradient: Tensor | None
    ramp_share: Tensor | None  # how much of the diagonal comes from projectors
    scores: Scores

    @property
    def x(self) -> Tensor:
        return self.place.x


class Arrival(NamedTuple):
    """A point, and how it differs from the one before, if there was one."""

    point: Point
    step: Tensor | None = None  # the change of x
    change: Tensor | None = None  # of the gradient
    curvature: Scalar = 0.0  # step·change
    size: Scalar = 0.0  # of the step, measured as `Scores.size` measures x


def arrive(
    objective: Objective,
    place: Place,
    fresh: Images,
    parts: list[Local],
    outside: Outside | None,
    holds: bool,
    before: Point | None,
) -> Arrival:
    """Add up the parts. With `holds`, variables whose curvature comes mostly from a wall are not free."""
    space, box, run, x = objective.space, objective.box, objective.run, place.x
    magnitude, limits = x if box.nonnegative else run(abs, x), space.limits
    rows = [
        (index, binding, part, binding.scales(space.block(magnitude, index), part))
        for (index, binding), part in zip(objective.bindings, parts, strict=True)
    ]
    if len(space.params) > 1:  # the parameters' parts are then put together by torch
        rows = [(i, one, part, own._replace(diagonal=one.stored(own.diagonal))) for i, one, part, own in rows]
    measured = {index for index, _, _, scales in rows if scales.force is not None}
    forces = [(index, scales.force) for index, _, _, scales in rows if scales.force is not None]
    forces += [  # priors alone: no data to set a scale
        (index, binding.run_on_x(_own_force, space.block(x, index), part.gradient, scales.diagonal))
        for index, binding, part, scales in rows
        if index not in measured
    ]

    def diagonals(wanted: Callable[[Binding], bool]) -> list[Entry]:
        return space.addends([(index, scales.diagonal) for index, binding, _, scales in rows if wanted(binding)], x)

    gradients, pushes = (
        space.addends([(index, part.gradient) for index, _, part, _ in rows], x),
        space.addends(forces, x),
    )
    summed, steep = diagonals(lambda one: one.row_summed and not one.steep), diagonals(lambda one: one.steep)
    plain = diagonals(lambda one: not (one.row_summed or one.steep))
    if outside is not None:
        diagonal, force = run(_closure_scales, x, outside.gradient, outside.curvature, outside.units)
        gradients, plain, pushes = [*gradients, outside.gradient], [*plain, diagonal], [*pushes, force]
    flat = None
    if rows and len(measured) < len(space.params):
        # Where nothing curves, take the stiffness at which the gradient would move x by its own size.
        steepest, extent = run(_peaks, gradients, x)()
        flat = finite(steepest / where(extent > 0, extent, 1))

    soft = [summed, plain, ROW_SUM_EXCESS if summed else 1]
    walls = diagonals(lambda one: one.steep and one.operator is None) if holds else []
    ramps = diagonals(lambda one: one.ramp) if objective.ramp else []
    stiffest = [limits.tiny * 16, limits.max / 16, flat]
    old = [] if before is None else [before.x, before.gradient]
    gradient, metric, descent, *rest, totals = run(
        _summarise, x, box.sides, gradients, pushes, soft, steep, walls, ramps, stiffest, box.nonnegative, old
    )
    stationarity, force, size, extent, *more = totals()
    if steep:
        stationarity, force = run(_beside_walls, x, box.sides, gradient, metric, pushes, soft, more[0] / space.size)()
    value = sum((part.value() for part in parts), 0 if outside is None else outside.value)
    free, free_gradient = rest[:2] if box.bounded or walls else (None, None)
    ramp_share = rest[-1 - len(old)] if ramps else None
    scores, kept = Scores(value, -stationarity, force, size, extent), [] if outside is None else parts
    point = Point(place, fresh, kept, outside, gradient, metric, descent, free, free_gradient, ramp_share, scores)
    return Arrival(point, rest[-2], rest[-1], more[-2], more[-1]) if old else Arrival(point)


def landed(objective: Objective, point: Point) -> Tensor:
    """x with the bound given to variables that short steps have left a negligible way from it."""
    if point.free is None or objective.steep:
        return point.x.clone()
    return objective.run(
        _landed,
        point.x,
        objective.box.sides,
        point.gradient,
        point.metric,
        point.descent,
        point.free,
        point.scores.extent,
    ).clone()


def _own_force(x: Entry, gradient: Entry, diagonal: Entry) -> Entry:
    return abs(gradient) + diagonal * abs(x)


def _closure_scales(x: Entry, gradient: Entry, curvature: Entry, units: Entry | None) -> Entry:
    diagonal = curvature if units is None else curvature / units / units
    return diagonal, _own_force(x, gradient, diagonal)


def _peaks(gradients: list[Entry], x: Entry) -> Entry:
    return peak(abs(sum(gradients))), peak(abs(x))


def _soft_diagonal(summed: list[Entry], plain: list[Entry], emphasis: int) -> Entry:
    return sum(summed) + emphasis * sum(plain)


def _summarise(
    x: Entry,
    sides: list[Entry],
    gradients: list[Entry],
    forces: list[Entry],
    soft: list[Entry],
    steep: list[Entry],
    walls: list[Entry],
    ramps: list[Entry],
    stiffest: list[Entry],
    nonnegative: bool,
    old: list[Entry],
) -> Entry:
    (lower, upper, wall), (least, most, flat) = sides, stiffest
    gradient, force, diagonal = sum(gradients), sum(forces), _soft_diagonal(*soft) + sum(steep)
    pressed = 0 if wall is None else larger(gradient, 0) / (x - wall)  # keeps the scaled step short of the wall
    diagonal = diagonal + pressed
    diagonal = smaller(larger(diagonal if flat is None else pick(diagonal > 0, diagonal, flat), least), most)
    metric = 1 / diagonal
    natural = -(gradient * metric)
    descent = project(x, natural, lower, upper)
    free = [] if lower is None and upper is None else [indicator(equal(descent, natural))]
    if walls:  # there the diagonal is good, and remembered steps only mislead
        free = [math.prod(free) * indicator((sum(walls) + pressed) * metric < WALL_SHARE)]
    scores = [total(gradient * descent), total(force * metric * force), total(x * diagonal * x)]
    scores += [peak(x if nonnegative else abs(x))] + [total(metric)] * bool(steep)
    outputs = [
        gradient,
        metric,
        descent,
        free,
        [gradient * one for one in free],
        [sum(ramps) * metric] if ramps else [],
    ]
    if not old:
        return outputs, scores
    step, change = x - old[0], gradient - old[1]
    return outputs, step, change, scores, total(step * change), total(step * diagonal * step)


def _beside_walls(
    x: Entry, sides: list[Entry], gradient: Entry, metric: Entry, forces: list[Entry], soft: list[Entry], mean: Entry
) -> Entry:
    """Beside a wall the metric vanishes, and would hide a variable that is being pushed away from it."""
    (lower, upper, wall), force = sides, sum(forces)
    yardstick = metric + 0.01 / larger(1 / mean, _soft_diagonal(*soft))
    probe = project(x, -(gradient * yardstick), lower, upper)
    return total(gradient * (probe if wall is None else larger(probe, wall - x))), total(force * yardstick * force)


def _landed(
    x: Entry, sides: list[Entry], gradient: Entry, metric: Entry, descent: Entry, free: Entry, extent: Entry
) -> Entry:
    near = abs(descent) < 1e-3 * smaller(abs(gradient * metric), extent)
    return pick(near, pick(free > 0, x, clamp(x + 2 * descent, *sides[:2])), x)
