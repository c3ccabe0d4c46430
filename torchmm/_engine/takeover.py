"""Taking over the terms that a closure calls on a parameter and adds to its loss.

Such a term joins the objective, and its call is answered with the value and gradient that the optimizer has anyway.
The closure's own part is what remains of its loss and gradient without them. That split is exact whatever the closure
does with the term, so a wrong guess at the factor costs time and never truth.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from .._backends.vocabulary import Entry, same
from .._scalars import as_tensor
from ..operators._autodiff import is_transformed, leaves, nodes_behind
from ..operators._given import tensors_of
from ..terms import Term
from ..terms._custom import CustomBinding
from ..terms._formulas import Formulas, Local
from .likeness import alike, frozen, is_untouched
from .objective import Key, Objective, Taken


@dataclass(slots=True)
class Use:
    """One call of a term, and the factor that each backward pass brought to it."""

    factors: list[float] = field(default_factory=list)

    def note(self, factor: Tensor | None) -> None:
        if factor is not None:
            self.factors.append(factor.item() if _is_plain(factor) else torch.nan)

    @property
    def factor(self) -> float:
        return sum(self.factors) if len(self.factors) < 2 else torch.nan


def _is_plain(factor: Tensor) -> bool:
    """A backward pass that is itself differentiated, or vectorized, makes more of a term than a multiple of it."""
    return not (torch.is_grad_enabled() or is_transformed(factor))


def factor_of(uses: list[Use]) -> float:
    return sum([use.factor for use in uses])


class Loan:
    """The taken terms of one parameter at the point of a call. They are one node of autograd's graph."""

    def __init__(self, objective: Objective, index: int, x: Tensor, parts: list[Local], total: Tensor | None) -> None:
        """`total` is the gradient of their sum, if that is known."""
        self.objective, self.index, self.x, self.total = objective, index, objective.space.block(x, index), total
        self.numbers = [number for number, taken in objective.numbered_taken() if taken.index == index]
        self.parts = [parts[number] for number in self.numbers]
        self.factors = [objective.factors[number] for number in self.numbers]
        self.uses: list[list[Use]] = [[] for _ in self.numbers]
        self.given: list[Tensor] = []  # in each backward pass. While one is held here, autograd copies it
        self._unused: list[Tensor | None] = [None] * len(self.numbers)

    def loss(self, place: int, param: Tensor) -> Tensor:
        """Each call gets a tensor of its own, which it may edit."""
        if self._unused[place] is None:
            self._unused = list(_Lent.apply(param, self))
        loss, self._unused[place] = self._unused[place], None
        return loss  # type: ignore[return-value]

    def close(self) -> None:
        self._unused = []  # their node refers back to this loan

    @np.errstate(all="ignore")
    def gradient(self, factors: list[float]) -> Tensor:
        if self.total is not None and factors == self.factors:
            return self.total
        objective = self.objective
        terms = [objective.bindings[number][1].formulas for number in self.numbers]
        return objective.on_parameter(self.numbers[0], _gradient, self.x, terms, self.parts, factors)  # type: ignore[no-any-return]

    def shares(self) -> list[Tensor]:
        """What the terms add to the gradient if they have their factors, in the very numbers that were added."""
        if list(map(factor_of, self.uses)) == self.factors:
            return [gradient.view(-1) for gradient in self.given]
        return [self.gradient(self.factors)]


def _gradient(x: Entry, terms: list[Formulas], locals_: list[Local], factors: list[Entry]) -> Entry:
    rows = zip(terms, locals_, factors, strict=True)
    return same(sum(factor * term.part(x, abs(x), local).gradient for term, local, factor in rows))


class _Offer(NamedTuple):
    """A term that might be taken, or go on being so."""

    taken: Taken
    uses: list[Use]
    nodes: list[object]  # of autograd's graph, where it was computed as usual


class _Lent(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, loan: Loan) -> tuple[Tensor, ...]:
        ctx.x, ctx.loan, ctx.uses = x, loan, [Use() for _ in loan.uses]
        for uses, use in zip(loan.uses, ctx.uses, strict=True):
            uses.append(use)
        ctx.set_materialize_grads(False)
        return tuple([as_tensor(part.value, x) for part in loan.parts])

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor, None]:
        x, loan = ctx.x, ctx.loan
        for use, factor in zip(ctx.uses, incoming, strict=True):
            use.note(factor)
        rows = [(n, factor) for n, factor in zip(loan.numbers, incoming, strict=True) if factor is not None]
        if not all(_is_plain(factor) for _, factor in rows):
            recording = torch.is_grad_enabled()
            with torch.enable_grad():
                losses = [loan.objective.terms[number][1]._loss(x) for number, _ in rows]
            return torch.autograd.grad(losses, x, [factor for _, factor in rows], create_graph=recording)[0], None
        numbers = [0.0 if factor is None else use.factors[-1] for use, factor in zip(ctx.uses, incoming, strict=True)]
        loan.given.append(loan.gradient(numbers).view(x.shape))
        return loan.given[-1], None


