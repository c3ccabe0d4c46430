"""`LBFGS` under the automatic preconditioner, on the same memory: long products in loops, and short ones in NumPy."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._loops import history
from ..._loops.runner import Runner
from ..._scalars import finite, where
from ...directions import LBFGS, Move
from ...directions._base import Memory
from ..objective import Point
from ..ramp import RampFilter
from .ramp import LoopedRamp


class LoopedLBFGS:
    def __init__(self, direction: LBFGS, run: Runner, ramp: RampFilter | None) -> None:
        self.direction, self.run = direction, run
        self.ramp = None if ramp is None else LoopedRamp(ramp, run)
        self._viewed: Tensor | None = None

    def propose(self, point: Point, memory: Memory) -> Tensor:
        run, steps, changes = self.run, memory["steps"], memory["changes"]
        inverse, curvatures, scale = self._views(memory)
        rows, free = inverse.shape[-1], 1.0 if point.free is None else point.free
        used, newest = min(memory["count"], rows), (memory["count"] - 1) % rows
        inverse, weights, direction = inverse[..., :used, :used], self._weights_view[..., :used], run.vector()
        with np.errstate(all="ignore"):
            first = _times(inverse, _last(run(history.dots, steps, used, point.gradient, free, totals=used)))
            weights[:] = first
            if self.ramp is None:
                arguments = changes, self._weights, used, newest, point.gradient, point.metric, free, direction
                sums = run(history.first_half, *arguments, totals=used + 1)
                along, energy = sums[:used], sums[used]
            else:
                run(history.combine, changes, self._weights, used, point.gradient, -1.0, direction)
                direction, energy = self.ramp.with_energy(point, direction, changes.select(-2, newest))
                along = run(history.dots, changes, used, direction, 1.0, totals=used)
            fitted = finite(curvatures[..., newest] / energy)
            scale[...] = where(fitted > 0, fitted, scale)
            factor = scale + (scale == 0)
            weights[:] = -_times(inverse.swapaxes(-1, -2), _last(factor * along) + curvatures[..., :used] * first)
        proposal = run.vector()
        run(history.combine, steps, self._weights, used, direction, factor, proposal)
        return proposal

    def update(self, move: Move, memory: Memory) -> None:
        slot, used = self.direction._next_row(move.step, memory)
        inverse, curvatures, _ = self._views(memory)
        pair, rows = (move.step, move.change), (memory["steps"], memory["changes"])
        products = self.run(history.remember, *pair, used, slot, *rows, totals=used)
        inverse[..., slot, :] = inverse[..., slot] = 0
        with np.errstate(all="ignore"):
            curvatures[..., slot] = move.curvature
            entries = _times(inverse[..., :used], _last(products))
            entries[..., slot] = -1
            entries = (entries / -curvatures[..., slot, None]).astype(inverse.dtype)
        inverse[..., slot] = np.where(np.isfinite(entries), entries, 0)

    def _views(self, memory: Memory) -> tuple[np.ndarray, ...]:
        """The memory's small tensors as arrays. They are replaced only all together."""
        if memory["inverse"] is not self._viewed:
            self._viewed, self._weights = memory["inverse"], torch.zeros_like(memory["curvatures"])
            self._arrays = tuple(memory[key].numpy() for key in ("inverse", "curvatures", "scale"))
            self._weights_view = self._weights.numpy()
        return self._arrays


def _last(sums: np.ndarray) -> np.ndarray:
    """A loop's totals, with the batch's axes in front."""
    return sums if sums.ndim == 1 else np.moveaxis(sums, 0, -1)


def _times(matrix: np.ndarray, vector: np.ndarray) -> Any:
    return matrix.dot(vector) if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]
