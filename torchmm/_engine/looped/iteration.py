"""From one point to the next. Beside a closure, whose search works on tensors, scalars leave as tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..._loops import steps
from ..._loops.runner import on_host
from ..._scalars import Scalar, anywhere, finite
from ...directions import LBFGS, Direction, Move
from ...linesearch import Options, search
from ..closure import Closure
from ..iteration import OVERSHOOT, Iteration
from ..objective import Images, Point
from ..verified import Ray
from .lbfgs import LoopedLBFGS
from .objective import LoopedObjective


class LoopedIteration(Iteration):
    objective: LoopedObjective

    def __init__(self, objective: LoopedObjective, direction: Direction, preconditioner: Any, curvature: Any) -> None:
        super().__init__(objective, direction, preconditioner, curvature)
        self.lbfgs = None
        if type(direction) is LBFGS and self.preconditioner.automatic:
            self.lbfgs = LoopedLBFGS(direction, objective.run, self.preconditioner.ramp)

    def propose(self, point: Point, closure: Closure | None) -> Tensor:
        if self.lbfgs is not None and self.memory:
            return self.lbfgs.propose(point, self.memory)
        return super().propose(self.objective.in_tensors(point), closure).to(point.x)

    def update(self, move: Move) -> None:
        return super().update(move) if self.lbfgs is None else self.lbfgs.update(move, self.memory)

    def bend(self, point: Point, proposal: Tensor, headroom: float) -> tuple[Any, ...]:
        objective, run = self.objective, self.objective.run
        handed = on_host if point.outside is None else run.tensor
        if not (self.uses_hessian or objective.has_walls):
            running, stretch, direction = self.monitor.running, on_host(self.stretch) * headroom, run.vector()
            at_point = (
                point.x,
                *objective.sides,
                point.gradient,
                1.0 if point.free is None else point.free,
                point.descent,
            )
            slope, fastest = run(steps.bend, *at_point, proposal, stretch, running, direction)
            if not anywhere(running & ~(finite(slope) < 0)):
                with np.errstate(divide="ignore", over="ignore"):
                    cap = handed((1 + OVERSHOOT * self.eps) / fastest) if objective.box.bounded else None
                return direction, handed(slope), cap, handed(stretch)
        direction, *scalars = super().bend(objective.in_tensors(point), proposal, headroom)
        return direction, *(None if scalar is None else handed(scalar) for scalar in scalars)

    def search(self, point: Point, ray: Ray, options: Options, lr: float) -> tuple[Scalar, Scalar, Tensor, Images]:
        objective, run = self.objective, self.objective.run
        if options.majorant != "forward":
            ray = ray._replace(slope=run.tensor(ray.slope), cap=None if ray.cap is None else run.tensor(ray.cap))
            step, unbounded, x, images = super().search(point, ray, options, lr)
            return on_host(step), on_host(unbounded), x, images
        with np.errstate(all="ignore"):
            lines = objective.host_lines(point, ray.direction, ray.deltas)
            step = search(lines, ray.slope, ray.cap, options, prefer_cap=options.relaxation == 1, eps=self.eps)
            del lines
        unbounded = step > objective.limits.max
        step = finite(step) * ~unbounded * lr
        return step, unbounded, *objective.move(point, ray.direction, ray.deltas, step)

    def compare(self, old: Point, new: Point, slope: Scalar, step: Scalar, stretch: Scalar) -> tuple[Any, ...]:
        run = self.objective.run
        moved, change = run.vector(), run.vector()
        curvature, size = run(steps.compare, old.x, new.x, old.gradient, new.gradient, new.metric, moved, change)
        with np.errstate(all="ignore"):
            length, curvature, predicted = self._judge(curvature, on_host(slope), on_host(step), on_host(stretch))
        if self.lbfgs is None:
            length, curvature = run.tensor(length), run.tensor(curvature)
        return moved, change, length, curvature, run.tensor(predicted), size

    def read(self, numbers: Sequence[Scalar]) -> Any:
        own = np.array([on_host(number) for number in numbers], dtype=np.float64)
        share = self.objective.share
        return own if share.whole else on_host(share.max(self.objective.run.tensor(own)))
