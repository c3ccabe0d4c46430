"""Points, and lines through them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._loops import steps
from ..._loops.runner import Runner, on_host
from ..._scalars import Scalar
from ...linesearch import Line, Sample
from ...terms import Term
from ...terms._kernel import Kernel, Local
from ...terms._looped import LOOPED, Looped
from ..fusion import Fuser
from ..objective import Bounds, Images, Objective, Point, Scores, Summary
from ..space import Space

Parts = list[tuple[int, Tensor]]


class LoopedObjective(Objective):
    substitutes = LOOPED

    def __init__(self, space: Space, terms: Sequence[Sequence[Term]], bounds: Sequence[Bounds], fuse: Fuser) -> None:
        super().__init__(space, terms, bounds, fuse)
        self.run, self.limits = Runner(space.like, space.batch, space.size), torch.finfo(space.like.dtype)
        self.run_on_rows = [Runner(space.like, space.batch, k.output_shape.numel()) for _, k in self.kernels]
        if not self.has_walls and all(isinstance(kernel, Looped) for _, kernel in self.kernels):
            fuse.enabled = False  # all is fused already, and torch.compile would take many seconds to gain nothing

    def set_bounds(self, bounds: Sequence[Bounds]) -> None:
        super().set_bounds(bounds)
        self.sides = _for_loops(self.box.lower, -np.inf), _for_loops(self.box.upper, np.inf)
        self.has_walls = self.steep or self.box.wall is not None

    def in_tensors(self, point: Point) -> Point:
        """The point as the torch code expects it."""
        return point._replace(scores=Scores(*map(self.run.tensor, point.scores)))

    def evaluate(self, x: Tensor, images: Images) -> list[Local]:
        pairs = zip(self.kernels, self.arguments(x, images), strict=True)
        return [
            kernel.evaluate(u) if isinstance(kernel, Looped) else self.fuse(kernel.evaluate, kernel.fusable)(u)
            for (_, kernel), u in pairs
        ]

    def host_lines(self, point: Point, direction: Tensor, deltas: Images) -> list[Line]:
        return [self._host_line(*row) for row in self._along(point, direction, deltas)]

    def move(self, point: Point, direction: Tensor, deltas: Images, step: Scalar) -> tuple[Tensor, Images]:
        if torch.compiler.is_compiling():
            return super().move(point, direction, deltas, step)
        step = on_host(step)
        images = [
            None if image is None else _moved(run, image, (-np.inf, np.inf), delta, step)
            for run, image, delta in zip(self.run_on_rows, point.images, deltas, strict=True)
        ]
        return _moved(self.run, point.x, self.sides, direction, step), images

    def distance(self, first: Tensor, second: Tensor) -> Scalar:
        return self.run(steps.distance, first, second)[0]

    def landed(self, point: Point) -> Tensor:
        return super().landed(self.in_tensors(point))

    def summarise(self, x: Tensor, parts: list[Local], outside: Local | None) -> Summary:
        if outside is not None or self.has_walls:
            return super().summarise(x, parts, outside)
        space, run = self.space, self.run
        magnitude = x if self.box.nonnegative else x.abs()
        gradients, row_sums, diagonals, ramps, forces = Parts(), Parts(), Parts(), Parts(), Parts()
        for (index, kernel), part in zip(self.kernels, parts, strict=True):
            diagonal, force = kernel.scales(space.block(magnitude, index), part)
            gradients.append((index, part.gradient))
            (row_sums if kernel.row_summed else diagonals).append((index, diagonal))
            ramps += [(index, diagonal)] if self.ramp and kernel.ramp else []
            forces += [] if force is None else [(index, force)]
        if len({index for index, _ in forces}) < len(space.params):
            return super().summarise(x, parts, outside)
        addends = [
            space.gather(some, x) if some else 0.0 for some in (gradients[:1], gradients[1:], row_sums, diagonals)
        ]
        numbers = float(self.emphasis), self.limits.tiny * 16, self.limits.max / 16
        gradient, metric, free, descent = vectors = [run.vector() for _ in range(4)]
        sums = run(steps.summarise, x, *self.sides, *addends, *numbers, space.gather(forces, x), *vectors)
        value = sum((part.value for part in parts[1:]), parts[0].value)
        share = space.gather(ramps, x) * metric if ramps else None
        return gradient, metric, share, free if self.box.bounded else None, descent, Scores(value, *sums)

    def _host_line(self, kernel: Kernel, u: Tensor, delta: Tensor) -> Line:
        if isinstance(kernel, Looped) and kernel.share.whole:
            return kernel.host_line(u, delta)
        line = kernel.share.line(kernel.line(u, delta))

        def sample(step: Scalar | None, both_ways: bool) -> Sample:
            *numbers, reversible = line(None if step is None else self.run.tensor(step), both_ways)
            return Sample._make([*map(on_host, numbers), reversible])

        return sample


def _for_loops(bound: Tensor | None, open_end: float) -> Any:
    return open_end if bound is None else bound.contiguous() if bound.ndim else bound.item()


def _moved(run: Runner, start: Tensor, sides: tuple[Any, Any], direction: Tensor | None, step: Scalar) -> Tensor:
    moved = run.vector()
    run(steps.move, start, *sides, direction, step, moved)
    return moved
