"""What is known of the camera and the PSF, channel by channel: how it is found, and how it enters a problem."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch

from ..._messages import Finding, argument
from ...io.lazy import Region
from .. import _policy as policy
from .._arrays import counted
from .._fit import too_dark
from .._noise import Noise, measure_noise
from .._problem import Problem
from .._request import Request
from ._flicker import plane_gains
from ._frames import Frames
from ._lines import Lines
from ._margin import Margin
from ._outliers import CERTAIN, Outliers
from ._patch import Calibration, Patch
from ._psf_check import Verdict, check_psf
from ._sampling import sharpest_patch, typical_patch
from ._saturation import ceiling_of_blocks

CORRECTIONS = (
    "outliers",
    "unmeasured",
    "saturated",
    "plane_gains",
    "psf_scale",
    "psf_offset",
    "psf_shift",
    "background",
)


class Instrument:
    """A family is some channels that are alike and have one PSF. They are calibrated together."""

    def __init__(self, frames: Frames, device: torch.device, names: frozenset[str]) -> None:
        """`names` are those of the corrections that may be made."""
        self.frames, self.device, self.names = frames, device, names
        self.known = [Calibration(kernel, ceiling=frames.saturation or math.inf) for kernel in frames.kernels]
        self._last: Patch | None = None

    def patch(self, channels: list[int], region: Region) -> Patch:
        """A small image is its own sample, so the last patch is often wanted again."""
        if self._last is None or (self._last.channels, self._last.region) != (channels, region):
            self._last = None  # lets go of it first
            self._last = Patch(self.frames, channels, region, [self.known[channel] for channel in channels])
        return self._last

    def problem(self, channels: list[int], region: Region, is_cut: Sequence[bool] = ()) -> Problem:
        return self.patch(channels, region).problem(self.known[channels[0]].kernel, self.device, is_cut)

    def calibrate(self, family: list[int], request: Request) -> dict[str, Any]:
        """As JSON. It holds from now on."""
        self._allow_for_pixels(family, pixels := self._find_pixels(family))
        self._allow_for_psf(family, psf := self._find_psf(family, request))
        return pixels | psf

    def follow(self, family: list[int], found: dict[str, Any]) -> None:
        self._allow_for_pixels(family, found)
        self._allow_for_psf(family, found)

    def _find_pixels(self, family: list[int]) -> dict[str, Any]:
        """Outliers inflate the noise by which they are judged, so measure it again without those found so far."""
        frames, first = self.frames, self.known[family[0]]
        channels, region = typical_patch(frames, family)
        noise, found = measure_noise(self.problem(channels, region))[0], 0
        first.outliers, first.lines = Outliers.for_kernel(first.kernel), Lines.for_kernel(first.kernel)
        first.finds_borders = True
        for sigmas in (4, CERTAIN, CERTAIN):
            patch = Patch(frames, channels, region, [replace(first, noise=noise)] * len(channels), sigmas)
            found, before = int((patch.outliers | patch.unmeasured).count_nonzero()), found
            if found <= 1.2 * before:
                break
            noise = measure_noise(patch.problem(first.kernel, self.device))[0]
        blocks = ((counted(*each).cpu().numpy() for each in frames.blocks(channel)) for channel in family)
        return {
            "noise": asdict(noise),
            "ceilings": [ceiling_of_blocks(each, frames.type_limit, noise) for each in blocks],
            "plane_gains": [plane_gains(frames, channel, first.kernel) for channel in family],
        }

    def _allow_for_pixels(self, family: list[int], found: dict[str, Any]) -> None:
        first, kernel = self.known[family[0]], self.frames.kernels[family[0]]
        tests, lines = first.outliers or Outliers.for_kernel(kernel), first.lines or Lines.for_kernel(kernel)
        for channel, ceiling, gains in zip(family, found["ceilings"], found["plane_gains"], strict=True):
            known = self.known[channel]
            known.outliers, known.lines = (tests, lines) if "outliers" in self.names else (None, None)
            known.noise, known.finds_borders = Noise(**found["noise"]), "unmeasured" in self.names
            known.plane_gains = gains if "plane_gains" in self.names else None
            known.ceiling = min(known.ceiling, ceiling if "saturated" in self.names else math.inf)
        self._last = None

    def _find_psf(self, family: list[int], request: Request) -> dict[str, Any]:
        verdict, warnings = self._checked(family, request) if "psf_scale" in self.names else Verdict(), list[Finding]()
        if verdict.turn:
            evidence = "The PSF is probably the wrong way round:"
            warnings.append(Finding.of("psf_turned", evidence, f"it fits better when {verdict.turn}."))
        elif verdict.scale < policy.FAR_TOO_WIDE:
            evidence = f"The PSF is about {1 / verdict.scale:.1f} times too wide, which narrowing mends only roughly."
            advice = "If it was sampled on finer pixels than the image, give " + argument("psf_spacing") + "."
            warnings.append(Finding.of("psf_too_wide", evidence, advice))
        return {"psf_scale": verdict.scale, "warnings": warnings}

    def _allow_for_psf(self, family: list[int], found: dict[str, Any]) -> None:
        if (scale := found["psf_scale"]) < 1:
            kernel = self.frames.kernels[family[0]].scaled(scale)
            for channel in family:
                self.known[channel].kernel, self.known[channel].scale = kernel, scale

    def _checked(self, family: list[int], request: Request) -> Verdict:
        frames, known = self.frames, self.known[family[0]]
        channels, region = sharpest_patch(frames, *typical_patch(frames, family))
        patch = Patch(frames, channels, region, [self.known[channels[0]]])
        problem = patch.problem(known.kernel, self.device)
        # Each of these leaves neighbouring residuals alike, under any PSF.
        if known.noise.shares or problem.tolerance is not None or too_dark(problem, known.noise, request.bounds[0]):
            return Verdict()
        unknowns = len(family) * math.prod(Margin(frames.data.shape[1:], known.kernel).shape)
        effort = max(policy.PSF_EFFORT * unknowns, policy.LEAST_PSF_EFFORT)
        return check_psf(known.kernel, partial(patch.problem, device=self.device), known.noise, effort)
