"""Where the rotation axis falls on the detector.

Opposite views are mirror images about the axis. Where a scan has too few of them, each view's centre of mass traces a
sinusoid around the axis, provided that the object stays on the detector.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import gaussian_filter1d

from ._rebinning import direction_gaps, rebinned
from ._scanner import Scanner, is_wide, overhangs
from .calibration._stripes import column_scatter

_SEAM = 4.0  # degrees over which a view changes about linearly
_BLUR = 1.5  # bins
_UNEVEN = 1e-3  # of the detector: how far a beam's unseen shape moves the centre of mass
_GOOD_MATCH = 0.1
_FINEST = 0.05  # bins; sampling allows no better


class Estimate(NamedTuple):
    value: float
    error: float  # its standard error


def find_center(lines: np.ndarray, scanner: Scanner) -> Estimate | None:
    """The axis's bin, from line integrals of shape (slices, views, bins). None if they do not show it."""
    whole = not overhangs(lines)
    found = (
        _parallel_center(lines, scanner.angles, whole) if scanner.fan is None else _fan_center(lines, scanner, whole)
    )
    return found if found is not None and 0 <= found.value <= scanner.bins - 1 else None


def _fan_center(lines: np.ndarray, scanner: Scanner, whole: bool) -> Estimate | None:
    center, focus = (scanner.bins - 1) / 2, sum(scanner.fan or ())
    for _ in range(4):  # sorting a fan's rays into parallel views needs the centre itself
        views = rebinned(lines, scanner.angles, center, focus)
        found = _parallel_center(views.lines, views.angles, whole)
        if found is None:
            return None
        step = focus * float(np.tan(np.interp(found.value, np.arange(len(views.tilts)), views.tilts)))
        center, error = center + step, math.hypot(found.error, step)
        if abs(step) < _FINEST:
            break
    return Estimate(center, error)


def _parallel_center(lines: np.ndarray, angles: np.ndarray, whole: bool) -> Estimate | None:
    if not np.ptp(lines):
        return None
    lines, widest_gap = lines / np.abs(lines).max(), direction_gaps(angles).max()
    bins, full_turn = lines.shape[-1], widest_gap < 90
    if not whole and not full_turn and is_wide(lines):
        # Its centre of mass means nothing, and a half turn is of use only with the axis near the middle.
        seam = _by_mirroring(lines, angles, full_turn, Estimate((bins - 1) / 2, bins / 15))
        return seam and Estimate(seam.value, 2 * seam.error)
    moments = _by_moments(lines, angles)
    # In noise, some far-off stretch of the views may match by chance.
    near = None if moments is None or not whole else Estimate(moments.value, max(bins / 20, 2 * moments.error))
    mirror = _by_mirroring(lines, angles, full_turn, near)
    if moments is not None and (not whole or _mass_varies(lines, angles)):
        # What leaves the detector, or is absorbed in emission, bends the sinusoid.
        doubt = mirror.error if whole and mirror is not None else bins / 10
        moments = Estimate(moments.value, max(moments.error, doubt))
    if moments is None or mirror is None:
        return mirror if moments is None else moments
    if not whole or widest_gap <= 2 * _SEAM:
        return mirror if full_turn else Estimate(mirror.value, 2 * mirror.error)  # nothing confirms it
    # Mirroring has few views, and so more noise. The centre of mass has all, but any error in the flat biases it.
    apart, both = moments.value - mirror.value, math.hypot(moments.error, mirror.error)
    error = moments.error * mirror.error / both * max(1, abs(apart) / both)
    return Estimate(mirror.value + apart * (mirror.error / both) ** 2, error)


def _mass_varies(lines: np.ndarray, angles: np.ndarray) -> bool:
    masses = lines.sum((0, 2))[np.argsort(angles)]
    noise = np.diff(masses).std() / np.sqrt(2)
    return bool(masses.std() > max(1.5 * noise, 0.05 * masses.mean()))


