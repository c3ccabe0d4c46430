"""The words by which a formula reaches an entry's neighbours. They work on symbols, and on tensors in their shape."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from .vocabulary import Entry, Symbol

Offset = tuple[int, ...]  # a step along each axis of the grid
Taps = tuple[tuple[Offset, float], ...]  # a small filter: each neighbour, and its coefficient


class Grid(NamedTuple):
    axes: tuple[int, ...]  # those that are space, counted from the end, slowest first

    def shifted(self, entry: Entry, offset: Offset) -> Entry:
        """The neighbour's value, and 0 past the edge. A number is its own neighbour everywhere."""
        if isinstance(entry, Tensor) and any(offset):
            return self._padded(entry, [(-step, step) for step in offset])
        stays = not isinstance(entry, Symbol) or entry.uniform or not any(offset)
        return entry if stays else Symbol("shifted", entry, offset, self)

    def within(self, entry: Entry, offsets: tuple[Offset, ...]) -> Entry:
        """The entry where all these neighbours exist, and 0 elsewhere."""
        if isinstance(entry, Symbol):
            return Symbol("within", entry, offsets, self)
        return self.filtered(entry, tuple((offset, 0) for offset in offsets) + (((0,) * len(self.axes), 1),))

    def filtered(self, entry: Entry, taps: Taps) -> Entry:
        """The weighted sum of the neighbours where all exist, and 0 elsewhere."""
        if isinstance(entry, Symbol):
            return Symbol("filtered", entry, taps, self)
        steps = zip(*(offset for offset, _ in taps), strict=True)
        margins = [(max(0, -min(along)), max(0, max(along))) for along in steps]
        lengths = [entry.shape[axis] - sum(margin) for axis, margin in zip(self.axes, margins, strict=True)]
        if min(lengths) <= 0:
            return entry * 0
        parts = []
        for offset, coefficient in (tap for tap in taps if tap[1]):
            part = entry
            for axis, step, (before, _), length in zip(self.axes, offset, margins, lengths, strict=True):
                part = part.narrow(axis, before + step, length) if length < entry.shape[axis] else part
            parts.append((part, coefficient))
        result = parts[0][0] if parts[0][1] == 1 else parts[0][0] * parts[0][1]
        for part, coefficient in parts[1:]:
            result = result.add(part, alpha=coefficient)
        return self._padded(result, margins)

    def spread(self, entry: Entry, taps: Taps) -> Entry:
        """The adjoint of `filtered`, for an entry that is 0 wherever that is."""
        parts = [(self.shifted(entry, tuple(-step for step in offset)), weight) for offset, weight in taps]
        result = parts[0][0] * parts[0][1]
        for part, weight in parts[1:]:
            result = result - part if weight == -1 else result + part * weight
        return result

    def _padded(self, values: Tensor, widths: list[tuple[int, int]]) -> Tensor:
        by_axis = dict(zip(self.axes, widths, strict=True))
        if any(-min(both) >= values.shape[axis] for axis, both in by_axis.items()):
            return values * 0
        return pad(values, [width for axis in range(-1, self.axes[0] - 1, -1) for width in by_axis.get(axis, (0, 0))])
