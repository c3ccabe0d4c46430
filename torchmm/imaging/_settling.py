"""When an image is good enough: what is left of its way to the minimum is small beside its own error.

That error is not known. But the way from the raw start, whose blur or grain the solve removes, is one to three times as
long, and the loss is mostly the noise's. Both measures are free of units, and of the gain.
"""

import numpy as np
import torch
from torch import Tensor

from .._engine.stopping import Status
from .._vectors import norm
from . import _policy as policy
from ._arrays import on_host
from ._problem import Problem

_EVERY = 4  # iterations
_WAY_LEFT = 0.06  # of the way so far
_FALL = 1e-3  # of the loss, from one look to the next
_JAMMED = 0.2  # steps shorter than this were cut by a wall, and say nothing of the way that is left
_DECAY = (0.5, 0.75)  # the range within which the ratio of two moves is trusted to hold on
_ULPS = 16
_PIECE = 2**20  # entries of an image that are compared at a time


class Settling:
    """Each problem of a batch is kept as it was when it settled, so that none depends on its company."""

    def __init__(self, problem: Problem, is_strict: bool) -> None:
        """`is_strict` asks it to come near enough to the minimum for tiles to agree."""
        self.problem, self.is_strict = problem, is_strict
        self.x, self.loss = problem.start, problem.start.new_zeros(())
        batch = problem.start.shape[: problem.batch_dims]
        self.settled, self.move = np.zeros(batch, bool), np.full(batch, np.inf)
        self.patience = np.full(batch, np.inf)
        self.step_sizes: list[Tensor] = []
        self.rounding = _ULPS * torch.finfo(self.x.dtype).eps * self._size(self.x)

    def is_over(self, x: Tensor, status: Status) -> bool:
        """Take in an iteration."""
        self.step_sizes.append(status.step_size)
        if len(self.step_sizes) % _EVERY:
            return False
        is_free = on_host(torch.stack(self.step_sizes[-_EVERY:]).amax(0)).numpy() > _JAMMED
        move, way = self._distance(x, self.x), self._distance(x, self.problem.start)
        with np.errstate(all="ignore"):
            decay = np.nan_to_num(move / self.move).clip(*_DECAY)
        loss, fall = on_host(status.loss).numpy(), on_host(self.loss - status.loss).numpy()
        is_calm = is_free & (move * decay / (1 - decay) <= _WAY_LEFT * way) & (fall <= _FALL * np.abs(loss))
        is_calm = is_calm | (is_free & (way <= self.rounding))  # the start was the answer
        is_calm = is_calm & ((done := len(self.step_sizes)) > 2 * _EVERY)
        if self.is_strict and is_calm.any():
            self.patience = np.where(is_calm, np.minimum(self.patience, policy.TILE_PATIENCE * done), self.patience)
            is_calm = is_calm & ((move <= policy.TILE_MOVE * self._size(x)) | (done >= self.patience))
        x, self.loss = self.kept(x, status.loss)
        self.x = x.clone() if self.x is self.problem.start else self.x.copy_(x)
        self.settled, self.move = self.settled | is_calm, move
        return bool(self.settled.all())

    def kept(self, x: Tensor, loss: Tensor) -> tuple[Tensor, Tensor]:
        """x and its loss, with the problems that have settled as they were then."""
        if not self.settled.any():
            return x, loss
        settled = torch.as_tensor(self.settled, device=x.device)
        spread = settled.view(settled.shape + (1,) * (x.ndim - settled.ndim))
        return torch.where(spread, self.x, x), torch.where(settled, self.loss, loss)

    def _size(self, x: Tensor) -> np.ndarray:
        return self._distance(x, x.new_zeros(()).expand_as(x))

    def _distance(self, first: Tensor, second: Tensor) -> np.ndarray:
        """The margin, which is thrown away and hardly seen, would never come to rest."""
        axis, lengths = self.problem.batch_dims, []
        first, second = self.problem.window(first), self.problem.window(second)
        pieces = 1 + first.shape[axis:].numel() // _PIECE
        for one, other in zip(first.chunk(pieces, axis), second.chunk(pieces, axis), strict=True):
            lengths.append(norm((one - other).flatten(axis)))
        return np.hypot.reduce(lengths)
