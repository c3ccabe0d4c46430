"""A bank at work on a stack of images, in torch. The images are mirrored about their edges."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._precision import FullPrecision
from ...operators._devices import cast_like
from ...operators.convolution._edges import Padding, Window
from ._bank import Bank, Expert

SLAB = 2**18  # samples filtered at once
NUMBERS_PER_SAMPLE = 300  # that filtering holds at its peak
MOST_SLABS_ON_A_DEVICE = 4  # which pays for each launch, so there the slabs grow with the image


def slab_size(samples: int, device: torch.device) -> int:
    return SLAB if device.type == "cpu" else max(SLAB, math.ceil(samples / MOST_SLABS_ON_A_DEVICE))


class Field:
    """Its methods take what `padding.place` makes of (images, *shape). Totals have one entry for each image."""

    def __init__(self, bank: Bank, shape: Sequence[int], like: Tensor, slack: int = 0) -> None:
        """The padded image ends with at least `slack` spare entries."""
        self.shape, self.taps = tuple(shape), tuple(bank.filters.shape[1:])
        radii, size = [n // 2 for n in self.taps], [n + k - 1 for n, k in zip(shape, self.taps, strict=True)]
        size[0] += math.ceil(slack / math.prod(size[1:]))
        self.padding = Padding(shape, size, radii, radii, "reflect")
        self.canvas = self.padding  # its released name, which scripts that count launches use
        filters, self.pooling, potentials = (cast_like(array, like) for array in bank)
        self.filters, self.potentials = filters.flatten(1), potentials.T[..., None]

    def values(self, x: Tensor) -> Tensor:
        """Σₖ ψₖ at each sample, differentiable."""
        with FullPrecision(x.device):
            slabs = [self._experts(self._responses(x, windows)).value().sum(0) for windows in self._slabs(x)]
        return torch.cat([slab.view(len(x), -1, *self.shape[1:]) for slab in slabs], 1)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The total, the gradient, and a stand-in for the majorant's diagonal that takes stiffness to vary slowly."""
        total, gradient, diagonal = x.new_zeros(len(x)), torch.zeros_like(x), torch.zeros_like(x)
        for windows in self._slabs(x):
            experts = self._experts(responses := self._responses(x, windows))
            total += _by_image(experts.value(), x)
            stiffness = self.pooling.T @ experts.stiffness
            self._spread(responses * stiffness, gradient, windows)
            here = diagonal[windows[len(windows) // 2]]
            here.copy_((self.filters.square().sum(1) @ stiffness).view(here.shape))
        return total, self.padding.collect(gradient), diagonal[self.padding.window]

    def along(self, x: Tensor, delta: Tensor, steps: Tensor) -> Tensor:
        """At x + step·delta: the slope less the step times the majorant's curvature, and that curvature."""
        totals = x.new_zeros(2, len(x))
        for windows in self._slabs(x):
            here, change = self._responses(x, windows), self._responses(delta, windows)
            moved = here + (change.view(len(change), len(x), -1) * steps[:, None]).flatten(1)
            flux = (self.pooling.T @ self._experts(moved).stiffness) * change
            totals += torch.stack([_by_image(flux * here, x), _by_image(flux * change, x)])
        return totals

    def hessian(self, x: Tensor, delta: Tensor) -> Tensor:
        product = torch.zeros_like(delta)
        for windows in self._slabs(x):
            here, change = self._responses(x, windows), self._responses(delta, windows)
            experts = self._experts(here)
            softened = self.pooling.T @ (experts.softening() * (self.pooling @ (here * change)))
            self._spread((self.pooling.T @ experts.stiffness) * change + softened * here, product, windows)
        return self.padding.collect(product)

    def _slabs(self, x: Tensor) -> Iterator[list[Window]]:
        """For each run of rows, the part of the padded image that each tap sees."""
        row = max(len(x) * math.prod(self.shape[1:]), 1)
        rows = math.ceil(slab_size(row * self.shape[0], x.device) / row)
        for first in range(0, self.shape[0], rows):
            shape = min(rows, self.shape[0] - first), *self.shape[1:]
            corners = itertools.product(range(first, first + self.taps[0]), *map(range, self.taps[1:]))
            yield [(..., *(slice(a, a + n) for a, n in zip(corner, shape, strict=True))) for corner in corners]

    def _responses(self, x: Tensor, windows: list[Window]) -> Tensor:
        # Taking the centre away first leaves no round-off from a high, flat background.
        patches = torch.stack([x[window] for window in windows]).flatten(1)
        return self.filters @ (patches - patches[len(windows) // 2])

    def _spread(self, fluxes: Tensor, padded: Tensor, windows: list[Window]) -> None:
        patches = self.filters.T @ fluxes
        patches[len(windows) // 2] -= patches.sum(0)
        for window, patch in zip(windows, patches, strict=True):
            part = padded[window]
            part += patch.view(part.shape)

    def _experts(self, responses: Tensor) -> Expert:
        return Expert(self.pooling @ responses.square(), *self.potentials)


def _by_image(values: Tensor, x: Tensor) -> Tensor:
    return values.view(len(values), len(x), -1).sum((0, 2))
