"""An image placed in a larger array whose margins repeat it, and the adjoint of that."""

import math
from collections.abc import Iterator, Sequence
from types import EllipsisType
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

Window = tuple[EllipsisType | slice, ...]  # an index that picks a box from the last axes


class _Strip(NamedTuple):
    """A stretch of margin that copies a stretch of the image."""

    axis: int
    target: int
    source: int
    length: int
    mirrored: bool


class Padding:
    """Places an image of `shape` at `start` in an array of `size`.

    With the boundary "reflect" or "periodic", the image is continued from the array's origin to `after` samples past
    its own end. Everything else is zero.
    """

    def __init__(
        self,
        shape: Sequence[int],
        size: Sequence[int],
        start: Sequence[int],
        after: Sequence[int] = (),
        boundary: str = "zero",
    ) -> None:
        self.size = tuple(size)
        self.is_bare = self.size == tuple(shape)
        self.window: Window = (..., *(slice(a, a + n) for a, n in zip(start, shape, strict=True)))
        self.strips: list[_Strip] = []
        if boundary in ("reflect", "periodic"):
            for axis, lengths in enumerate(zip(shape, start, after, strict=True), -len(shape)):
                self.strips += _strips(axis, *lengths, mirror=boundary == "reflect")

    @property
    def spans(self) -> list[slice]:
        """Where the image lies along each axis."""
        return [span for span in self.window if isinstance(span, slice)]

    def place(self, image: Tensor) -> Tensor:
        """The padded array; the image itself if there is no room around it."""
        if self.is_bare:
            return image
        ends = zip(self.spans[::-1], self.size[::-1], strict=True)
        padded = pad(image, [room for span, size in ends for room in (span.start, size - span.stop)])
        for axis, target, source, length, mirrored in self.strips:
            strip = padded.narrow(axis, source, length)
            padded.narrow(axis, target, length).copy_(strip.flip(axis) if mirrored else strip)
        return padded

    def collect(self, padded: Tensor) -> Tensor:
        """The adjoint of `place`. It overwrites the padded array."""
        for axis, target, source, length, mirrored in reversed(self.strips):
            strip = padded.narrow(axis, target, length)
            padded.narrow(axis, source, length).add_(strip.flip(axis) if mirrored else strip)
        return (padded if self.is_bare else padded[self.window]).contiguous()


class MirroredPadding:
    """Reflection as a table of the pixel that each sample copies: one call to place, and two to collect.

    The mirror images go on to the array's end, where `Padding` leaves zeros. No output depends on those samples.
    """

    def __init__(self, padding: Padding, device: torch.device) -> None:
        self.size, self.shape = padding.size, tuple(span.stop - span.start for span in padding.spans)
        dtype = torch.int32 if math.prod(self.size) < 2**31 else torch.int64
        sources = torch.zeros((), dtype=dtype, device=device)
        for span, size, length in zip(padding.spans, self.size, self.shape, strict=True):
            phase = torch.arange(-span.start, size - span.start, dtype=dtype, device=device) % (2 * length)
            sources = sources[..., None] * length + torch.minimum(phase, 2 * length - 1 - phase)
        self.sources = sources.flatten()

    def place(self, image: Tensor) -> Tensor:
        return image.flatten(-len(self.size)).index_select(-1, self.sources).unflatten(-1, self.size)

    def collect(self, padded: Tensor) -> Tensor:
        samples = padded.flatten(-len(self.size))
        image = samples.new_zeros(*samples.shape[:-1], math.prod(self.shape))
        return image.index_add_(-1, self.sources, samples).unflatten(-1, self.shape)


def _strips(axis: int, length: int, before: int, after: int, mirror: bool) -> Iterator[_Strip]:
    """The margins of one axis, cut where one copy of the image ends and the next begins."""
    for tile in range(-before // length, (length + after - 1) // length + 1):
        low, high = max(-before - tile * length, 0), min(length + after - tile * length, length)
        if tile != 0:
            mirrored = mirror and tile % 2 == 1
            source = length - high if mirrored else low
            yield _Strip(axis, before + tile * length + low, before + source, high - low, mirrored)


Canvas, MirroredCanvas = Padding, MirroredPadding  # their names in the pickles of released operators
