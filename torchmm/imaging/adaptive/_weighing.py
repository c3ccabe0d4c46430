"""From the evidence and an image to the prior of the next round. The finest grid is taken a strip at a time."""

from collections.abc import Mapping
from functools import lru_cache

import torch
from torch import Tensor

from ..._backends.grid import Grid
from ..._precision import FullPrecision
from ...terms._weight_maps import REACH, WeightMaps
from .._passes import Passes
from ._evidence import Evidence
from ._features import HIGHEST, LOWEST, features, limit, output_count, weight_maps
from ._network import Network

_STRIP = 2**16  # samples, which stay in the cache through all their channels
_FEWEST_ROWS = 16  # or the rows that neighbouring strips share would be much of the work
_MOST_STRIPS_ON_A_DEVICE = 8  # which pays for each launch


class Sight:
    """What the network sees of x. Its images are (problems, *grid), and a strip is some of their rows."""

    def __init__(self, evidence: Evidence, x: Tensor) -> None:
        self.evidence, self.grid = evidence, Grid(tuple(range(-len(evidence.grid.axes), 0)))
        self.shape = (-1, *(x.shape[axis] for axis in evidence.grid.axes))
        images = x, evidence.pilot, evidence.draft, evidence.precision, evidence.residual(x), evidence.coverage
        self.images, self.run = [image.reshape(self.shape) for image in images], Passes(x)
        self.rows = self.shape[-2]

    def strips(self) -> list[slice]:
        x = self.images[0]
        count = x.numel() // _STRIP if x.is_cpu else min(x.numel() // _STRIP, _MOST_STRIPS_ON_A_DEVICE)
        pairs = -(-self.rows // 2)
        step = 2 * -(-pairs // max(min(count, self.rows // _FEWEST_ROWS), 1))
        return [slice(first, min(first + step, self.rows)) for first in range(0, self.rows, step)]

    def features(self, strip: slice) -> Tensor:
        first = max(strip.start - REACH, 0)
        found = self.run(features, self.grid, *(image[..., first : strip.stop + REACH, :] for image in self.images))
        seen = torch.stack([one[..., strip.start - first : strip.stop - first, :] for one in found])
        seen[:-1].log_()
        return seen.float()

    def maps(self, logarithms: Tensor, strip: slice, strength: float) -> list[Tensor]:
        x, _, draft, *_ = self.images
        images = (image[..., strip, :] for image in (self.evidence.curvature.reshape(self.shape), draft, x))
        return self.run(_maps, strength, *images, *logarithms.clamp(LOWEST, HIGHEST).exp_().to(x.dtype).unbind())


def _maps(strength: float, curvature: Tensor, draft: Tensor, x: Tensor, *outputs: Tensor) -> list[Tensor]:
    return weight_maps(list(outputs), curvature, strength, draft, x)


def _joined(strips: list[Tensor]) -> Tensor:
    """With the channels still last in memory."""
    return torch.cat([strip.movedim(1, -1) for strip in strips], -3).movedim(-1, 1)


def weigh(layers: Mapping[str, Tensor], evidence: Evidence, x: Tensor, round_: int, strength: float) -> WeightMaps:
    with torch.no_grad(), FullPrecision(x.device):
        sight = Sight(evidence, x)
        traits = evidence.traits.expand(len(sight.images[0]), -1)
        network = Network({name: layer.to(x.device) for name, layer in layers.items()}, traits, round_)
        strips = sight.strips()

        @lru_cache(1)  # an image of one strip is looked at once
        def look(first: int, stop: int) -> tuple[Tensor, Tensor]:
            seen = sight.features(slice(first, stop))
            return seen, network.hidden(seen)

        context = network.context(_joined([network.pooled(look(strip.start, strip.stop)[1]) for strip in strips]))
        maps = [sight.run.empty(sight.images[0].shape) for _ in range(output_count(len(sight.grid.axes)) - 1)]
        for strip in strips:
            (seen, hidden), first = look(strip.start, strip.stop), max(strip.start // 2 - 1, 0)
            around = context[..., first : (strip.stop + 1) // 2 + 1, :]
            shape = (*seen.shape[2:-2], strip.stop - 2 * first, seen.shape[-1])
            around = network.enlarged(around, shape)[..., strip.start - 2 * first :, :]
            logarithms = network.logarithms(seen, hidden, around)
            if evidence.problem.psf is not None:  # in a scan, what stands far above the noise is an edge
                limit(logarithms, seen, round_)
            for whole, part in zip(maps, sight.maps(logarithms, strip, strength), strict=True):
                whole[..., strip, :] = part
    return WeightMaps(evidence.grid, [each.view(x.shape) for each in maps])
