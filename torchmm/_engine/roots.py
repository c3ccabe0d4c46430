"""L-BFGS in z = ±√x, which is what "auto" stands for when a closure's variables are non-negative.

A Poisson likelihood's curvature goes as 1/x, so in z it is nearly constant, and remembered steps stay true while x
changes by orders of magnitude. Each proposal is turned into a straight chord in x, so the search and the bounds are
as for any direction. A small floor under x lets a variable land on its bound exactly, and rise from it again.
"""

import torch
from torch import Tensor

from .._backends.vocabulary import Entry, indicator, pick, total
from .._scalars import Scalar, minimum, where
from ..directions import LBFGS
from ..directions._base import HostMove, HostPosition, Memory, Scaling
from .objective import Objective
from .point import Outside, Point

FLOOR = 1e-4  # of a parameter's mean height above its bounds
BENDING = 0.9  # the share of a proposal's slope that its chord may lose
LEAST_SENSITIVITY = 0.1  # of the median: a variable that the data hardly see gets its curvature from something else


class RootLBFGS(LBFGS):
    def __init__(self) -> None:
        super().__init__(20)

    def _label(self) -> str:
        return "RootLBFGS"


def rooted(objective: Objective) -> Tensor | None:
    """1 for each variable whose lower bound is not negative, else 0."""
    lower = objective.box.lower
    return None if lower is None else (lower >= 0).to(lower.dtype).expand(objective.space.size).contiguous()


class Roots:
    """Variables with no such bound keep their own axis, scaled as the mean one with a bound is."""

    def __init__(self, objective: Objective, direction: RootLBFGS) -> None:
        self.objective, self.direction, self.box, self.space = objective, direction, objective.box, objective.space
        is_rooted = rooted(objective)
        assert is_rooted is not None and self.box.lower is not None
        self.rooted: Entry = 1 if is_rooted.all() else is_rooted
        self.lower = self.box.lower.clamp(min=0)
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def with_units(self, outside: Outside, x: Tensor) -> Outside:
        """The diagonal is taken to be the curvature times sensitivity/x, as in expectation maximisation."""
        sizes = self._at(x)[0]
        return outside._replace(units=sizes if outside.sensitivity is None else sizes * outside.sensitivity.rsqrt())

    def usable(self, sensitivity: Tensor | None, x: Tensor) -> Tensor | None:
        """Jᵀ1 bounds the Hessian only for a parameter in which the mean is linear with no negative coefficient.

        Any other, such as a PSF that is divided by its sum, is treated as the mean of those is.
        """
        if sensitivity is None or not sensitivity.sum().isfinite():
            return None
        blocks = self.space.split(sensitivity.clone())
        lights = [float((one * part).real.sum()) for one, part in zip(blocks, self.space.split(x), strict=True)]
        # By Euler's theorem θᵀJᵀ1 is the light that depends on θ, and zero if only the ratios within θ count.
        bounding = [
            not one.is_complex() and light > FLOOR * max(lights) and one.clamp(max=0).sum() > -0.01 * one.sum()
            for one, light in zip(blocks, lights, strict=True)
        ]
        good = [one for one, bounds in zip(blocks, bounding, strict=True) if bounds and one.max() > 0]
        if not good:
            return None
        for one in good:
            one.clamp_(min=LEAST_SENSITIVITY * one[one > 0].median())
        typical = torch.cat([one.flatten() for one in good]).mean()
        parts = [(index, one.flatten() if any(one is g for g in good) else typical) for index, one in enumerate(blocks)]
        return self.space.gather([(index, part.expand(self.space.sizes[index])) for index, part in parts], x) / typical

    def propose(self, point: Point, memory: Memory, stretch: Scalar) -> Tensor:
        """The chord to the point that L-BFGS proposes."""
        objective, free = self.objective, point.bearing.free
        signs = memory.setdefault("signs", torch.ones_like(point.x))
        z, gradient, metric = objective.replay(
            _in_roots, None, self._at(point.x)[0], signs, point.gradient, point.metric, free
        )
        position = HostPosition(gradient, Scaling(objective.run, [metric]), None, free, None, plans=objective.plans)
        step = self.direction.propose(position, memory)
        step, slope, loss = objective.replay(_slopes, None, step, free, gradient, point.gradient, self.rooted)
        share = where(loss > 0, minimum(-BENDING * slope / loss, stretch), stretch)
        chord, memory["step"] = objective.replay(_chord, None, z, step, where(share > 0, share, 0.0), self.rooted)
        return chord

    def update(self, old: Point, new: Point, length: Scalar, memory: Memory) -> None:
        """`length` is the step as a multiple of the chord."""
        objective, (sizes, floor) = self.objective, self._at(new.x)
        before = (self.rooted * (old.x - self.lower) + floor).sqrt()
        ends = [before, sizes], [old.x, new.x], [old.gradient, new.gradient]
        memory["signs"], step, change, curvature, first = objective.replay(
            _pair, None, *ends, memory["signs"], memory.pop("step"), length, self.rooted
        )
        trusted = where(curvature > 100 * self.space.limits.eps * abs(first), curvature, 0.0)
        self.direction.update(HostMove(step, change, length, trusted, plans=objective.plans), memory)

    def _at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """|z|, and the floor."""
        if self._last is None or self._last[0] is not x:
            space, heights = self.space, self.rooted * (x - self.lower)
            count = space.size if isinstance(self.rooted, int) else self.rooted.sum()
            mean = heights.sum() / count
            mean = torch.where(mean > 0, mean, 1)  # from a start of zeros all have one floor, whose size cancels
            means = [space.block(heights, index).mean() for index in range(len(space.params))]
            floor = space.gather([(i, FLOOR * torch.where(own > 0, own, mean)) for i, own in enumerate(means)], x)
            floor = floor if isinstance(self.rooted, int) else torch.where(self.rooted > 0, floor, mean)
            floor = floor.clamp(min=space.limits.tiny)
            self._last = x, (heights + floor).sqrt(), floor
        return self._last[1:]


def _in_roots(sizes: Entry, signs: Entry, gradient: Entry, metric: Entry, free: Entry) -> Entry:
    z = sizes * signs
    return z, 2 * z * gradient * free, metric / z / z * (0.25 * free)


def _slopes(step: Entry, free: Entry, in_roots: Entry, gradient: Entry, is_rooted: Entry) -> Entry:
    """The chord's slope is the first total plus the second."""
    step = step * free
    return step, total(in_roots * step), total(gradient * step * step * is_rooted)


def _chord(z: Entry, step: Entry, share: Entry, is_rooted: Entry) -> Entry:
    step = share * step
    return step * (2 * z + step * is_rooted), step


def _pair(
    sizes: list[Entry],
    x: list[Entry],
    gradients: list[Entry],
    signs: Entry,
    step: Entry,
    length: Entry,
    is_rooted: Entry,
) -> Entry:
    """A z that the proposal took through zero keeps its new sign, so that the older pairs still fit it."""
    old = sizes[0] * signs
    crossed = is_rooted * indicator((old + length * step) * signs < 0)
    signs = signs * (1 - 2 * crossed)
    new = sizes[1] * signs
    step = pick(crossed > 0, new - old, (x[1] - x[0]) / (new + old))  # the quotient does not cancel
    change = 2 * (new * (gradients[1] - gradients[0]) + is_rooted * step * gradients[0])
    return signs, step, change, total(step * change), total(2 * old * gradients[0] * step)
