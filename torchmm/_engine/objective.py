"""The sum of the terms: its value and gradient at a point, and the lines through that point."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.tensors import Backend, Plans
from .._backends.vocabulary import Entry, pick
from .._scalars import ZERO, Scalar
from ..linesearch import Line
from ..terms import Term
from ..terms._binding import Binding, Setting, Share
from ..terms._formulas import Formulas, Local, Track, joint_line, weighted
from .box import Bounds, Box, clamp, merged
from .roles import roles_of
from .space import Space

Images = list[Tensor | None]  # operator(x) for each term; None where the term reads x itself


Key = tuple[int, int, int]  # a term's place in a closure: its class, its parameter, and how many such calls came before


class Taken(NamedTuple):
    """A term of the closure's that has joined the objective."""

    index: int  # type: ignore[assignment]  # of its parameter
    term: Term
    factor: float
    key: Key


class Place(NamedTuple):
    x: Tensor
    images: Images


class Ray(NamedTuple):
    """A line to search: x + α·direction, for α up to `cap`."""

    direction: Tensor
    deltas: Images
    slope: Scalar
    cap: Scalar | None
    bow: Tensor | None = None  # adds α²·bow, in a problem whose terms have no operator


def _locals(terms: list[Formulas | None], x: Entry, images: list[Entry]) -> list[Local | None]:
    pairs = zip(terms, images, strict=True)
    return [None if term is None else term.local(x if image is None else image) for term, image in pairs]


def _move(terms: list[Formulas | None], place: Place, ray: Ray, step: Entry, sides: list[Entry]) -> Entry:
    x = clamp(place.x + step * (ray.direction if ray.bow is None else ray.direction + step * ray.bow), *sides[:2])
    images = [None if u is None else u + step * delta for u, delta in zip(place.images, ray.deltas, strict=True)]
    return Place(x, images), _locals(terms, x, images)


def _inside(term: Formulas, new: Entry, old: Entry) -> Entry:
    return pick(new + term.offset() > 0, new, old)


