"""The patches of an image that stand for it: a typical one for the settings, and a sharp one for the PSF."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch

from ...io import lazy
from ...io.lazy import Region
from .. import _policy as policy
from .._problem import as_index, typical
from ._frames import Frames
from ._margin import Margin
from ._psf import Kernel


def typical_patch(frames: Frames, family: list[int], is_for_trials: bool = False) -> tuple[list[int], Region]:
    """A few of the channels, and a tile with the image's typical contrast. Only trials solve for its margin too."""
    kernel = frames.kernels[family[0]]
    most = policy.IMAGE_SAMPLE if is_for_trials else policy.NOISE_SAMPLE
    tiles = _tiles(frames.data.shape[1:], kernel, most, is_for_trials)
    sides = [side.stop - side.start for side in tiles[0]]
    size = math.prod(Margin(sides, kernel).shape if is_for_trials else sides)
    picked = sorted(np.random.default_rng(0).permutation(len(tiles))[: policy.SAMPLE_CANDIDATES])
    tiles, number = (
        [tiles[index] for index in picked],
        max(1, min(3, lazy.BLOCK_VALUES // size), most // size),
    )
    if len(tiles) == 1 and number >= len(family):
        return family, tiles[0]
    energies = torch.stack([frames.contrasts(family, tile) for tile in tiles])
    energies = (energies / energies.max()).square()
    (tile,) = typical(energies.sum(1), 1)
    return family if number >= len(family) else [family[index] for index in typical(energies[tile], number)], tiles[
        tile
    ]


def sharpest_patch(frames: Frames, channels: list[int], region: Region) -> tuple[list[int], Region]:
    """The small tile of a region, in one of these channels, that has the sharpest detail."""
    kernel, scene = frames.kernels[channels[0]], frames.unsolved((as_index(channels), *region))[0]
    scene = scene / scene.abs().max()
    tiles = _tiles(scene.shape[1:], kernel, policy.PSF_PROBE[kernel.values.ndim], with_margin=False)
    steps = torch.diff(scene, dim=-1, prepend=scene[..., :1])
    steps = steps * steps.roll(2, -1)  # to which noise and single pixels add nothing, as they would to a square
    energies = torch.stack([steps[(slice(None), *tile)].flatten(1).sum(1) for tile in tiles])
    best, channel = divmod(int(energies.nan_to_num().argmax()), len(scene))
    sides = zip(region, tiles[best], strict=True)
    return [channels[channel]], tuple(slice(outer.start + side.start, outer.start + side.stop) for outer, side in sides)


def _tiles(shape: Sequence[int], kernel: Kernel, most: int, with_margin: bool) -> list[Region]:
    """Tiles that cover `shape`, of at most `most` values if the PSF's size allows."""
    sides = list(shape)
    while math.prod(Margin(sides, kernel).shape if with_margin else sides) > most:
        least = [max(20, 1.5 * k if with_margin else min(k, 48)) for k in kernel.values.shape]
        if not (long := [axis for axis, side in enumerate(sides) if side > least[axis]]):
            break
        axis = max(long, key=sides.__getitem__)
        sides[axis] = sides[axis] * 4 // 5 if with_margin else sides[axis] * 15 // 16
    corners = [torch.linspace(0, n - s, -(-n // s)).int().tolist() for n, s in zip(shape, sides, strict=True)]
    return [tuple(slice(a, a + s) for a, s in zip(c, sides, strict=True)) for c in itertools.product(*corners)]
