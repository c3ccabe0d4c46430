"""The blocks in which the slices of a stack are solved together, when they support each other.

They are fixed by the whole stack. So a slice comes out the same whichever others are asked for, and on any rank.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

from .._problem import Joint, Problem, split_into

_CORE, _HALO, _SAMPLE = 12, 2, 4  # slices: that a block gives, that it has on each side of those, and to be scored


@dataclass
class Neighbours:
    """`build` makes the problem of some slices, which must have the same `operator_key`."""

    total: int
    wanted: range
    typical: int
    room: int  # the slices that memory can hold in one solve
    build: Callable[[list[int]], Problem]
    operator_key: Callable[[int], Hashable]
    notes: list[str]

    @property
    def fits(self) -> bool:
        return self.room >= min(self.total, _CORE + 2 * _HALO)

    def batch(self, most: int) -> int:
        """The slices to take at once, if `most` would do for slices that are apart."""
        return max(most, _CORE) if self.fits else most

    def slabs(self, most: int) -> list[list[int]]:
        """The result's rows in runs of at most `most`. If they can, they end where blocks do: none is solved twice."""
        rows = range(len(self.wanted))
        if not _CORE <= most < len(rows):
            return [list(rows[part]) for part in split_into(len(rows), most)]
        length = most // _CORE * _CORE * abs(self.wanted.step)
        return [list(run) for _, run in itertools.groupby(rows, lambda row: self.wanted[row] // length)]

    def sample(self) -> Problem | None:
        if self.total < 2:
            return None
        if not self.fits:
            self.notes.append("The slices are solved apart: there is too little memory for them to support each other.")
            return None
        first = max(0, min(self.typical - _SAMPLE // 2, self.total - _SAMPLE))
        run = max(self._runs(first, first + _SAMPLE), key=len)
        return self._joined(run) if len(run) > 1 else None

    def blocks(self, part: Problem) -> Iterator[Joint]:
        core = _CORE if self.total > _CORE + 2 * _HALO else self.total
        slices = [self.wanted[row] for row in part.place]
        for block in dict.fromkeys(index // core for index in slices):
            for run in self._runs(block * core - _HALO, (block + 1) * core + _HALO):
                if own := [index for index in run if index // core == block and index in slices]:
                    yield Joint(self._joined(run), [*map(run.index, own)], [*map(slices.index, own)])

    def _runs(self, first: int, stop: int) -> list[list[int]]:
        return [
            list(run) for _, run in itertools.groupby(range(max(first, 0), min(stop, self.total)), self.operator_key)
        ]

    def _joined(self, slices: list[int]) -> Problem:
        return replace(self.build(slices), batch_dims=0)
