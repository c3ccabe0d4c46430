"""Calling a user's closure at points of our choosing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._scalars import finite
from .._vectors import norm
from ..terms import Term
from ..terms._kernel import Local
from .objective import Images, Objective, Point


class Skipped(Exception):
    """The closure returned None."""


class Closure:
    def __init__(self, function: Callable[[], Any], objective: Objective, terms: Sequence[Term]) -> None:
        self.function, self.objective, self.space, self.terms = function, objective, objective.space, terms

    def at(self, x: Tensor) -> Local:
        """The value and gradient at x, where the parameters are left."""
        space = self.space
        space.write(x)
        for param in space.params:
            param.grad = None
        with torch.enable_grad(), self._watching_terms():
            loss = self.function()
        if loss is None:
            raise Skipped
        value = torch.as_tensor(loss.detach() if isinstance(loss, Tensor) else loss, dtype=x.dtype, device=x.device)
        if value.numel() != 1:
            raise ValueError(f"the closure must return one number, not shape {tuple(value.shape)}")
        silent = all(param.grad is None for param in space.params) and bool(value.isfinite())
        if silent and (not self.terms or (isinstance(loss, Tensor) and _reaches(loss, space.params))):
            raise RuntimeError("the closure left no gradient on any parameter; call loss.backward() in it")
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.detach().to_dense() for p in space.params]
        return Local(value.reshape(()).clone(), space.join(grads).clone())

    def hessian(self, point: Point, vector: Tensor, deltas: Images) -> Tensor:
        """A difference of gradients, over a step that is small beside x and stays feasible."""
        if vector.ndim > 1:
            rows = [[None if delta is None else delta[row] for delta in deltas] for row in range(len(vector))]
            return torch.stack([self.hessian(point, one, row) for one, row in zip(vector, rows, strict=True)])
        assert point.outside is not None
        length = float(norm(vector))
        if not length:
            return torch.zeros_like(vector)
        # The variables that the vector moves set the scale, unless they are zero.
        scale = float(norm(point.x * (vector / length))) + 1e-3 * float(point.scores.extent)
        wanted = torch.finfo(vector.dtype).eps ** 0.5 * (scale or float(norm(point.descent)) or length) / length
        forward, backward = (min(wanted, 0.5 * self._room(point, vector, deltas, sign)) for sign in (1, -1))
        if max(forward, backward) > 0:
            step = forward if forward >= backward else -backward
            return finite((self.at(point.x + step * vector).gradient - point.outside.gradient) / step)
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
        rates = [torch.zeros_like(point.scores.value)]
        if box.lower is not None:
            rates.append((-sign * vector / (point.x - box.lower)).nan_to_num(0.0, torch.inf).max())
        if box.upper is not None:
            rates.append((sign * vector / (box.upper - point.x)).nan_to_num(0.0, torch.inf).max())
        images, changes = objective.arguments(point.x, point.images), objective.arguments(vector, deltas)
        for (_, kernel), u, delta in zip(objective.kernels, images, changes, strict=True):
            if kernel.offset is not None:
                rates.append(kernel.share.max((-sign * delta / (u + kernel.offset)).max()))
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
    wanted, seen = {id(param) for param in params}, set()
    nodes: list[Any] = [tensor.grad_fn]
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            if id(getattr(node, "variable", None)) in wanted:
                return True
            seen.add(node)
            nodes += [parent for parent, _ in node.next_functions]
    return id(tensor) in wanted
