"""Which axes of a file are blurred together, and which hold channels, frames or planes that are solved apart."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmm.io.lazy import Array, Lazy
from torchmm.io.stored import Stored, Unusable, describe

MOST_COLOURS = 4
MOST_CHANNELS = 7  # that ImageJ can show together


@dataclass
class Layout:
    """Folds a file's array into the solver's, (channels, *blurred) or just (*blurred), and back."""

    shape: tuple[int, ...]
    apart: list[int]
    notes: list[str]

    @classmethod
    def of(cls, image: Stored, channel_axis: int | str | None, psf_ndim: int | None) -> "Layout":
        """From the flag, else the file's names for its axes, else the shapes. `psf_ndim` is None if any will do."""
        shape, axes = image.values.shape, image.axes
        apart = {axis for axis, letter in enumerate(axes) if letter in ("TCS" if channel_axis is None else "T")}
        if isinstance(channel_axis, int):
            if not -len(shape) <= channel_axis < len(shape):
                raise Unusable(f"has {len(shape)} axes, so --channel-axis cannot be {channel_axis}")
            apart.add(channel_axis % len(shape))
        elif channel_axis == "none":
            apart = set()
        layout = cls(shape, sorted(axis for axis in apart if shape[axis] > 1), [])
        if channel_axis is None and axes in ("CYX", "SYX") and layout.apart and not any(c.name for c in image.channels):
            # tifffile labels the planes of a plain stack as channels or colours, unless it is told otherwise.
            if psf_ndim == 3 or (psf_ndim is None and shape[0] > MOST_CHANNELS):
                layout.apart = []
                layout.notes.append(
                    f"took its {shape[0]} channels as planes in depth; --channel-axis 0 keeps them apart"
                )
            else:
                layout.notes.append(
                    f"its {shape[0]} channels are deblurred apart; --channel-axis none makes them depth"
                )
        if channel_axis is None and len(layout.blurred) > 2 and psf_ndim != len(layout.blurred):
            layout._guess_channels(named=bool(layout.apart), psf_ndim=psf_ndim)
        if not 1 <= len(layout.blurred) <= 3:
            hint = "; name the axis of its channels with --channel-axis" * bool(layout.blurred)
            raise Unusable(f"holds {describe(shape)} values, but an image has 1 to 3 axes{hint}")
        return layout

    def _guess_channels(self, named: bool, psf_ndim: int | None) -> None:
        if not named and self.shape[self.blurred[-1]] <= MOST_COLOURS:
            self.notes.append(f"took axis {self.blurred[-1]} as colour; --channel-axis none blurs along it too")
            self.apart.append(self.blurred[-1])
        while psf_ndim in (2, 3) and len(self.blurred) > psf_ndim:
            self.notes.append(
                f"the PSF has {psf_ndim} axes, so each step along axis {self.blurred[0]} is deblurred alone"
            )
            self.apart = sorted([*self.apart, self.blurred[0]])

    @property
    def blurred(self) -> list[int]:
        return [axis for axis, length in enumerate(self.shape) if length > 1 and axis not in self.apart]

    @property
    def _order(self) -> list[int]:
        return self.apart + [axis for axis in range(len(self.shape)) if axis not in self.apart]

    def fold(self, values: Array) -> Any:
        """An array that has the file's axes, as the solver takes it."""
        lengths, blurred = ([values.shape[axis] for axis in axes] for axes in (self.apart, self.blurred))
        values = values.transpose(self._order)
        if not isinstance(values, Lazy):
            return values.reshape([math.prod(lengths)] * bool(lengths) + blurred)
        lazy = values.reshape(lengths + blurred)
        if len(lengths) < 2:
            return lazy
        return Lazy.grid(
            [math.prod(lengths)],
            lazy[(0,) * len(lengths)],
            lambda number: lazy[tuple(map(int, np.unravel_index(number, lengths)))],
        )

    def unfold(self, values: Array) -> Array:
        """From (channels, *blurred), even if there is one channel."""
        if isinstance(values, Lazy):
            values = Lazy.grid([self.shape[axis] for axis in self.apart], values[0], values.__getitem__)
        return values.reshape([self.shape[axis] for axis in self._order]).transpose(np.argsort(self._order).tolist())

    def spread(self, values: Array) -> Array:
        """A map that covers the whole image, one channel of it or one plane, at the file's shape."""
        whole = sorted(self.apart + self.blurred)
        lengths = [length for length in values.shape if length > 1]
        for axes in (whole, self.blurred, self.blurred[-2:], []):
            if lengths == [self.shape[axis] for axis in axes]:
                placed = values.reshape(self.placed(axes, lengths))
                return placed.broadcast(self.shape) if isinstance(placed, Lazy) else np.broadcast_to(placed, self.shape)
        raise Unusable(f"holds {describe(values.shape)} values, but the image has {describe(self.shape)}")

    def fold_psf(self, psf: Stored) -> np.ndarray:
        """The PSF as the solver takes it: one for all channels, or one for each."""
        values, wanted = psf.values, len(self.blurred)
        while values.ndim > wanted and 1 in values.shape:
            values = values.squeeze(values.shape.index(1))
        if values.ndim == wanted:
            return values
        if values.ndim == wanted + 1 and self.apart:
            whole = sorted(self.apart + self.blurred)
            for axis in reversed(self.apart):  # channels come after time points
                # Where the PSF's file does not name its channels, they lie as the image's do.
                own = [each for each in whole if each == axis or each in self.blurred].index(axis)
                own = psf.channel_axis if psf.channel_axis is not None and values is psf.values else own
                if values.shape[own] == self.shape[axis]:
                    stack = np.moveaxis(values, own, 0)
                    index = np.arange(len(stack)).reshape(self.placed([axis], [len(stack)]))
                    return stack[self.fold(index + np.zeros(self.placed(self.apart), int)).ravel()]
        image = describe([self.shape[axis] for axis in self.blurred])
        found = f"holds {describe(psf.values.shape)} values, but a PSF for a {image} image has {wanted} axes"
        raise Unusable(found + "; --channel-axis none blurs along all its axes" * bool(self.apart))

    def placed(self, axes: list[int], lengths: list[int] | None = None) -> list[int]:
        """A shape with the file's number of axes, which is 1 except on `axes`."""
        given = dict(zip(axes, lengths or [self.shape[axis] for axis in axes], strict=True))
        return [given.get(axis, 1) for axis in range(len(self.shape))]
