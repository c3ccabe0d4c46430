"""Keeping the cached point true to the parameters, whatever users do between steps and whatever happens in one."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import require_finite
from .._scalars import Scalar, alike, anywhere, finite, zero_like
from ..terms._kernel import Local
from .closure import Closure
from .iteration import Iteration, Settings
from .objective import Bounds, Images, Point
from .start import feasible_start
from .stopping import STALLED, TOLERANCE, Report
from .verified import first_curvature


class Solver:
    _numbers: list[Any]
    _tensors: list[Tensor]

    def __init__(self, iteration: Iteration) -> None:
        self.iteration, self.objective, self.monitor = iteration, iteration.objective, iteration.monitor
        self.space = self.objective.space
        self.point: Point | None = None
        self.bounds_moved = False
        self._tol, self._lr = 0.0, 1.0
        self._remember_settings()

    def set_bounds(self, bounds: Sequence[Bounds]) -> None:
        self.objective.set_bounds(bounds)
        self.bounds_moved = True

    def step(self, closure: Closure | None, settings: Settings, same_closure: bool = False) -> Tensor:
        """Run up to `max_iter` iterations, and return F before them."""
        if settings.tol < self._tol:
            self.monitor.resume(TOLERANCE)
        if settings.lr > self._lr:  # a tiny lr may be all that held it up
            self.monitor.resume(STALLED)
        self._tol, self._lr = settings.tol, settings.lr
        point = self.point
        edits: Scalar | None = None
        settled = point is not None and not self.bounds_moved and self._numbers == self._read_settings()[0]
        if point is not None and settled and closure is None and point.outside is None and self._will_move(settings):
            edits = sum(self._edits(point))  # checked with the iteration's own read
        elif not (settled and same_closure and point is not None and not any(e.any() for e in self._edits(point))):
            point = self._catch_up(closure)
        assert point is not None
        loss = point.scores.value
        verified = edits is None
        try:
            for _ in range(settings.max_iter):
                if not self._will_move(settings):
                    break
                with self._lean(closure):
                    point = self.iteration.run(point, closure, settings, edits)
                if point is None:
                    point = self._catch_up(closure)
                    loss, verified = point.scores.value, True
                    point = self.iteration.run(point, closure, settings, None) if self._will_move(settings) else point
                self.point, edits, verified = point, None, True
                assert point is not None
        except BaseException:
            self.iteration.forget(True)  # it may be half written
            self.monitor.resume(TOLERANCE)
            raise
        finally:
            if verified and self.point is not None:
                self.space.write(self.point.x)
        return loss.sum()

    def saved_settings(self) -> dict[str, Any]:
        """The weights and options under which the cached point was judged."""
        return {"numbers": self._numbers, "tensors": self._tensors, "tol": self._tol, "lr": self._lr}

    def restore(
        self, x: Tensor, images: Images, fresh: Images, outside: Local | None, settings: dict[str, Any]
    ) -> None:
        """Take up a saved point. Weights that differ from the saved ones will count as edited."""
        parts = self.objective.pull(self.objective.evaluate(x, images))
        self.point = self.objective.point(x, images, fresh, parts, outside)
        self._tol, self._lr = settings["tol"], settings["lr"]
        tuned = (self._numbers, [tensor.tolist() for tensor in self._tensors])
        if tuned != (settings["numbers"], [tensor.tolist() for tensor in settings["tensors"]]):
            self._numbers = []

    def _lean(self, closure: Closure | None) -> AbstractContextManager[Any]:
        """Where no user's code runs, skip autograd's bookkeeping, which is a tenth of a small iteration.

        Inference mode would do the same, but would leave tensors in the state that cannot be used outside it.
        """
        ours = self.iteration.builtin and closure is None and not self.objective.fuse.enabled
        guard = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", nullcontext)
        return guard() if ours else nullcontext()

    def _will_move(self, settings: Settings) -> bool:
        return settings.lr > 0 and anywhere(self.monitor.running)

    def _catch_up(self, closure: Closure | None) -> Point:
        """Make the cached point that of the parameters and the problem as they now are. On an error, touch nothing."""
        objective, old = self.objective, self.point
        everywhere = np.ones(self.space.batch, dtype=bool)
        moved, retuned = (everywhere, everywhere) if old is None else self.iteration.read(self._edits(old)) > 0
        if self.bounds_moved:
            moved = everywhere
        if self._numbers != self._read_settings()[0] or (
            old is not None and (old.outside is None) != (closure is None)
        ):
            retuned = everywhere
        if np.any(retuned):
            for _, kernel in objective.kernels:
                kernel.retune()
        changed = moved | retuned
        if old is not None and closure is None and not np.any(changed):
            return old

        if old is None or np.any(moved):
            x, images = feasible_start(objective, self.space.read())
            fresh = images
        else:
            x, images, fresh = old.x, old.images, old.fresh
        parts = old.parts if old is not None and not np.any(changed) else self._checked_parts(x, images)
        outside = None
        if closure is not None:
            outside = self._checked_outside(closure, x)
            known = None if old is None or np.any(moved) else old.outside
            if old is not None and known is not None and not np.any(changed) and _same(outside, known):
                return old
            outside = outside._replace(curvature=first_curvature(x, outside) if known is None else known.curvature)
            changed = everywhere
        point = objective.point(x, images, fresh, parts, outside)

        self.iteration.forget(moved)
        self.monitor.reopen(changed, Report(*self.iteration.read(point.scores)), closure is not None)
        self.point, self.bounds_moved = point, False
        self._remember_settings()
        return point

    def _checked_parts(self, x: Tensor, images: Images) -> list[Local]:
        objective = self.objective
        parts = objective.pull(objective.evaluate(x, images))
        for (_, kernel), part, u in zip(objective.kernels, parts, objective.arguments(x, images), strict=True):
            if not part.value.isfinite().all():
                raise ValueError(kernel.why_infeasible(u))
            require_finite(part.gradient, f"the gradient of {kernel.name} at the start")
        return parts

    def _checked_outside(self, closure: Closure, x: Tensor) -> Local:
        before = self.space.read().clone()
        try:
            outside = closure.at(x)
            require_finite(outside.value, "the closure's loss", "it must be finite where a step begins")
            require_finite(outside.gradient, "the closure's gradient", "it must be finite where a step begins")
        except BaseException:
            self.space.write(before)
            raise
        return outside

    def _edits(self, point: Point) -> list[Scalar]:
        """For each problem, whether its x differs from the cached one, and whether a weight held in a tensor does."""
        moved = finite(self.objective.distance(point.x, self.space.read()), 1.0)
        retuned = zero_like(moved)
        for live, kept in zip(self._read_settings()[1] if self._tensors else [], self._tensors, strict=False):
            differs = live != kept.to(live.device) if live.shape == kept.shape else live.new_ones(())
            retuned = retuned + alike(differs if differs.shape == moved.shape else differs.sum(), moved)
        return [moved, retuned]

    def _read_settings(self) -> tuple[list[Any], list[Tensor]]:
        """The terms' editable settings: what the host can compare, and the tensors, which the device must."""
        settings = [value for _, kernel in self.objective.kernels for value in kernel.term._settings()]
        numbers = [list(v.shape) if isinstance(v, Tensor) else np.asarray(v).tolist() for v in settings]
        return numbers, [value.detach() for value in settings if isinstance(value, Tensor)]

    def _remember_settings(self) -> None:
        self._numbers, tensors = self._read_settings()
        self._tensors = [tensor.clone() for tensor in tensors]


def _same(first: Local, second: Local) -> bool:
    return torch.equal(first.value, second.value) and torch.equal(first.gradient, second.gradient)
