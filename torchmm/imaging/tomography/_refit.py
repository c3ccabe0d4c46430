"""The centre under which an image fits a slice best.

Where the views alone leave it vague, at a low dose or on a half turn of an object that overhangs, it helps that an
image is positive and mostly even. A wrong centre draws arcs, which are neither.
"""

import math
from functools import cache

import numpy as np
import torch

from ...solve import minimize
from ...terms import TotalVariation
from ._center import Estimate
from ._fbp import filtered_backprojection
from ._scanner import Scanner
from .calibration._gains import _CAUTION, Striped
from .calibration._readings import Readings
from .calibration._stripes import rough_stripes, stripe_spreads

_BINS, _VIEWS = 128, 180
_ITERATIONS = 25
_FINEST = 0.05  # of a wide bin: a rough image tells the centre no better
_SHORTEST, _LONGEST, _STRIDES = 0.25, 1.0, 6  # steps of the search, in wide bins, and their number


def refitted(found: Estimate, readings: Readings, scanner: Scanner) -> Estimate:
    """`found`, weighed against the best fit near it. One that is sharp, and that no stripes bias, is kept."""
    coarse, width, stride = scanner.coarse(_BINS, _VIEWS)
    error = found.error / width
    stripes = None if error < _FINEST else stripe_spreads(readings, found.value)
    if error < _SHORTEST and stripes is None:
        return found

    def binned(values: np.ndarray) -> np.ndarray:
        return values[::stride, : coarse.bins * width].reshape(-1, coarse.bins, width).sum(2)

    noise = np.sqrt(readings.typical_variance * width)  # the unit
    lines, start = binned(readings.lines) / noise, (found.value - (width - 1) / 2) / width
    weights = binned(readings.known) / width * noise**2 / binned(readings.variance)
    data, trust = torch.from_numpy(lines).float(), torch.from_numpy(weights).float()
    field, step = coarse.field(coarse.bins, start, lines[None]), min(max(error, _SHORTEST), _LONGEST)
    spreads, cleaned = torch.zeros(coarse.bins), data
    if stripes is not None:
        effect = readings.lines.mean(0) if readings.mode == "emission" else 1
        spreads = torch.from_numpy(binned((stripes * effect)[None] ** 2) ** 0.5 / (noise * _CAUTION)).float()
        cleaned = data - torch.from_numpy(binned(rough_stripes(readings)[None]) / noise).float()

    def image(strides: int) -> tuple[Striped, torch.Tensor]:
        projector = coarse.projector(field, start + strides * step)
        guess = filtered_backprojection(cleaned, projector, coarse.angles, coarse.pixel_size).clamp(min=0)
        return Striped(data, projector, trust, torch.ones_like(data[:1]), spreads), guess

    gradient = coarse.pixel_size * math.sqrt(weights.mean(1).sum() / 2)  # of the noise, on a pixel
    prior = TotalVariation(gradient, float(image(0)[1].diff().std()) / 10 or 1.0)

    @cache
    def loss(strides: int) -> float:
        term, guess = image(strides)
        return float(minimize(guess, [term, prior], bounds=(0, None), max_iter=_ITERATIONS).loss)

    best = 0
    while abs(best) <= _STRIDES and step * (abs(best) + 1) < min(start, coarse.bins - 1 - start):
        below, at, above = (loss(best + side) for side in (-1, 0, 1))
        if at < min(below, above):
            bend = below - 2 * at + above
            apart = width * step * (best + (below - above) / (2 * bend))
            error = width * math.hypot(step / math.sqrt(bend), _FINEST)
            both = math.hypot(error, found.error)
            return Estimate(found.value + apart * (found.error / both) ** 2, error * found.error / both)
        best += 1 if above < below else -1
    return found
