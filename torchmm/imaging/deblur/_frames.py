"""What the user gave to deblur: checked, in linear light, and with the channels first."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import count, positive_number, require_nonnegative
from .._arguments import broadcast, choose_noise, counted, on_host, open_data, open_numbers, read_map, read_mask
from .._deferred import BLOCK, Deferred, Region, regions, spread
from .._memory import require_memory
from .._request import Request, is_auto
from ._floor import dark_level
from ._gamma import largest_integer, read_gamma
from ._psf import read_psf
from ._spacing import read_spacing

_FEW = 0.1  # of the pixels: a mask that keeps fewer is more likely the wrong way round


class Frames:
    """The input. If it is large its tensors are deferred, so take from them only a region at a time."""

    def __init__(
        self,
        image: Any,
        psf: Any,
        request: Request,
        *,
        background: Any,
        mask: Any,
        channel_axis: Any,
        exposure: Any,
        variance: Any,
        gamma: Any,
        saturation: Any,
        spacing: Any = None,
        psf_spacing: Any = None,
    ) -> None:
        data = open_data(image, "image", request.budget, request.store is not None and request.store.size > 1)
        self.held = 0 if isinstance(data, Deferred) or data is image else data.nbytes
        if request.store is None:  # before the checks, which read it all
            require_memory(2 * data.nbytes, data.device, f"image of shape {tuple(data.shape)}")
        self.channel_axis, self.shape = _channel_axis(channel_axis, data.shape), tuple(data.shape)
        self.notes, self.warnings, self.calibration = list[str](), list[str](), dict[str, Any]()
        mask = read_mask(mask, data, "image", image)
        if mask is not None and (kept := count(mask) / mask.numel()) < _FEW:
            self.warnings.append(
                f"The mask keeps only {kept:.1%} of the pixels. It must be true (non-zero) where a measurement "
                "counts: if it marks the bad pixels, invert it."
            )
        self.variance: Tensor | None = None
        if variance is not None:
            mask = self._read_variance(variance, data, mask, request.noise)
        finds_background = is_auto(background)
        background = self._map(0 if finds_background else background, "background", data, mask)
        self.type_limit: float | None = largest_integer(image)
        self.saturation = None if saturation is None else positive_number(saturation, "saturation")

        in_own_units = variance is not None or exposure is not None
        self.gamma = read_gamma(None if in_own_units and is_auto(gamma) else gamma, image, counted(data, mask))
        if self.gamma is not None:
            if variance is not None:
                raise ValueError("variance is that of linear data, so it cannot be given with gamma")
            data, background = self.gamma.decode(data), self.gamma.decode(background)
            self.saturation = self.saturation and float(self.gamma.decode(data.new_tensor(self.saturation)))
            self.type_limit = self.type_limit and float(self.gamma.decode(data.new_tensor(self.type_limit)))
            self.notes.append(f"The image was decoded from {self.gamma}, deblurred in linear light and encoded again.")
        noise = request.noise if variance is None else "gaussian"
        self.noise = choose_noise(noise, "image", data, background, mask, self.notes)

        self.data, self.background = self._channels_first(data), self._channels_first(background)
        self.mask = None if mask is None else self._channels_first(mask)
        self.spacing, signed = read_spacing(spacing, psf_spacing, self.data.ndim - 1), self.noise == "gaussian"
        kernels = read_psf(psf, self.data, self.channel_axis, signed, self.notes, request.calibrate, self.spacing)
        self.kernels = kernels * (len(self.data) // len(kernels))
        if any(offsets := [kernel.offset for kernel in self.kernels]):
            self.calibration["psf_offset"] = one_or_each(offsets)
        if any(shifts := [kernel.shift for kernel in self.kernels]):
            self.calibration["psf_shift"] = one_or_each(shifts)
        if finds_background:
            self._find_background()
        self.exposure = None
        if exposure is not None:
            self.exposure = self._channels_first(read_map(exposure, "exposure", data, mask))
            require_nonnegative(self.exposure, "exposure")
            if not self.exposure.any():
                raise ValueError("exposure is zero everywhere")

    def unsolved(self, place: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        """The image and the prediction that the data give with no deblurring."""
        prediction = counted(self.data[place], None if self.mask is None else self.mask[place])
        image = prediction - self.background[place]
        return image if self.exposure is None else (image / self.exposure[place]).nan_to_num_(0, 0, 0), prediction

    def encoded(self, values: Tensor) -> Tensor:
        return values if self.gamma is None else self.gamma.encode(values)

    def zeros(self) -> Tensor:
        """For a result: with its channels first, but laid out in memory as the input is."""
        zeros = self.data.new_zeros(())
        if zeros.is_cpu and type(zeros) is Tensor:  # NumPy's take no memory until they are written, after the solve
            return self._channels_first(torch.from_numpy(np.zeros(self.shape, zeros.numpy().dtype)))
        return self._channels_first(zeros.new_zeros(self.shape))

    def as_given(self, values: Tensor) -> Tensor:
        """With the input's order of axes."""
        return values[0] if self.channel_axis is None else values.movedim(0, self.channel_axis)

    def blocks(self, channel: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        """A channel's data and mask: whole or, if it is large, a block at a time."""
        for region in regions(self.data.shape[1:]):
            place: Any = (channel, *region)
            yield self.data[place], None if self.mask is None else self.mask[place]

    def thinned(self) -> Region:
        """Rows from all over a channel, few enough to hold."""
        *leading, length = self.data.shape[1:]
        step = math.ceil((math.prod(leading) * length / BLOCK) ** (1 / max(len(leading), 1)))
        return (*[slice(None, None, step)] * len(leading), slice(BLOCK))

    def contrasts(self, channels: list[int], region: tuple[slice, ...]) -> Tensor:
        """The standard deviation of the signal in a region of each channel, on the host."""
        found = []
        for channel in channels:
            place: Any = (channel, *region)
            signal = on_host(self.data[place] - self.background[place])
            found.append(counted(signal, None if self.mask is None else self.mask[place]).std(correction=0))
        return torch.stack(found)

    def _channels_first(self, values: Tensor) -> Tensor:
        return values[None] if self.channel_axis is None else values.movedim(self.channel_axis, 0)

    def _map(self, value: Any, name: str, data: Tensor, mask: Tensor | None) -> Tensor:
        """A number, a map, or one number for each channel. A row that broadcasts as it is stays a map."""
        if isinstance(value, str):
            raise ValueError(f"{name} must be 'auto', a number, one for each channel or a map, not {value!r}")
        values, axis = open_numbers(value, name, data), self.channel_axis
        if axis is not None and values.shape == (data.shape[axis],) and len(values) != data.shape[-1]:
            values = values.reshape(-1, *[1] * (data.ndim - 1 - axis))
        return read_map(values, name, data, mask)

    def _read_variance(self, variance: Any, data: Tensor, mask: Tensor | None, noise: str) -> Tensor | None:
        """Keep the map, and return the mask less the pixels whose variance is zero, infinite or unknown."""
        if noise == "poisson":
            raise ValueError("variance describes Gaussian noise, so it cannot be given with noise='poisson'")
        values = spread(broadcast(open_numbers(variance, "variance", data).to(data), "variance", data.shape), data)
        require_nonnegative(counted(values.nan_to_num(0), mask), "variance")
        known = (values > 0) & (values < math.inf) & (True if mask is None else mask)
        if not known.any():
            raise ValueError("variance is zero or not finite everywhere")
        if unknown := (data.numel() if mask is None else count(mask)) - count(known):
            self.notes.append(f"{unknown} pixel(s) whose variance is zero or not finite were left out.")
        medians = torch.stack([values[region][known[region]].median() for region in regions(data.shape)])
        self.variance = self._channels_first(torch.where(known, values, medians.nanmedian()))
        return None if known.all() else known

    def _dark_level(self, channel: int) -> float:
        seen = ((data, mask) for data, mask in self.blocks(channel) if mask is None or mask.any())
        levels = [
            dark_level(on_host(data).numpy(), None if mask is None else mask.cpu().numpy()) for data, mask in seen
        ]
        return float(np.quantile(levels or [0], 0.01, method="lower"))

    def _find_background(self) -> None:
        levels = [self._dark_level(channel) for channel in range(len(self.data))]
        levels = [float(f"{max(level, 0) if self.noise == 'poisson' else level:.6g}") for level in levels]
        found = self.data.new_tensor(levels)
        self.background = spread(found.reshape(-1, *[1] * (self.data.ndim - 1)), self.data)
        levels = levels if self.gamma is None else self.gamma.encode(found).tolist()
        self.calibration["background"] = one_or_each(levels)
        shown = ", ".join(f"{level:.4g}" for level in levels[:8]) + ", ..." * (len(levels) > 8)
        self.notes.append(f"The background is taken as {shown}, the level of the darkest parts.")


def one_or_each(values: Sequence[Any]) -> Any:
    """The channels' common value, or else one for each: an array if they are all numbers, and a list if not."""
    if all(value == values[0] for value in values):
        return values[0]
    return np.array(values, float) if all(isinstance(value, numbers.Real) for value in values) else list(values)


def _channel_axis(axis: Any, shape: torch.Size) -> int | None:
    if axis is not None and (not isinstance(axis, numbers.Integral) or not -len(shape) <= int(axis) < len(shape)):
        raise ValueError(f"channel_axis must be an axis of the image, of shape {tuple(shape)}, not {axis!r}")
    if not 1 <= len(shape) - (axis is not None) <= 3:
        raise ValueError(f"image must have 1 to 3 axes besides channel_axis, but its shape is {tuple(shape)}")
    return None if axis is None else int(axis) % len(shape)
