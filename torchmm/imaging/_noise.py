"""The noise's variance, measured on the data themselves.

Its variance in small patches, against the patches' mean, is a camera's photon transfer curve: a line whose slope is
the gain. Whatever needs the noise asks here, and gets a `Noise`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor

from ._arrays import on_host
from ._problem import Problem
from ._quiet_filters import noise_in_patches
from ._shared_noise import Sharing, find_sharing, relative_power

_CLEARLY = 1.4  # a variance this many times off is another gain, if enough samples say so
_IN_BAND = 0.1  # sin²(πf)
_MOST_DISTINCT = 2**16  # values among which a lattice is sought
_LEVELS, _MOST_SAMPLES = 8, 2**15  # of a raw sinogram


@dataclass
class Noise:
    """A value y has the variance slope · y + intercept, and never less than `floor`; or else that of a table."""

    gain: float
    slope: float
    intercept: float = 0.0
    floor: float = 0.0
    levels: Sequence[float] = ()
    variances: Sequence[float] = ()  # at those levels
    shares: Sequence[float] = ()  # of it that neighbours have in common, along the last axes: see `_shared_noise`

    excess: float = 1.0  # of a scan's noise at low frequencies, where a detector that blurs leaves it

    @property
    def excess_in_sums(self) -> float:
        """The variance of a sum over a block, over that for independent noise."""
        return self.excess * math.prod(float(relative_power(share, 0.0)) for share in self.shares)

    @property
    def excess_in_band(self) -> float:
        """Likewise at the frequencies that a PSF passes."""
        return self.excess * math.prod(float(relative_power(share, _IN_BAND)) for share in self.shares)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.levels:
            return np.interp(values, self.levels, self.variances)
        return np.maximum(self.slope * values + self.intercept, self.floor)

    def deviation_at(self, value: float) -> float:
        return math.sqrt(self(np.array(value)))

    def variance(self, values: Tensor) -> Tensor:
        """On the host."""
        return torch.as_tensor(self(on_host(values).numpy()), device="cpu")


def measure_noise(problem: Problem, gain: float | None = None) -> tuple[Noise, str]:
    """The noise of a problem's data, and a sentence that says what was assumed."""
    data = problem.data.cpu().numpy()
    if problem.mask is not None:
        data = np.where(problem.mask.cpu().numpy(), data, np.nan)
    is_blurred = problem.psf is not None and problem.tolerance is None  # compression has a tolerance of its own
    sharing = find_sharing(data, on_host(problem.psf).numpy()) if is_blurred and problem.psf is not None else None
    noise, note = _measured(problem, data, gain, sharing)
    if problem.noise_excess > _CLEARLY:
        note += " " * bool(note) + f"In coarse detail it is {problem.noise_excess**0.5:.2g} times as strong."
    if sharing is None:
        return replace(noise, excess=problem.noise_excess), note
    # The correlation of neighbours under a kernel of three taps.
    likeness = max(share / 2 * (1 - share / 2) * float(relative_power(share, 0.0)) for share in sharing.shares)
    note += " " * bool(note) + f"Neighbours share it, with a correlation of {likeness:.2f}, as after resampling."
    return replace(noise, shares=list(sharing.shares)), note


