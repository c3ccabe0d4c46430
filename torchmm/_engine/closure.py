"""Calling a user's closure at points of our choosing, and setting its own part apart from the terms' in the result."""

import traceback
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._backends.vocabulary import Entry, indicator, total
from .._scalars import ZERO, Scalar, finite
from ..terms import Term
from ..terms._formulas import Local
from .accumulation import noticing_old_gradients
from .hearing import Hearing, reaches
from .means import Mean, PastWall, Question
from .objective import Key, Objective, Place, Taken
from .point import Outside, Point
from .replicas import mean_over_replicas, noticing_replicas
from .stopping import Monitor
from .takeover import Lender, Loan
from .user_code import Start

ROUNDING = 4  # ulps of the terms' shares, below which nothing counts as the closure's own


class Skipped(Exception):
    """The closure returned None."""


class Changed(Exception):
    """The closure is not what the iteration took it for."""

    def __init__(self, moved: set[Key] | None = None) -> None:
        """The taken terms that have `moved` lost their factor. If none has, the closure has a part of its own."""
        self.moved = moved


class Closure:
    """It lasts for one step. `as_called` puts back the autocast and NumPy settings under which that was called."""

    objective: Objective
    monitor: Monitor
    is_current: Callable[[Start | None, int], bool]  # whether a term is as the optimizer knows it

    def __init__(
        self,
        function: Callable[[], Any],
        given: Sequence[Term],
        as_called: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self.function, self.given, self.as_called = function, given, as_called
        self.presumed = False  # whether the start was taken from the last step, with no call
        self.repeated: bool | None = None  # whether a call there gave what the last step had got, if one was made
        self.question: Question | None = None
        self.is_at_edge = False  # whether a mere nudge has made the loss not finite
        self.calls = 0

    def opening(self, start: Start, refused: set[Key] | None) -> tuple[Outside, list[Taken]]:
        """Where a step begins, the closure may have changed. So the terms that could now be taken come back too."""
        lender = self._lender(start.place.x, start.parts, start, refused)
        outside, loss = self._call(start.place.x, lender)
        return outside, lender.takeable(loss)

    def at(self, x: Tensor, start: Outside, parts: list[Local] | None = None, total: Tensor | None = None) -> Outside:
        """The closure's own value and gradient at x, where the parameters are left.

        `parts` are the terms there, and `total` the taken ones' gradient, if known. The value is infinite past the wall
        of a mean that counted at the `start`.
        """
        objective = self.objective
        if parts is None and objective.taken:
            parts = objective.adjoint(objective.evaluate(Place(x, objective.project(x))))
        lender = self._lender(x, parts or [], total=total)
        try:
            outside, _ = self._call(x, lender, start.means)
        except ValueError as error:
            if not _is_refusal(error):
                raise
            return Outside(ZERO + np.inf, torch.zeros_like(x))
        if np.isfinite(outside.value) and (moved := lender.moved()):
            raise Changed(moved)
        return outside

    def require_silence(self, point: Point) -> None:
        """Raise unless the closure is, here too, the sum of the taken terms and the same constant."""
        assert point.outside is not None
        is_whole = not self.objective.first_taken and len(self.objective.space.params) == 1
        if not self.is_same(self.at(point.x, point.outside, point.parts, point.gradient if is_whole else None), point):
            raise Changed

    def confirm(self, point: Point) -> None:
        """Make the call that the step began without, and raise if it was needed."""
        if self.presumed and not self.repeats(point):
            raise Changed(set())

    def repeats(self, point: Point) -> bool:
        outside, taken = self.opening(Start(point.place, point.fresh, point.parts), None)
        repeated = taken == self.objective.taken and self.is_same(outside, point)
        self.presumed = self.presumed and not repeated
        return repeated

    def is_same(self, outside: Outside, point: Point) -> bool:
        known = point.outside
        assert known is not None
        if known.gradient is None:
            rounding = self._rounding(known.value, point.parts)
            return outside.gradient is None and abs(outside.value - known.value) <= rounding
        return outside.value == known.value and torch.equal(outside.spoken(point.x).gradient, known.gradient)

    def whole(self, x: Tensor) -> np.float64:
        """The loss with every term computed as usual."""
        return self._call(x, self._lender(x, []))[0].value

    def _call(self, x: Tensor, lender: Lender, walls: Sequence[Mean] = ()) -> tuple[Outside, object]:
        space, loans = self.objective.space, lender.loans
        hearing = Hearing(space, self.given, lender, walls, self.question)
        space.write(x)
        self.calls += 1
        loss: object = None
        afresh: AbstractContextManager[None] = nullcontext()
        if self.calls == 1 and any(param.grad is not None for param in space.params):
            afresh = noticing_old_gradients(space.params)
        else:
            for param in space.params:
                param.grad = None
        try:
            with afresh, noticing_replicas(space.params) as groups, self.as_called(), hearing:
                loss = self.function()
        except PastWall:
            pass
        finally:
            lender.close()
        if hearing.is_past_wall:
            return Outside(ZERO + np.inf, torch.zeros_like(x), means=hearing.means), loss
        if loss is None:
            raise Skipped
        value = loss
        if not isinstance(value, Tensor) or value.dtype != x.dtype or groups:
            value = torch.as_tensor(loss.detach() if isinstance(loss, Tensor) else loss, dtype=x.dtype, device=x.device)
        if value.numel() != 1:
            raise ValueError(f"the closure must return one number, not shape {tuple(value.shape)}")
        number = np.float64(mean_over_replicas(value, groups).item())
        silent = all(param.grad is None for param in space.params) and np.isfinite(number)
        if silent and (not self.given or (isinstance(loss, Tensor) and reaches(loss, space.params))):
            raise RuntimeError("the closure left no gradient on any parameter; call loss.backward() in it")
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in space.params]
        gradient = self._own_gradient(space.join(grads), loans)
        values = [factor * part.value for loan in loans for factor, part in zip(loan.factors, loan.parts, strict=True)]
        number = number - sum(values)
        if gradient is None and abs(number) <= ROUNDING * space.limits.eps * sum(map(abs, values)):
            number = ZERO
        return Outside(number, gradient, sensitivity=hearing.sensitivity(), means=hearing.means), loss

    def _lender(
        self,
        x: Tensor,
        parts: list[Local],
        start: Start | None = None,
        refused: set[Key] | None = None,
        total: Tensor | None = None,
    ) -> Lender:
        indices = dict.fromkeys(taken.index for taken in self.objective.taken) if parts else ()
        loans = [Loan(self.objective, index, x, parts, total) for index in indices]
        return Lender(loans, partial(self.is_current, start), refused)

    def _own_gradient(self, gradient: Tensor, loans: Sequence[Loan]) -> Tensor | None:
        """None if there is nothing but the terms'."""
        if not loans:
            return gradient.clone()
        objective, space = self.objective, self.objective.space
        shares = [space.gather([(loan.index, share)], gradient) for loan in loans for share in loan.shares()]
        if len(shares) == 1 and torch.equal(gradient, shares[0]):
            return None
        own, speaking = objective.replay(_own, len(shares), gradient, shares, ROUNDING * space.limits.eps)
        return own if speaking else None

    def _rounding(self, constant: Scalar, parts: list[Local]) -> Scalar:
        """Of a constant that was told apart from the taken terms, now or when the run began."""
        pairs = zip(self.objective.factors, parts, strict=True)
        size = abs(constant) + sum(abs(factor * part.value) for factor, part in pairs)
        return ROUNDING * self.monitor.eps * (size + abs(finite(self.monitor.at.first_value)))


def _is_refusal(error: ValueError) -> bool:
    """Whether a term, an operator or a PSF of ours refused a value that came of a trial, such as a width of 0."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return frames[-1].f_globals.get("__name__") == _checks.__name__


def _own(gradient: Entry, shares: list[Entry], rounding: Entry) -> Entry:
    own = gradient - sum(shares)
    return own, total(indicator(abs(own) > rounding * sum(map(abs, shares))) + (own - own))
