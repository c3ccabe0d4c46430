"""Loops of the spatial priors, for any axes of any shape.

Kind k of neighbour lies `shifts[k]` along the flat vector, at the inverse distance `factors[k]`. A sample has it if
its entry in `sides` holds all the bits of `needs[k]`.
"""

import numpy as np

from .language import BLOCK, Row, Sums, Vector, arguments, clip, helper, indices, larger, loop, pick, plus


@helper
def _with_neighbour(block: int, stop: int, shift: int, size: int) -> range:
    return range(np.uint64(max(block, -shift)), np.uint64(max(min(block + BLOCK, stop, size - shift), 0)))


@helper
def _blank(vector: Vector, block: int, stop: int) -> None:
    for i in indices(block, stop):
        vector[i] = 0


@loop(sums=1)
def variation_stiffness(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the smoothed lengths of the gradient."""
    sides, shifts, needs, factors, x, zoom, eps, weight, stiffness = arguments(row)
    zero = x.dtype.type(0)
    for block in range(start, stop, BLOCK):
        _blank(stiffness, block, stop)
        for k in range(len(shifts)):
            shift, need, factor = np.uint64(shifts[k]), needs[k], factors[k] * zoom
            for i in _with_neighbour(block, stop, shifts[k], len(x)):
                slope = (x[i + shift] - x[i]) * factor
                stiffness[i] += pick(sides[i] & need, slope * slope, zero)
        total = zero
        for i in indices(block, stop):
            length = np.sqrt(stiffness[i] + eps * eps)
            total = plus(total, stiffness[i] / (length + eps))
            stiffness[i] = weight / length
        sums[0] += total


@loop()
def variation_gradient(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Takes the neighbours on both sides. A difference has the stiffness of its earlier end."""
    sides, shifts, needs, factors, x, zoom, stiffness, gradient, diagonal = arguments(row)
    zero = own = x.dtype.type(0)
    for k in range(len(shifts)):
        own += pick(shifts[k] > 0, factors[k] * factors[k] * zoom, zero)
    for block in range(start, stop, BLOCK):
        for i in indices(block, stop):
            gradient[i] = zero
            diagonal[i] = stiffness[i] * own
        for k in range(len(shifts)):
            shift, need, factor = np.uint64(shifts[k]), needs[k], factors[k] * factors[k] * zoom
            if shifts[k] > 0:
                for i in _with_neighbour(block, stop, shifts[k], len(x)):
                    pull = (x[i] - x[i + shift]) * (stiffness[i] * factor)
                    gradient[i] += pick(sides[i] & need, pull, zero)
            else:
                for i in _with_neighbour(block, stop, shifts[k], len(x)):
                    spring = stiffness[i + shift] * factor
                    spring = pick(sides[i] & need, spring, zero)
                    gradient[i] += (x[i] - x[i + shift]) * spring
                    diagonal[i] += spring


@loop(sums=2)
def variation_products(sums: Sums, start: int, stop: int, row: Row) -> None:
    """The inner products of the gradients of x and delta, at each sample, and the totals of `variation_line` at 0."""
    sides, shifts, needs, factors, x, delta, zoom, eps, squares, mixed, change_squares = arguments(row)
    zero = x.dtype.type(0)
    for block in range(start, stop, BLOCK):
        _blank(squares, block, stop)
        _blank(mixed, block, stop)
        _blank(change_squares, block, stop)
        for k in range(len(shifts)):
            shift, need, factor = np.uint64(shifts[k]), needs[k], factors[k] * zoom
            for i in _with_neighbour(block, stop, shifts[k], len(x)):
                scale = pick(sides[i] & need, factor, zero)
                slope, change = (x[i + shift] - x[i]) * scale, (delta[i + shift] - delta[i]) * scale
                squares[i] += slope * slope
                mixed[i] += slope * change
                change_squares[i] += change * change
        first_slope = curvature = zero
        for i in indices(block, stop):
            inverse = x.dtype.type(1) / np.sqrt(squares[i] + eps * eps)
            first_slope = plus(first_slope, mixed[i] * inverse)
            curvature = plus(curvature, change_squares[i] * inverse)
        sums[0] += first_slope
        sums[1] += curvature


@loop(sums=2)
def variation_line(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals `mixed` and `change_squares`, each over the gradient's length at this step."""
    squares, mixed, change_squares, eps, step = arguments(row)
    zero, one, endless = squares.dtype.type(0), squares.dtype.type(1), squares.dtype.type(np.inf)
    for block in range(start, stop, BLOCK):
        slope = curvature = zero
        for i in indices(block, stop):
            here = squares[i] + mixed[i] * (step + step) + change_squares[i] * (step * step)
            inverse = one / np.sqrt(clip(here, zero, endless) + eps * eps)  # rounding may undercut zero
            slope = plus(slope, mixed[i] * inverse)
            curvature = plus(curvature, change_squares[i] * inverse)
        sums[0] += slope
        sums[1] += curvature


@loop(sums=1)
def huber(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Takes the neighbours on both sides, so the total is twice the value."""
    sides, shifts, needs, factors, x, width, weight, gradient, diagonal = arguments(row)
    zero, half, one = x.dtype.type(0), x.dtype.type(0.5), x.dtype.type(1)
    for block in range(start, stop, BLOCK):
        _blank(gradient, block, stop)
        _blank(diagonal, block, stop)
        for k in range(len(shifts)):
            shift, need, factor, total = np.uint64(shifts[k]), needs[k], factors[k], zero
            spring = weight * factor * factor
            outer = pick(shifts[k] > 0, spring, zero)  # the difference past the last sample is zero, not absent
            for i in _with_neighbour(block, stop, shifts[k], len(x)):
                slope = (x[i] - x[i + shift]) * factor
                slope = pick(sides[i] & need, slope, zero)
                clipped = clip(slope, -width, width)
                total = plus(total, clipped * weight * (slope - half * clipped))
                gradient[i] += clipped * weight * factor
                softening = pick(abs(slope) > width, width / abs(slope), one)
                diagonal[i] += pick(sides[i] & need, softening * spring, outer)
            for last in range(max(block, len(x) - shifts[k]), min(block + BLOCK, stop)):
                diagonal[last] += outer
            sums[0] += total


@loop(sums=2)
def huber_line(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the rise and the curvature."""
    sides, shifts, needs, factors, x, delta, width, weight, step = arguments(row)
    zero, one = x.dtype.type(0), x.dtype.type(1)
    for block in range(start, stop, BLOCK):
        for k in range(len(shifts)):
            shift, need, factor = np.uint64(shifts[k]), needs[k], factors[k]
            rise = curvature = zero
            for i in _with_neighbour(block, stop, shifts[k], len(x)):
                scale = pick(sides[i] & need, factor, zero)
                slope, change = (x[i + shift] - x[i]) * scale, (delta[i + shift] - delta[i]) * scale
                here = slope + step * change
                softening = pick(abs(here) > width, width / abs(here), one)
                rise = plus(rise, (clip(here, -width, width) - clip(slope, -width, width)) * (change * weight))
                curvature = plus(curvature, softening * change * (change * weight))
            sums[0] += rise
            sums[1] += curvature


@loop(sums=1)
def relative_difference(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Takes the neighbours on both sides, so the total is twice the value."""
    sides, shifts, needs, factors, x, eps, gamma, weight, gradient, diagonal = arguments(row)
    zero, one, two, endless = x.dtype.type(0), x.dtype.type(1), x.dtype.type(2), x.dtype.type(np.inf)
    for block in range(start, stop, BLOCK):
        _blank(gradient, block, stop)
        _blank(diagonal, block, stop)
        for k in range(len(shifts)):
            shift, need, strength, total = np.uint64(shifts[k]), needs[k], factors[k] * weight, zero
            for i in _with_neighbour(block, stop, shifts[k], len(x)):
                difference = x[i] - x[i + shift]
                inverse = one / clip(x[i] + x[i + shift] + eps + gamma * abs(difference), zero, endless)
                inverse = pick(sides[i] & need == need, inverse, zero)
                ratio = difference * inverse
                spared = one - gamma * abs(ratio)
                total = plus(total, difference * ratio)
                gradient[i] += (one + spared - ratio) * ratio * strength
                diagonal[i] += spared * spared * inverse * (two * strength)
            sums[0] += np.float64(strength) * total


@loop(sums=3, peak=True)
def relative_difference_line(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the slope and half the curvatures behind and ahead, and finds the fastest fall of a denominator."""
    sides, shifts, needs, factors, x, delta, eps, gamma = arguments(row)
    zero, one, endless = x.dtype.type(0), x.dtype.type(1), x.dtype.type(np.inf)
    for block in range(start, stop, BLOCK):
        for k in range(len(shifts)):
            shift, need = np.uint64(shifts[k]), needs[k]
            slope = behind = ahead = fastest = zero
            for i in _with_neighbour(block, stop, shifts[k], len(x)):
                difference, apart = x[i] - x[i + shift], delta[i] - delta[i + shift]
                inverse = one / clip(x[i] + x[i + shift] + eps + gamma * abs(difference), zero, endless)
                inverse = pick(sides[i] & need == need, inverse, zero)
                ratio = difference * inverse
                signed = pick(ratio > zero, gamma, pick(ratio < zero, -gamma, zero))
                growth = delta[i] + delta[i + shift] + signed * apart
                bend, rate = apart - ratio * growth, growth * inverse
                stiffness = bend * inverse * bend
                slope = plus(slope, (bend + apart) * ratio)
                behind = plus(behind, pick(rate < zero, zero, stiffness))
                ahead = plus(ahead, pick(rate < zero, stiffness, zero))
                fastest = larger(fastest, pick(rate < zero, -rate, zero))
            sums[0] += factors[k] * slope
            sums[1] += factors[k] * behind
            sums[2] += factors[k] * ahead
            sums[3] = max(sums[3], fastest)