def _by_moments(lines: np.ndarray, angles: np.ndarray) -> Estimate | None:
    radians, bins = np.deg2rad(angles), np.arange(lines.shape[-1])
    design = np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], 1)
    if np.linalg.matrix_rank(design, 1e-3) < 3:
        return None
    views = lines.mean(0)
    # An error in the flat field, or scatter, adds a level that would bias it towards the detector's middle.
    rim = max(1, len(bins) // 50)
    views = views - np.minimum(views[:, :rim].mean(), views[:, -rim:].mean())
    masses = views.sum(1)
    if masses.mean() <= 0:
        return None
    solver = np.linalg.pinv(design * masses[:, None])
    fit = solver @ (views @ bins)
    noise = (views @ bins - masses * (design @ fit)).std() * np.linalg.norm(solver[0])
    # Stripes bias it directly, and as much again through the beam's tilt, which they blur.
    stripes = 2 * column_scatter(views, broad=True) * np.linalg.norm(bins - fit[0]) / masses.mean()
    return Estimate(float(fit[0]), math.hypot(noise, stripes, _FINEST, _UNEVEN * len(bins)))


def _by_mirroring(lines: np.ndarray, angles: np.ndarray, full_turn: bool, near: Estimate | None) -> Estimate | None:
    gaps = direction_gaps(angles)
    step = float(np.median(gaps))
    if full_turn:
        targets = np.linspace(0, 180, min(len(angles), 90), endpoint=False)
    elif gaps.max() <= 180 + max(2 * step, _SEAM):
        # The directions that the scan sees from both sides, or the middle of the seam if there is none.
        first = np.unique(angles % 360)[(gaps.argmax() + 1) % len(gaps)]
        twice = 180 - gaps.max()
        targets = first + (np.linspace(0, twice, 16) if twice > 0 else np.array([twice / 2]))
    else:
        return None
    pair = [_views_at(lines, angles, targets + turn, step).reshape(-1, lines.shape[-1]) for turn in (0, 180)]
    pairs = len(lines) * (1 + np.ptp(targets) / (2 * max(step, _SEAM)))  # that have noise of their own
    blur, least = _BLUR, max(4, lines.shape[-1] / (16 if full_turn else 4))
    while (match := _match(pair[0], pair[1], blur, least, near)) is None or match.score > _GOOD_MATCH:
        if 3 * blur > lines.shape[-1] / 16:
            break
        blur *= 3
    if match is None:
        return None
    # Views that hardly match say little, however sharp the best match is; nor does a seam that must be bridged.
    doubt = match.score**2 * lines.shape[-1] / 2 + _FINEST * (1 + max(gaps.max() - 180, 0) / 2)
    return Estimate(match.center, math.hypot(match.error / math.sqrt(pairs), doubt))


class _Match(NamedTuple):
    center: float
    error: float  # if there were one pair of views
    score: float  # 0 for mirror images, and 1 for unrelated views


def _match(one: np.ndarray, other: np.ndarray, blur: float, least: float, near: Estimate | None) -> _Match | None:
    """The bin about which the rows of `one` best mirror those of `other`, with `least` bins or more in common."""
    one, other = gaussian_filter1d(one, blur), gaussian_filter1d(other, blur)

    def over_overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Σ a[s] b[t − s] for each t, which is twice a candidate centre."""
        length = next_fast_len(2 * a.shape[1], real=True)
        return irfft(rfft(a, length) * rfft(b, length), length)[:, : 2 * a.shape[1] - 1]

    ones = np.ones_like(one[:1])
    overlap = over_overlap(ones, ones)[0].round()
    sums = over_overlap(one, ones), over_overlap(ones, other)
    # Each view is taken about its own mean, since the beam may have changed between the two.
    contrast = over_overlap(one**2, ones) + over_overlap(ones, other**2) - (sums[0] ** 2 + sums[1] ** 2) / overlap
    mismatch = (contrast - 2 * (over_overlap(one, other) - sums[0] * sums[1] / overlap)).sum(0)
    # Against the overlap's own contrast, or else two stretches of air would match best.
    contrast = contrast.sum(0)
    if not contrast.max() > 0:
        return None
    score = (mismatch + 1e-6 * contrast.max()) / (contrast + 1e-6 * contrast.max())
    allowed = overlap >= least
    if near is not None:
        allowed &= np.abs(np.arange(len(score)) / 2 - near.value) < 3 * near.error
    best = int(np.where(allowed, score, np.inf).argmin())
    if not (0 < best < len(score) - 1 and allowed[best - 1] and allowed[best + 1]):
        return None
    below, at, above = score[best - 1 : best + 2]
    if not below + above > 2 * at:
        return None
    bend = (below - 2 * at + above) / 2
    shift = (below - above) / (4 * bend)
    independent = overlap[best] / (3.5 * blur)
    return _Match(float(best + shift) / 2, math.sqrt(max(at - bend * shift**2, 0) / (bend * independent)) / 2, at)


def _views_at(lines: np.ndarray, angles: np.ndarray, targets: np.ndarray, step: float) -> np.ndarray:
    """The views at `targets`, from a straight line through the nearest measured ones."""
    offsets = (angles - targets[:, None] + 180) % 360 - 180
    nearest = np.abs(offsets).min(1, keepdims=True)
    roots = np.exp(-(((np.abs(offsets) - nearest) / max(step, _SEAM / 2)) ** 2) / 2)
    design = np.stack([roots, roots * offsets], -1)
    return (np.linalg.pinv(design, 1e-6)[:, 0] * roots) @ lines
