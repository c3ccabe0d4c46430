"""A sinogram with its flats, darks and mask, checked and laid out as (slices, views, bins)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._messages import InputError, Message, argument, bad
from ...io import lazy
from ...io.lazy import Lazy, extremes, mapped, tally
from .. import _arrays as arrays
from .._arrays import both, counted, held, masked, on_host, read
from .._request import Request
from ._frames import read_flats, read_frames
from .calibration._correction import Correction
from .calibration._readings import Readings


def needs_flat() -> InputError:
    needed = Message("flat is needed for transmission", "transmission needs --flat")
    forms = "frames or a number, and 1 if the data are already divided"
    return InputError(needed + f", unless calibration finds air beside the object: {forms}", "flat")


@dataclass
class Selection:
    """Some slices of a scan, as tensors of one shape."""

    data: Tensor
    mask: Tensor | None
    background: Tensor
    blank: Tensor | None
    factors: Tensor | None
    mode: str
    noise: str

    def readings(self) -> Readings:
        """Of one slice, on the host."""
        data, response = on_host(self.data).numpy(), self.factors if self.blank is None else self.blank
        return Readings.measured(
            data,
            np.ones_like(data) if response is None else on_host(response).numpy(),
            on_host(self.background).numpy(),
            np.ones(data.shape, bool) if self.mask is None else self.mask.numpy(),
            self.mode,
            self.noise,
        )

    def without(self, rejected: Tensor) -> "Selection":
        mask = ~rejected.expand_as(self.data) if self.mask is None else self.mask & ~rejected
        return replace(self, data=counted(self.data, mask), mask=mask)

    def corrected(self, found: list[Correction]) -> "Selection":
        """With the correction of each of its slices."""
        scan, shape = self, self.data.shape
        if any(correction.rejects for correction in found):
            rejected = torch.from_numpy(np.stack([correction.rejected() for correction in found]))
            scan = scan.without(rejected.view(shape).to(self.data.device))
        if any(correction.rescales for correction in found):
            offsets = torch.stack([torch.from_numpy(correction.offsets()).to(self.data) for correction in found])
            scan = scan.offset_by(offsets.view(shape))
        return scan

    def offset_by(self, offsets: Tensor) -> "Selection":
        """With offsets added to the model's line integrals; in emission, to their logarithms."""
        if self.mode != "emission":
            return self.beside(offsets)
        return replace(self, factors=offsets.exp() if self.factors is None else self.factors * offsets.exp())

    def beside(self, lines: Tensor) -> "Selection":
        """With line integrals that the model has beside the image's."""
        if self.blank is not None:
            return replace(self, blank=self.blank * torch.exp(-lines))
        background = self.background + (lines if self.factors is None else self.factors * lines)
        return replace(self, background=background.clamp_(min=0) if self.noise == "poisson" else background)


@dataclass
class Sinograms:
    """The arrays have one shape; most are views of less. `shift` has been added to data and background."""

    data: Lazy
    mask: Lazy | None
    background: Lazy
    blank: Lazy | None
    factors: Lazy | None
    like: Tensor
    mode: str  # how faults enter: counts are "emission" or "transmission", whatever they were called
    noise: str
    shift: float
    kept: float  # the share of the data that count
    has_own_factors: bool  # they differ from slice to slice
    has_flat: bool  # or needs none

    def select(self, slices: int | slice | list[int], views: Tensor, device: torch.device) -> Selection:
        """Some of the slices, with their views in the given order and zero for masked data."""

        def pick(values: Lazy) -> Tensor:
            return read(values, (slices,), device).index_select(-2, views.to(device))

        mask, blank, factors = (None if v is None else pick(v) for v in (self.mask, self.blank, self.factors))
        return Selection(
            counted(pick(self.data), mask), mask, pick(self.background), blank, factors, self.mode, self.noise
        )


