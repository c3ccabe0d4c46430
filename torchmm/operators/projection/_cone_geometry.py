"""The cone beam's weights on an upright detector, in plain torch: the definition that faster forms are held to.

A voxel's shadow is a rectangle. Across the axis it is the fan beam's box. Along the axis it is the voxel's height,
magnified as its middle is, so the shadows of a stack of voxels tile a column of the detector. A weight is the fan
beam's, times the part of the row that the shadow covers. `Panel` adds what a ray gains in length by climbing.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ._geometry import Geometry, Tap

_CPU_BLOCK, _DEVICE_BLOCK = 2**18, 2**23  # entries in a temporary: in cache, or enough to keep an accelerator busy


@dataclass(frozen=True)
class Cone:
    """A fan, and what the axis adds to it. Lengths are in bins."""

    fan: Geometry
    slices: int
    elevation: float  # of the volume's middle, above the source's orbit
    rows: int  # of the detector
    center: float  # the row on which the orbit's plane falls

    @property
    def bottom(self) -> float:
        """The height at which the first slice starts, in voxels."""
        return self.elevation / self.fan.pixel_size - self.slices / 2

    @property
    def heights(self) -> tuple[float, float]:
        """The least and the greatest height of a voxel's shadow."""
        fan = self.fan
        scaled = fan.pixel_size * (fan.source_distance + fan.detector_distance)
        return scaled / (fan.source_distance + fan.radius), scaled / (fan.source_distance - fan.radius)

    @property
    def reach(self) -> tuple[float, float]:
        """Between which rows the volume's shadow stays, where row r runs from r to r + 1."""
        ends = [self.center + 0.5 + z * h for z in (self.bottom, self.bottom + self.slices) for h in self.heights]
        return min(ends), max(ends)

    def weights(self, pixels: Tensor, cos: Tensor, sin: Tensor, dtype: torch.dtype) -> Iterator[Tap]:
        """The rows under each shadow and the part of each that it covers, as (pixels, views, slices)."""
        fan = self.fan
        x, y = fan.positions(pixels, cos.dtype)
        depth = y * cos - x * sin + fan.source_distance
        height = fan.pixel_size * (fan.source_distance + fan.detector_distance) / depth
        levels = torch.arange(self.slices + 1, dtype=cos.dtype, device=cos.device) + self.bottom
        edges = (height[..., None] * levels + (self.center + 0.5)).clamp_(0, self.rows)
        first = edges[..., :-1].floor()
        low, high, rows = edges[..., :-1] - first, edges[..., 1:] - first, first.long()
        for tap in range(min(math.ceil(self.heights[1]) + 1, self.rows)):
            covered = (high.clamp(max=1) - low) if tap == 0 else (high - tap).clamp_(0, 1)
            yield Tap((rows + tap).clamp_(max=self.rows - 1), covered.to(dtype))


class ConeForm(Protocol):
    """Maps (batch, pixels, slices) to (batch, views * detector columns, detector rows) and back, in any strides."""

    def project(self, volumes: Tensor) -> Tensor: ...

    def backproject(self, views: Tensor) -> Tensor: ...


class BlockedCone:
    """Recomputes the weights, a block of pixels at a time, on any device."""

    def __init__(self, cone: Cone, cos: Tensor, sin: Tensor) -> None:
        self.cone, self.cos, self.sin = cone, cos, sin

    def project(self, volumes: Tensor) -> Tensor:
        cone, batch = self.cone, len(volumes)
        result = volumes.new_zeros(batch, len(self.cos) * cone.fan.detectors, cone.rows)
        for block, across, along in self._blocks(volumes):
            stacks = volumes[:, block, None]
            shadows = volumes.new_zeros(batch, stacks.shape[1], len(self.cos), cone.rows)
            for rows, covered in along:
                shadows.scatter_add_(3, rows.expand(batch, -1, -1, -1), stacks * covered)
            for rays, weights in across:
                result.index_add_(1, rays.flatten().long(), (shadows * weights[..., None]).flatten(1, 2))
        return result

    def backproject(self, views: Tensor) -> Tensor:
        cone, batch, views = self.cone, len(views), views.contiguous()
        result = views.new_zeros(batch, cone.fan.pixels, cone.slices)
        for block, across, along in self._blocks(views):
            shadows = views.new_zeros(batch, block.stop - block.start, len(self.cos), cone.rows)
            for rays, weights in across:
                shadows.addcmul_(views.index_select(1, rays.flatten()).view_as(shadows), weights[..., None])
            for rows, covered in along:
                result[:, block] += shadows.gather(3, rows.expand(batch, -1, -1, -1)).mul_(covered).sum(2)
        return result

    def _blocks(self, like: Tensor) -> Iterator[tuple[slice, Iterator[Tap], Iterator[Tap]]]:
        cone, room = self.cone, _CPU_BLOCK if like.is_cpu else _DEVICE_BLOCK
        step = max(room // (len(like) * len(self.cos) * max(cone.rows, cone.slices)), 1)
        for start in range(0, cone.fan.pixels, step):
            block = slice(start, min(start + step, cone.fan.pixels))
            given = torch.arange(block.start, block.stop, device=like.device), self.cos, self.sin, like.dtype
            yield block, cone.fan.weights(*given), cone.weights(*given)
