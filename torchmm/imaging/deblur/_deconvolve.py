"""Deblurring. The unknown is larger than the image by the PSF's reach, so nothing is assumed beyond the edge."""

import itertools
import math
import numbers
from typing import Any

import torch
from torch import Tensor

from ..._checks import require_nonnegative
from ...operators import Diagonal
from ...terms import Term
from .._arguments import choose_noise, counted, read_data, read_device, read_map, read_mask
from .._fit import Fit
from .._memory import ARRAYS_IN_A_SOLVE, batch_size
from .._pilot import Pilot
from .._problem import Problem, split_into, typical
from .._request import read_request
from .._result import ImagingResult
from .._run import run
from ._margin import Margin
from ._psf import read_psf

_SAMPLE = 400_000  # unknowns in the problem on which settings are chosen


def deconvolve(
    image: Any,
    psf: Any,
    *,
    noise: str = "auto",
    background: Any = 0,
    prior: str | Term | None = "auto",
    weight: float | str | None = "auto",
    eps: float | str | None = "auto",
    gain: float | str = "auto",
    mask: Any = None,
    channel_axis: int | None = None,
    exposure: Any = None,
    calibrate: str | bool = "auto",
    seed: int = 0,
    device: torch.device | str | None = None,
    **options: Any,
) -> ImagingResult:
    """Estimate x >= 0 from image ≈ psf * (exposure · x) + background, in one to three dimensions.

    Args:
        image: an array or tensor, in any units.
        psf: at any scale, with its origin at index `size // 2`. With a channel axis too, one PSF for each channel.
        noise: "poisson", "gaussian", or "auto": Poisson unless the image has negative values.
        background: a number or a map, in the image's units. The result does not include it.
        prior: "tv", "huber", "rdp", "entropy", "roughness", a term, None, or "auto" to choose on held-out data.
        weight: the prior's, or "auto" to choose on held-out data. Given alone, it is that of "tv".
        eps: the prior's scale, in the result's units; "auto" takes it from the image.
        gain: the image's units for each photon. It affects only the choice of prior and weight.
        mask: true where a measurement counts.
        channel_axis: an axis of colours, frames or planes, which are restored apart with the same settings.
        exposure: a map that multiplies the scene before the blur.
        calibrate: "auto" corrects the faults that the data reveal; False takes the instrument exactly as given.
        seed: of the split into fitted and held-out data.
        device: where to solve. The result is on the image's device.
        options: those of `minimize`, such as `tol`, `max_iter`, `bounds`, `callback` and `progress`.

    Returns:
        An `ImagingResult` whose `x` has the image's shape.
    """
    request = read_request(prior, weight, eps, noise, gain, seed, options, calibrate)
    job = _Deblurring(image, psf, request.noise, background, mask, channel_axis, exposure, device)
    result = run(job, request)
    result.x, result.prediction = job.as_given(job.image), job.as_given(job.prediction)
    return result


