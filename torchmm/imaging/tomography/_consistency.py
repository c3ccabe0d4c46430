"""What the views say of the settings before any image is made: of the angles, and of the mode."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._messages import Finding, Message, argument
from .calibration._readings import Readings, view_blocks

_HARMONICS = ((0, 1), (0, 2), (1, 3), (0, 2, 4))  # in a view's centre of mass, and its next three moments about that
_SCALES = np.geomspace(1 / 4.2, 4.2, 49)  # of the angles, in steps of 6%; finer ones follow
_FEWEST_VIEWS, _MOST_VIEWS = 20, 180
_ROUGH = 0.01  # of a moment's swing: no scanner is more exact
_CLEARLY = 5.0  # times smaller a variance
_HARMLESS, _NEAR = 0.02, 0.05  # of the range: an error that is let pass, and one that must show to confirm it
_LOOKS = (60, 3), (12, 5)  # blocks of views, and bins that are averaged: for small shadows, and for noisy ones


class AngleCheck(NamedTuple):
    is_confirmed: bool = False
    warning: Finding | None = None


def advised_range(given: np.ndarray, degrees: float) -> Message:
    """The argument for views over these degrees, that start as those `given` do and, if positive, turn as they do."""
    first, last = (given[0], given[-1]) if given[0] == given.max() else (given.min(), given.max())
    return Message("angles=", "--angles ") + f"{first + 0.0:g}:{first + np.sign(last - first) * degrees:g}"


def check_range(lines: np.ndarray, angles: np.ndarray, given: np.ndarray) -> AngleCheck:
    """For parallel views of a whole object, whose moments have few harmonics (Helgason and Ludwig).

    `given` has the `angles` in the scan's own order.
    """
    stride = -(-len(angles) // _MOST_VIEWS)
    span, first = np.ptp(angles) * len(angles) / max(len(angles) - 1, 1), angles[0]
    lines, turned = lines[::stride], np.radians(angles[::stride] - first)
    lines = lines - (lines[:, :1] + lines[:, -1:]).mean() / 2
    if len(np.unique(turned)) < _FEWEST_VIEWS or not (masses := lines.sum(1)).min() > 0:
        return AngleCheck()
    places = np.linspace(-1, 1, lines.shape[1])
    moments = [lines @ places / masses]
    weighted, places = lines / masses[:, None], places - moments[0][:, None]
    weighted = weighted * places
    moments += [(weighted := weighted * places).sum(1) for _ in _HARMONICS[1:]]

    if not moments[1].mean() > 0:
        return AngleCheck()
    runs = np.linspace(0, len(turned), _FEWEST_VIEWS, endpoint=False).astype(int)
    sizes = np.diff(runs, append=len(turned))[:, None]

    def misfits(scales: np.ndarray) -> np.ndarray:
        """Of the moments' means over runs of views, beside their noise. It is about 1 for the right scale."""
        total = np.zeros(len(scales))
        for series, orders in zip(moments, _HARMONICS, strict=True):
            phases = scales[:, None, None] * turned[:, None] * np.array(orders)
            design = np.concatenate([np.cos(phases), np.sin(phases[..., int(not orders[0]) :])], -1)
            basis, means = (
                np.linalg.qr(np.add.reduceat(design, runs, 1) / sizes)[0],
                np.add.reduceat(series, runs) / sizes[:, 0],
            )
            left = means - (basis @ (means @ basis)[..., None])[..., 0]
            noise = np.diff(series, 4).var() / 70 / sizes.mean()
            floor = (_ROUGH * series.std()) ** 2 + (_ROUGH**2 * moments[1].mean() ** (orders[-1] / 2)) ** 2
            total += (left**2).mean(1) / (noise + floor)
        return np.maximum(total / len(moments), 0.5)

    own, *beside = misfits(np.array([1, 1 - _NEAR, 1 + _NEAR]))
    is_confirmed = bool(min(beside) > 1.5 * own + 1)
    if own < _CLEARLY / 2:
        return AngleCheck(is_confirmed)
    best = float(_SCALES[misfits(_SCALES).argmin()])
    finer = best * np.geomspace(0.94, 1.06, 25)
    best = float(finer[(scores := misfits(finer)).argmin()])
    if _CLEARLY * scores.min() > own or abs(best - 1) < _HARMLESS:
        return AngleCheck(is_confirmed)
    degrees = next((usual for usual in (180, 360) if abs(best * span / usual - 1) < _HARMLESS), round(best * span))
    evidence = f"The angles look wrong: the views change as over a range of {degrees:g} degrees, not {span:.4g}."
    advice = "Check them; " + advised_range(given, degrees) + " would fit."
    return AngleCheck(False, Finding.of("angles", evidence, advice))


def check_order(lines: np.ndarray, order: np.ndarray) -> Finding | None:
    """`lines` are in order of angle, and view i of them is view `order[i]` of the scan."""
    if len(order) < _FEWEST_VIEWS or (np.abs(np.diff(order)) == 1).mean() > 0.9:
        return None
    smooth = uniform_filter1d(lines, 1 + lines.shape[1] // 16, mode="nearest")
    by_angle, as_given = (np.median(np.diff(each, axis=0).var(1)) for each in (smooth, smooth[order.argsort()]))
    if not by_angle > _CLEARLY * as_given:
        return None
    evidence = (
        "The angles look wrong: the views follow each other smoothly as they are stored, but not by their angles."
    )
    return Finding.of("angles", evidence, "Check that the angles are listed in the order of the views.")


def check_mode(readings: Readings) -> Finding | None:
    if not any(_shows_shadows(readings, *look) for look in _LOOKS):
        return None
    evidence = "The views show dark things on a bright ground, as in bright field or in a radiograph."
    return Finding.of("mode", evidence, "Pass " + argument("mode", "transmission") + ", which takes their logarithm.")


def _shows_shadows(readings: Readings, blocks: int, bins: int) -> bool:
    """On a bright ground. Pores in a wide sample are such too, but cannot be deeper than they are wide."""
    views = uniform_filter1d(view_blocks(readings.ratio, blocks), bins, mode="nearest")
    rim = max(1, views.shape[1] // 16)
    ground = np.minimum(np.median(views[:, :rim], axis=1), np.median(views[:, -rim:], axis=1))
    noise = np.sqrt(readings.typical_variance * len(views) / len(readings.ratio) / bins)
    depth, height = np.median(ground - views.min(1)), np.median(views.max(1) - ground)
    if not np.median(ground) > 0 or depth < max(3 * height, 8 * noise):
        return False
    width = np.median((ground[:, None] - views).clip(0).mean(1)) / depth  # as a share of the detector
    return bool(depth / np.median(ground) >= width / 4)