def _measured(problem: Problem, data: np.ndarray, gain: float | None, sharing: Sharing | None) -> tuple[Noise, str]:
    if problem.variance is not None:
        return Noise(1.0, 0.0, problem.variance), "The noise is taken as Gaussian, with the variance that was given."
    values = data[~np.isnan(data)]
    values = np.unique(values[:: len(values) // _MOST_DISTINCT | 1]).astype(float)
    step = _step(values)
    if (response := problem.factors if problem.blank is None else problem.blank) is not None:
        data = _evened(data, on_host(problem.background).numpy(), on_host(response).numpy())
    levels, variances, samples = noise_in_patches(data if problem.batch_dims else data[None], problem.psf, sharing)
    variances = np.maximum(variances, step**2 / 12)  # rounding is noise too
    scale = float(np.abs(values).max(initial=0)) or 1.0

    if problem.noise == "gaussian":
        typical = float(np.median(variances)) if samples else (scale / 100) ** 2
        noise = Noise(1.0, *_line(levels, variances)) if samples else Noise(1.0, 0, typical)
        return noise, f"The noise has a standard deviation of about {math.sqrt(typical):.3g}."
    noise, note = _counted(levels, variances, samples, values, step)
    if gain is None:
        return noise, note
    if math.isclose(gain, noise.gain, rel_tol=1e-6):  # a result's own, passed back
        return noise, ""
    # Of the background, only a camera's offset is free of noise.
    offset = float(np.median(levels - variances / gain)) if samples else 0.0
    offset = min(max(offset, 0), float(problem.background.min()))
    return Noise(gain, gain, -gain * offset, gain**2 * (offset > 0)), ""


def _counted(
    levels: np.ndarray, variances: np.ndarray, samples: int, values: np.ndarray, step: float
) -> tuple[Noise, str]:
    """Poisson noise, in whatever units. `values` are the distinct ones, and lie `step` apart."""
    scale = float(np.abs(values).max(initial=0)) or 1.0
    whole = bool(np.all(values == values.round()))
    is_sparse = samples and values[0] == 0 and levels.max() < step  # too few photons in a patch to give its variance
    # Counts that were scaled still come in steps of one photon.
    for guess in (1.0, step) if whole else (step, 1.0):
        is_fit = guess and (_fits(levels / guess, variances / guess**2, samples) if samples else whole or guess == step)
        if is_fit or (is_sparse and guess == step):
            if guess == 1:
                return Noise(1.0, 1.0), "The data are taken as photon counts, with Poisson noise and gain 1."
            return Noise(guess, guess), f"The noise is taken as Poisson, with a gain of {guess:.3g} units a photon."
    if not samples:
        return Noise(scale / 1e4, scale / 1e4), "The noise cannot be measured; it is taken as Poisson, 1% at the peak."
    slope, intercept, floor = _line(levels, variances)
    overall = float(np.median(variances / levels))
    gain = slope if slope > overall / 2 else overall
    note = f"The data are not photon counts: the noise is taken as Poisson, with a gain of {gain:.3g} units a photon."
    return Noise(gain, slope, intercept, floor), note


def measure_raw_noise(
    ratio: np.ndarray, response: np.ndarray, background: np.ndarray, known: np.ndarray, is_poisson: bool
) -> Noise:
    """That of a sinogram, ratio · response + background, whose faults are still to be found.

    Patches would take those for noise. No stripe and no change of the beam gets through second differences along both
    axes, and trimming leaves out the zingers.
    """
    middles = np.arange(1, len(ratio) - 1, 1 + ratio.size // _MOST_SAMPLES)
    ratios, knowns = (values[middles + np.array([[-1], [0], [1]])] for values in (ratio, known))
    known, sums = knowns.all(0), ratios.sum(0)
    known = known[:, :-2] & known[:, 1:-1] & known[:, 2:]
    known = known if known.sum() > known.size / 16 else np.ones_like(known)
    response, background = response[middles, 1:-1], background[middles, 1:-1]
    squares = ((np.diff(sums - 3 * ratios[1], 2) * response) ** 2 / 36)[known]
    means = ((sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]) / 9 * response + background)[known]
    rounding = float(np.finfo(np.float32).eps * (float(np.abs(means).max(initial=0)) or 1.0))
    if is_poisson:
        gain = max(_trimmed_mean(squares[means > rounding] / means[means > rounding]), rounding)
        return Noise(gain, gain, floor=gain**2 / 2)
    groups = np.array_split(np.argsort(means), min(_LEVELS, 1 + len(means) // 256))
    levels = [float(means[group].sum() / max(len(group), 1)) for group in groups]
    return Noise(1.0, 0.0, levels=levels, variances=[max(_trimmed_mean(squares[each]), rounding**2) for each in groups])


def _trimmed_mean(squares: np.ndarray) -> float:
    """Without what lies beyond three standard deviations. A median would be zero where counts are few."""
    if not squares.size:
        return 0.0
    mean = float(np.sort(squares)[round(0.7 * (len(squares) - 1))])
    for _ in range(3):
        mean = float(squares[squares <= 9 * mean].mean())
    return mean


def _evened(data: np.ndarray, background: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A sinogram without the fine pattern of its flat or factors, which would pass for noise."""
    if not np.ptp(response):
        return data
    lit = response > 0
    around, share = (uniform_filter(values, 5, axes=(-2, -1)) for values in (response, lit.astype(float)))
    return background + (data - background) * np.divide(around, share * response, out=np.ones_like(data), where=lit)


def _step(values: np.ndarray) -> float:
    """The spacing of the lattice on which the sorted, distinct values lie, or 0 if there is none."""
    gaps = np.diff(values)
    if not gaps.size:
        return 0.0
    multiples = np.round(gaps / gaps.min())
    step = gaps.sum() / multiples.sum()
    return float(step) if np.abs(gaps / step - multiples).max() < 0.1 else 0.0


def _fits(levels: np.ndarray, variances: np.ndarray, samples: int) -> bool:
    """Whether the dim, the middling and the bright patches all have a variance about equal to their mean."""
    thirds = np.array_split(np.argsort(levels), min(3, len(levels)))
    allowed = math.log(_CLEARLY) + 3 * math.sqrt(10 * len(thirds) / samples)  # one in five samples is independent
    fits = [abs(np.median(np.log(variances[third] / levels[third]))) < allowed for third in thirds]
    # Sharp, bright detail can pass for noise, but a camera's offset does not let the dimmest pass for a few photons.
    return all(fits) or bool(fits[0] and levels[thirds[0]].mean() < 20)


class _TransferCurve(NamedTuple):
    slope: float
    intercept: float
    floor: float


def _line(levels: np.ndarray, variances: np.ndarray) -> _TransferCurve:
    """Variance against level. Medians keep out patches with sharp edges."""
    edges = np.union1d(np.quantile(levels, np.linspace(0, 1, 7)), np.linspace(levels.min(), levels.max(), 7))
    labels = np.searchsorted(edges[1:-1], levels)
    groups = [group for label in np.unique(labels) if (group := labels == label).sum() >= 3]
    typical = float(np.median(variances))
    if len(groups) < 3:
        return _TransferCurve(0.0, typical, 0.0)
    level, variance = (np.array([np.median(values[group]) for group in groups]) for values in (levels, variances))
    weights = np.array([min(group.sum(), 20) for group in groups]) * (typical / variance) ** 2
    mean_level, mean_variance = np.average(level, weights=weights), np.average(variance, weights=weights)
    spread = np.sum(weights * (level - mean_level) ** 2)
    slope = max(0.0, np.sum(weights * (level - mean_level) * variance) / spread) if spread else 0.0
    return _TransferCurve(float(slope), float(mean_variance - slope * mean_level), float(variance.min() / 4))