class Objective:
    """The formulas of the terms that are fused run together, in passes that are planned once and then replayed.

    Any other term, such as a user's, a sharded one or one of several parameters, is run on its own beside them.
    """

    def __init__(
        self,
        space: Space,
        terms: Sequence[Sequence[Term]],
        bounds: Sequence[Bounds],
        backend: Backend,
        taken: Sequence[Taken] = (),
    ) -> None:
        self.shape = space.shapes[0][len(space.batch) :] if len(space.params) == 1 else torch.Size([space.size])
        self.space, self.backend, self.run = space, backend, partial(backend.run, self.shape)
        self.plans = Plans(backend, self.shape)  # they last until the terms or the bounds change
        self.replay = self.plans.replay
        self.terms = [(index, term) for index, own in enumerate(terms) for term in own]
        self.bounds, self.first_taken = bounds, len(self.terms)
        self.take(taken)
        self.bindings: list[tuple[int, Binding]] = []  # each with the number of its parameter
        self.bind(range(len(self.terms)))

    def take(self, taken: Sequence[Taken]) -> None:
        """These follow the given terms, in place of any before. They have yet to be bound."""
        self.terms, self.taken = self.terms[: self.first_taken] + [(one.index, one.term) for one in taken], list(taken)
        self.factors = [1.0] * self.first_taken + [one.factor for one in taken]

    def numbered_taken(self) -> Iterator[tuple[int, Taken]]:
        return enumerate(self.taken, self.first_taken)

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
        self.roles = roles_of(self.bindings)
        self.forceless = bool(every) and len({i for i, one in self.bindings if one.has_force}) < len(space.params)
        # What an adjoint product returns belongs to nobody else.
        spent = (n for n, one in enumerate(every) if one.operator is not None and len(space.params) == 1)
        self.spent = next(spent, None)
        self.set_bounds(self.bounds)

    def retune(self) -> None:
        for _, binding in self.bindings:
            binding.retune()
        self._drop_plans()

    def set_bounds(self, bounds: Sequence[Bounds]) -> None:
        space, self.bounds = self.space, bounds
        lowers, uppers = [lower for lower, _ in bounds], [upper for _, upper in bounds]
        self.given = Box(merged(space, lowers, -torch.inf), merged(space, uppers, torch.inf), None)
        walls: list[Tensor | None] = [None] * len(space.params)
        for index, binding in self.bindings:
            if binding.lowest is not None:
                lowers[index] = _highest(lowers[index], torch.full_like(space.like, binding.lowest))
            if binding.operator is None and (offset := binding.offset) is not None:
                wall = binding.share.max(-offset).expand(*space.batch, binding.size)
                walls[index] = _highest(walls[index], wall.reshape(space.shapes[index]))
        self.box = Box(merged(space, lowers, -torch.inf), self.given.upper, merged(space, walls, -torch.inf))
        self._drop_plans()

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
        return self._completed(place, self.replay(_locals, None, self._fused, *place))

    def move(self, place: Place, ray: Ray, step: Scalar) -> tuple[Place, list[Local]]:
        """x and its images after a step, with no product, and the terms there."""
        place, locals_ = self.replay(
            _move, (ray.cap is None, ray.bow is None), self._fused, place, ray, step, self.box.sides
        )
        return place, self._completed(place, locals_)

    def value(self, locals_: list[Local]) -> Scalar:
        rows = zip(self.factors, self.bindings, locals_, strict=True)
        return sum([factor * binding.share.added(local.value) for factor, (_, binding), local in rows], ZERO)

    def on_parameter(self, number: int, formula: Callable[..., Entry], *operands: object) -> Any:
        """Run a formula over the parameter of one term."""
        if len(self.space.params) == 1:
            return self.replay(formula, number, *operands)
        return self.bindings[number][1].run_on_x(formula, *operands)

    def adjoint(self, locals_: list[Local]) -> list[Local]:
        """The terms with respect to x: one adjoint product for each."""
        return [binding.adjoint(local) for (_, binding), local in zip(self.bindings, locals_, strict=True)]

    def lines(self, place: Place, kept: list[Entry], ray: Ray) -> list[Line]:
        """One for all the terms that can share a pass, and one for each other."""
        lines, tracks, space = [], [], self.space
        rows = zip(self.bindings, self.factors, kept, place.images, ray.deltas, strict=True)
        for (index, binding), factor, own, u, delta in rows:
            x = space.block(place.x, index)
            along = (x, space.block(ray.direction, index)) if u is None or delta is None else (u, delta)
            if binding.tracked and binding.share.whole and len(space.params) == 1:
                tracks.append(_weighted_track(binding.track(*along, binding.set_out(x, own)), factor))
            else:
                lines.append(_weighted_line(binding.share.line(binding.line(*along, binding.set_out(x, own))), factor))
        return [joint_line(self.replay, tracks), *lines] if tracks else lines

    def refresh(self, place: Place) -> Place:
        """The images anew. A row that round-off in the product puts past its wall keeps the carried value."""
        rows = zip(self.bindings, self.project(place.x), place.images, strict=True)
        images = [
            one.run(_inside, one.formulas, new, old) if one.walled and new is not None else new
            for (_, one), new, old in rows
        ]
        return Place(place.x, images)

    def hessian(self, place: Place, gradient: Tensor, vector: Tensor, deltas: Images) -> Tensor:
        rows = zip(self.bindings, self.arguments(*place), self.arguments(vector, deltas), strict=True)
        products = [(index, one.share.sum(one.back(one.hessian(u, delta)))) for (index, one), u, delta in rows]
        pairs = zip(products, self.factors, strict=True)
        products = [(index, product if factor == 1 else factor * product) for (index, product), factor in pairs]
        for index in {index for index, binding in self.bindings if binding.lowest is not None}:
            # Newton's step overshoots entropy's wall without limit. This stops it, and vanishes at the minimum.
            push, x, part = (self.space.block(whole, index) for whole in (gradient, place.x, vector))
            products.append((index, part * (torch.relu(push) / x).clamp(max=torch.finfo(x.dtype).max / 16)))
        return self.space.gather(products, vector)

    def _drop_plans(self) -> None:
        lone, every = len(self.space.params) == 1, [binding for _, binding in self.bindings]
        self.formulas = [weighted(one.formulas, factor) for one, factor in zip(every, self.factors, strict=True)]
        self._fused = [one.formulas if lone and one.fused and one.share.whole else None for one in every]
        self.plans.forget()

    def _completed(self, place: Place, locals_: list[Any]) -> list[Local]:
        if None not in self._fused:
            return locals_
        rows = zip(self.bindings, locals_, self.arguments(*place), strict=True)
        return [binding.evaluate(u) if local is None else local for (_, binding), local, u in rows]


def _weighted_track(track: Track, factor: float) -> Track:
    return track if factor == 1 else lambda step: [weighted((own := track(step))[0], factor), *own[1:]]


def _weighted_line(line: Line, factor: float) -> Line:
    return line if factor == 1 else lambda step, both_ways: line(step, both_ways).times(factor)


def _highest(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else torch.maximum(first, second)
