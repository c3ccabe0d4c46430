"""One slice's readings on the host, as line integrals with a variance that no fault has inflated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..._noise import Noise, measure_raw_noise
from .._fbp import fill_gaps

CHI_SQUARE_MEDIAN = 0.455
_SAMPLES = 2**14
_MODEL_ERROR = 1e-3  # of the contrast: pixels describe no object better, so nothing finer counts as a fault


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
    noise: Noise
    is_counted: bool  # whether the noise is that of photons, with a gain

    @classmethod
    def measured(
        cls, data: np.ndarray, response: np.ndarray, background: np.ndarray, known: np.ndarray, mode: str, noise: str
    ) -> "Readings":
        response = np.where(known, response, response.max() or 1)
        self = cls(data - background, response, background, known, mode, Noise(1.0, 0.0), noise == "poisson")
        self.noise = measure_raw_noise(self.ratio, response, background, known, self.is_counted)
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
        padded = np.pad(self.ratio, [(2, 2), (1, 1)], "edge")
        pairs = padded[:-1] + padded[1:]
        return _in_threes(pairs[:-3] + pairs[2:-1] + padded[4:]) * self.response / 15

    @cached_property
    def lines(self) -> np.ndarray:
        if self.mode != "transmission":
            return self.ratio
        floor = self._faintest / self.response
        # Half a photon more takes the bias out of a count's logarithm.
        return -np.log(np.maximum(self.ratio, 0) + floor if self.is_counted else np.maximum(self.ratio, floor))

    @cached_property
    def contrast(self) -> float:
        """The range of a typical view."""
        runs = view_blocks(self.lines, -(-len(self.lines) // 5))
        return float(np.median(np.ptp(_in_threes(np.pad(runs, [(0, 0), (1, 1)], "edge")), axis=1))) / 3

    @cached_property
    def variance(self) -> np.ndarray:
        """That of `lines`."""
        slope = np.maximum(self.expected, self._faintest) if self.mode == "transmission" else self.response
        return self.noise(self.expected + self.background) / slope**2 + (_MODEL_ERROR * self.contrast) ** 2

    @cached_property
    def typical_variance(self) -> float:
        return float(quantile(self.variance[:: 1 + self.variance.size // _SAMPLES].ravel(), 0.5))

    @property
    def _faintest(self) -> float:
        """Half of the least signal that can be told from none."""
        return (self.noise.gain if self.is_counted else float(np.sqrt(min(self.noise.variances)))) / 2


def view_blocks(values: np.ndarray, most: int) -> np.ndarray:
    """The means of up to `most` runs of consecutive views."""
    count = min(most, len(values))
    short, longer = divmod(len(values), count)
    parts = values[: longer * (short + 1)], values[longer * (short + 1) :]
    runs = (part.reshape(-1, size, *values.shape[1:]) for part, size in zip(parts, (short + 1, short), strict=True))
    return np.concatenate([each.mean(1) for each in runs])


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Along the first axis. Sorting is several times faster than NumPy's own selection."""
    ordered, (below, onward) = np.sort(values, axis=0), divmod(share * (len(values) - 1), 1)
    lower = ordered[int(below)]
    return lower + onward * (ordered[int(below) + 1] - lower) if onward else lower


def _in_threes(values: np.ndarray) -> np.ndarray:
    return values[:, :-2] + values[:, 1:-1] + values[:, 2:]
