"""What happens when a closure calls a term."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..operators._autodiff import is_transformed, leaves
from ..terms import Poisson, Term
from ..terms._calls import CALLS
from ..terms._measured import divergence
from ..terms._poisson import PoissonBinding
from .means import Mean, PastWall, Question
from .replicas import has_other_ranks
from .space import Space
from .takeover import Lender, Use

# Checkpointing runs a stretch of the closure twice, perhaps on another thread, and needs the same graph both times.
_saving_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", lambda ignore_tracing: None)


class Hearing:
    """The context of one call. `walls` are the means as they were where the search began."""

    def __init__(
        self, space: Space, given: Sequence[Term], lender: Lender, walls: Sequence[Mean], question: Question | None
    ) -> None:
        self.space, self.given, self.lender, self.walls = space, given, lender, walls
        self.means: list[Mean] = []
        self.is_past_wall = False
        self.question, self._answers = question, list[tuple[Mean, Tensor]]()
        self._doubled: list[str] = []

    def __enter__(self) -> None:
        self._outer, CALLS.listener = CALLS.listener, self._answer

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        CALLS.listener = self._outer
        if self._doubled and kind is None:
            raise RuntimeError(
                f"{self._doubled[0]} was handed to MM as a term and is also differentiated in the closure, so it would "
                "count twice; leave it out of the closure"
            )

    def sensitivity(self) -> Tensor | None:
        """The answer to the question, for all the means that counted."""
        parts = [mean.use.factor * part for mean, part in self._answers if mean.is_in_loss]
        return sum(parts[1:], parts[0]) if parts else None

    def _answer(self, term: Term, x: Tensor) -> Tensor:
        if any(term is one for one in self.given):
            loss = term._loss(x)
            if loss.requires_grad and reaches(x, self.space.params):
                loss.register_hook(lambda factor: self._doubled.append(type(term).__name__))
            return loss
        # Ranks that each followed their own share of a loss would part ways.
        if is_transformed(x) or _saving_hooks(True) or has_other_ranks():
            return term._loss(x)
        index = next((number for number, param in enumerate(self.space.params) if param is x), None)
        if index is not None and (lent := self.lender.lend(term, index, x)) is not None:
            return lent
        if isinstance(term, Poisson) and term._binding is PoissonBinding and torch.is_grad_enabled():
            return self._poisson(term, index, x)
        loss = term._loss(x)
        if index is not None and loss.requires_grad:
            self.lender.consider(term, index, x, loss)
        return loss

    def _poisson(self, term: Poisson, index: int | None, x: Tensor) -> Tensor:
        counts, values, logged = term._rows(term._image(x))
        if not values.requires_grad or not values.numel():
            return divergence(counts, values, logged).sum()
        mean, number = Mean(values.detach(), counts.detach() * logged, Use()), len(self.means)
        self.means.append(mean)
        if number < len(self.walls) and self.walls[number].is_in_loss and mean.is_past_wall():
            self.is_past_wall = True
            raise PastWall
        loss = divergence(counts, values, logged).sum()
        loss.register_hook(mean.use.note)
        is_takeable = index is not None and self.lender.consider(term, index, x, loss)
        if self.question is not None and not is_takeable:
            answer = self.question(values, term._counted(torch.ones_like(values)), self.space)
            self._answers += [] if answer is None else [(mean, answer)]
        return loss


def reaches(tensor: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether autograd leads from this tensor to one of the parameters."""
    return any(one is param for one in (tensor, *leaves(tensor)) for param in params)
