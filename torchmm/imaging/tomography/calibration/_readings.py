"""One slice's readings on the host, as line integrals with a variance that no fault has inflated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.ndimage import uniform_filter

from .._fbp import fill_gaps

CHI_SQUARE_MEDIAN = 0.455
_MODEL_ERROR = 1e-3  # of the contrast: pixels describe no object better, so nothing finer counts as a fault
_LEVELS = 8
_MOST_SAMPLES = 2**18


@dataclass
class NoiseCurve:
    """A reading's variance against its mean. Counts have a `gain`; other noise is tabulated."""

    levels: np.ndarray
    variances: np.ndarray
    gain: float | None = None

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        if self.gain is not None:
            return self.gain * np.maximum(mean, self.gain / 2)
        return np.interp(mean, self.levels, self.variances)


@dataclass
class Readings:
    """Arrays of shape (views, bins), with the views in order of angle.

    The mean of `signal` is response · exp(−A x) in the mode "transmission", and else response · A x.
    """

    signal: np.ndarray
    response: np.ndarray
    background: np.ndarray
    known: np.ndarray
    mode: str
    noise: NoiseCurve

    @classmethod
    def measured(
        cls, data: np.ndarray, response: np.ndarray, background: np.ndarray, known: np.ndarray, mode: str, noise: str
    ) -> "Readings":
        response = np.where(known, response, response.max() or 1)
        self = cls(data - background, response, background, known, mode, NoiseCurve(np.zeros(1), np.zeros(1)))
        self.noise = _noise_curve(self, noise == "poisson")
        return self

    def without(self, rejected: np.ndarray) -> "Readings":
        return replace(self, known=self.known & ~rejected) if rejected.any() else self

    def less(self, offsets: np.ndarray) -> "Readings":
        """With offsets taken off the line integrals; in emission, off their logarithms."""
        if not offsets.any():
            return self
        if self.mode == "linear":
            return replace(self, signal=self.signal - offsets, background=self.background + offsets)
        return replace(self, response=self.response * np.exp(offsets if self.mode == "emission" else -offsets))

    @cached_property
    def ratio(self) -> np.ndarray:
        """The signal over the response, with gaps filled in."""
        known = None if self.known.all() else torch.from_numpy(self.known)
        return fill_gaps(torch.from_numpy(self.signal / self.response), known).numpy()

    @cached_property
    def expected(self) -> np.ndarray:
        """The signal with less of its noise."""
        return uniform_filter(self.ratio, (5, 3), mode="nearest") * self.response

    @cached_property
    def lines(self) -> np.ndarray:
        if self.mode != "transmission":
            return self.ratio
        floor = self._faintest / self.response
        # Half a photon more takes the bias out of a count's logarithm.
        return -np.log(np.maximum(self.ratio, 0) + floor if self.noise.gain else np.maximum(self.ratio, floor))

    @cached_property
    def contrast(self) -> float:
        """The range of a typical view."""
        return float(np.median(np.ptp(uniform_filter(self.lines, (5, 3), mode="nearest"), axis=1)))

    @cached_property
    def variance(self) -> np.ndarray:
        """That of `lines`."""
        slope = np.maximum(self.expected, self._faintest) if self.mode == "transmission" else self.response
        return self.noise(self.expected + self.background) / slope**2 + (_MODEL_ERROR * self.contrast) ** 2

    @property
    def _faintest(self) -> float:
        """Half of the least signal that can be told from none."""
        return (self.noise.gain or float(np.sqrt(self.noise.variances.min()))) / 2


def view_blocks(values: np.ndarray, most: int) -> np.ndarray:
    """The means of up to `most` runs of consecutive views."""
    return np.stack([run.mean(0) for run in np.array_split(values, min(most, len(values)))])


def _noise_curve(readings: Readings, is_poisson: bool) -> NoiseCurve:
    """From second differences along both axes, which no stripe and no change of the beam gets through."""
    known = uniform_filter(readings.known.astype(float), 3)[1:-1, 1:-1] > 0.99
    known = known if known.sum() > known.size / 16 else np.ones_like(known)
    squares = (np.diff(np.diff(readings.ratio, 2, axis=0), 2, axis=1) * readings.response[1:-1, 1:-1]) ** 2 / 36
    means = (uniform_filter(readings.ratio, 3) * readings.response + readings.background)[1:-1, 1:-1]
    stride = 1 + known.size // _MOST_SAMPLES
    squares, means = squares[known][::stride], means[known][::stride]
    rounding = np.finfo(np.float32).eps * (float(np.abs(means).max(initial=0)) or 1.0)
    if is_poisson:
        lit = means > rounding
        return NoiseCurve(np.zeros(1), np.zeros(1), max(_trimmed_mean(squares[lit] / means[lit]), float(rounding)))
    groups = np.array_split(np.argsort(means), min(_LEVELS, 1 + len(means) // 256))
    variances = np.array([max(_trimmed_mean(squares[group]), rounding**2) for group in groups])
    return NoiseCurve(np.array([means[group].sum() / max(len(group), 1) for group in groups]), variances)


def _trimmed_mean(squares: np.ndarray) -> float:
    """Without what lies beyond three standard deviations. A median would be zero where counts are few."""
    if not squares.size:
        return 0.0
    mean = float(np.quantile(squares, 0.7))
    for _ in range(3):
        mean = float(squares[squares <= 9 * mean].mean())
    return mean
