"""Taking over the terms that a closure calls on a parameter and adds to its loss.

Such a term joins the objective, and its call is answered with the value and gradient that the optimizer has anyway.
The closure's own part is what remains of its loss and gradient without them. That split is exact whatever the closure
does with the term, so a wrong guess at the factor costs time and never truth.
"""

import functools
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._scalars import Scalar, as_tensor
from ..operators._autodiff import leaves, nodes_behind
from ..operators._given import tensors_of
from ..terms import Term
from ..terms._custom import CustomBinding
from .likeness import alike, frozen
from .objective import Key, Taken


@dataclass(slots=True)
class Use:
    """One call of a term, and the factor that each backward pass brought to it."""

    factors: list[float] = field(default_factory=list)

    def note(self, factor: Tensor) -> None:
        # A backward pass that is itself differentiated makes more of the term than a multiple of its value.
        self.factors.append(torch.nan if torch.is_grad_enabled() else factor.item())

    @property
    def factor(self) -> float:
        return sum(self.factors) if len(self.factors) < 2 else torch.nan


@dataclass(slots=True)
class Loan:
    """A taken term at the point of a call."""

    taken: Taken
    value: Scalar  # without the factor
    gradient: Tensor  # with it, and flat
    is_current: Callable[[], bool]  # whether the term's tensors are still as the optimizer knows them
    uses: list[Use] = field(default_factory=list)
    shaped: Tensor | None = None  # while this is held, autograd copies the gradient and does not adopt it

    @property
    def factor(self) -> float:
        return sum(use.factor for use in self.uses)


class _Offer(NamedTuple):
    """A term that has been computed as usual, and might be taken."""

    taken: Taken
    uses: list[Use]
    nodes: list[object]  # of autograd's graph


class _Lent(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, loan: Loan, use: Use) -> Tensor:
        ctx.x, ctx.loan, ctx.use = x, loan, use
        return as_tensor(loan.value, x)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor, None, None]:
        x, loan = ctx.x, ctx.loan
        ctx.use.note(incoming[0])
        if ctx.use.factors[-1] == loan.taken.factor:
            loan.shaped = loan.gradient.view(x.shape) if loan.shaped is None else loan.shaped
            return loan.shaped, None, None
        if torch.is_grad_enabled():
            return torch.autograd.grad(loan.taken.term._loss(x), x, incoming[0], create_graph=True)[0], None, None
        return loan.gradient.view(x.shape) * (incoming[0] / loan.taken.factor), None, None


class Lender:
    """One call of the closure: it answers for the taken terms, and notes those that could be taken."""

    def __init__(self, loans: Sequence[Loan], refused: set[Key] | None) -> None:
        """With None for `refused`, no new term is considered."""
        self.loans, self.refused = loans, refused
        self._offers: list[_Offer] = []
        self._order: list[Loan | int] = []
        self._calls = Counter[tuple[int, int]]()
        self._key: Key = 0, 0, 0

    def lend(self, term: Term, index: int, x: Tensor) -> Tensor | None:
        """The term's loss at parameter number `index`, if it is a taken one."""
        if torch.is_grad_enabled():
            kind = _mark(type(term)), index
            self._key = (*kind, self._calls[kind])
            self._calls[kind] += 1
        for loan in self.loans:
            if loan.taken.index == index and alike(loan.taken.term, term) and loan.is_current():
                if not torch.is_grad_enabled():
                    return as_tensor(loan.value, x)
                self._order += [] if loan.uses else [loan]
                loan.uses.append(use := Use())
                return _Lent.apply(x, loan, use)
        return None

    def consider(self, term: Term, index: int, x: Tensor, loss: Tensor) -> bool:
        """Follow the term that `lend` has just passed over, if nothing is known against taking it."""
        if self.refused is None or self._key in self.refused or not _has_majorant(term):
            return False
        if any(leaf is not x for leaf in leaves(loss)) or any(held.requires_grad for held in tensors_of(term)):
            return False  # those tensors need their gradients
        offer = next((one for one in self._offers if one.taken.index == index and alike(one.taken.term, term)), None)
        if offer is None:
            self._order.append(len(self._offers))
            self._offers.append(offer := _Offer(Taken(index, frozen(term), 0.0, self._key), [], []))
        offer.uses.append(use := Use())
        offer.nodes.append(loss.grad_fn)
        loss.register_hook(use.note)
        return True

    def moved(self) -> set[Key]:
        """The taken terms that did not get their factor."""
        return {loan.taken.key for loan in self.loans if loan.factor != loan.taken.factor}

    def takeable(self, loss: object) -> list[Taken]:
        """The terms that this call added with a positive factor, in its order. `loss` is what it returned."""
        graph = set(nodes_behind(loss)) if self._offers and isinstance(loss, Tensor) else set()
        found = []
        for entry in self._order:
            if isinstance(entry, Loan):
                found.append(entry.taken._replace(factor=entry.factor))
            elif not graph or not graph.isdisjoint(self._offers[entry].nodes):
                taken, uses, _ = self._offers[entry]
                found.append(taken._replace(factor=sum(use.factor for use in uses)))
        return [one for one in found if 0 < one.factor < torch.inf and one.key not in (self.refused or ())]


@functools.cache
def _mark(kind: type) -> int:
    return zlib.crc32(kind.__name__.encode())


def _has_majorant(term: Term) -> bool:
    return term._binding is not CustomBinding or type(term).curvature is not Term.curvature
