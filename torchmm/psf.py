"""Point spread functions. Each sums to 1 and has its centre at index `size // 2`, as `Convolution` expects."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ._checks import positive_number, real_tensor, require_finite, whole_number

__all__ = ["airy", "gaussian", "motion"]

_Size = int | Sequence[int] | None
_Device = torch.device | str | None
_MOST_VALUES = 2**28


def gaussian(
    sigma: float | Sequence[float],
    size: _Size = None,
    *,
    ndim: int | None = None,
    dtype: torch.dtype | None = None,
    device: _Device = None,
) -> Tensor:
    """A Gaussian, sampled at the pixels' centres.

    Args:
        sigma: the standard deviation in pixels, or one for each axis. Zero leaves an axis unblurred.
            If it requires grad, it gets one.
        size: the length of every axis, or of each. By default it reaches four sigmas each way.
        ndim: 1 to 3. By default as many axes as `sigma` or `size` has, or else 2.
        dtype, device: of the result; torch's defaults if not given.
    """
    with torch.no_grad():
        sigmas = _widths(sigma, "sigma", size, ndim, most_axes=3, zero_allowed=True)
    offsets = _offsets(size, [4 * s for s in sigmas], "sigma")
    with np.errstate(over="ignore"):
        profiles = [np.exp(-0.5 * (r / s) ** 2) if s else 1.0 * (r == 0) for r, s in zip(offsets, sigmas, strict=True)]
    psf = _normalised(functools.reduce(np.multiply.outer, profiles), dtype, device)
    return _with_gradient(psf, sigma, offsets) if _requires_grad(sigma) else psf


def airy(
    radius: float | Sequence[float],
    size: _Size = None,
    *,
    ndim: int | None = None,
    dtype: torch.dtype | None = None,
    device: _Device = None,
) -> Tensor:
    """The in-focus diffraction pattern of a circular aperture, sampled at the pixels' centres.

    Args:
        radius: of the first dark ring (0.61 wavelength / NA) in pixels, or one for each axis.
        size: the length of every axis, or of each. By default it reaches five radii each way.
        ndim: 2, or 1 for the profile through the centre.
        dtype, device: of the result; torch's defaults if not given.
    """
    radii = _widths(radius, "radius", size, ndim, most_axes=2, zero_allowed=False)
    offsets = _offsets(size, [5 * r for r in radii], "radius")
    distance = np.sqrt(functools.reduce(np.add.outer, [(o / r) ** 2 for o, r in zip(offsets, radii, strict=True)]))
    phase = special.jn_zeros(1, 1)[0] * distance
    amplitude = np.divide(2 * special.j1(phase), phase, out=np.ones_like(phase), where=phase > 0)
    return _normalised(amplitude**2, dtype, device)


def motion(
    length: float,
    angle: float = 0,
    size: _Size = None,
    *,
    ndim: int | None = None,
    dtype: torch.dtype | None = None,
    device: _Device = None,
) -> Tensor:
    """A straight streak at constant speed: each pixel holds the length of the path inside it.

    Args:
        length: of the streak, in pixels.
        angle: in degrees, anticlockwise from the horizontal as the image is displayed (row 0 on top).
        size: the length of every axis, or of each. By default the smallest odd square that holds the streak.
        ndim: 2, or 1 for a streak along a signal, which has no angle.
        dtype, device: of the result; torch's defaults if not given.
    """
    half = positive_number(length, "length") / 2
    ndim = len(_widths(length, "length", size, ndim, most_axes=2, zero_allowed=False))
    _refuse_grad(angle, "angle")
    degrees = real_tensor(angle, "angle")
    require_finite(degrees, "angle")
    if ndim == 1 and float(degrees) % 180:
        raise ValueError(f"a 1-D streak has no angle, but angle is {angle!r}")
    heading = [-special.sindg(float(degrees)), special.cosdg(float(degrees))][-ndim:]
    offsets = _offsets(size, [half * max(map(abs, heading)) - 0.5] * ndim, "length")
    # The path enters a pixel when it is inside its bounds on every axis, and leaves when it is out on any.
    enters, leaves = np.array(-half), np.array(half)
    for offset, speed in zip(offsets, heading, strict=True):
        with np.errstate(divide="ignore"):
            times = np.sort([(offset - 0.5) / speed, (offset + 0.5) / speed], axis=0)
        enters, leaves = np.maximum.outer(enters, times[0]), np.minimum.outer(leaves, times[1])
    inside = leaves - enters
    # Grazing a corner leaves a path no longer than the rounding of the two times.
    return _normalised(np.where(inside > 8 * np.spacing(half), inside, 0), dtype, device)


def _requires_grad(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return torch.is_grad_enabled() and any(isinstance(item, Tensor) and item.requires_grad for item in items)


def _refuse_grad(value: Any, name: str) -> None:
    if _requires_grad(value):
        raise ValueError(f"{name} requires grad, but this PSF gives it none; detach it, or write the PSF in torch")


def _with_gradient(psf: Tensor, sigma: Any, offsets: list[np.ndarray]) -> Tensor:
    """The same Gaussian, from which autograd reaches sigma."""
    sigmas = sigma if isinstance(sigma, list | tuple) else sigma.expand(len(offsets))
    exponent = torch.zeros_like(psf)
    for axis, (width, distances) in enumerate(zip(sigmas, offsets, strict=True)):
        along = psf.new_tensor(distances).view(-1, *[1] * (psf.ndim - 1 - axis))
        if isinstance(width, Tensor) and width > 0:
            precision = width.to(psf) ** -2
            exponent = exponent - 0.5 * along**2 * (precision - precision.detach())
    factor = exponent.exp()  # of value 1
    return psf * factor / (1 + (psf * (factor - 1)).sum())


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, Tensor | np.ndarray) else value


def _widths(width: Any, name: str, size: _Size, ndim: int | None, most_axes: int, zero_allowed: bool) -> list[float]:
    """One width for each axis."""
    _refuse_grad(width, name)
    width = _listed(width)
    counts = {key: len(v) for key, v in ((name, width), ("size", _listed(size))) if isinstance(v, list | tuple)}
    if ndim is not None:
        counts["ndim"] = whole_number(ndim, "ndim")
    given = " and ".join(f"{key} gives {count}" for key, count in counts.items())
    if len(set(counts.values())) > 1:
        raise ValueError(f"the number of axes is unclear: {given}")
    axes = next(iter(counts.values()), 2)
    if not 1 <= axes <= most_axes:
        raise ValueError(f"this PSF has 1 to {most_axes} axes, but {given}")
    return [positive_number(w, name, zero_allowed=zero_allowed) for w in (width if name in counts else [width] * axes)]


def _offsets(size: _Size, reaches: list[float], name: str) -> list[np.ndarray]:
    """Each axis's distances from the centre."""
    sizes = [2 * math.ceil(reach) + 1 for reach in reaches] if size is None else _listed(size)
    lengths = [whole_number(n, "size") for n in (sizes if isinstance(sizes, list | tuple) else [sizes] * len(reaches))]
    if math.prod(lengths) > _MOST_VALUES:
        raise ValueError(f"a PSF of shape {tuple(lengths)} is too large; {name} and size are in pixels")
    return [np.arange(n, dtype=np.float64) - n // 2 for n in lengths]


def _normalised(values: np.ndarray, dtype: torch.dtype | None, device: _Device) -> Tensor:
    dtype = dtype or torch.get_default_dtype()
    if not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, not {dtype}")
    return torch.tensor(values / values.sum(), dtype=dtype, device=device)
