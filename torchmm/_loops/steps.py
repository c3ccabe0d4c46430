"""Loops of the iteration itself. A missing bound is an infinite one."""

import numpy as np

from .language import BLOCK, Row, Sums, arguments, at, clip, indices, larger, loop, pick, plus


@loop(sums=1, peak=True)
def bend(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the slope, and finds the fastest rate at which a variable nears its bound."""
    x, lower, upper, gradient, free, descent, proposal, stretch, active, direction = arguments(row)
    zero, endless = x.dtype.type(0), x.dtype.type(np.inf)
    for block in range(start, stop, BLOCK):
        slope = fastest = zero
        for i in indices(block, stop):
            down, up, step, fallback = at(lower, i) - x[i], at(upper, i) - x[i], proposal[i] * stretch, descent[i]
            step = clip(pick(abs(step) < endless, step, zero), down, up)
            step = pick(at(free, i), step, fallback)
            step = pick(active, step, zero)
            rate = step / (pick(step < zero, down, up))
            slope = plus(slope, gradient[i] * step)
            fastest = larger(fastest, pick(abs(rate) < endless, abs(rate), zero))
            direction[i] = step
        sums[0] += slope
        sums[1] = max(sums[1], fastest)


@loop()
def move(sums: Sums, start: int, stop: int, row: Row) -> None:
    x, lower, upper, direction, step, moved = arguments(row)
    for i in range(np.uint64(start), np.uint64(stop)):
        moved[i] = clip(x[i] + step * direction[i], at(lower, i), at(upper, i))


@loop(sums=3, peak=True)
def summarise(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the stationarity, the force and the size, and finds the extent."""
    (
        x,
        lower,
        upper,
        first_gradient,
        other_gradient,
        row_sums,
        true_diagonal,
        emphasis,
        least,
        most,
        force,
        gradient,
        metric,
        free,
        descent,
    ) = arguments(row)
    zero, one = x.dtype.type(0), x.dtype.type(1)
    for block in range(start, stop, BLOCK):
        stationarity = forces = size = extent = zero
        for i in indices(block, stop):
            here, slope = x[i], first_gradient[i] + at(other_gradient, i)
            diagonal = clip(at(row_sums, i) + emphasis * at(true_diagonal, i), least, most)
            inverse = one / diagonal
            natural = zero - slope * inverse
            step = clip(natural, at(lower, i) - here, at(upper, i) - here)
            stationarity = plus(stationarity, zero - slope * step)
            forces = plus(forces, force[i] * inverse * force[i])
            size = plus(size, here * diagonal * here)
            extent = larger(extent, pick(abs(here) > zero, abs(here), zero))
            gradient[i] = slope
            metric[i] = inverse
            free[i] = pick(step == natural, one, zero)
            descent[i] = step
        sums[0] += stationarity
        sums[1] += forces
        sums[2] += size
        sums[3] = max(sums[3], extent)


@loop(sums=2)
def compare(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the step's curvature, and its size in the metric."""
    old_x, new_x, old_gradient, new_gradient, metric, moved, change = arguments(row)
    zero = old_x.dtype.type(0)
    for block in range(start, stop, BLOCK):
        curvature = size = zero
        for i in indices(block, stop):
            step, growth = new_x[i] - old_x[i], new_gradient[i] - old_gradient[i]
            curvature = plus(curvature, step * growth)
            size = plus(size, step / metric[i] * step)
            moved[i] = step
            change[i] = growth
        sums[0] += curvature
        sums[1] += size


@loop(sums=1)
def distance(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the absolute differences."""
    first, second = arguments(row)
    for block in range(start, stop, BLOCK):
        total = first.dtype.type(0)
        for i in indices(block, stop):
            total = plus(total, abs(first[i] - at(second, i)))
        sums[0] += total
