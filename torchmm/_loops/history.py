"""Loops over the rows that L-BFGS remembers. A matrix comes flat, and only its first rows may be in use."""

import numpy as np

from .language import BLOCK, Either, Row, Sums, Vector, arguments, at, helper, indices, loop, plus


@helper
def _add_dots(sums: Sums, block: int, stop: int, matrix: Vector, rows: int, vector: Vector, mask: Either) -> None:
    for row in range(rows):
        total, first = vector.dtype.type(0), np.uint64(row * len(vector))
        for i in indices(block, stop):
            total = plus(total, matrix[first + i] * (vector[i] * at(mask, i)))
        sums[row] += total


@helper
def _add_rows(result: Vector, block: int, stop: int, matrix: Vector, rows: int, weights: Vector) -> None:
    for row in range(rows):
        weight, first = weights[row], np.uint64(row * len(result))
        for i in indices(block, stop):
            result[i] += weight * matrix[first + i]


@loop()
def dots(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the product of the masked vector with each row."""
    matrix, rows, vector, mask = arguments(row)
    for block in range(start, stop, BLOCK):
        _add_dots(sums, block, stop, matrix, rows, vector, mask)


@loop()
def first_half(sums: Sums, start: int, stop: int, row: Row) -> None:
    """The weighted rows less the gradient, times the diagonal P. Totals that with each row, then yᵀPy of the newest."""
    changes, weights, rows, newest, gradient, metric, free, result = arguments(row)
    one, first = result.dtype.type(1), np.uint64(newest * len(result))
    for block in range(start, stop, BLOCK):
        for i in indices(block, stop):
            result[i] = -gradient[i]
        _add_rows(result, block, stop, changes, rows, weights)
        energy = result.dtype.type(0)
        for i in indices(block, stop):
            scaling = metric[i] * at(free, i)
            energy = plus(energy, changes[first + i] * scaling * changes[first + i])
            result[i] *= scaling
        sums[rows] += energy
        _add_dots(sums, block, stop, changes, rows, result, one)


@loop()
def combine(sums: Sums, start: int, stop: int, row: Row) -> None:
    """scale·vector plus the weighted rows."""
    matrix, weights, rows, vector, scale, result = arguments(row)
    for block in range(start, stop, BLOCK):
        for i in indices(block, stop):
            result[i] = scale * vector[i]
        _add_rows(result, block, stop, matrix, rows, weights)


@loop()
def remember(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Stores the pair, and totals its change with each row of the steps."""
    step, change, used, slot, steps, changes = arguments(row)
    first = np.uint64(slot * len(step))
    for block in range(start, stop, BLOCK):
        for i in indices(block, stop):
            steps[first + i] = step[i]
            changes[first + i] = change[i]
        _add_dots(sums, block, stop, steps, used, change, change.dtype.type(1))
