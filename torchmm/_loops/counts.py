"""Loops of the Poisson and transmission likelihoods."""

import numpy as np

from .language import BLOCK, Row, Sums, arguments, at, clip, indices, larger, log, loop, pick, plus


@loop(sums=1)
def poisson(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the value, which is NaN beyond the wall."""
    u, offset, counts, excess, counted, tiny, gradient = arguments(row)
    zero, endless, undefined = u.dtype.type(0), u.dtype.type(np.inf), u.dtype.type(np.nan)
    for block in range(start, stop, BLOCK):
        total = zero
        for i in indices(block, stop):
            slack, weight = u[i] + offset[i], at(counted, i)
            linear = weight * u[i] + excess[i]
            ratio = counts[i] / slack + tiny
            total = plus(total, linear + counts[i] * pick((ratio > zero) & (ratio < endless), log(ratio), undefined))
            gradient[i] = linear / slack + pick(offset[i] == endless, weight, zero)
        sums[0] += total


@loop()
def poisson_diagonal(sums: Sums, start: int, stop: int, row: Row) -> None:
    sensitivity, magnitude, floor, diagonal = arguments(row)
    for i in range(np.uint64(start), np.uint64(stop)):
        diagonal[i] = sensitivity[i] / (magnitude[i] + floor)


@loop(peak=True)
def shrinkage(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Finds the most that a row has fallen since it was `fresh`, as a multiple of what is left of it."""
    u, fresh, offset = arguments(row)
    zero = most = u.dtype.type(0)
    for i in range(np.uint64(start), np.uint64(stop)):
        fall = (fresh[i] - u[i]) / (u[i] + offset[i])
        most = larger(most, pick(fall > zero, fall, zero))
    sums[0] = most


@loop(sums=2, peak=True)
def logarithms_at_start(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the curvatures behind and ahead, and finds the nearness of the wall."""
    u, offset, delta, counts, rates = arguments(row)
    zero = u.dtype.type(0)
    for block in range(start, stop, BLOCK):
        behind = ahead = nearness = zero
        for i in indices(block, stop):
            rate = delta[i] / (u[i] + offset[i])
            stiffness = counts[i] * rate * rate
            behind = plus(behind, pick(rate < zero, zero, stiffness))
            ahead = plus(ahead, pick(rate < zero, stiffness, zero))
            nearness = larger(nearness, pick(rate < zero, -rate, zero))
            rates[i] = rate
        sums[0] += behind
        sums[1] += ahead
        sums[2] = max(sums[2], nearness)


@loop(sums=3)
def logarithms_further(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the rise per unit of step, and the curvatures behind and ahead."""
    rates, counts, step = arguments(row)
    zero, one = rates.dtype.type(0), rates.dtype.type(1)
    for block in range(start, stop, BLOCK):
        rise = behind = ahead = zero
        for i in indices(block, stop):
            rate = rates[i]
            shrink = one / (one + rate * step)
            secant = counts[i] * rate * rate * shrink
            rise = plus(rise, secant)
            behind = plus(behind, pick(rate < zero, zero, secant * shrink))
            ahead = plus(ahead, pick(rate < zero, secant * shrink, zero))
        sums[0] += rise
        sums[1] += behind
        sums[2] += ahead


@loop(sums=3, peak=True)
def transmission_line(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the rise and the curvatures behind and ahead, and finds the fastest rate of brightening."""
    here, delta, first_beam, beam, fitted_beam, measured, counts, dark = arguments(row)
    zero, half, one = here.dtype.type(0), here.dtype.type(0.5), here.dtype.type(1)
    endless = here.dtype.type(np.inf)
    for block in range(start, stop, BLOCK):
        rise = behind = ahead = fastest = zero
        for i in indices(block, stop):
            then, now, level, change = first_beam[i], beam[i], at(dark, i), delta[i]
            seen = pick(level > zero, now / (now + level) - then / (then + level), zero)
            rise = plus(rise, (counts[i] * seen + (then - now)) * change)
            rate = change / (clip(here[i] - measured[i], zero, endless) * half + one)
            peak = clip(now, fitted_beam[i], endless)
            behind = plus(behind, pick(rate < zero, zero, now * change * change))
            ahead = plus(ahead, pick(rate < zero, peak * rate * rate, zero))
            fastest = larger(fastest, pick(rate < zero, -rate, zero))
        sums[0] += rise
        sums[1] += behind
        sums[2] += ahead
        sums[3] = max(sums[3], fastest)