def read_sinograms(data: Lazy, like: Tensor, given: dict[str, Any], request: Request, notes: list[str]) -> Sinograms:
    """`given` has the arguments of `reconstruct`, with arrays in the place of files."""
    mode, noise, shape = given["mode"], request.noise, data.shape
    flat, dark = given["flat"], 0 if given["dark"] is None else given["dark"]
    if mode == "transmission" and flat is None and "beam" not in request.calibrate:
        raise needs_flat()
    if mode != "transmission" and (flat is not None or tally(arrays.open_array(dark, "dark"))):
        raise bad(
            "dark" if flat is None else "flat", "is only for " + argument("mode", "transmission") + f", not {mode!r}"
        )
    if mode != "emission" and given["factors"] is not None:
        raise bad("factors", "is only for " + argument("mode", "emission") + f", not {mode!r}")
    mask = arrays.read_mask(_over_slices(given["mask"], "mask", shape), data, "sinogram", given["sinogram"])
    background = arrays.read_map(
        _over_slices(given["background"], "background", shape), "background", shape, mask, like
    )
    blank, factors, shift = None, None, 0.0
    if given["factors"] is not None:
        factors = arrays.read_map(_over_slices(given["factors"], "factors", shape), "factors", shape, mask, like)
        arrays.require_nonnegative(factors, "factors", mask, shape, "they multiply the projections")
        if tally(seen := held(factors.map(lambda part: part > 0))) < seen.size and not tally(mask := both(seen, mask)):
            raise bad("factors", "is zero everywhere")
    values = data.astype(arrays.float_type(like))
    if mode == "transmission":
        screens = "outliers" in request.calibrate
        dark = read_frames(dark, "dark", values, mask, screens, notes)
        blank, mask = _read_blank(flat, given.get("flat_places"), dark, values, mask, screens, notes)
        background = held(mapped(np.add, background, dark)) if tally(background) else dark
        signed = [
            each for each in (data, background) if noise != "gaussian" and arrays.count_negative(each, mask, shape)
        ]
        if signed:  # electronic noise took them below zero, and counts on a pedestal model it well
            shift = -min(extremes(masked(each, mask))[0] for each in signed)
            data = values = values.map(lambda part: part + part.dtype.type(shift))
            background = held(background.map(lambda part: part + part.dtype.type(shift)))
            notes.append(f"Some values are negative, so {shift:.3g} was added to the data, flat and dark.")
    if mode == "linear" and noise == "auto":
        noise = "gaussian"
        notes.append("The noise is taken as Gaussian, since the data are line integrals.")
    noise = arrays.choose_noise(noise, "sinogram", data, background, mask, notes)

    def arrange(values: Lazy) -> Lazy:
        return values.broadcast(shape)[None] if len(shape) == 2 else values.broadcast(shape).swapaxes(0, 1)

    return Sinograms(
        data=arrange(values),
        mask=None if mask is None else arrange(mask),
        background=arrange(background),
        blank=None if blank is None else arrange(blank),
        factors=None if factors is None else arrange(factors),
        like=like,
        mode="emission" if mode == "linear" and noise == "poisson" else mode,
        noise=noise,
        shift=shift,
        kept=1.0 if mask is None else tally(mask) / mask.size,
        has_flat=mode != "transmission" or flat is not None,
        has_own_factors=factors is not None and len(shape) == 3 and factors.shape[1] > 1,
    )


def _read_blank(
    flat: Any, places: list[int] | None, dark: Lazy, data: Lazy, mask: Lazy | None, screens: bool, notes: list[str]
) -> tuple[Lazy, Lazy | None]:
    """The flat less the dark, and the mask less the dead pixels.

    With no flat, the brightest of the data stand in for it until the air has been found.
    """
    if flat is None:
        level = data.dtype.type(_brightest(data, dark, mask))
        flat = dark.map(lambda part: part + level)
    else:
        flat = read_flats(flat, places, data, mask, screens, notes)
    beam = held(mapped(np.subtract, flat, dark))
    live = held(beam.map(lambda part: part > 0))
    if tally(live) == live.size:
        return beam, mask
    if not tally(both(live, mask)):
        raise bad("flat", "is nowhere above dark; were the two swapped?")
    if dead := arrays.count_in(arrays.ever(both(live.map(np.logical_not), mask)), data.shape[1:]):
        notes.append(f"{dead} detector pixel(s) whose flat is not above their dark were masked.")
        mask = both(live, mask)
    top = data.dtype.type(extremes(beam)[1])
    return held(beam.map(lambda part: np.where(part > 0, part, top))), mask


def _brightest(data: Lazy, dark: Lazy, mask: Lazy | None) -> float:
    """The signal at the brighter end of the detector."""
    stride, host, seen = 1 + len(data) // 32, torch.device("cpu"), None if mask is None else mask.broadcast(data.shape)
    runs = (slice(first, None, stride) for first in range(stride))  # a mask may leave out all the views of one
    views = next(run for run in runs if seen is None or tally(seen[run]))
    place = (views, slice(None, None, 1 + 32 * data.size // len(data) // lazy.BLOCK_VALUES))[: data.ndim - 1]
    signal = on_host(read(data, place, host) - read(dark.broadcast(data.shape), place, host))
    if seen is not None:
        signal = signal.masked_fill(~read(seen, place, host), math.nan)
    profile = signal.flatten(0, -2).nanmedian(0).values
    profile = profile[~profile.isnan()]
    rim = max(3, len(profile) // 50)
    if not len(profile) or not (level := max(profile[:rim].median(), profile[-rim:].median())) > 0:
        raise needs_flat()
    return float(level)


def _over_slices(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    """For a stack, a map of shape (views, bins) holds for every slice."""
    if value is None or isinstance(value, str) or len(shape) == 2:
        return value
    values = arrays.open_array(value, name)
    return values[:, None] if values.ndim == 2 and len(values) == shape[0] != shape[1] else value
