"""The `Job` of some channels of an image that are alike enough to share their settings."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import counted
from .._canvas import Canvas, Piece
from .._deferred import BLOCK, Region
from .._fit import Fit, too_dark
from .._ledger import Pieces
from .._pilot import Pilot
from .._problem import Problem, split_into, typical
from ._frames import Frames
from ._margin import Margin
from ._model import Block, Calibration
from ._outliers import CERTAIN, Outliers
from ._psf import Kernel
from ._rivals import NARROWEST, Rivals
from ._saturation import ceiling_of_blocks

_SAMPLE = 400_000  # unknowns in the problem on which settings are chosen
_FAR_TOO_WIDE = 0.65  # the scale of a PSF that no error of focus or wavelength explains
_PROBE = {1: 2048, 2: 96**2, 3: 32**3}  # values in the tile on which PSFs are compared, by the number of axes
_CANDIDATES = 64  # tiles among which the sample is picked
_FEWEST = 200  # values that can say anything about the instrument


class Deblurring:
    """`channels` are calibrated and tuned together; `only` limits the solve to some of them."""

    psf: Tensor | None

    def __init__(self, frames: Frames, channels: list[int], device: torch.device, canvas: Canvas, most: int) -> None:
        self.frames, self.channels, self.device, self.noise = frames, channels, device, frames.noise
        self.canvas, self.most = canvas, most
        self.image, self.prediction, self.psf = canvas.image, canvas.prediction, frames.kernels[channels[0]].values
        self.known = {c: Calibration(frames.kernels[c], ceiling=frames.saturation or math.inf) for c in channels}
        by_kernel: dict[int, list[int]] = {}
        for channel in channels:
            by_kernel.setdefault(id(frames.kernels[channel]), []).append(channel)
        self.families = list(by_kernel.values())  # of channels that have one PSF
        self.is_calibrated, self.tally = False, {"outliers": 0, "saturated": 0}
        self._last: Block | None = None
        self.only(channels)

    def only(self, channels: Sequence[int]) -> None:
        """Make ready for a run that solves these channels."""
        self.notes, self.warnings, self.calibration = list[str](), list[str](), dict[str, Any]()
        self.wanted = [wanted for family in self.families if (wanted := [c for c in family if c in channels])]
        batches = [each[part] for each in self.wanted for part in split_into(len(each), self.most)]
        self.parts: list[Any] = [Piece(batch, tile) for batch in batches for tile in range(len(self.canvas.tiles))]

    def ledger(self) -> Pieces:
        return Pieces(self, self.canvas, self.parts, lambda piece: [piece], self.tally)

    def calibrate(self, pilot: Pilot) -> None:
        if self.is_calibrated or math.prod(self.frames.data.shape[1:]) < _FEWEST:
            return
        self.is_calibrated = True
        for family in self.families:
            own = Pilot(pilot.request, self.known[family[0]].kernel.values)
            self._calibrate_pixels(family, own)
            self._calibrate_psf(family, own)

    def problem(self, part: Any) -> Problem:
        tiles = self.canvas.tiles
        return self._problem(part.rows, tiles[part.tile].solved if len(tiles) > 1 else ())

    def sample(self) -> Problem:
        return self._problem(*self._typical(self.wanted[0]))

    def record(self, problem: Problem, x: Tensor) -> None:
        block, tiles = problem.place, self.canvas.tiles
        factors, prediction = block.whitening(), problem.predict(x)
        prediction = prediction if factors is None else prediction / factors.to(prediction.device)
        image, prediction = (self.frames.encoded(values) for values in (problem.window(x), prediction))
        solved = [tile.solved for tile in tiles] if len(tiles) > 1 else [()]
        if block.region in solved:
            number = solved.index(block.region)
            self.canvas.put(Piece(block.channels, number), block.stacked(image), block.stacked(prediction))
            own = (..., *tiles[number].inside(tiles[number].own))
            self.tally["outliers"] += int(block.outliers[own].sum())
            self.tally["saturated"] += int(block.clipped[own].sum())
        elif self.canvas.holds and len(tiles) == 1:  # the sample of an interrupted search
            self.image[block.place], self.prediction[block.place] = image.to(self.image), prediction.to(self.image)

    def _problem(self, channels: list[int], region: Region) -> Problem:
        return self._block(channels, region).problem(self.known[channels[0]].kernel, self.device)

    def diagnose(self, fit: Fit, pilot: Pilot) -> str:
        if self.warnings:
            return ""
        rivals = self._rivals(self.wanted[0], pilot)
        if turn := rivals.better_turn(1, every=True):
            return _turned(turn)
        if rivals.is_too_narrow():
            return "The PSF is probably too narrow: one that is 1.2 times as wide fits better."
        causes = "The weight may be too large; weight='auto' chooses one. " * (pilot.request.weight is not None)
        if not pilot.request.calibrate:
            return causes + "Hot pixels, saturation or too wide a PSF would do this; calibrate='auto' corrects them."
        return causes + (
            "Look for a PSF of the wrong shape or far too wide, too high a background, or "
            "an image that was compressed, resampled or gamma-encoded (pass gamma='srgb' for a photograph)."
        )

    def _calibrate_pixels(self, family: list[int], pilot: Pilot) -> None:
        """Outliers inflate the noise by which they are judged, so measure it again without those found so far."""
        channels, region = self._typical(family)
        first = self.known[family[0]]
        noise = pilot.noise(self._problem(channels, region))
        tests, found = Outliers.for_kernel(first.kernel), 0
        for sigmas in (4, CERTAIN, CERTAIN):
            block = Block(
                self.frames, channels, region, [replace(first, outliers=tests, noise=noise)] * len(channels), sigmas
            )
            found, before = int(block.outliers.sum()), found
            if found <= 1.2 * before:
                break
            noise = pilot.noise(block.problem(first.kernel, self.device))
        for channel in family:
            known, blocks = self.known[channel], (counted(*each).cpu().numpy() for each in self.frames.blocks(channel))
            known.outliers, known.noise = tests, noise
            known.ceiling = min(known.ceiling, ceiling_of_blocks(blocks, self.frames.type_limit, noise))
        self._last = None

    def _calibrate_psf(self, family: list[int], pilot: Pilot) -> None:
        sample = self._problem(*self._typical(family))
        if too_dark(sample, self.known[family[0]].noise, pilot.request.bounds[0]):
            return  # too high a background cuts off the PSF's wings, which would pass for a narrower one
        rivals = self._rivals(family, pilot)
        is_too_wide = rivals.is_too_wide()
        scale = rivals.best_scale() if is_too_wide else 1.0
        if turn := rivals.better_turn(scale, every=is_too_wide):
            self.warnings.append(_turned(turn))
        elif scale == NARROWEST:
            self.warnings.append(
                "The data hold detail that this PSF cannot pass, even at half its width. Either it has the wrong shape "
                "or size, or the image was sharpened, compressed or resampled."
            )
        elif scale < _FAR_TOO_WIDE:
            self.warnings.append(
                f"The PSF is about {1 / scale:.1f} times too wide, which narrowing mends only roughly. "
                "Was it sampled on finer pixels than the image?"
            )
        if scale < 1:
            kernel = rivals.kernel.scaled(scale)
            for channel in family:
                self.known[channel].kernel, self.known[channel].scale = kernel, scale
            self.psf = self.known[self.channels[0]].kernel.values
            self.notes.append(f"The PSF is too wide for the data, and was narrowed to {scale:.0%} of its width.")

    def _rivals(self, family: list[int], pilot: Pilot) -> Rivals:
        """On the small tile, in one channel, that has the sharpest detail."""
        sample, kernel = self._block(*self._typical(family)), self.known[family[0]].kernel
        start = sample.problem(kernel, self.device)
        scene = start.window(start.start).reshape(len(sample.channels), *sample.data.shape[-kernel.values.ndim :])
        scene = scene / scene.abs().max()
        tiles = _tiles(scene.shape[1:], kernel, _PROBE[kernel.values.ndim], with_margin=False)
        steps = sum(torch.diff(scene, dim=a, append=scene.narrow(a, -1, 1)).square() for a in range(1, scene.ndim))
        energies = torch.stack([torch.as_tensor(steps)[(slice(None), *tile)].flatten(1).sum(1) for tile in tiles])
        best, channel = divmod(int(energies.nan_to_num().argmax()), len(scene))
        corner = [side.start for side in sample.region] or [0] * len(tiles[best])
        region = tuple(slice(a + side.start, a + side.stop) for a, side in zip(corner, tiles[best], strict=True))
        chosen = [sample.channels[channel]]
        block = sample if len(scene) == len(tiles) == 1 else Block(self.frames, chosen, region, [self.known[chosen[0]]])
        return Rivals(kernel, partial(block.problem, device=self.device), pilot)

    def _block(self, channels: list[int], region: Region) -> Block:
        """A small image is its own sample, so the last block is often wanted again."""
        if self._last is None or (self._last.channels, self._last.region) != (channels, region):
            self._last = Block(self.frames, channels, region, [self.known[channel] for channel in channels])
        return self._last

    def _typical(self, family: list[int]) -> tuple[list[int], Region]:
        """A few of the channels, and a tile with the image's typical contrast."""
        frames, kernel = self.frames, self.frames.kernels[family[0]]
        tiles = _tiles(frames.data.shape[1:], kernel, _SAMPLE, with_margin=True)
        size = math.prod(Margin([side.stop - side.start for side in tiles[0]], kernel).shape)
        tiles = [tiles[index] for index in sorted(np.random.default_rng(0).permutation(len(tiles))[:_CANDIDATES])]
        number = max(1, min(3, BLOCK // size), _SAMPLE // size)
        if len(tiles) == 1 and number >= len(family):
            return family, ()
        energies = torch.stack([frames.contrasts(family, tile) for tile in tiles])
        energies = (energies / energies.max()).square()
        (tile,) = typical(energies.sum(1), 1)
        channels = family if number >= len(family) else [family[index] for index in typical(energies[tile], number)]
        return channels, tiles[tile] if len(tiles) > 1 else ()


def _turned(turn: str) -> str:
    return f"The PSF is probably the wrong way round: it fits better when {turn}."


def _tiles(shape: Sequence[int], kernel: Kernel, most: int, with_margin: bool) -> list[Region]:
    """Tiles that cover `shape`, of at most `most` values if the PSF's size allows."""
    sides = list(shape)
    while math.prod(Margin(sides, kernel).shape if with_margin else sides) > most:
        least = [max(20, (1.5 if with_margin else 1) * k) for k in kernel.values.shape]
        if not (long := [axis for axis, side in enumerate(sides) if side > least[axis]]):
            break
        axis = max(long, key=sides.__getitem__)
        sides[axis] = sides[axis] * 4 // 5 if with_margin else sides[axis] * 15 // 16
    corners = [torch.linspace(0, n - s, -(-n // s)).int().tolist() for n, s in zip(shape, sides, strict=True)]
    return [tuple(slice(a, a + s) for a, s in zip(c, sides, strict=True)) for c in itertools.product(*corners)]
