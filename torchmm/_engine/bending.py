"""From a proposal to a ray: a direction that descends, and that is feasible up to a cap."""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._backends.vocabulary import Entry, equal, finite, larger, peak, pick, replacing, total
from .._scalars import Scalar, anywhere, everywhere, maximum, minimum
from ..directions._lean import Conjugation
from .box import clamp, keep_off_wall
from .objective import Objective, Ray
from .point import Bearing, Point

LEAST_DESCENT = 0.02
OVERSHOOT = 4  # ulps by which the cap is too long, so that clamping gives the variable that arrives its exact bound
LANDING = 8  # the most that a direction aims past a bound, as a multiple of the way there


class Bent(NamedTuple):
    ray: Ray
    stretch: Scalar  # what the proposal was multiplied by; 0 where the scaled gradient took its place
    unbent: Scalar | None = None  # the slope of Newton's direction before the bounds bent it


def bend(
    objective: Objective,
    point: Point,
    proposal: Tensor | Conjugation,
    stretch: Scalar,
    running: Scalar,
    holds: bool,
    newton: bool,
) -> Bent:
    """Problems that are not `running` get no direction. `holds` keeps it off the walls on x."""
    active = None if everywhere(running) else running * 1.0
    # Bending can leave Newton's direction barely descending, and with no memory it would stay so.
    strict = newton and point.bearing.free is not None
    at_point = point.x, objective.box.sides, point.bearing, active, holds, strict, objective.space.limits.eps
    variant = isinstance(proposal, Conjugation), point.bearing.descent is None, active is None, holds, strict
    direction, slope, fastest, unbent = objective.replay(_bend, variant, *at_point, proposal, stretch, 0)
    required = maximum(minimum(-unbent, point.scores.stationarity), 0.0) if strict else 0
    descends = (slope + LEAST_DESCENT * required < 0) & (slope > -np.inf)
    if anywhere(running & ~descends):
        stretch = stretch * descends
        direction, slope, fastest, _ = objective.run(_bend, *at_point, direction, 1.0 * descends, 1.0 - descends)
    cap = None if fastest is None else (1 + OVERSHOOT * objective.space.limits.eps) / fastest
    return Bent(Ray(direction, objective.project(direction), slope, cap), stretch, unbent)


def _bend(
    x: Entry,
    sides: list[Entry],
    bearing: Bearing,
    active: Entry | None,
    holds: bool,
    strict: bool,
    eps: Entry,
    proposal: Entry | Conjugation,
    stretch: Entry,
    fallback: Entry,
) -> Entry:
    """Totals the slope, the fastest rate at which a variable nears its bound, and the slope before bending."""
    (gradient, _, descent, free, natural, room), wall, spent = bearing.whole(x, sides), sides[2], None
    assert room is not None
    if isinstance(proposal, Conjugation):
        spent, step = proposal.previous, proposal.proposal(natural, stretch)
    else:
        step = finite(proposal * stretch) + fallback * descent
    straight = step
    if free is not None:
        step = pick(equal(free, 0), descent, clamp(step, *room))
    if holds and wall is not None:
        step = keep_off_wall(x, step, descent, wall)
    if active is not None:
        step = finite(step * active)
    rates = [finite(step / way) for way in room if way is not None]
    slope, fastest = total(gradient * step), peak(functools.reduce(larger, rates)) if rates else None
    if spent is not None and rates:
        # Steps that stop short of the cap would only ever halve the way to a bound, so aim a rounding error past it.
        past = LANDING * clamp(natural * (eps / LANDING), *room)
        step = step + (past if active is None else finite(past * active))
    return replacing(spent, step), slope, fastest, total(gradient * straight) if strict else None
