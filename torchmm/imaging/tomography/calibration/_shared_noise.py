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
_HIGHEST = 0.12  # cycles a bin


def excess_at_low_frequencies(readings: Readings, angles: np.ndarray, shifts: np.ndarray | None) -> float:
    """The noise's power there, over that at the highest; 1 unless it is clearly more."""
    (views, bins), steps = readings.lines.shape, np.radians(np.diff(angles))
    if not readings.known.mean() > 0.95 or not 0 < steps.max() < 1.5 * steps.min():
        return 1.0
    top = min(_HIGHEST, 0.25 / (steps.max() * bins / 2))
    across, along = np.fft.rfftfreq(bins), np.abs(np.fft.fftfreq(views)) > 0.35
    across = (across > max(top / 3, 2.5 / bins)) & (across < top)
    if across.sum() * along.sum() < _FEWEST:
        return 1.0
    lines = readings.lines if shifts is None else aligned(shifts, torch.from_numpy(readings.lines)).numpy()
    window = np.hanning(views)[:, None] ** 2 * np.hanning(bins)
    power = np.abs(rfft2((lines - lines.mean(0)) * window)[along][:, across]) ** 2
    excess = float(np.median(power) / np.log(2) / (window**2 * readings.variance).sum())
    return min(excess, _MOST) if excess > _CLEARLY * (1 + 6 / np.sqrt(power.size)) else 1.0
