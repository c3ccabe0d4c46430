"""Calling a user's closure at points of our choosing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.vocabulary import finite
from .._vectors import norm
from ..operators._autodiff import leaves
from ..terms import Term
from .objective import Images, Objective
from .point import Outside, Point
from .replicas import mean_over_replicas, noticing_replicas


class Skipped(Exception):
    """The closure returned None."""


class Closure:
    """`as_called` puts back the autocast and NumPy settings under which the user called `step`."""

    def __init__(
        self,
        function: Callable[[], Any],
        objective: Objective,
        terms: Sequence[Term],
        as_called: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self.function, self.objective, self.space, self.terms = function, objective, objective.space, terms
        self.as_called = as_called

    def at(self, x: Tensor) -> Outside:
        """The value and gradient at x, where the parameters are left."""
        space = self.space
        space.write(x)
        for param in space.params:
            param.grad = None
        with self.as_called(), self._watching_terms(), noticing_replicas(space.params) as groups:
            loss = self.function()
        if loss is None:
            raise Skipped
        value = torch.as_tensor(loss.detach() if isinstance(loss, Tensor) else loss, dtype=x.dtype, device=x.device)
        if value.numel() != 1:
            raise ValueError(f"the closure must return one number, not shape {tuple(value.shape)}")
        number = np.float64(mean_over_replicas(value, groups).item())
        silent = all(param.grad is None for param in space.params) and np.isfinite(number)
        if silent and (not self.terms or (isinstance(loss, Tensor) and _reaches(loss, space.params))):
            raise RuntimeError("the closure left no gradient on any parameter; call loss.backward() in it")
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.detach().to_dense() for p in space.params]
        return Outside(number, space.join(grads).clone())

    def hessian(self, point: Point, vector: Tensor, deltas: Images) -> Tensor:
        """A difference of gradients, over a step that is small beside x in each variable's own units."""
        if vector.ndim > 1:
            rows = [[None if delta is None else delta[row] for delta in deltas] for row in range(len(vector))]
            return torch.stack([self.hessian(point, one, row) for one, row in zip(vector, rows, strict=True)])
        assert point.outside is not None
        units = point.outside.units
        x, along, descent = (one if units is None else one / units for one in (point.x, vector, point.bearing.descent))
        length = float(norm(along))
        if not length:
            return torch.zeros_like(vector)
        # The variables that the vector moves set the scale, unless they are zero.
        scale = float(norm(x * (along / length))) + 1e-3 * float(x.abs().max())
        wanted = torch.finfo(vector.dtype).eps ** 0.5 * (scale or float(norm(descent)) or length) / length
        return finite(self.change(point, vector, deltas, wanted))

    def change(self, point: Point, vector: Tensor, deltas: Images, wanted: float) -> Tensor:
        """The change of the gradient per unit of step, over the `wanted` step or as much of it as is feasible."""
        assert point.outside is not None
        forward, backward = (min(wanted, 0.5 * self._room(point, vector, deltas, sign)) for sign in (1, -1))
        if max(forward, backward) > 0:
            step = forward if forward >= backward else -backward
            there = self.at(point.x + step * vector)
            return (there.gradient - point.outside.gradient) / (step if np.isfinite(there.value) else np.nan)
        # Bounds block both ways, so take apart the variables that can only go back.
        blocked = vector * (self.objective.box.project(point.x, vector) == 0)
        if not blocked.any() or torch.equal(blocked, vector):
            return torch.zeros_like(vector)
        first, second = (
            self.hessian(point, part, self.objective.project(part)) for part in (blocked, vector - blocked)
        )
        return first + second

    def _room(self, point: Point, vector: Tensor, deltas: Images, sign: int) -> float:
        objective = self.objective
        box = objective.box
        rates = [objective.space.zero]
        if box.lower is not None:
            rates.append((-sign * vector / (point.x - box.lower)).nan_to_num(0.0, torch.inf).max())
        if box.upper is not None:
            rates.append((sign * vector / (box.upper - point.x)).nan_to_num(0.0, torch.inf).max())
        images, changes = objective.arguments(*point.place), objective.arguments(vector, deltas)
        for (_, binding), u, delta in zip(objective.bindings, images, changes, strict=True):
            if (offset := binding.offset) is not None:
                rates.append(binding.share.max((-sign * delta / (u + offset)).max()))
        return float(torch.stack(rates).max().abs().reciprocal())

    @contextmanager
    def _watching_terms(self) -> Iterator[None]:
        doubled: list[str] = []
        for term in self.terms:
            term._watcher = _watcher(type(term).__name__, doubled, self.space.params)
        try:
            yield
        finally:
            for term in self.terms:
                term._watcher = None
        if doubled:
            raise RuntimeError(
                f"{doubled[0]} was handed to MM as a term and is also differentiated in the closure, so it would "
                "count twice; leave it out of the closure"
            )


def _watcher(name: str, doubled: list[str], params: Sequence[Tensor]) -> Callable[[Tensor, Tensor], None]:
    def watch(x: Tensor, loss: Tensor) -> None:
        if loss.requires_grad and _reaches(x, params):
            loss.register_hook(lambda gradient: doubled.append(name))

    return watch


def _reaches(tensor: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether autograd leads from this tensor to one of the parameters."""
    return any(one is param for one in (tensor, *leaves(tensor)) for param in params)
