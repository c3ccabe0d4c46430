"""Where the rotation axis falls on the detector.

Opposite views are mirror images about the axis. Where a scan has too few of them, each view's centre of mass traces a
sinusoid around the axis, provided that the object stays on the detector.
"""

from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.signal, which is slow to import, only when it is used
from scipy.ndimage import gaussian_filter1d

from ._scanner import Scanner, overhangs

_SEAM = 4.0  # degrees over which a view changes about linearly


def find_center(lines: np.ndarray, scanner: Scanner, notes: list[str]) -> float:
    """The axis's bin, from line integrals of shape (slices, views, bins)."""
    middle, whole = (scanner.bins - 1) / 2, not overhangs(lines)
    found = (
        _parallel_center(lines, scanner.angles, whole) if scanner.fan is None else _fan_center(lines, scanner, whole)
    )
    if found is None or not 0 <= found <= scanner.bins - 1:
        notes.append("The data do not show the rotation axis, so it is taken as the detector's middle.")
        return middle
    if not whole and _gaps(scanner.angles).max() >= 90:
        notes.append("The object overhangs the detector and the scan is not a full turn, so check the centre.")
    return round(found, 2)


def _fan_center(lines: np.ndarray, scanner: Scanner, whole: bool) -> float | None:
    center, focus = (scanner.bins - 1) / 2, sum(scanner.fan or ())
    for _ in range(4):  # sorting a fan's rays into parallel views needs the centre itself
        views = _rebinned(lines, scanner.angles, center, focus)
        found = _parallel_center(views.lines, views.angles, whole)
        if found is None:
            return None
        center += focus * float(np.tan(np.interp(found, np.arange(len(views.tilts)), views.tilts)))
    return center


def _parallel_center(lines: np.ndarray, angles: np.ndarray, whole: bool) -> float | None:
    if not np.ptp(lines):
        return None
    lines, widest_gap = lines / np.abs(lines).max(), _gaps(angles).max()
    moments, mirror = _by_moments(lines, angles), _by_mirroring(lines, angles, full_turn=widest_gap < 90)
    if moments is None or mirror is None:
        return mirror if moments is None else moments
    if not whole or widest_gap <= 2 * _SEAM:
        return mirror
    # Attenuation in emission data bends the sinusoid, and then neither estimate is the better one.
    return (moments + mirror) / 2 if _mass_varies(lines, angles) else moments


def _mass_varies(lines: np.ndarray, angles: np.ndarray) -> bool:
    masses = lines.sum((0, 2))[np.argsort(angles)]
    noise = np.diff(masses).std() / np.sqrt(2)
    return bool(masses.std() > max(1.5 * noise, 0.05 * masses.mean()))


def _gaps(angles: np.ndarray) -> np.ndarray:
    directions = np.unique(angles % 360)
    return np.diff(directions, append=directions[0] + 360)


def _by_moments(lines: np.ndarray, angles: np.ndarray) -> float | None:
    radians, bins = np.deg2rad(angles), np.arange(lines.shape[-1])
    design = np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], 1)
    if np.linalg.matrix_rank(design, 1e-3) < 3:
        return None
    views = lines.mean(0)
    # An error in the flat field, or scatter, adds a level that would pull towards the detector's middle.
    rim = max(1, len(bins) // 50)
    views = views - np.minimum(views[:, :rim].mean(), views[:, -rim:].mean())
    masses = views.sum(1)
    if masses.mean() <= 0:
        return None
    return float(np.linalg.lstsq(design * masses[:, None], views @ bins, rcond=None)[0][0])


def _by_mirroring(lines: np.ndarray, angles: np.ndarray, full_turn: bool) -> float | None:
    gaps = _gaps(angles)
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
    one, other = (gaussian_filter1d(_views_at(lines, angles, targets + turn, step), 1.5) for turn in (0, 180))
    one, other = one.reshape(-1, one.shape[-1]), other.reshape(-1, one.shape[-1])

    def over_overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Σ a[s] b[t − s] for each t, which is twice a candidate centre."""
        return scipy.signal.fftconvolve(a, b, axes=1)

    ones = np.ones_like(one)
    overlap = over_overlap(ones[:1], ones[:1])[0].round()
    squares = over_overlap(one**2, ones) + over_overlap(ones, other**2)
    mismatch = (squares - 2 * over_overlap(one, other)).sum(0)
    # Against the overlap's own contrast, or else two stretches of air would match best.
    contrast = (squares - (over_overlap(one, ones) + over_overlap(ones, other)) ** 2 / (2 * overlap)).sum(0)
    score = (mismatch + 1e-6 * contrast.max()) / (contrast + 1e-6 * contrast.max())
    allowed = overlap >= max(4, one.shape[1] / (16 if full_turn else 4))
    best = int(np.where(allowed, score, np.inf).argmin())
    if not (0 < best < len(score) - 1 and allowed[best - 1] and allowed[best + 1]):
        return None
    below, at, above = score[best - 1 : best + 2]
    return float(best + (below - above) / (2 * (below - 2 * at + above))) / 2 if below + above > 2 * at else None


def _views_at(lines: np.ndarray, angles: np.ndarray, targets: np.ndarray, step: float) -> np.ndarray:
    """The views at `targets`, from a straight line through the nearest measured ones."""
    offsets = (angles - targets[:, None] + 180) % 360 - 180
    nearest = np.abs(offsets).min(1, keepdims=True)
    roots = np.exp(-(((np.abs(offsets) - nearest) / max(step, _SEAM / 2)) ** 2) / 2)
    design = np.stack([roots, roots * offsets], -1)
    return (np.linalg.pinv(design, 1e-6)[:, 0] * roots) @ lines


class _ParallelViews(NamedTuple):
    lines: np.ndarray
    angles: np.ndarray
    tilts: np.ndarray  # of each bin's ray within the fan, in radians


def _rebinned(lines: np.ndarray, angles: np.ndarray, center: float, focus: float) -> _ParallelViews:
    """A fan's rays as evenly spaced parallel views."""
    bins = np.arange(lines.shape[-1])
    ends = np.sin(np.arctan((bins[[0, -1]] - center) / focus))
    tilts = np.arcsin(np.linspace(ends[0], ends[1], len(bins)))
    columns = _sampled(lines, np.broadcast_to(center + focus * np.tan(tilts), lines.shape[1:]), axis=2)

    gaps, degrees = _gaps(angles), np.rad2deg(tilts)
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
    return _ParallelViews(_sampled(columns, rows, axis=1), targets, tilts)


def _sampled(values: np.ndarray, positions: np.ndarray, axis: int) -> np.ndarray:
    """Linear interpolation along one axis, at positions that are the same for every slice."""
    last = values.shape[axis] - 1
    below = np.clip(positions.astype(int), 0, last)[None]
    low, high = (np.take_along_axis(values, index, axis) for index in (below, np.minimum(below + 1, last)))
    return low + (positions - below) * (high - low)
