"""Noise that neighbouring bins share, as behind a scintillator. It is stronger than the finest detail lets on.

An object changes only so fast from view to view, and the more slowly the coarser the detail. What changes faster than
that is noise, or as bad as noise: the traces of things far outside the field.
"""

import numpy as np
import torch
from scipy.fft import rfft2

from ._readings import Readings
from ._view_shifts import aligned

_FEWEST = 60  # frequencies
_CLEARLY, _MOST = 1.5, 25.0
_MOST_FROM_OUTSIDE = 6.0  # the coarse grid takes up the strongest of those traces
_HIGHEST, _FASTEST = 0.12, 0.35  # cycles a bin, and a view
_BEYOND = 1.25  # times the field's radius
_LEAKS = 3  # frequencies, by which the window spreads one


def excess_at_low_frequencies(
    readings: Readings, angles: np.ndarray, shifts: np.ndarray | None, is_whole: bool
) -> float:
    """The noise's power there, over that at the highest; 1 unless it is clearly more."""
    (views, bins), steps = readings.lines.shape, np.radians(np.diff(angles))
    if not readings.known.mean() > 0.95 or not 0 < steps.max() < 1.5 * steps.min():
        return 1.0
    speed = steps.max() * bins / 2  # in bins a view, at the edge of the field
    top, across = min(_HIGHEST, _FASTEST / speed), np.fft.rfftfreq(bins)
    is_noise = np.abs(np.fft.fftfreq(views))[:, None] > _BEYOND * speed * across + _LEAKS / views
    is_noise &= (across > max(top / 3, 2.5 / bins)) & (across < top)
    if is_noise.sum() < _FEWEST:
        return 1.0
    lines = readings.lines if shifts is None else aligned(shifts, torch.from_numpy(readings.lines)).numpy()
    window = np.hanning(views)[:, None] ** 2 * np.hanning(bins)
    power = np.abs(rfft2((lines - lines.mean(0)) * window)[is_noise]) ** 2
    excess = float(np.median(power) / np.log(2) / (window**2 * readings.variance).sum())
    return (
        min(excess, _MOST if is_whole else _MOST_FROM_OUTSIDE)
        if excess > _CLEARLY * (1 + 6 / np.sqrt(power.size))
        else 1.0
    )
