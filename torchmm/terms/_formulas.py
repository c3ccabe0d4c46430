"""A term's mathematics, as formulas on one entry and its neighbours.

Each method is the term's share of one pass of an iteration, and the shares of all terms are compiled together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backends.vocabulary import Entry, Kept, peak
from .._scalars import Scalar
from ..linesearch import Line, Sample, merged


class Local(NamedTuple):
    """A term at one point: with respect to u at first, and to x once the adjoint has been applied."""

    value: Entry
    gradient: Entry = None  # None if `part` works it out from x
    curvature: Entry | None = None  # a diagonal, for terms whose `part` needs one
    level: Entry | None = None  # a total, likewise
    kept: Entry | None = None  # what is dearer to work out again than to store, for `part` and `ray`


class Part(NamedTuple):
    """What a term adds at each variable."""

    gradient: Entry
    diagonal: Entry  # stands for the Hessian
    force: Entry = None  # the size of what cancels in the gradient, if the term can tell


@dataclass(frozen=True, eq=False)
class Formulas:
    """A subclass's fields are its data and settings: vectors, numbers or constants."""

    def local(self, u: Entry) -> Local:
        raise NotImplementedError

    def part(self, x: Entry, magnitude: Entry, local: Local) -> Part:
        """`magnitude` is |x|."""
        return Part(local.gradient, local.curvature)

    def ray(self, u: Entry, delta: Entry, kept: Entry | None) -> list[Entry]:
        """What all samples of the line u + α·delta share."""
        return [u, delta]

    def along(self, ray: list[Entry], step: Entry | None, both_ways: bool) -> Sample:
        """The step is None for 0, and `both_ways` asks for the global majorant."""
        raise NotImplementedError

    def hessian(self, u: Entry, delta: Entry) -> Entry:
        """The exact Hessian in u, times delta."""
        raise NotImplementedError

    def offset(self) -> Entry | None:
        """The domain is u + offset > 0. It is infinite in rows that set no wall."""
        return None

    def drift(self, u: Entry, fresh: Entry) -> Entry:
        """By what factor u, carried along since it was `fresh`, has lost relative accuracy."""
        offset = self.offset()
        return peak(abs(fresh)) / peak(abs(u)) if offset is None else peak((fresh - u) / (u + offset))


@dataclass(frozen=True, eq=False)
class Weighted(Formulas):
    """A positive multiple of a term. Its `Local` stays the term's own, so the value is still to be multiplied."""

    term: Formulas
    factor: Entry

    def local(self, u: Entry) -> Local:
        return self.term.local(u)

    def part(self, x: Entry, magnitude: Entry, local: Local) -> Part:
        return Part(*(None if one is None else self.factor * one for one in self.term.part(x, magnitude, local)))

    def ray(self, u: Entry, delta: Entry, kept: Entry | None) -> list[Entry]:
        return self.term.ray(u, delta, kept)

    def along(self, ray: list[Entry], step: Entry | None, both_ways: bool) -> Sample:
        return self.term.along(ray, step, both_ways).times(self.factor)

    def offset(self) -> Entry | None:
        return self.term.offset()


def weighted(term: Formulas, factor: float) -> Formulas:
    return term if factor == 1 else Weighted(term, factor)


Track = Callable[[Scalar | None], list[Entry]]
"""A term along a line. At each step it gives its formulas, u, delta and what it has kept."""


def joint_line(replay: Callable[..., Any], tracks: list[Track]) -> Line:
    """Each sample of all these terms is one pass, and one read."""
    known = None

    def line(step: Scalar | None, both_ways: bool) -> Sample:
        nonlocal known
        variant, lines = (known is None, step is None, both_ways), [track(step) for track in tracks]
        found, known = replay(_sample, variant, lines, known, step, both_ways)
        return found

    return line


def _sample(
    lines: list[list[Entry]], known: list[list[Entry | None]] | None, step: Entry | None, both_ways: bool
) -> tuple[Sample, list[list[Kept]]]:
    """One sample of a sum of terms, as their tracks give them, and what the next will have `known`."""
    rays = [formulas.ray(*operands) for formulas, *operands in lines]
    if known is not None:
        pairs = (zip(*both, strict=True) for both in zip(rays, known, strict=True))
        rays = [[fresh if old is None else old for fresh, old in own] for own in pairs]
    samples = [formulas.along(ray, step, both_ways) for (formulas, *_), ray in zip(lines, rays, strict=True)]
    return merged(samples), [[Kept(item) for item in ray] for ray in rays]
