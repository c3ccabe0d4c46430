"""From a proposal to a ray: a direction that descends, and that is feasible up to a cap."""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._backends.vocabulary import Entry, equal, finite, larger, peak, pick, total
from .._scalars import Scalar, anywhere, maximum, minimum
from .box import keep_off_wall, project
from .objective import Objective, Ray
from .point import Point

LEAST_DESCENT = 0.02
OVERSHOOT = 4  # ulps by which the cap is too long, so that clamping gives the variable that arrives its exact bound


class Bent(NamedTuple):
    ray: Ray
    stretch: Scalar  # what the proposal was multiplied by; 0 where the scaled gradient took its place


def bend(
    objective: Objective, point: Point, proposal: Tensor, stretch: Scalar, running: Scalar, holds: bool, newton: bool
) -> Bent:
    """Problems that are not `running` get no direction. `holds` keeps it off the walls on x."""
    lower, upper, wall = objective.box.sides
    sides, active = [lower, upper, wall if holds else None], None if np.all(running) else running * 1.0
    # Bending can leave Newton's direction barely descending, and with no memory it would stay so.
    strict = newton and point.free is not None
    at_point = point.x, sides, point.gradient, point.free, point.descent, proposal, active, strict
    direction, totals = objective.run(_bend, *at_point, stretch, 0)
    slope, *more = totals()
    required = maximum(minimum(-more[-1], point.scores.stationarity), 0.0) if strict else 0
    descends = (slope + LEAST_DESCENT * required < 0) & (slope > -np.inf)
    if anywhere(running & ~descends):
        stretch = stretch * descends
        direction, totals = objective.run(_bend, *at_point, stretch, 1.0 - descends)
        slope, *more = totals()
    cap = (1 + OVERSHOOT * objective.space.limits.eps) / more[0] if objective.box.bounded else None
    return Bent(Ray(direction, objective.project(direction), slope, cap), stretch)


def _bend(
    x: Entry,
    sides: list[Entry],
    gradient: Entry,
    free: Entry | None,
    descent: Entry,
    proposal: Entry,
    active: Entry | None,
    strict: bool,
    stretch: Entry,
    fallback: Entry,
) -> Entry:
    """Totals the slope, the fastest rate at which a variable nears its bound, and the slope before bending."""
    lower, upper, wall = sides
    step = straight = finite(proposal * stretch) + fallback * descent
    if free is not None:
        step = pick(equal(free, 0), descent, project(x, step, lower, upper))
    if wall is not None:
        step = keep_off_wall(x, step, descent, wall)
    if active is not None:
        step = finite(step * active)
    rates = [finite(step / (side - x)) for side in (lower, upper) if side is not None]
    fastest = [peak(functools.reduce(larger, rates))] if rates else []
    return step, total(gradient * step), fastest, [total(gradient * straight)] * strict
