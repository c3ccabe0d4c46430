"""From a patch of the input and a calibration to the problem of that patch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...io.lazy import Region
from ...operators import Diagonal
from .._arrays import counted, on_host
from .._noise import Noise
from .._problem import Problem, as_index, split_into
from ._borders import unmeasured
from ._frames import Frames
from ._lines import Lines
from ._margin import Margin
from ._outliers import CERTAIN, Outliers
from ._psf import Kernel
from ._saturation import AtLeast

_PLANES = 2**18  # values in the planes that are searched for outliers at once


@dataclass
class Calibration:
    """What is known of one channel's instrument. It is estimated once, and holds for any patch of the channel."""

    kernel: Kernel
    scale: float = 1.0  # by which the kernel was narrowed
    ceiling: float = math.inf
    outliers: Outliers | None = None  # None if they are not looked for
    lines: Lines | None = None
    finds_borders: bool = False
    plane_gains: list[float] | None = None
    noise: Noise = field(default_factory=lambda: Noise(1.0, 1.0))  # by which outliers are judged


class Patch:
    """A region of some channels, with the camera's faults found. `calibrations` has one a channel."""

    def __init__(
        self,
        frames: Frames,
        channels: list[int],
        region: Region,
        calibrations: list[Calibration],
        sigmas: float = CERTAIN,
    ) -> None:
        self.frames, self.channels, self.region = frames, channels, region
        self.place = (0 if frames.channel_axis is None else as_index(channels), *region)
        self.data = frames.read(frames.data, self.place)
        seen = (
            torch.ones_like(self.data, dtype=torch.bool)
            if frames.mask is None
            else frames.read(frames.mask, self.place)
        )
        self.unmeasured = self._find_unmeasured(seen, calibrations)
        seen = seen & ~self.unmeasured
        self.outliers = self._find_outliers(seen, calibrations, sigmas)
        ceilings = self.data.new_tensor([each.ceiling for each in calibrations])
        self.clipped = (self.stacked(self.data).movedim(0, -1) >= ceilings).movedim(-1, 0).reshape(self.data.shape)
        self.clipped = self.clipped & seen & ~self.outliers
        if not (seen & ~self.clipped).any():  # bounds alone would fix no image
            self.clipped = torch.zeros_like(seen)
        kept = seen & ~self.outliers & ~self.clipped
        self.mask, self.gains = None if kept.all() else kept, None
        if any(each.plane_gains for each in calibrations):
            steady = [1.0] * frames.data.shape[1]
            gains = self.data.new_tensor([each.plane_gains or steady for each in calibrations])[:, region[0]]
            self.gains = gains.reshape(*self.data.shape[:-2], 1, 1)
            self.data = self._lit(self.data, 1 / self.gains)
            self.data = self.data.clamp_(min=0) if frames.noise == "poisson" else self.data

    def as_measured(self, prediction: Tensor) -> Tensor:
        """In the input's units and under its lamp, from what the problem predicts."""
        if (factors := self.whitening()) is not None:
            prediction = prediction / factors.to(prediction.device)
        return prediction if self.gains is None else self._lit(prediction, self.gains)

    def whitening(self) -> Tensor | None:
        """Factors that give every value the variance 1, if a variance was given."""
        return None if self.frames.variance is None else self.frames.read(self.frames.variance, self.place).rsqrt()

    def problem(self, kernel: Kernel, device: torch.device, is_cut: Sequence[bool] = ()) -> Problem:
        """The channels must have one `operator_key`."""
        frames, shape = self.frames, self.data.shape[-kernel.values.ndim :]
        mask = None if self.mask is None else self.mask.to(device)
        data, background = self.data.to(device), frames.read(frames.background, self.place).to(device)
        margin = Margin(shape, kernel, is_cut)
        operator, response = margin.blur(device), None
        if frames.exposure is not None:
            exposure = margin.extend(frames.read(frames.exposure, self.place).to(device))
            operator = operator @ Diagonal(self.stacked(exposure)[0])
            response = operator(torch.ones_like(exposure))
            reached = response > 1e-5 * response.max()  # below that, an FFT gives its own rounding
            mask = reached if mask is None else mask & reached
        if (factors := self.whitening()) is not None:
            factors = factors.to(device)
            operator = Diagonal(self.stacked(factors)[0]) @ operator
            data, background = data * factors, background * factors
            response = factors if response is None else response * factors

        censored, clipped = None, self.clipped.to(device)
        if clipped.any():
            least = counted(data, clipped)
            # As firm as a measurement of the same value.
            weights = counted(1 / least if frames.noise == "poisson" else torch.ones_like(least), clipped)
            censored = AtLeast(operator, least - background, weights)

        def guess(problem: Problem) -> Tensor:
            values, seen = problem.data, problem.mask
            if censored is not None and seen is not None:
                values, seen = values + least, seen | clipped
            rough = _rough_scene(counted(values - background, seen), seen, response, len(shape))
            return margin.extend(rough, unshift=True)

        batch_dims, variance = data.ndim - len(shape), None if factors is None else 1.0
        parts = (counted(data, mask), mask, background, operator, guess, frames.noise, batch_dims, margin.crop)
        gamma = frames.gamma
        tolerance = None if gamma is None else lambda problem, x: gamma.tolerance(problem.predict(x))
        more: dict[str, Any] = {"variance": variance, "censored": censored, "tolerance": tolerance}
        more["response"] = response
        return Problem(*parts, psf=kernel.values, spacing=frames.spacing.image, is_tileable=any(is_cut), **more)

    def stacked(self, values: Tensor) -> Tensor:
        return values[None] if self.frames.channel_axis is None else values

    def _lit(self, values: Tensor, gains: Tensor) -> Tensor:
        background = self.frames.read(self.frames.background, self.place).to(values.device)
        return (values - background) * gains.to(values.device) + background

    def _find_unmeasured(self, counts: Tensor, calibrations: list[Calibration]) -> Tensor:
        data, seen = (self.stacked(each).cpu().numpy() for each in (self.data, counts))
        found = np.zeros(data.shape, bool)
        for row, known in enumerate(calibrations):
            if known.finds_borders and (area := unmeasured(data[row], seen[row], known.kernel)) is not None:
                found[row] = area
        return torch.from_numpy(found).to(self.data.device).reshape(self.data.shape)

    def _find_outliers(self, counts: Tensor, calibrations: list[Calibration], sigmas: float) -> Tensor:
        data, seen = (self.stacked(each).cpu().numpy() for each in (self.data, counts))
        variances = self.frames.variance
        given = None if variances is None else self.stacked(self.frames.read(variances, self.place))
        found = np.zeros(data.shape, bool)
        for row, known in enumerate(calibrations):
            if known.outliers is None:
                continue
            for at in split_into(data.shape[1], _PLANES // data[0, 0].size or 1) if data.ndim == 4 else [slice(None)]:
                variance = partial(_variance, known.noise, None if given is None else given[row][at])
                found[row][at] = known.outliers.find(data[row][at], seen[row][at], known.ceiling, variance, sigmas)
            if known.lines is not None:
                noise = known.noise if given is None else Noise(1.0, 0.0, np.quantile(given[row].cpu().numpy(), 0.99))
                is_sound = seen[row] & ~found[row] & (data[row] < known.ceiling)
                found[row] |= known.lines.find(data[row], is_sound, noise) & seen[row]
        return torch.from_numpy(found).to(self.data.device).reshape(self.data.shape)


def _variance(noise: Noise, given: Tensor | None, values: np.ndarray) -> np.ndarray:
    return noise(values) if given is None else on_host(given).numpy()


def _rough_scene(signal: Tensor, mask: Tensor | None, response: Tensor | None, ndim: int) -> Tensor:
    """A positive start: the signal, lightly smoothed, over each value's `response` to a scene of ones."""
    dims = tuple(range(-ndim, 0))
    signal = _smoothed(signal, dims)
    if response is not None:
        seen = _smoothed(counted(response, mask), dims)
    else:
        seen = signal.new_ones([1] * signal.ndim) if mask is None else _smoothed(mask.to(signal.dtype), dims)
    typical_seen = seen.mean(dims, keepdim=True)
    level = (signal.abs().mean(dims, keepdim=True) / typical_seen).nan_to_num(0, 0, 0)
    trust = 1e-3 * (typical_seen - seen).clamp(min=0)  # holes in the mask take the mean level
    scene = ((signal + trust * level) / (seen + trust)).nan_to_num_(0, 0, 0)
    return scene.clamp_(min=level / 100)


def _smoothed(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    for axis in dims * 3:
        n = values.shape[axis]
        edged = torch.cat([values.narrow(axis, 0, 1), values, values.narrow(axis, n - 1, 1)], axis)
        values = (edged.narrow(axis, 0, n) + edged.narrow(axis, 2, n)).add_(values, alpha=2).div_(4)
    return values
