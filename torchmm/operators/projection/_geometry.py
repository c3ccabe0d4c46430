"""Where each pixel's shadow falls on the detector, and how dark it is.

The model is distance-driven. A pixel is flattened onto whichever of its two axes faces the ray, so the shadows of a row
(or column) of pixels are boxes that tile the detector. A weight is the ray's path through the pixel, times the part
of the bin that the box covers.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import cosdg, sindg
from torch import Tensor

from ... import _backends


class Shadows(NamedTuple):
    """The two ends of each box and the path length, as (pixels, views). Bin j runs from j to j + 1."""

    low: Tensor
    high: Tensor
    path: Tensor


class Tap(NamedTuple):
    """One of the bins under each shadow: its ray (view * detectors + bin) and its weight, as (pixels, views)."""

    rays: Tensor
    weights: Tensor


def directions(angles: np.ndarray) -> tuple[Tensor, Tensor]:
    """The cosines and sines of angles in degrees, in float64 on the CPU."""
    return torch.from_numpy(cosdg(angles)), torch.from_numpy(sindg(angles))


@dataclass(frozen=True)
class Geometry:
    """All that a view needs but its angle. Lengths are in bins; a parallel beam has its source at infinity."""

    rows: int
    columns: int
    detectors: int
    center: float
    pixel_size: float
    source_distance: float = math.inf
    detector_distance: float = 0.0

    @property
    def is_fan(self) -> bool:
        return math.isfinite(self.source_distance)

    @property
    def pixels(self) -> int:
        return self.rows * self.columns

    @property
    def radius(self) -> float:
        """From the axis to the middle of a corner pixel."""
        return self.pixel_size * math.hypot(self.rows - 1, self.columns - 1) / 2

    @property
    def taps(self) -> int:
        """The most bins that one shadow can touch."""
        width = self.pixel_size
        if self.is_fan:
            width *= (self.source_distance + self.detector_distance) / (self.source_distance - self.radius)
            width /= math.sqrt(1 - (self.radius / self.source_distance) ** 2)
        return min(math.ceil(width) + 1, self.detectors)

    def positions(self, pixels: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """x and y, as columns."""
        x = ((pixels % self.columns).to(dtype)[:, None] - (self.columns - 1) / 2) * self.pixel_size
        y = ((self.rows - 1) / 2 - (pixels // self.columns).to(dtype)[:, None]) * self.pixel_size
        return x, y

    def shadows(self, pixels: Tensor, cos: Tensor, sin: Tensor) -> Shadows:
        """Worked out in the dtype of `cos` and `sin`."""
        x, y = self.positions(pixels, cos.dtype)
        middle = (x * cos).addcmul_(y, sin)
        if self.is_fan:
            # The ray from the source to the pixel, and how far along the central ray it has come.
            ray_x, ray_y = x - self.source_distance * sin, y + self.source_distance * cos
            depth = (y * cos).addcmul_(x, sin, value=-1).add_(self.source_distance)
            magnification = (self.source_distance + self.detector_distance) / depth
            facing = torch.maximum(ray_x.abs(), ray_y.abs())
            path = ray_x.square_().addcmul_(ray_y, ray_y).sqrt_().div_(facing).mul_(self.pixel_size)
            middle *= magnification
            half_width = facing.mul_(magnification).div_(depth).mul_(self.pixel_size / 2)
        else:
            facing = torch.maximum(cos.abs(), sin.abs())
            path, half_width = self.pixel_size / facing, facing * (self.pixel_size / 2)
        middle += self.center + 0.5
        low = (middle - half_width).clamp_(0, self.detectors)
        return Shadows(low, middle.add_(half_width).clamp_(0, self.detectors), path)

    def weights(self, pixels: Tensor, cos: Tensor, sin: Tensor, dtype: torch.dtype) -> Iterator[Tap]:
        low, high, path = self.shadows(pixels, cos, sin)
        first = low.floor().clamp_(max=self.detectors - 1)
        low, high = low.sub_(first), high.sub_(first)
        taps = self.taps
        if (
            self.is_fan and high.is_cpu and not _backends.is_watched()
        ):  # the bound is loose, and here it is free to look
            taps = max(math.ceil(high.max()), 1)
        start = torch.arange(len(cos), dtype=torch.int32, device=cos.device) * self.detectors
        bins = first.int()
        for tap in range(taps):
            covered = (high.clamp(max=1) - low) if tap == 0 else (high - tap).clamp_(0, 1)
            yield Tap((bins + tap).clamp_(max=self.detectors - 1).add_(start), covered.mul_(path).to(dtype))
