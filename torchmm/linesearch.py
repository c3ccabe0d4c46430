"""The majorize-minimize line search: bound f(α) from above, go to the bound's minimum, repeat.

At the current step the majorant of the move t is

    h(t) = slope·t + ½·curvature·t² + ahead·ψ(nearness·t)/nearness²,    ψ(w) = −log(1 − w) − w,

a parabola plus a logarithm that is infinite at the wall. Working with the inverse of the distance to the wall makes
"no wall" the ordinary value 0, so the paper's Algorithms 1 and 2 are one formula with no branch.
All of it is arithmetic on the host, on one number for each problem.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ._backends.vocabulary import Entry, larger, pick, smaller
from ._scalars import ZERO, Scalar, anywhere, everywhere, finite, maximum, minimum, where

MAJORANTS = ("forward", "global")

WALL_MARGIN = 8  # ulps kept between a step and the wall
CAP_PRICE = 0.1  # the share of the guaranteed decrease that landing exactly on a bound may cost
SETTLED = 2 / 3  # a search from a predicted step ends on a move that is below this to the power J, relatively


class Sample(NamedTuple):
    """What one part of f says about itself at a step α. None stands for "nothing"."""

    rise: Scalar | None = None  # f′(α) − f′(0): a sum of like-signed numbers, where f′(α) itself would cancel
    curvature: Scalar | None = None  # m
    ahead: Scalar | None = None  # γ/L, the curvature of the rows that are heading for a wall
    nearness: Scalar | None = None  # 1/L
    reach: Scalar | None = None  # the longest move for which all this holds
    reversible: bool = True  # whether it also holds back to α = 0, when the global majorant was asked for

    def times(self, factor: Scalar) -> "Sample":
        """The sample of a positive multiple."""
        return Sample._make([*(None if one is None else factor * one for one in self[:3]), *self[3:]])


Line = Callable[[Scalar | None, bool], Sample]
"""A function along a line. It takes the step (None for 0) and whether the global majorant is wanted."""


class Options(NamedTuple):
    iterations: int = 3
    majorant: str = "forward"
    relaxation: float = 1.0


def search(
    lines: Sequence[Line],
    slope: Scalar,
    cap: Scalar | None,
    options: Options,
    eps: float,
    prefer_cap: bool = False,
    predicted: Scalar | None = None,
) -> Scalar:
    """The step after J moves from 0, at most `cap`. It is 0 unless `slope` < 0, and infinite if f is unbounded.

    `eps` is the precision of the vectors. From a `predicted` step there are at most J moves, and a move back is a
    secant's. Only a convex f that still falls at that step is then sure to have fallen, so the caller must check.
    """
    both_ways, step = options.majorant == "global", ZERO
    if predicted is not None:
        step, settled, going = (
            predicted if cap is None else minimum(predicted, cap),
            SETTLED**options.iterations,
            np.True_,
        )
        falling, falling_slope = ZERO, slope  # the last step at which f was seen to fall
    for move_number in range(options.iterations):
        sample = sampled(lines, step if move_number or predicted is not None else None, both_ways)
        if predicted is not None and not move_number and not everywhere(inside := _is_inside(sample)):
            sample = sampled(lines, step := step * inside)
        here = slope if sample.rise is None else slope + sample.rise
        curvature = ZERO if sample.curvature is None else sample.curvature
        ahead = ZERO if sample.ahead is None else sample.ahead
        if both_ways and move_number and sample.nearness is not None:
            walked = step * sample.nearness
            ahead = ahead / secant_ratio(-walked, -np.log1p(walked))

        move = minimiser(here, curvature, ahead, sample.nearness)
        if options.relaxation != 1:
            move = move * options.relaxation
        move = where(move > -np.inf, move, ZERO)
        if sample.reach is not None:
            move = np.fmin(move, sample.reach)
        if sample.nearness is not None and not move_number:  # in floating point a root can round onto the wall
            short_of_wall = (1 - WALL_MARGIN * eps) * (step + 1 / sample.nearness)
            cap = short_of_wall if cap is None else where(short_of_wall < cap, short_of_wall, cap)
        move = maximum(move, -step if both_ways and sample.reversible else ZERO)
        if predicted is not None:
            passed = here > 0
            move = where(passed, finite((falling - step) * here / (here - falling_slope)), move)
            move = where(going, move, ZERO)
            falling, falling_slope = where(passed, falling, step), where(passed, falling_slope, here)
        start, step = step, step + move
        if cap is not None:
            step = minimum(step, cap)
        if not move_number:
            guaranteed = step * slope  # twice the change of f that the first move is sure of
        if predicted is not None:
            if not anywhere(going := abs(step - start) > settled * start):
                break
        elif cap is not None and not (both_ways or anywhere(step < cap)):
            return step  # moves only go forward, and none can

    if prefer_cap and cap is not None:
        rest = cap - start
        if sample.nearness is not None:
            ahead = ahead / maximum(1 - rest * sample.nearness, ZERO)  # ψ(w) <= w²/(2(1 − w))
        price = rest * (here + here + rest * (curvature + ahead)) + CAP_PRICE * guaranteed
        affordable = (price < 0) & (cap < step + step)
        step = where(affordable if sample.reach is None else affordable & (rest <= sample.reach), cap, step)
    return step


def _is_inside(sample: Sample) -> Scalar:
    """Whether the sample was taken short of every wall, and nothing in it has overflowed."""
    return sum([abs(value) for value in sample[:4] if value is not None], ZERO) < np.inf


def minimiser(slope: Scalar, curvature: Scalar, ahead: Scalar, nearness: Scalar | None) -> Scalar:
    """The move to the majorant's minimum. Its discriminant is a sum of squares: no cancellation, no overflow."""
    if nearness is None:
        return -slope / (curvature + ahead)
    linear, cross = ahead - slope * nearness, np.sqrt(curvature) * np.sqrt(ahead)
    return -(slope + slope) / (np.hypot(linear - curvature, cross + cross) + linear + curvature)


def sampled(lines: Sequence[Line], step: Scalar | None, both_ways: bool = False) -> Sample:
    return lines[0](step, both_ways) if len(lines) == 1 else merged([line(step, both_ways) for line in lines])


def merged(samples: Sequence[Sample]) -> Sample:
    """The sample of a sum."""
    merges = enumerate((operator.add, operator.add, operator.add, larger, smaller))
    present = [([one[field] for one in samples if one[field] is not None], merge) for field, merge in merges]
    fields = [reduce(merge, values) if values else None for values, merge in present]
    return Sample._make([*fields, all(sample.reversible for sample in samples)])


def parabola(curvature: Entry) -> Line:
    """A quadratic, which is its own majorant."""
    return lambda step, both_ways: Sample(None if step is None else step * curvature, curvature)


def secant_ratio(w: Entry, log_growth: Entry) -> Entry:
    """2ψ(w)/w², given `log_growth` = −log(1 − w): what turns a row's curvature at α into the global majorant's."""
    series = 2 / 13
    for power in range(12, 1, -1):
        series = series * w + 2 / power
    return pick(abs(w) < 0.05, series, 2 * (log_growth - w) / w / w)


def majorant(sample: Sample, slope: Scalar, move: Scalar) -> Scalar:
    """h(move) for a sample of the forward kind, where f′ is `slope`."""
    curvature = ZERO if sample.curvature is None else sample.curvature
    if sample.ahead is not None and sample.nearness is not None:
        w = move * sample.nearness
        curvature = curvature + sample.ahead * secant_ratio(w, -np.log1p(-w))
    return move * (slope + 0.5 * move * curvature)
