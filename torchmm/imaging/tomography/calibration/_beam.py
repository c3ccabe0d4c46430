"""The beam in each view: its level, and its tilt across the detector.

Air beside the object shows both. Without air the level cannot be told from the object, but a turning object changes a
view's average only slowly, so flicker and steps still show.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import chdtri

from .._scanner import Scanner
from ._readings import Readings, view_blocks
from ._stripes import column_scatter

_SURE = 4.0  # standard deviations
_BY_CHANCE = 1e-4
_BLOCKS = 12
_AGREE = 0.5  # the correlation from which a correction by one half lowers the error of the other
_GRAINY = 1.05  # how much more a pattern changes over three views than over one; noise changes the same
_TOTALS_AGREE = 0.005  # bins sample a sharp object's total no better
_DEGREES_A_TERM = 12  # a polynomial with a term for each such turn follows any object's average


class Beam(NamedTuple):
    """What each view's line integrals gained at the detector's middle, and from there to its last bin."""

    level: np.ndarray
    tilt: np.ndarray

    def offsets(self, bins: int) -> np.ndarray:
        return self.level[:, None] + self.tilt[:, None] * np.linspace(-1, 1, bins)


def find_beam(readings: Readings, scanner: Scanner) -> Beam:
    air, none = find_air(readings), np.zeros(len(readings.known))
    if readings.mode == "emission":
        ends = np.quantile(view_blocks(readings.lines, _BLOCKS)[:, [0, -1]], 0.9, axis=0)
        is_whole = scanner.fan is None and (len(air) == 2 or ends.max() < _TOTALS_AGREE * readings.contrast)
        return Beam(_from_totals(readings) if is_whole else _flicker(readings, scanner.angles), none)
    if not air:
        level = _flicker(readings, scanner.angles)
        return Beam(level + _brighter_than_flat(readings), none)

    lines, places = readings.lines, np.linspace(-1, 1, scanner.bins)
    ends = np.stack([lines[:, run].mean(1) for run in air])
    # The halves of a run differ by noise alone, even where neighbouring bins share theirs.
    halves = [np.subtract(*(lines[:, half].mean(1) for half in np.array_split(run, 2))) for run in air if len(run) > 1]
    noise = float(np.mean([np.median(readings.variance[:, run]) / len(run) for run in air]))
    noise = max(noise, *(half.var() / 4 for half in halves), 0)
    fixed = float(np.mean([column_scatter(lines) ** 2 / len(run) for run in air]))
    if len(air) == 1:
        return Beam(beyond_noise(ends[0], noise, fixed), none)
    left, right = (places[run].mean() for run in air)
    tilt = beyond_noise((ends[1] - ends[0]) / (right - left), *(2 * v / (right - left) ** 2 for v in (noise, fixed)))
    return Beam(beyond_noise(ends.mean(0) - tilt * (left + right) / 2, noise / 2, fixed / 2), tilt)


def find_air(readings: Readings, tolerant: bool = False) -> list[np.ndarray]:
    """The bins at each end of the detector that the object never shades. `tolerant` allows for vignetting."""
    raw = view_blocks(readings.lines, _BLOCKS)
    blocks = median_filter(raw, (1, 3), mode="mirror")  # a lone stripe does not end the air
    bins, rim = blocks.shape[1], max(1, blocks.shape[1] // 64)
    scatter = column_scatter(readings.lines)
    noise = np.median(readings.variance[:, np.r_[:rim, -rim:0]]) * len(blocks) / len(readings.lines)
    allowed = _SURE * np.sqrt(noise + scatter**2)
    first, last = blocks[:, :rim].mean(1, keepdims=True), blocks[:, -rim:].mean(1, keepdims=True)
    contrast = np.ptp(blocks, axis=1).mean()

    def run(excess: np.ndarray, order: np.ndarray) -> np.ndarray | None:
        shaded = (np.abs(excess[:, order]) > allowed).any(0)
        length = int(shaded.argmax()) if shaded.any() else bins // 2
        if length < 2 or (length == 2 and np.abs(raw[:, order[0]] - raw[:, order[1]]).max() > allowed):
            return None
        # An object that overhangs would have risen by more than is allowed within this length.
        if shaded.any() and length * contrast < allowed * bins / 2:
            return None
        outer, most = (order[: max(fewest, 3 * length // 4)] for fewest in (2, 4))  # the rest may be shaded
        depth, slope = blocks[:, outer].mean(), np.polyfit(np.arange(len(most)), raw[:, most].mean(0), 1)[0]
        slope -= (blocks - excess)[:, order[:2]].mean(0) @ [-1, 1]  # the beam's tilt
        error = np.sqrt(12 * (noise / len(blocks) + scatter**2) / (len(most) ** 3 - len(most)))
        is_matter = _SURE / 2 * error < slope < depth < slope * bins / 2  # a tail, not an edge
        is_matter |= depth > contrast / 4 and _has_grain(readings.lines[:, order[: max(len(most), bins // 20)]])
        # A dim beam and a wide, even sample look alike. Only the second can have pores, or hide all that is in it.
        is_deep = depth > max(contrast / 4, allowed)
        is_matter |= is_deep and (depth > contrast or uniform_filter1d(excess, 5).min() < -max(allowed, contrast / 20))
        return None if is_matter and not tolerant else outer

    inwards = np.arange(bins)
    level = first + (last - first) * (inwards - (rim - 1) / 2) / (bins - rim)
    both = [run(blocks - level, inwards), run(blocks - level, inwards[::-1])]
    if all(end is not None for end in both):
        return [end for end in both if end is not None]
    lower = run(blocks - first, inwards) if first.mean() < last.mean() else run(blocks - last, inwards[::-1])
    return [] if lower is None else [lower]


def _has_grain(lines: np.ndarray) -> bool:
    """Whether a pattern moves through these bins, as in a medium round the sample. Noise is new in each view."""
    lines = lines - np.median(lines, axis=1, keepdims=True)
    near, far = (np.diff(lines, axis=0) ** 2).mean(0), ((lines[3:] - lines[:-3]) ** 2).mean(0)
    return bool(np.median(far - _GRAINY * near) > _SURE * np.median(near) / np.sqrt(lines.size))


def _from_totals(readings: Readings) -> np.ndarray:
    """Every parallel view of a whole object has the same total."""
    totals = readings.lines.sum(1)
    noise = readings.variance.sum(1).mean() / readings.known[readings.known.any(1)].mean() ** 2
    if not totals.min() > _SURE * np.sqrt(noise):
        return np.zeros(len(totals))
    logarithms = np.log(totals)
    return beyond_noise(logarithms - logarithms.mean(), noise / totals.mean() ** 2 + _TOTALS_AGREE**2, 0)


def _flicker(readings: Readings, angles: np.ndarray) -> np.ndarray:
    views, bins = readings.lines.shape
    degree = 2 + int(np.ptp(angles) / _DEGREES_A_TERM)
    if views < 3 * degree or len(np.unique(angles)) <= degree:
        return np.zeros(views)
    phases = np.linspace(-np.pi, np.pi, bins + 2)[1:-1]
    window = (1 + np.cos(phases)) / (bins + 1)
    # The second average is blind to the beam, and shows how much the noise and the object leave in the first.
    averages = readings.lines @ np.stack([window, np.sqrt(2) * window * np.sin(phases)], 1)
    design = np.polynomial.legendre.legvander(2 * (angles - angles.min()) / np.ptp(angles) - 1, degree)
    slow = design @ np.linalg.lstsq(design, averages, rcond=None)[0]
    fast, blind = (averages - slow).T
    fast = beyond_noise(fast, 2 * max(blind.var(), readings.variance.mean(0) @ window**2), 0)
    if not _helps_the_other_side(readings, design):
        return np.zeros(views)
    if readings.mode != "emission":
        return fast
    return np.log1p((fast / slow[:, 0]).clip(-0.9)) if slow[:, 0].min() > 0 else np.zeros(views)


def _helps_the_other_side(readings: Readings, slow: np.ndarray) -> bool:
    """Whether what flickers on one half of the detector does so on the other. A passing object reaches them in turn."""
    sides = np.stack([half.mean(1) for half in np.array_split(readings.lines, 2, axis=1)], 1)
    left, right = np.diff(sides - slow @ np.linalg.lstsq(slow, sides, rcond=None)[0], axis=0).T
    return bool(left @ right > _AGREE * np.linalg.norm(left) * np.linalg.norm(right))


def _brighter_than_flat(readings: Readings) -> float:
    """No object lets through more than the beam, so this much of the level shows even without air."""
    if readings.mode != "transmission":
        return 0.0
    lowest = float(median_filter(readings.lines.mean(0), 3, mode="mirror").min())
    noise = np.sqrt(readings.typical_variance / len(readings.lines) + column_scatter(readings.lines) ** 2)
    return lowest if lowest < -_SURE * noise else 0.0


def beyond_noise(series: np.ndarray, noise: float, fixed: float) -> np.ndarray:
    """The octaves of a series that white `noise` does not explain. Its mean has the variance `fixed` besides."""
    spectrum, start = dct(series, norm="ortho"), 0
    while start < len(spectrum):
        band = spectrum[start : max(1, 2 * start)]
        power, floor = float(band @ band), noise + (start == 0) * fixed * len(series)
        band *= 1 - floor * len(band) / power if power > floor * chdtri(len(band), _BY_CHANCE) else 0
        start += len(band)
    if spectrum[1:].any():  # a beam that changes has no reason to match the flat on average
        spectrum[0] = series.mean() * np.sqrt(len(series))
    return idct(spectrum, norm="ortho")
