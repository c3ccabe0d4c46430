"""A fan's rays, sorted into parallel views."""

from typing import NamedTuple

import numpy as np


def direction_gaps(angles: np.ndarray) -> np.ndarray:
    """The degrees from each distinct direction to the next, round the circle."""
    directions = np.unique(angles % 360)
    return np.diff(directions, append=directions[0] + 360)


class ParallelViews(NamedTuple):
    lines: np.ndarray
    angles: np.ndarray
    tilts: np.ndarray  # of each bin's ray within the fan, in radians


def rebinned(lines: np.ndarray, angles: np.ndarray, center: float, focus: float) -> ParallelViews:
    """A fan's rays as evenly spaced parallel views."""
    bins = np.arange(lines.shape[-1])
    ends = np.sin(np.arctan((bins[[0, -1]] - center) / focus))
    tilts = np.arcsin(np.linspace(ends[0], ends[1], len(bins)))
    columns = _sampled(lines, np.broadcast_to(center + focus * np.tan(tilts), lines.shape[1:]), axis=2)

    gaps, degrees = direction_gaps(angles), np.rad2deg(tilts)
    turned = (angles - np.unique(angles % 360)[(gaps.argmax() + 1) % len(gaps)] + 1e-6) % 360
    order = np.argsort(turned)
    turned, columns = turned[order], columns[:, order]
    if gaps.max() < 4 * np.median(gaps):
        targets, wanted = turned, (turned[:, None] + degrees) % 360
        turned, columns = np.append(turned, turned[0] + 360), np.concatenate([columns, columns[:, :1]], 1)
    else:
        targets = np.linspace(-degrees[0], turned[-1] - degrees[-1], len(turned))
        wanted = targets[:, None] + degrees
    rows = np.interp(wanted, turned, np.arange(len(turned)))
    return ParallelViews(_sampled(columns, rows, axis=1), targets, tilts)


def _sampled(values: np.ndarray, positions: np.ndarray, axis: int) -> np.ndarray:
    """Linear interpolation along one axis, at positions that are the same for every slice."""
    last = values.shape[axis] - 1
    below = np.clip(positions.astype(int), 0, last)[None]
    low, high = (np.take_along_axis(values, index, axis) for index in (below, np.minimum(below + 1, last)))
    return low + (positions - below) * (high - low)
