"""A PSF on pixels of another size: each new pixel gets the light that falls inside it."""

import math
from collections.abc import Sequence

import numpy as np

from .._messages import InputError
from ._grid import MOST_VALUES

SAME_SIZE = 0.005  # files round their pixel sizes, and so small a change does nothing to a blur


def resample(psf: np.ndarray, spacing: Sequence[float], to_spacing: Sequence[float]) -> np.ndarray:
    """`psf` with its last axes taken from one spacing to the other, with the same sum and the centre at `size // 2`.

    The running sum along an axis is the exact light up to each pixel's edge. A spline through it gives the light up to
    each new edge.
    """
    from scipy.interpolate import CubicSpline

    axes = tuple(range(psf.ndim - len(spacing), psf.ndim))
    ratios = {axis: new / old for axis, old, new in zip(axes, spacing, to_spacing, strict=True)}
    reaches = {axis: math.ceil(round((psf.shape[axis] // 2 + 0.5) / ratios[axis] - 0.5, 6)) for axis in axes}
    if math.prod(2 * reach + 1 for reach in reaches.values()) > MOST_VALUES:
        raise InputError(f"psf would be too large on pixels of {tuple(to_spacing)}; its own are {tuple(spacing)}")
    values = np.asarray(psf, np.float64)
    total, signed = values.sum(axes, keepdims=True), (values < 0).any()
    for axis in sorted((axis for axis in axes if ratios[axis] != 1), key=lambda axis: -ratios[axis]):
        edges = np.arange(psf.shape[axis] + 1) - psf.shape[axis] // 2 - 0.5
        new_edges = (np.arange(-reaches[axis], reaches[axis] + 2) - 0.5) * ratios[axis]
        light = CubicSpline(edges, np.insert(values.cumsum(axis), 0, 0, axis), axis, bc_type="natural")
        values = np.diff(light(new_edges.clip(edges[0], edges[-1])), axis=axis)
    if signed:
        return values
    values = values.clip(0)  # a spline rings beside a sharp edge
    kept = values.sum(axes, keepdims=True)
    return values * np.divide(total, kept, out=np.ones_like(kept), where=kept > 0)
