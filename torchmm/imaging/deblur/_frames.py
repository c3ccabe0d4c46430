"""What the user gave to deblur: checked, in linear light, and with the channels first."""

import math
import numbers
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import positive_number
from ..._messages import Finding, argument, bad
from ...io import lazy
from ...io.lazy import Lazy, Region, mapped, regions, tally
from .. import _arrays as arrays
from .. import _policy as policy
from .._arrays import Place, counted, on_host
from .._request import Request, is_auto
from ._floor import dark_level
from ._gamma import largest_integer, read_gamma
from ._psf import read_psf
from ._spacing import read_spacing


class Frames:
    """The input, as lazy arrays of one shape. `read` takes a part of one, on the input's device."""

    def __init__(self, data: Lazy, like: Tensor, given: dict[str, Any], request: Request, unit: str = "") -> None:
        """`given` has the arguments of `deconvolve`, with arrays in the place of files."""
        self.like, self.channel_axis, self.shape = like, given["channel_axis"], data.shape
        self.notes, self.warnings, self.calibration = list[str](), list[Finding](), dict[str, Any]()
        mask = arrays.read_mask(given["mask"], data, "image", given["image"])
        if mask is not None and (kept := tally(mask) / mask.size) < policy.FEW_PIXELS_KEPT:
            advice = "It must be true (non-zero) where a measurement counts: if it marks the bad pixels, invert it."
            self.warnings.append(Finding.of("mask_inverted", f"The mask keeps only {kept:.1%} of the pixels.", advice))
        self.variance: Lazy | None = None
        if given["variance"] is not None:
            mask = self._read_variance(given["variance"], mask, request.noise)
        background = self._map(0 if is_auto(given["background"]) else given["background"], "background", mask)
        self.raw = self._channels_first(data.astype(arrays.float_type(like)))
        data, background = self._decoded(data, background, mask, given)
        noise = request.noise if self.variance is None else "gaussian"
        self.noise = arrays.choose_noise(noise, "image", data, background, mask, self.notes)
        self.data, self.background = self._channels_first(data.astype(self.raw.dtype)), self._channels_first(background)
        self.mask = None if mask is None else self._channels_first(mask)
        self._read_psf(given, request, unit)
        if is_auto(given["background"]):
            self._find_background()
        self.exposure = None
        if given["exposure"] is not None:
            exposure = arrays.read_map(given["exposure"], "exposure", self.shape, mask, like)
            arrays.require_nonnegative(exposure, "exposure", None, self.shape)
            if not tally(exposure):
                raise bad("exposure", "is zero everywhere")
            self.exposure = self._channels_first(exposure)

    def read(self, values: Lazy, place: Place) -> Tensor:
        return arrays.read(values, place, self.like.device)

    def operator_key(self, channel: int) -> tuple[int, ...]:
        """Equal for channels that can share an operator."""
        maps = [each[channel] for each in (self.exposure, self.variance) if each is not None and len(each) > 1]
        parts = (part for each in maps for part in lazy.blocks(each))
        return id(self.kernels[channel]), *(zlib.crc32(np.ascontiguousarray(part).tobytes()) for part in parts)

    def seen(self, place: Place) -> Tensor | None:
        return None if self.mask is None else self.read(self.mask, place)

    def unsolved(self, place: Place) -> tuple[Tensor, Tensor]:
        """The image and the prediction that the data give with no deblurring."""
        prediction = counted(self.read(self.data, place), self.seen(place))
        image = prediction - self.read(self.background, place)
        return image if self.exposure is None else (image / self.read(self.exposure, place)).nan_to_num_(
            0, 0, 0
        ), prediction

    def encoded(self, values: Tensor) -> Tensor:
        return values if self.gamma is None else self.gamma.encode(values)

    def blocks(self, channel: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        """A channel's data and mask: whole or, if it is large, a block at a time."""
        for region in regions(self.data.shape[1:]):
            yield self.read(self.data, (channel, *region)), self.seen((channel, *region))

    def thinned(self) -> Region:
        """Rows from all over a channel, few enough to hold."""
        *leading, length = self.data.shape[1:]
        step = math.ceil((math.prod(leading) * length / lazy.BLOCK_VALUES) ** (1 / max(len(leading), 1)))
        return (*[slice(None, None, step)] * len(leading), slice(lazy.BLOCK_VALUES))

    def contrasts(self, channels: list[int], region: Region) -> Tensor:
        """The standard deviation of the signal in a region of each channel, on the host."""
        found = []
        for place in ((channel, *region) for channel in channels):
            signal = on_host(self.read(self.data, place) - self.read(self.background, place))
            found.append(counted(signal, self.seen(place)).std(correction=0))
        return torch.stack(found)

    def _channels_first(self, values: Lazy) -> Lazy:
        values, axis = values.broadcast(self.shape), self.channel_axis
        return (
            values[None]
            if axis is None
            else values.transpose(sorted(range(values.ndim), key=lambda each: each != axis))
        )

    def _map(self, value: Any, name: str, mask: Lazy | None) -> Lazy:
        """A number, a map, or one number for each channel. A row that broadcasts as it is stays a map."""
        values, axis = arrays.open_array(value, name), self.channel_axis
        if axis is not None and values.shape == (self.shape[axis],) and len(values) != self.shape[-1]:
            value = values[(slice(None), *[None] * (len(self.shape) - 1 - axis))]
        return arrays.read_map(value, name, self.shape, mask, self.like)

    def _decoded(self, data: Lazy, background: Lazy, mask: Lazy | None, given: dict[str, Any]) -> tuple[Lazy, Lazy]:
        """In linear light, as the levels at which the data clip come to be too."""
        image, saturation, gamma = given["image"], given["saturation"], given["gamma"]
        self.type_limit: float | None = largest_integer(image)
        self.saturation = None if saturation is None else positive_number(saturation, "saturation")
        in_own_units = self.variance is not None or given["exposure"] is not None
        self.gamma = read_gamma(None if in_own_units and is_auto(gamma) else gamma, image, arrays.masked(data, mask))
        if (curve := self.gamma) is None:
            return data, background
        if self.variance is not None:
            raise bad("variance", "is that of linear data, so it cannot be given with gamma")

        def decode(values: Any) -> np.ndarray:
            return curve.decode(torch.from_numpy(np.array(values, self.raw.dtype))).numpy()

        self.saturation, self.type_limit = (each and float(decode(each)) for each in (self.saturation, self.type_limit))
        self.notes.append(f"The image was decoded from {curve}, deblurred in linear light and encoded again.")
        return arrays.held(data.map(decode)), arrays.held(background.map(decode))

    def _read_psf(self, given: dict[str, Any], request: Request, unit: str) -> None:
        self.spacing = read_spacing(given["spacing"], given["psf_spacing"], self.data.ndim - 1, unit)
        like, signed = self.like.expand(self.data.shape), self.noise == "gaussian"
        kernels = read_psf(given["psf"], like, self.channel_axis, signed, self.notes, request.calibrate, self.spacing)
        self.kernels = kernels * (len(self.data) // len(kernels))
        if any(offsets := [kernel.offset for kernel in self.kernels]):
            self.calibration["psf_offset"] = one_or_each(offsets)
        if any(shifts := [kernel.shift for kernel in self.kernels]):
            self.calibration["psf_shift"] = one_or_each(shifts)

    def _read_variance(self, variance: Any, mask: Lazy | None, noise: str) -> Lazy | None:
        """Keep the map, and return the mask less the pixels whose variance is zero, infinite or unknown."""
        if noise == "poisson":
            flag = argument("noise", "poisson")
            raise bad("variance", "describes Gaussian noise, so it cannot be given with " + flag)
        values = arrays.held(arrays.open_map(variance, "variance", self.shape).astype(arrays.float_type(self.like)))
        arrays.require_nonnegative(values.map(np.nan_to_num), "variance", mask, self.shape)
        known = arrays.both(arrays.held(values.map(lambda part: (part > 0) & (part < math.inf))), mask)
        if not (count := arrays.count_in(known, self.shape)):
            raise bad("variance", "is zero or not finite everywhere")
        if unknown := (math.prod(self.shape) if mask is None else arrays.count_in(mask, self.shape)) - count:
            self.notes.append(f"{unknown} pixel(s) whose variance is zero or not finite were left out.")
        wide = values.broadcast(known.shape)
        parts = (np.asarray(wide[region])[np.asarray(known[region])] for region in regions(known.shape))
        usual = np.median([np.median(part) for part in parts if part.size]).astype(values.dtype)
        filled = mapped(lambda part, is_known: np.where(is_known, part, usual), values, known)
        self.variance = self._channels_first(arrays.held(filled))
        return None if count == math.prod(self.shape) else known

    def _dark_level(self, channel: int) -> float:
        seen = ((data, mask) for data, mask in self.blocks(channel) if mask is None or mask.any())
        levels = [
            dark_level(on_host(data).numpy(), None if mask is None else mask.cpu().numpy()) for data, mask in seen
        ]
        return float(np.quantile(levels or [0], 0.01, method="lower"))

    def _find_background(self) -> None:
        levels = [self._dark_level(channel) for channel in range(len(self.data))]
        levels = [float(f"{max(level, 0) if self.noise == 'poisson' else level:.6g}") for level in levels]
        found = np.array(levels, self.data.dtype)
        self.background = Lazy.of(found.reshape(-1, *[1] * (self.data.ndim - 1))).broadcast(self.data.shape)
        levels = levels if self.gamma is None else self.gamma.encode(torch.from_numpy(found)).tolist()
        self.calibration["background"] = one_or_each(levels)
        shown = ", ".join(f"{level:.4g}" for level in levels[:8]) + ", ..." * (len(levels) > 8)
        self.notes.append(f"The background is taken as {shown}, the level of the darkest parts.")


def one_or_each(values: Sequence[Any]) -> Any:
    """The channels' common value, or else one for each: an array if they are all numbers, and a list if not."""
    if all(value == values[0] for value in values):
        return values[0]
    return np.array(values, float) if all(isinstance(value, numbers.Real) for value in values) else list(values)
