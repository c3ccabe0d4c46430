"""The sum of the terms: its value and gradient at a point, and the lines through that point."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.tensors import Backend
from .._backends.vocabulary import Entry
from .._scalars import ZERO, Later, Scalar, finite
from ..linesearch import Line
from ..terms import Term
from ..terms._binding import Binding, Local, Setting, Share
from .box import Bounds, Box, clamp, merged
from .space import Space

Images = list[Tensor | None]  # operator(x) for each term; None where the term reads x itself


class Place(NamedTuple):
    x: Tensor
    images: Images


class Ray(NamedTuple):
    """A line to search: x + α·direction, for α up to `cap`."""

    direction: Tensor
    deltas: Images
    slope: Scalar
    cap: Scalar | None


def _moved(start: Entry, direction: Entry, step: Entry, lower: Entry = None, upper: Entry = None) -> Entry:
    return clamp(start + step * direction, lower, upper)


class Objective:
    def __init__(
        self, space: Space, terms: Sequence[Sequence[Term]], bounds: Sequence[Bounds], backend: Backend
    ) -> None:
        self.space, self.backend, self.run = space, backend, partial(backend.run, torch.Size([space.size]))
        self.terms = [(index, term) for index, own in enumerate(terms) for term in own]
        self.bounds = bounds
        self.bindings: list[tuple[int, Binding]] = []  # each with the number of its parameter
        self.bind(range(len(self.terms)))

    def bind(self, numbers: Sequence[int]) -> None:
        """Tie these terms to their parameters, as their data now are. On an error, nothing changes."""
        space = self.space
        settings = [Setting(param.detach(), len(space.batch), backend=self.backend) for param in space.params]
        self.bindings = [
            (index, term._bind(settings[index])) if number in numbers else self.bindings[number]
            for number, (index, term) in enumerate(self.terms)
        ]
        every = [binding for _, binding in self.bindings]
        self.steep = any(binding.steep for binding in every)
        self.ramp = len(space.params) == 1 and not self.steep and any(binding.ramp for binding in every)
        self.share = next((binding.share for binding in every if not binding.share.whole), Share())
        self.set_bounds(self.bounds)

    def set_bounds(self, bounds: Sequence[Bounds]) -> None:
        space, self.bounds = self.space, bounds
        lowers, uppers = [lower for lower, _ in bounds], [upper for _, upper in bounds]
        self.given = Box(merged(space, lowers, -torch.inf), merged(space, uppers, torch.inf), None)
        walls: list[Tensor | None] = [None] * len(space.params)
        for index, binding in self.bindings:
            if binding.lowest is not None:
                lowers[index] = _highest(lowers[index], torch.full_like(space.like, binding.lowest))
            if binding.operator is None and binding.offset is not None:
                wall = binding.share.max(-binding.offset).expand(*space.batch, binding.size)
                walls[index] = _highest(walls[index], wall.reshape(space.shapes[index]))
        self.box = Box(merged(space, lowers, -torch.inf), self.given.upper, merged(space, walls, -torch.inf))

    def project(self, x: Tensor, start: bool = False) -> Images:
        """One forward product for each term."""
        return [
            None if one.operator is None else (one.project_start if start else one.project)(self.space.block(x, index))
            for index, one in self.bindings
        ]

    def arguments(self, x: Tensor, images: Images) -> list[Tensor]:
        """Each term's u."""
        pairs = zip(self.bindings, images, strict=True)
        return [self.space.block(x, index) if image is None else image for (index, _), image in pairs]

    def evaluate(self, place: Place) -> list[Local]:
        """Each term's value and its gradient in u."""
        return [binding.evaluate(u) for (_, binding), u in zip(self.bindings, self.arguments(*place), strict=True)]

    def pull(self, locals_: list[Local]) -> list[Local]:
        """The same in x: one adjoint product for each term."""
        return [binding.pull(local) for (_, binding), local in zip(self.bindings, locals_, strict=True)]

    def lines(self, place: Place, ray: Ray) -> list[Line]:
        lines = []
        rows = zip(self.bindings, self.arguments(*place), self.arguments(ray.direction, ray.deltas), strict=True)
        for (index, binding), u, delta in rows:
            binding.stand_at(self.space.block(place.x, index))
            lines.append(binding.share.line(binding.line(u, delta)))
        return lines

    def move(self, place: Place, ray: Ray, step: Scalar) -> Place:
        """x and its images after a step, with no product."""
        rows = zip(self.bindings, place.images, ray.deltas, strict=True)
        images = [None if image is None else one.run(_moved, image, delta, step) for (_, one), image, delta in rows]
        return Place(self.run(_moved, place.x, ray.direction, step, *self.box.sides[:2]), images)

    def refresh(self, place: Place) -> Place:
        """The images anew. A row that round-off in the product puts past its wall keeps the carried value."""
        images = self.project(place.x)
        for number, (_, binding) in enumerate(self.bindings):
            new, old = images[number], place.images[number]
            if new is not None and old is not None and binding.offset is not None:
                images[number] = torch.where(new + binding.offset > 0, new, old)
        return Place(place.x, images)

    def drift(self, images: Images, fresh: Images) -> Later[Scalar]:
        """By what factor the carried images have lost accuracy."""
        rows = zip(self.bindings, images, fresh, strict=True)
        drifts = [one.drift(new, old) for (_, one), new, old in rows if new is not None and old is not None]
        return lambda: sum((finite(drift()) for drift in drifts), ZERO)

    def hessian(self, place: Place, gradient: Tensor, vector: Tensor, deltas: Images) -> Tensor:
        rows = zip(self.bindings, self.arguments(*place), self.arguments(vector, deltas), strict=True)
        products = [(index, one.share.sum(one.back(one.hessian(u, delta)))) for (index, one), u, delta in rows]
        for index in {index for index, binding in self.bindings if binding.lowest is not None}:
            # Newton's step overshoots entropy's wall without limit. This stops it, and vanishes at the minimum.
            push, x, part = (self.space.block(whole, index) for whole in (gradient, place.x, vector))
            products.append((index, part * (torch.relu(push) / x).clamp(max=torch.finfo(x.dtype).max / 16)))
        return self.space.gather(products, vector)


def _highest(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else torch.maximum(first, second)