class Lender:
    """One call of the closure: it answers for the taken terms, and notes those that could be taken."""

    def __init__(self, loans: Sequence[Loan], is_current: Callable[[int], bool], refused: set[Key] | None) -> None:
        """`is_current` tells if a term is as the optimizer knows it. With None for `refused`, none is considered."""
        self.loans, self.is_current, self.refused = loans, is_current, refused
        self._taken = [
            (loan, place, number, loan.objective.taken[number - loan.objective.first_taken])
            for loan in loans
            for place, number in enumerate(loan.numbers)
        ]
        self._offers: list[_Offer] = []
        self._order: list[_Offer] = []  # of the first calls, the taken terms' too
        self._calls: dict[tuple[int, int], int] = {}
        self._key: Key = 0, 0, 0
        self._left: dict[int, tuple[Tensor, Tensor, int]] = {}  # a parameter, and its gradient as autograd left it
        self._hooks: dict[int, RemovableHandle] = {}

    def lend(self, term: Term, index: int, x: Tensor) -> Tensor | None:
        """The term's loss at parameter number `index`, if it is a taken one."""
        if recording := torch.is_grad_enabled():
            kind = _mark(type(term).__name__), index
            self._key = (*kind, self._calls.get(kind, 0))
            self._calls[kind] = self._key[2] + 1
        for loan, place, number, taken in self._taken:
            is_kin = type(taken.term) is type(term) and taken.index == index
            if is_kin and (is_untouched(taken.term, term) or alike(taken.term, term)) and self.is_current(number):
                if not recording:
                    return as_tensor(loan.parts[place].value, x)
                if all(one.taken is not taken for one in self._order):
                    self._order.append(_Offer(taken, loan.uses[place], []))
                return loan.loss(place, x)
        return None

    def consider(self, term: Term, index: int, x: Tensor, loss: Tensor) -> bool:
        """Follow the term that `lend` has just passed over, if nothing is known against taking it."""
        if self.refused is None or self._key in self.refused or not _has_majorant(term):
            return False
        if any(leaf is not x for leaf in leaves(loss)) or any(held.requires_grad for held in tensors_of(term)):
            return False  # those tensors need their gradients
        offer = next((one for one in self._offers if one.taken.index == index and alike(one.taken.term, term)), None)
        if offer is None:
            self._offers.append(offer := _Offer(Taken(index, frozen(term), 0.0, self._key), [], []))
            self._order.append(offer)
        if index not in self._hooks:
            self._hooks[index] = x.register_post_accumulate_grad_hook(functools.partial(self._note_gradient, index))
        offer.uses.append(use := Use())
        offer.nodes.append(loss.grad_fn)
        loss.register_hook(use.note)
        return True

    def close(self) -> None:
        for loan in self.loans:
            loan.close()
        for hook in self._hooks.values():
            hook.remove()

    def moved(self) -> set[Key]:
        """The taken terms that did not get their factor."""
        return {taken.key for loan, place, _, taken in self._taken if factor_of(loan.uses[place]) != taken.factor}

    def takeable(self, loss: object) -> list[Taken]:
        """The terms that this call added with a positive factor, in its order. `loss` is what it returned."""
        graph = set(nodes_behind(loss)) if self._offers and isinstance(loss, Tensor) else set()
        added = [one for one in self._order if not (graph and one.nodes and graph.isdisjoint(one.nodes))]
        found = [taken._replace(factor=factor_of(uses)) for taken, uses, _ in added]
        found = [one for one in found if 0 < one.factor < torch.inf and one.key not in (self.refused or ())]
        return [one for one in found if not self._is_edited(one.index)]

    def _note_gradient(self, index: int, param: Tensor) -> None:
        if param.grad is not None:
            self._left[index] = param, param.grad, param.grad._version

    def _is_edited(self, index: int) -> bool:
        """A gradient that is clipped or masked is no longer the terms', and their majorants would not suit it."""
        if index not in self._left:
            return False
        param, gradient, version = self._left[index]
        return bool(param._backward_hooks) or param.grad is not gradient or gradient._version != version


@functools.cache
def _mark(name: str) -> int:
    return zlib.crc32(name.encode())


def _has_majorant(term: Term) -> bool:
    return term._binding is not CustomBinding or type(term).curvature is not Term.curvature