class _Deblurring:
    """The `Job` of an image."""

    psf: Tensor | None

    def __init__(
        self,
        image: Any,
        psf: Any,
        noise: str,
        background: Any,
        mask: Any,
        channel_axis: Any,
        exposure: Any,
        device: Any,
    ) -> None:
        data = read_data(image, "image")
        self.channel_axis = _channel_axis(channel_axis, data.shape)
        self.device, self.notes = read_device(device, data), list[str]()
        self.warnings, self.calibration = list[str](), dict[str, Any]()
        mask = read_mask(mask, data, "image", image)
        background = read_map(background, "background", data, mask)
        self.noise = choose_noise(noise, "image", data, background, mask, self.notes)
        self.data = self._channels_first(data)
        self.kernels = read_psf(psf, self.data, self.channel_axis, self.noise == "gaussian", self.notes)
        self.psf = self.kernels[0].values
        padded = max(math.prod(Margin(self.data.shape[1:], kernel).shape) for kernel in self.kernels)
        each, subject = ARRAYS_IN_A_SOLVE * padded * data.itemsize, f"image of shape {tuple(data.shape)} with this psf"
        most = batch_size(each, 2 * data.nbytes, self.device, data.device, subject)
        self.parts: list[Any] = split_into(len(self.data), most if len(self.kernels) == 1 else 1)

        self.background = self._channels_first(background)
        self.mask = None if mask is None else self._channels_first(mask)
        self.exposure = None
        if exposure is not None:
            self.exposure = self._channels_first(read_map(exposure, "exposure", data, mask))
            require_nonnegative(self.exposure, "exposure")
            if not self.exposure.any():
                raise ValueError("exposure is zero everywhere")
        self.prediction = counted(self.data, self.mask).clone()
        self.image = self.prediction - self.background
        if self.exposure is not None:
            self.image = (self.image / self.exposure).nan_to_num_(0, 0, 0)

    def calibrate(self, pilot: Pilot) -> None:
        pass

    def diagnose(self, fit: Fit, pilot: Pilot) -> str:
        return "Check the PSF and the background."

    def problem(self, part: Any, region: tuple[slice, ...] = ()) -> Problem:
        place = (0 if self.channel_axis is None else part, *region)
        kernel = self.kernels[0 if len(self.kernels) == 1 else torch.arange(len(self.data))[part][0]]
        shape = self.data[place].shape[-kernel.values.ndim :]
        mask = None if self.mask is None else self.mask[place].to(self.device)
        data, background = counted(self.data[place].to(self.device), mask), self.background[place].to(self.device)
        margin = Margin(shape, kernel)
        operator, response = margin.blur(self.device), None
        if self.exposure is not None:
            exposure = margin.extend(self.exposure[place].to(self.device))
            operator = operator @ Diagonal(exposure)
            response = operator(torch.ones_like(exposure))
            reached = response > 1e-5 * response.max()  # below that, an FFT gives its own rounding
            mask = reached if mask is None else mask & reached
            data = counted(data, mask)

        def guess(problem: Problem) -> Tensor:
            return margin.extend(_rough_scene(problem, response), unshift=True)

        batch_dims = data.ndim - len(shape)
        return Problem(data, mask, background, operator, guess, self.noise, batch_dims, margin.crop, place)

    def sample(self) -> Problem:
        """A tile with the image's typical contrast, in a few of the channels."""
        signal, shape = counted(self.image, self.mask), self.data.shape[1:]
        unit = signal.abs().max()
        sides, kernel = list(shape), self.kernels[0]
        while math.prod(Margin(sides, kernel).shape) > _SAMPLE:
            long = [axis for axis, k in enumerate(kernel.values.shape) if sides[axis] > max(20, 1.5 * k)]
            if not long:
                break
            axis = max(long, key=sides.__getitem__)
            sides[axis] = sides[axis] * 4 // 5
        corners = [torch.linspace(0, n - s, -(-n // s)).int().tolist() for n, s in zip(shape, sides, strict=True)]
        tiles = [tuple(slice(a, a + s) for a, s in zip(c, sides, strict=True)) for c in itertools.product(*corners)]
        pieces = (signal[(slice(None), *tile)] / unit for tile in tiles)
        energies = torch.stack([piece.flatten(1).var(1, correction=0) for piece in pieces])
        (tile,) = typical(energies.sum(1), 1)
        number = min(self.parts[0].stop, max(3, _SAMPLE // math.prod(Margin(sides, kernel).shape)))
        channels = slice(None) if number >= len(signal) else typical(energies[tile], number)
        return self.problem(channels, tiles[tile])

    def record(self, problem: Problem, x: Tensor) -> None:
        self.image[problem.place] = problem.window(x).to(self.image.device)
        self.prediction[problem.place] = problem.predict(x).to(self.image.device)

    def as_given(self, values: Tensor) -> Tensor:
        return values[0] if self.channel_axis is None else values.movedim(0, self.channel_axis).contiguous()

    def _channels_first(self, values: Tensor) -> Tensor:
        return values[None] if self.channel_axis is None else values.movedim(self.channel_axis, 0)


def _channel_axis(axis: Any, shape: torch.Size) -> int | None:
    if axis is not None and (not isinstance(axis, numbers.Integral) or not -len(shape) <= int(axis) < len(shape)):
        raise ValueError(f"channel_axis must be an axis of the image, of shape {tuple(shape)}, not {axis!r}")
    if not 1 <= len(shape) - (axis is not None) <= 3:
        raise ValueError(f"image must have 1 to 3 axes besides channel_axis, but its shape is {tuple(shape)}")
    return None if axis is None else int(axis) % len(shape)


def _rough_scene(problem: Problem, response: Tensor | None) -> Tensor:
    """A positive start: the signal, lightly smoothed, over each value's `response` to a scene of ones."""
    data, mask = problem.data, problem.mask
    dims = tuple(range(problem.batch_dims - data.ndim, 0))
    signal = _smoothed(counted(data - problem.background, mask), dims)
    if mask is None:
        seen = data.new_ones([1] * data.ndim)
    else:
        seen = _smoothed(mask.to(data.dtype) if response is None else counted(response, mask), dims)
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
