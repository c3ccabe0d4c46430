"""The blocks in which the slices of a stack are solved together, when they support each other.

They are fixed by the whole stack. So a slice comes out the same whichever others are asked for, and on any rank.
"""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

from ...solve import Result
from .._problem import Problem

_CORE, _HALO, _SAMPLE = 12, 2, 4  # slices: that a block gives, that it has on each side of those, and to be scored


@dataclass
class Neighbours:
    """`build` makes one problem of some slices, which must have the same `operator_key`."""

    total: int
    typical: int
    each: int  # the bytes that a slice takes in a solve
    build: Callable[[list[int]], Problem]
    operator_key: Callable[[int], Hashable]
    _latest: tuple[list[int], Result] | None = None

    def sample(self, room: int, notes: list[str]) -> Problem | None:
        if self.total < 2:
            return None
        if room // self.each < min(self.total, _CORE + 2 * _HALO):
            notes.append("The slices are solved apart: there is too little memory for them to support each other.")
            return None
        first = max(0, min(self.typical - _SAMPLE // 2, self.total - _SAMPLE))
        run = max(self._runs(first, first + _SAMPLE), key=len)
        return self.build(run) if len(run) > 1 else None

    def solve(self, part: Problem, solver: Callable[[Problem], Result]) -> list[Result]:
        core = _CORE if self.total > _CORE + 2 * _HALO else self.total
        slices, x, results = part.slices or [], part.start.clone(), list[Result]()
        for block in dict.fromkeys(index // core for index in slices):
            for run in self._runs(block * core - _HALO, (block + 1) * core + _HALO):
                if own := [index for index in run if index // core == block and index in slices]:
                    result = self._solved(run, solver)
                    x[[*map(slices.index, own)]] = result.x[[*map(run.index, own)]]
                    results.append(replace(result, x=x))
                    if result.reason == "stopped":
                        return results
        return results

    def _solved(self, run: list[int], solver: Callable[[Problem], Result]) -> Result:
        """The next part often lies in the same block."""
        if self._latest is not None and self._latest[0] == run:
            return replace(self._latest[1], iterations=0, history=[])
        self._latest = run, solver(self.build(run))
        return self._latest[1]

    def _runs(self, first: int, stop: int) -> list[list[int]]:
        return [
            list(run) for _, run in itertools.groupby(range(max(first, 0), min(stop, self.total)), self.operator_key)
        ]
