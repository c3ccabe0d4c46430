"""The sum of the terms: its value and gradient at a point, and the scales by which that point is judged."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._scalars import Scalar, finite
from .._vectors import column, dot, indicator, norm
from ..linesearch import Line
from ..terms import Term
from ..terms._kernel import Kernel, Local, Setting, Share, is_builtin
from .box import Box, merged
from .fusion import Fuser
from .space import Space

# Row sums bound a Hessian at its lowest frequency; for the fine detail that converges last they are far too large.
# Beside them, true diagonals therefore count this many times.
ROW_SUM_EXCESS = 4
WALL_SHARE = 0.5

Bounds = tuple[Tensor | None, Tensor | None]
Images = list[Tensor | None]  # operator(x) for each term; None where the term reads x itself


class Scores(NamedTuple):
    """Sums over a point, in the units of F except for `extent`."""

    value: Tensor
    stationarity: Scalar  # the slope along the projected, scaled gradient step
    force: Scalar  # what that would be if nothing in the gradient cancelled
    size: Scalar  # what it would be for a step as large as x
    extent: Scalar  # the largest |x|


class Point(NamedTuple):
    x: Tensor
    images: Images
    fresh: Images  # the images as the operators last gave them
    parts: list[Local]  # each term's share, kept only where a closure may change beside them
    outside: Local | None  # the closure's share
    gradient: Tensor
    metric: Tensor  # the inverse of the diagonal
    ramp_share: Tensor | None  # how much of the diagonal comes from projectors
    free: Tensor | None
    descent: Tensor  # the projected, scaled gradient step
    scores: Scores


Summary = tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor, Scores]  # a point's fields from `gradient` on


class Objective:
    substitutes: Mapping[type[Kernel], type[Kernel]] = {}

    def __init__(self, space: Space, terms: Sequence[Sequence[Term]], bounds: Sequence[Bounds], fuse: Fuser) -> None:
        self.space, self.fuse = space, fuse
        self.kernels: list[tuple[int, Kernel]] = [
            (index, term._bind(Setting(param.detach(), len(space.batch), substitutes=self.substitutes)))
            for index, param in enumerate(space.params)
            for term in terms[index]
        ]
        self.fusable = all(kernel.fusable and kernel.share.whole for _, kernel in self.kernels)
        self.builtin = self.fusable and all(is_builtin(kernel.operator) for _, kernel in self.kernels)
        self.steep = any(kernel.steep for _, kernel in self.kernels)
        self.ramp = len(space.params) == 1 and not self.steep and any(kernel.ramp for _, kernel in self.kernels)
        self.emphasis = ROW_SUM_EXCESS if any(kernel.row_summed for _, kernel in self.kernels) else 1
        self.share = next((kernel.share for _, kernel in self.kernels if not kernel.share.whole), Share())
        self.holds_at_walls = False
        self.set_bounds(bounds)

    def set_bounds(self, bounds: Sequence[Bounds]) -> None:
        space = self.space
        lowers, uppers = [lower for lower, _ in bounds], [upper for _, upper in bounds]
        self.given = Box(merged(space, lowers, -torch.inf), merged(space, uppers, torch.inf), None)
        walls: list[Tensor | None] = [None] * len(space.params)
        for index, kernel in self.kernels:
            if kernel.lowest is not None:
                lowers[index] = _highest(lowers[index], torch.full_like(space.like, kernel.lowest))
            if kernel.operator is None and kernel.offset is not None:
                wall = kernel.share.max(-kernel.offset).expand(*space.batch, kernel.size)
                walls[index] = _highest(walls[index], wall.reshape(space.params[index].shape))
        self.box = Box(merged(space, lowers, -torch.inf), self.given.upper, merged(space, walls, -torch.inf))

    def project(self, x: Tensor, start: bool = False) -> Images:
        return [
            None if k.operator is None else (k.project_start if start else k.project)(self.space.block(x, index))
            for index, k in self.kernels
        ]

    def arguments(self, x: Tensor, images: Images) -> list[Tensor]:
        """Each term's u."""
        pairs = zip(self.kernels, images, strict=True)
        return [self.space.block(x, index) if image is None else image for (index, _), image in pairs]

    def lines(self, point: Point, direction: Tensor, deltas: Images) -> list[Line]:
        return [k.share.line(k.line(u, delta)) for k, u, delta in self._along(point, direction, deltas)]

    def move(self, point: Point, direction: Tensor, deltas: Images, step: Tensor) -> tuple[Tensor, Images]:
        """x and its images after a step, with no product."""
        images = [
            None if image is None or delta is None else torch.addcmul(image, column(step), delta)
            for image, delta in zip(point.images, deltas, strict=True)
        ]
        return self.box.clamp(torch.addcmul(point.x, column(step), direction)), images

    def distance(self, first: Tensor, second: Tensor) -> Scalar:
        """The sum of the absolute differences."""
        return (first - second).abs_().sum(-1)

    def refresh(self, x: Tensor, carried: Images) -> Images:
        """The images anew. A row that round-off in the product puts past its wall keeps the carried value."""
        images = self.project(x)
        for number, (_, kernel) in enumerate(self.kernels):
            new, old = images[number], carried[number]
            if new is not None and old is not None and kernel.offset is not None:
                images[number] = torch.where(new + kernel.offset > 0, new, old)
        return images

    def landed(self, point: Point) -> Tensor:
        """x with the bound given to variables that short steps have left a negligible way from it."""
        if point.free is None or self.steep:
            return point.x
        natural = torch.minimum((point.gradient * point.metric).abs(), column(point.scores.extent))
        negligible = point.descent.abs() <= 1e-3 * natural
        return torch.where(negligible & (point.free == 0), self.box.clamp(point.x + 2 * point.descent), point.x)

    def drift(self, point: Point) -> Tensor:
        """By what factor the carried images have lost accuracy."""
        drifts = [
            finite(kernel.share.max(self.fuse(kernel.drift)(image, old)))
            for (_, kernel), image, old in zip(self.kernels, point.images, point.fresh, strict=True)
            if image is not None and old is not None
        ]
        return sum(drifts[1:], drifts[0]) if drifts else torch.zeros_like(point.scores.value)

    def evaluate(self, x: Tensor, images: Images) -> list[Local]:
        """Each term's value and its gradient in u."""
        return self.fuse(self._evaluate, self.fusable)(x, images)

    def pull(self, locals_: list[Local]) -> list[Local]:
        """The same in x: one adjoint product for each term."""
        return [kernel.pull(local) for (_, kernel), local in zip(self.kernels, locals_, strict=True)]

    def point(
        self, x: Tensor, images: Images, fresh: Images, parts: list[Local], outside: Local | None = None
    ) -> Point:
        """`outside.curvature` is the closure's, one number."""
        return Point(x, images, fresh, [] if outside is None else parts, outside, *self.summarise(x, parts, outside))

    def summarise(self, x: Tensor, parts: list[Local], outside: Local | None) -> Summary:
        return self.fuse(self._summarise, self.fusable)(x, parts, outside)

    def hessian(self, point: Point, vector: Tensor, deltas: Images) -> Tensor:
        rows = zip(self.kernels, self.arguments(point.x, point.images), self.arguments(vector, deltas), strict=True)
        products = [(index, k.share.sum(k.back(k.hessian(u, delta)))) for (index, k), u, delta in rows]
        for index in {index for index, kernel in self.kernels if kernel.lowest is not None}:
            # Newton's step overshoots entropy's wall without limit. This stops it, and vanishes at the minimum.
            gradient, x, part = (self.space.block(whole, index) for whole in (point.gradient, point.x, vector))
            products.append((index, part * (torch.relu(gradient) / x).clamp(max=torch.finfo(x.dtype).max / 16)))
        return self.space.gather(products, vector)

    def _along(self, point: Point, direction: Tensor, deltas: Images) -> list[tuple[Kernel, Tensor, Tensor]]:
        """Each kernel with its u and the change of that."""
        rows = zip(self.kernels, self.arguments(point.x, point.images), self.arguments(direction, deltas), strict=True)
        for index, kernel in self.kernels:
            kernel.stand_at(self.space.block(point.x, index))
        # Priors come last, as a rule, and need the most scratch memory; so they go first.
        return [(kernel, u, delta) for (_, kernel), u, delta in reversed(list(rows))]

    def _evaluate(self, x: Tensor, images: Images) -> list[Local]:
        return [kernel.evaluate(u) for (_, kernel), u in zip(self.kernels, self.arguments(x, images), strict=True)]

    def _summarise(self, x: Tensor, parts: list[Local], outside: Local | None) -> Summary:
        space, box = self.space, self.box
        values = [part.value for part in (parts if outside is None else [*parts, outside])]
        gradient = space.gather([(index, p.gradient) for (index, _), p in zip(self.kernels, parts, strict=True)], x)
        if outside is not None:
            gradient = gradient + outside.gradient if parts else outside.gradient
        magnitude = x if box.nonnegative else x.abs()
        extent = magnitude.amax(-1)
        diagonal, force, ramp, at_wall = self._scales(x, magnitude, extent, gradient, parts, outside)
        metric = yardstick = diagonal.reciprocal()
        descent = natural = torch.addcmul(space.zero, gradient, metric, value=-1)
        free = None
        if box.bounded:
            descent = box.project(x, natural)
            free = indicator("eq", descent, natural)
        if at_wall is not None and self.holds_at_walls:
            # Where a wall gives most of the curvature the diagonal is good, and remembered steps only mislead.
            loose = indicator("lt", at_wall * metric, WALL_SHARE)
            free = loose if free is None else free * loose
        probe = descent
        if self.steep:
            # Beside a wall the metric vanishes, and would hide a variable that is being pushed away from it.
            yardstick = metric + 0.01 * metric.mean(-1, keepdim=True)
            probe = box.project(x, (gradient * yardstick).neg_())
            probe = probe if box.wall is None else torch.maximum(probe, box.wall - x)

        scores = Scores(
            value=sum(values[1:], values[0]),
            stationarity=-dot(gradient, probe),
            force=dot(force * yardstick, force),
            size=dot(x * diagonal, x),
            extent=extent,
        )
        return gradient, metric, None if ramp is None else ramp * metric, free, descent, scores

    def _scales(
        self, x: Tensor, magnitude: Tensor, extent: Tensor, gradient: Tensor, parts: list[Local], outside: Local | None
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        """A positive diagonal for the Hessian, the gradient's forces, and the diagonal's ramp and wall parts."""
        space, limits = self.space, torch.finfo(x.dtype)
        diagonals, forces, ramps, walls = [], [], [], []
        for (index, kernel), part in zip(self.kernels, parts, strict=True):
            diagonal, force = kernel.scales(space.block(magnitude, index), part)
            plain = kernel.row_summed or kernel.steep or self.emphasis == 1
            diagonals.append((index, diagonal if plain else self.emphasis * diagonal))
            forces += [] if force is None else [(index, force)]
            ramps += [(index, diagonal)] if self.ramp and kernel.ramp else []
            walls += [(index, diagonal)] if kernel.steep and kernel.operator is None else []
        diagonal = space.gather(diagonals, x)
        measured = {index for index, _ in forces}
        for (index, part_diagonal), part in zip(diagonals, parts, strict=True):
            if index not in measured:  # priors alone: no data to set a scale
                forces.append((index, part_diagonal * column(norm(x)) / space.size**0.5 + part.gradient.abs()))
        force = space.gather(forces, x)
        if outside is not None:
            assert outside.curvature is not None
            diagonal = diagonal + self.emphasis * outside.curvature
            force = force + outside.gradient.abs() + outside.curvature * norm(x) / space.size**0.5
        at_wall = None
        if self.box.wall is not None:
            pressed = torch.relu(gradient) / (x - self.box.wall)  # keeps the scaled gradient step short of the wall
            diagonal = diagonal + pressed
            at_wall = space.gather(walls, x) + pressed if walls else None
        if len(measured) < len(space.params):
            # Where nothing curves, take the stiffness at which the gradient would move x by its own size.
            stiffness = finite(gradient.abs().amax(-1) / torch.where(extent > 0, extent, 1))
            diagonal = torch.where(diagonal > 0, diagonal, column(stiffness))
        diagonal = diagonal.clamp(limits.tiny * 16, limits.max / 16)
        return diagonal, force, space.gather(ramps, x) if ramps else None, at_wall


def _highest(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else torch.maximum(first, second)
