"""BFGS updates on top of the current preconditioner, so that it may change from one iteration to the next."""

import torch
from torch import Tensor

from .._checks import whole_number
from .._scalars import finite
from .._vectors import column, dot
from ._base import Dense, Direction, Memory, Move, Position


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.mv(matrix, vector) if vector.ndim == 1 else (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def _transposed_times(matrix: Tensor, vector: Tensor) -> Tensor:
    return vector @ matrix if vector.ndim == 1 else (vector.unsqueeze(-2) @ matrix).squeeze(-2)


def _initial_product(position: Position, vector: Tensor, change: Tensor, curvature: Tensor, memory: Memory) -> Tensor:
    """γ·P·vector, with γ fitted to the newest pair, or left as it was if that pair was of no use."""
    if shortcut := getattr(position.precondition, "with_energy", None):
        product, energy = shortcut(vector, change)
    else:
        product, energy = position.precondition(vector), dot(change, position.precondition(change))
    fitted = finite(curvature / energy)
    memory["scale"] = torch.where(fitted > 0, fitted, memory["scale"])
    return product.mul_(column(memory["scale"] + (memory["scale"] == 0)))


class LBFGS(Direction):
    """Limited-memory BFGS, keeping the last `history` steps.

    By default it keeps between 3 and 100: as many as cost little beside the rest of an iteration.
    """

    full_step = True

    def __init__(self, history: int | None = None) -> None:
        self.history = None if history is None else whole_number(history, "history")

    def propose(self, position: Position, memory: Memory) -> Tensor:
        if not memory:
            return -position.precondition(position.gradient)
        # The two-loop recursion as four matrix products, with `inverse` = triu(S·Yᵀ)⁻¹.
        used = min(memory["count"], memory["inverse"].shape[-1])
        steps, changes, inverse, curvatures = (memory[key] for key in ("steps", "changes", "inverse", "curvatures"))
        slot = (memory["count"] - 1) % inverse.shape[-1]
        newest = changes.select(-2, slot), curvatures.select(-1, slot)
        if used < inverse.shape[-1]:
            steps, changes = steps[..., :used, :], changes[..., :used, :]
            inverse, curvatures = inverse[..., :used, :used], curvatures[..., :used]
        first = _times(inverse, _times(steps, position.gradient))
        direction = _initial_product(
            position, _transposed_times(changes, first).sub_(position.gradient), *newest, memory
        )
        second = _transposed_times(inverse, torch.addcmul(_times(changes, direction), curvatures, first))
        return direction.sub_(_transposed_times(steps, second))

    def update(self, move: Move, memory: Memory) -> None:
        # The rows form a ring. The inverse of a triangle's trailing block is its inverse's trailing block, so the
        # oldest pair is dropped by clearing its row; a useless pair gets a zero column and so has no effect.
        slot, used = self._next_row(move.step, memory)
        inverse = memory["inverse"]
        memory["steps"].select(-2, slot).copy_(move.step)
        memory["changes"].select(-2, slot).copy_(move.change)
        memory["curvatures"].select(-1, slot).copy_(move.curvature)
        inverse.select(-2, slot).zero_()
        inverse.select(-1, slot).zero_()
        entries = _times(inverse[..., :used], _times(memory["steps"][..., :used, :], move.change))
        entries.select(-1, slot).fill_(-1)
        inverse.select(-1, slot).copy_(finite(entries.div_(column(-move.curvature))))

    def _next_row(self, step: Tensor, memory: Memory) -> tuple[int, int]:
        """Count a new pair. Returns its row, and how many rows are then in use."""
        if not memory:
            batch, rows, zeros = step.shape[:-1], self.history or 5, step.new_zeros
            memory.update(
                count=0, scale=zeros(batch), inverse=zeros(*batch, rows, rows), curvatures=zeros(*batch, rows)
            )
            memory.update({key: zeros(*batch, rows, step.shape[-1]) for key in ("steps", "changes")})
        rows = memory["inverse"].shape[-1]
        memory["count"] += 1
        return (memory["count"] - 1) % rows, min(memory["count"], rows)

    def _suited(self, problems: int, size: int, has_data: bool, bounded: bool) -> Direction:
        if self.history is not None or type(self) is not LBFGS:
            return self
        # A closure costs far more than a term, and comes with no preconditioner.
        affordable = (2**17 if has_data else 2**24) // size
        useful = 10 if bounded and not has_data else 100  # old steps were taken with other variables held
        least = 5 if size <= 2**23 else 3  # for a large volume, memory is the first concern
        return LBFGS(max(least, min(useful, affordable, 4 * size)))

    def _label(self) -> str:
        return f"LBFGS({self.history})"


class BFGS(Dense):
    """BFGS with every step kept, in dense matrices. It refuses more than `max_size` variables."""

    def __init__(self, max_size: int = 5000) -> None:
        self.max_size = whole_number(max_size, "max_size")

    def propose(self, position: Position, memory: Memory) -> Tensor:
        gradient = position.gradient
        if not memory:
            return -position.precondition(gradient)
        # The inverse Hessian is (I + V)·γP·(I + V)ᵀ + C, with V the `projection` and C the `correction`.
        projected = gradient + _transposed_times(memory["projection"], gradient)
        scaled = _initial_product(position, projected, memory["change"], memory["curvature"], memory)
        return -(scaled + _times(memory["projection"], scaled) + _times(memory["correction"], gradient))

    def update(self, move: Move, memory: Memory) -> None:
        step, change = move.step, move.change
        if not memory:
            memory.update({key: step.new_zeros(*step.shape, step.shape[-1]) for key in ("projection", "correction")})
            memory["scale"] = torch.zeros_like(move.curvature)
        projection, correction = memory["projection"], memory["correction"]
        dual = finite(step / column(move.curvature))
        corrected = _times(correction, change)
        projection.addcmul_(
            dual.unsqueeze(-1), (change + _transposed_times(projection, change)).unsqueeze(-2), value=-1
        )
        half = 0.5 * (step + dual * column(dot(change, corrected))) - corrected
        correction.addcmul_(dual.unsqueeze(-1), half.unsqueeze(-2)).addcmul_(half.unsqueeze(-1), dual.unsqueeze(-2))
        memory.update(change=change, curvature=move.curvature)
