"""Filters over small windows, as `scipy.ndimage` has them with mode="nearest", but in machine code and far faster."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch

from .._backends.grid import Grid
from .._backends.vocabulary import Entry, larger, same, smaller
from ._passes import Passes

Shape = tuple[int, ...]  # of a window, along the last axes; its sides are odd


def median(values: np.ndarray, shape: Shape) -> np.ndarray:
    return _filtered(values, shape, _median, None)


def span(values: np.ndarray, shape: Shape, with_middle: bool = True) -> np.ndarray:
    """The highest value less the lowest."""
    return _filtered(values, shape, _span, with_middle)


def correlated(values: np.ndarray, stencil: np.ndarray) -> np.ndarray:
    return _filtered(values, stencil.shape, _weighted, stencil.ravel().tolist())


def _filtered(values: np.ndarray, shape: Shape, formula: Callable[..., Entry], setting: object) -> np.ndarray:
    reaches = [0] * (values.ndim - len(shape)) + [side // 2 for side in shape]
    padded = torch.from_numpy(np.pad(values, [(reach, reach) for reach in reaches], "edge"))
    (found,) = Passes(padded)(_over_window, padded, shape, formula, setting)
    return found.numpy()[tuple(slice(reach, reach + n) for reach, n in zip(reaches, values.shape, strict=True))]


def _over_window(values: Entry, shape: Shape, formula: Callable[..., Entry], setting: object) -> list[Entry]:
    grid, offsets = (
        Grid(tuple(range(-len(shape), 0))),
        itertools.product(*(range(-(n // 2), n // 2 + 1) for n in shape)),
    )
    return [same(formula([grid.shifted(values, offset) for offset in offsets], setting))]


def _median(window: list[Entry], _: None) -> Entry:
    for low, high in _exchanges(len(window)):
        window[low], window[high] = smaller(window[low], window[high]), larger(window[high], window[low])
    return window[len(window) // 2]


def _span(window: list[Entry], with_middle: bool) -> Entry:
    kept = [value for place, value in enumerate(window) if with_middle or place != len(window) // 2]
    return functools.reduce(larger, kept) - functools.reduce(smaller, kept)


def _weighted(window: list[Entry], weights: list[Entry]) -> Entry:
    return sum(value * weight for value, weight in zip(window, weights, strict=True))


def _exchanges(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's odd-even merge sort."""
    for level in range((count - 1).bit_length()):
        run = 2**level
        for gap in (run >> shift for shift in range(level + 1)):
            for first in range(gap % run, count - gap, 2 * gap):
                for low in range(first, min(first + gap, count - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        yield low, low + gap
