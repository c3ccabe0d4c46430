"""An image placed in a larger canvas whose margins repeat it, and the adjoint of that."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor


class _Strip(NamedTuple):
    """A stretch of margin that copies a stretch of the image."""

    axis: int
    target: int
    source: int
    length: int
    mirrored: bool


class Canvas:
    """Places an image of `shape` at `start` in a canvas of `size`.

    With the boundary "reflect" or "periodic", the image is continued from the canvas's origin to `after` samples past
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
        self.window: tuple[Any, ...] = (..., *(slice(a, a + n) for a, n in zip(start, shape, strict=True)))
        self.strips: list[_Strip] = []
        if boundary in ("reflect", "periodic"):
            for axis, lengths in enumerate(zip(shape, start, after, strict=True), -len(shape)):
                self.strips += _strips(axis, *lengths, mirror=boundary == "reflect")

    def place(self, image: Tensor) -> Tensor:
        """The canvas; the image itself if there is no room around it."""
        if self.is_bare:
            return image
        canvas = image.new_zeros(image.shape[: -len(self.size)] + self.size)
        canvas[self.window] = image
        for axis, target, source, length, mirrored in self.strips:
            strip = canvas.narrow(axis, source, length)
            canvas.narrow(axis, target, length).copy_(strip.flip(axis) if mirrored else strip)
        return canvas

    def collect(self, canvas: Tensor) -> Tensor:
        """The adjoint of `place`. It overwrites the canvas."""
        for axis, target, source, length, mirrored in reversed(self.strips):
            strip = canvas.narrow(axis, target, length)
            canvas.narrow(axis, source, length).add_(strip.flip(axis) if mirrored else strip)
        return (canvas if self.is_bare else canvas[self.window]).contiguous()


def _strips(axis: int, length: int, before: int, after: int, mirror: bool) -> Iterator[_Strip]:
    """The margins of one axis, cut where one copy of the image ends and the next begins."""
    for tile in range(-before // length, (length + after - 1) // length + 1):
        low, high = max(-before - tile * length, 0), min(length + after - tile * length, length)
        if tile != 0:
            mirrored = mirror and tile % 2 == 1
            source = length - high if mirrored else low
            yield _Strip(axis, before + tile * length + low, before + source, high - low, mirrored)
