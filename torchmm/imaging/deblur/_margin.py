"""The unknown's grid: the image, and a margin for the scene beyond its edge whose light the PSF carries in."""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ...operators import Convolution, Operator
from ._psf import Kernel

_SMALL = 2**20  # values; sharing can cost a widefield stack 3 dB, which is not worth it for a smaller grid
_SAVING = 1.4  # times as many values, along the axes that are not cut, from which sharing pays


class Margin:
    """As wide on each side as the PSF reaches.

    For a PSF about as large as the image that would multiply the work. If its far light is faint, opposite edges then
    share one margin, on a periodic grid: still no light passes from one edge of the image to the other. They never do
    along an axis that `is_cut` into tiles, or could be: a tile's edge would lean on its own far side.
    """

    def __init__(self, shape: Sequence[int], kernel: Kernel, is_cut: Sequence[bool] = ()) -> None:
        self.kernel, self.image_shape = kernel, list(shape)
        self.before = [k - 1 - origin for k, origin in zip(kernel.values.shape, kernel.origin, strict=True)]
        self.shape = [n + k - 1 for n, k in zip(shape, kernel.values.shape, strict=True)]
        self.reaches = list(map(max, self.before, kernel.origin))
        sides = list(zip(shape, self.reaches, is_cut or [False] * len(shape), strict=True))
        ring = [next_fast_len(n + reach * (1 + cut), real=True) for n, reach, cut in sides]
        if any(is_cut):  # the tiles and the whole must decide alike
            is_worth = math.prod(n / m for n, m, cut in zip(self.shape, ring, is_cut, strict=True) if not cut) > _SAVING
        else:
            is_worth = math.prod(self.shape) > max(_SMALL, 1.5 * math.prod(ring))
        self.is_shared = is_worth and self._is_peaked()
        if self.is_shared:
            self.shape = ring
            self.before = [reach if cut else (m - n) // 2 for m, (n, reach, cut) in zip(ring, sides, strict=True)]

    def blur(self, device: torch.device) -> Operator:
        """From the grid to the image."""
        psf = self.kernel.values.to(device)
        if not self.is_shared:
            return Convolution(psf, self.shape, "valid")
        # Zeros put the origin back in the middle, where trimming may have left it off.
        sides = zip(psf.shape, self.kernel.origin, self.reaches, strict=True)
        zeros = [count for k, origin, r in reversed(list(sides)) for count in (r - origin, r - (k - 1 - origin))]
        return _Crop(self) @ Convolution(torch.nn.functional.pad(psf, zeros), self.shape, "periodic")

    def crop(self, x: Tensor) -> Tensor:
        for axis in range(-len(self.shape), 0):
            x = x.narrow(axis, self.before[axis], self.image_shape[axis])
        return x

    def extend(self, values: Tensor, unshift: bool = False) -> Tensor:
        """A map on the grid, with its edges repeated. `unshift` undoes the shift of an off-centre PSF."""
        for axis in range(-len(self.shape), 0):
            first = unshift * (self.kernel.core[axis] - self.kernel.origin[axis]) - self.before[axis]
            index = torch.arange(first, first + self.shape[axis], device=values.device)
            values = values.index_select(axis, index.clamp(0, values.shape[axis] - 1))
        return values

    def _is_peaked(self) -> bool:
        near = [
            slice(max(0, o - r // 2), o + r // 2 + 1) for o, r in zip(self.kernel.origin, self.reaches, strict=True)
        ]
        power = self.kernel.values.square()
        return bool(power[tuple(near)].sum() > 0.9 * power.sum())


class _Crop(Operator):
    batched = True
    _nonnegative = True

    def __init__(self, margin: Margin) -> None:
        super().__init__(margin.shape, margin.image_shape)
        self.margin = margin

    def forward(self, x: Tensor) -> Tensor:
        return self.margin.crop(x)

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(y.shape[: -len(self.input_shape)] + self.input_shape)
        self.margin.crop(x).copy_(y)
        return x


def halo(kernel: Kernel, light: float) -> list[int]:
    """For each axis, how far from a cut the solution still feels the lack of the data beyond it.

    Undoing the blur reaches several times as far as the PSF's core, and its wings carry this share of the
    `light` further still.
    """
    psf = kernel.values.double()
    return [
        6
        + max(5 * _reach(psf.square(), axis, at, 0.9), _reach(psf.abs(), axis, at, light))
        + abs(at - kernel.origin[axis])
        for axis, at in enumerate(kernel.core)
    ]


def _reach(weights: Tensor, axis: int, middle: int, share: float) -> int:
    """The distance from `middle` within which this share of the weights lies."""
    profile = weights.movedim(axis, 0).reshape(weights.shape[axis], -1).sum(1)
    distances = (torch.arange(len(profile), device="cpu") - middle).abs()
    running = torch.bincount(distances, profile).cumsum(0)
    return int((running < share * running[-1]).sum())
