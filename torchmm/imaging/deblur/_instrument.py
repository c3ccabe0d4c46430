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
from .._fit import Cause, too_dark
from .._noise import Noise, measure_noise
from .._problem import Problem
from .._request import Request
from ._frames import Frames
from ._outliers import CERTAIN, Outliers
from ._patch import Calibration, Patch
from ._psf_trials import NARROWEST, PsfTrials
from ._sampling import sharpest_patch, typical_patch
from ._saturation import ceiling_of_blocks


class Instrument:
    """A family is some channels that are alike and have one PSF. They are calibrated together."""

    def __init__(self, frames: Frames, device: torch.device) -> None:
        self.frames, self.device = frames, device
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

    def diagnose(self, family: list[int], request: Request) -> Cause:
        trials = self._trials(family, request)
        if turn := trials.better_turn(1, every=True):
            return Cause("psf_turned", f"{_TURNED} {_turn_it(turn)}")
        if trials.is_too_narrow():
            return Cause("psf_too_narrow", "The PSF is probably too narrow: one that is 1.2 times as wide fits better.")
        causes = ""
        if request.weight is not None:
            causes = "The weight may be too large; " + argument("weight", "auto") + " chooses one. "
        if not request.calibrate:
            causes += "Hot pixels, saturation or too wide a PSF would do this; "
            return Cause("poor_fit", causes + argument("calibrate", "auto") + " corrects them.")
        causes += "Look for a PSF of the wrong shape or far too wide, too high a background, or an image that was "
        flag = argument("gamma", "srgb")
        return Cause(
            "poor_fit", causes + "compressed, resampled or gamma-encoded (pass " + flag + " for a photograph)."
        )

    def _find_pixels(self, family: list[int]) -> dict[str, Any]:
        """Outliers inflate the noise by which they are judged, so measure it again without those found so far."""
        frames, first = self.frames, self.known[family[0]]
        channels, region = typical_patch(frames, family)
        noise, found = measure_noise(self.problem(channels, region))[0], 0
        first.outliers = Outliers.for_kernel(first.kernel)
        for sigmas in (4, CERTAIN, CERTAIN):
            patch = Patch(frames, channels, region, [replace(first, noise=noise)] * len(channels), sigmas)
            found, before = int(patch.outliers.sum()), found
            if found <= 1.2 * before:
                break
            noise = measure_noise(patch.problem(first.kernel, self.device))[0]
        blocks = ((counted(*each).cpu().numpy() for each in frames.blocks(channel)) for channel in family)
        return {
            "noise": asdict(noise),
            "ceilings": [ceiling_of_blocks(each, frames.type_limit, noise) for each in blocks],
        }

    def _allow_for_pixels(self, family: list[int], found: dict[str, Any]) -> None:
        tests = self.known[family[0]].outliers or Outliers.for_kernel(self.frames.kernels[family[0]])
        for channel, ceiling in zip(family, found["ceilings"], strict=True):
            known = self.known[channel]
            known.outliers, known.noise, known.ceiling = tests, Noise(**found["noise"]), min(known.ceiling, ceiling)
        self._last = None

    def _find_psf(self, family: list[int], request: Request) -> dict[str, Any]:
        if too_dark(self.problem(*typical_patch(self.frames, family)), self.known[family[0]].noise, request.bounds[0]):
            # Too high a background cuts off the PSF's wings, which would pass for a narrower one.
            return {"psf_scale": 1.0, "warnings": []}
        trials, warnings = self._trials(family, request), list[Finding]()
        is_too_wide = trials.is_too_wide()
        scale = trials.best_scale() if is_too_wide else 1.0
        if turn := trials.better_turn(scale, every=is_too_wide):
            warnings.append(Finding.of("psf_turned", _TURNED, _turn_it(turn)))
        elif scale == NARROWEST:
            advice = "Either it has the wrong shape or size, or the image was sharpened, compressed or resampled."
            evidence = "The data hold detail that this PSF cannot pass, even at half its width."
            warnings.append(Finding.of("psf_wrong", evidence, advice))
        elif scale < policy.FAR_TOO_WIDE:
            evidence = f"The PSF is about {1 / scale:.1f} times too wide, which narrowing mends only roughly."
            warnings.append(Finding.of("psf_too_wide", evidence, "Was it sampled on finer pixels than the image?"))
        return {"psf_scale": scale, "warnings": warnings}

    def _allow_for_psf(self, family: list[int], found: dict[str, Any]) -> None:
        if (scale := found["psf_scale"]) < 1:
            kernel = self.frames.kernels[family[0]].scaled(scale)
            for channel in family:
                self.known[channel].kernel, self.known[channel].scale = kernel, scale

    def _trials(self, family: list[int], request: Request) -> PsfTrials:
        sample, kernel = self.patch(*typical_patch(self.frames, family)), self.known[family[0]].kernel
        problem = sample.problem(kernel, self.device)
        scene = sample.stacked(problem.window(problem.start))
        channels, region = sharpest_patch(scene, sample.channels, sample.region, kernel)
        if (channels, region) != (sample.channels, sample.region):
            sample = Patch(self.frames, channels, region, [self.known[channels[0]]])
        return PsfTrials(kernel, partial(sample.problem, device=self.device), request)


_TURNED = "The PSF is probably the wrong way round:"


def _turn_it(turn: str) -> str:
    return f"it fits better when {turn}."
