"""Beam hardening of one material. A measured line integral p stands for p + c₂p² + c₃p³ + …

The curve is found as by Kachelrieß, Sourbelle and Kalender (2006): each power of p gives an image, and they are added
so that the material comes out even and the air empty.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.ndimage import binary_erosion
from torch import Tensor

from ...._messages import argument, bad
from ..._request import is_auto
from .._backprojection import inverse_of
from .._scanner import Scanner
from ._readings import quantile

Lines = TypeVar("Lines", np.ndarray, Tensor)

_LOOK, _GLANCE = (72, 120), (48, 60)  # bins and views
_MOST_TERMS = 6
_FEWEST_PIXELS = 40
_SURE = 4.0  # standard errors
_HELPS, _PLAINLY = 0.06, 0.5  # of the unevenness's variance: what a term must remove, and what a plain case leaves
_SLIGHT, _NOTICEABLE = 0.015, 0.04  # of the largest line integral
_EXPLAINED = 0.5  # of the variance of the views' totals
_POWERS = 2, 3, 4  # the higher ones suit a part that is nearly opaque
_CLEARLY_LESS = 0.7


class Hardening(NamedTuple):
    coefficients: list[float]
    is_plain: bool  # whether the data show it so clearly that the user should be told


def read_hardening(value: Any, mode: str) -> list[float] | None:
    """The coefficients, or None if they are to be found."""
    if value is None or value is False or (isinstance(value, str) and value == "none"):
        return []
    if mode == "emission":
        raise bad("hardening", "is for X-rays or neutrons that cross the sample, not " + argument("mode", mode))
    if is_auto(value) or value is True:
        return None
    try:
        listed = value.split(",") if isinstance(value, str) else value
        numbers = np.atleast_1d(np.asarray(listed.cpu() if isinstance(listed, Tensor) else listed, float))
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if numbers.ndim > 1 or len(numbers) > _MOST_TERMS or not np.isfinite(numbers).all():
        wanted = f"'auto', None, or up to {_MOST_TERMS} numbers: the coefficients of p², p³, … that are added to p"
        raise bad("hardening", f"must be {wanted}, not {value!r}")
    return numbers.tolist()


def require_rising(coefficients: Sequence[float], lines: np.ndarray) -> None:
    if not _rises(coefficients, top := float(np.quantile(lines, 0.999))):
        raise bad("hardening", f"must give a curve that rises up to the line integral {top:.3g}, which the data reach")


def linearised(lines: Lines, coefficients: Sequence[float]) -> Lines:
    positive, excess = lines.clip(min=0), 0 * lines
    for coefficient in reversed(coefficients):
        excess = (excess + coefficient) * positive
    return lines + excess * positive


def find_hardening(lines: np.ndarray, scanner: Scanner, center: float, is_glance: bool) -> Hardening | None:
    """From one slice of an object that the detector holds. None if no curve helps. A glance serves only a hint."""
    if min(lines.shape) < 16 or not (top := float(np.quantile(lines, 0.999))) > 0:
        return None
    found = _from_the_image(lines / top, scanner, center, is_glance) or _from_the_totals(lines / top, scanner)
    if found is None:
        return None
    coefficients = [float(f"{each / top**power:.4g}") for power, each in enumerate(found.coefficients, 1)]
    return Hardening(coefficients, found.is_plain and sum(found.coefficients) > _NOTICEABLE)


def _from_the_image(lines: np.ndarray, scanner: Scanner, center: float, is_glance: bool) -> Hardening | None:
    coarse, width, stride = scanner.coarse(*(_GLANCE if is_glance else _LOOK))
    lines = lines[::stride, : coarse.bins * width]
    powers = np.stack([lines, *(lines.clip(0) ** n for n in (2, 3))]).reshape(3, -1, coarse.bins, width).mean(-1)
    # Alternate views, each standing in for the next as well, give two images with noise of their own.
    halves = powers * (np.arange(len(lines))[:, None] % 2 == np.arange(2)[:, None, None, None]) * 2
    center = (center - (width - 1) / 2) / width
    side = int(min(2 * max(center + 0.5, coarse.bins - 0.5 - center), coarse.widest()))
    images = inverse_of(coarse, side, center)(torch.from_numpy(halves).float(), "hann").double().numpy()
    plain = images[:, 0].mean(0)
    level = np.quantile(plain, 0.99)
    if not level > 0:
        return None
    for _ in range(4):
        level = np.median(plain[plain > level / 2])
    seen = np.hypot(*(np.indices(plain.shape) - (side - 1) / 2)) < coarse.seen_radius(center, 0) / coarse.pixel_size - 2
    matter, air = (binary_erosion(seen & flags, iterations=2) for flags in (plain > level / 2, plain < level / 8))
    if matter.sum() < _FEWEST_PIXELS:
        return None
    wanted = matter[matter | air].astype(float)
    halves = images[:, :, matter | air].swapaxes(1, 2) / level
    weights = _weights(halves.mean(0), wanted)
    # One half against the other. Either with itself would reward a curve that merely flattens the noise.
    products = halves[0].T * weights @ halves[1]
    products, pulls = (products + products.T) / 2, halves.mean(0).T * weights @ wanted
    noise = np.diff(halves[..., 0], axis=0)[0] ** 2 @ weights / weights.sum() / 2
    found, unevenness = None, list[float]()
    for terms in (1, 2, 3):
        if np.linalg.eigvalsh(normal := products[:terms, :terms])[0] <= 0:
            break
        mixture = np.linalg.solve(normal, pulls[:terms])
        unevenness.append(weights @ wanted - mixture @ pulls[:terms])
        coefficients = (mixture[1:] / mixture[0]).tolist()
        is_better = terms > 1 and unevenness[-2] - unevenness[-1] > max(_SURE**2 * noise, _HELPS * unevenness[-2])
        if is_better and mixture[0] > 0 and sum(coefficients) > _SLIGHT and _rises(coefficients, 1):
            found = Hardening(coefficients, unevenness[-1] < _PLAINLY * unevenness[0])
    return found


def _weights(images: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Of the pixels, which are rows. Inclusions of other materials come to count for nothing."""
    share, left = np.where(wanted > 0, 1, min(1, wanted.sum() / max((1 - wanted).sum(), 1)) / 4), images[:, 0] - wanted
    for _ in range(10):
        weights = share / (1 + (left / (4 * quantile(np.abs(left[wanted > 0]), 0.5) or 1)) ** 2) ** 2
        left = (
            images @ np.linalg.lstsq(images.T * weights @ images, images.T * weights @ wanted, rcond=None)[0] - wanted
        )
    return weights


def _from_the_totals(lines: np.ndarray, scanner: Scanner) -> Hardening | None:
    """For several materials. Every parallel view should have the same total, but one with deep shadows has less."""
    totals, found, least = lines.sum(1), None, 1 - _EXPLAINED
    if scanner.fan is not None or totals.std() < 0.002 * abs(totals.mean()):
        return None
    for power in _POWERS:
        sums = (lines.clip(0) ** power).sum(1)
        slope = -float(np.polyfit(sums[::2], totals[::2], 1)[0]) if np.ptp(sums[::2]) else 0
        if slope > 0 and (left := (totals + slope * sums)[1::2].var() / totals[1::2].var()) < least:
            found, least = Hardening([0.0] * (power - 2) + [slope], True), _CLEARLY_LESS * left
    return found


def _rises(coefficients: Sequence[float], top: float) -> bool:
    return bool((np.diff(linearised(np.linspace(0, top, 64), coefficients)) >= 0).all())
