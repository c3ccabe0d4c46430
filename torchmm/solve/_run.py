"""Running the optimizer, along the barrier path if there are constraints, until it stops."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.point import landed
from .._engine.stopping import Record, Status
from .._messages import InputError
from .._progress import Progress
from ..constraints import BarrierSchedule, Inequality
from ..constraints._path import barrier_path
from ..optimizer import CONVERGED, MM
from ..terms import Term

DEFAULT_TOL = 1e-5


class Run(NamedTuple):
    x: Tensor
    loss: Tensor
    reason: str
    history: list[Status]
    optimizer: MM
    schedule: BarrierSchedule | None
    tol: float


class Surrendered(NamedTuple):
    """A start of ours that nobody needs afterwards, and so may be overwritten."""

    x: Tensor


@dataclass
class Onlooker:
    """A callback of ours, which changes nothing and keeps no hold on x, and so is given x itself."""

    look: Callable[[Tensor, Status], bool]

    def __call__(self, x: Tensor, status: Status) -> bool:
        return self.look(x, status)


def solve(
    x: Tensor,
    terms: list[Term],
    fn: Callable[[Tensor], Tensor] | None,
    bounds: Any,
    constraints: Sequence[Inequality],
    tol: float | None,
    max_iter: int,
    callback: Callable[[Tensor, Status], Any] | None,
    progress: bool | str,
    options: dict[str, Any],
    differentiable: bool,
) -> Run:
    def objective(point: Tensor) -> Tensor:
        parts = [term(point) for term in terms] + (
            [] if fn is None else [torch.as_tensor(fn(point), device=point.device).reshape(())]
        )
        return sum(parts[1:], parts[0])

    schedule = None
    if constraints:
        schedule = barrier_path(x, terms, objective, bounds, constraints, tol, options)
        optimizer, goal = schedule.optimizer, schedule.tol
    else:
        goal = DEFAULT_TOL if tol is None else tol
        optimizer = MM([x], terms, bounds=bounds, tol=goal, **options)
    if differentiable:  # the backward pass takes fn's Hessian whole, from autograd
        optimizer._takes_over = False
    with closing(Progress(progress, max(goal, torch.finfo(x.dtype).eps), max_iter)) as bar:
        history, reason = _run(optimizer, schedule, _closure(fn, x), max_iter, callback, bar)
    x, solver = x.detach(), optimizer._solver
    with torch.no_grad():
        if reason in CONVERGED and solver is not None and solver.point is not None:
            snapped = solver.space.split(landed(solver.objective, solver.point))[0]
            # Only terms bound what such a move can cost.
            if fn is None or torch.equal(snapped, x) or _is_no_worse(objective, snapped, x):
                x = snapped
        loss = optimizer.status.loss if schedule is None else objective(x)
    return Run(x, loss, reason, history, optimizer, schedule, goal)


def _is_no_worse(objective: Callable[[Tensor], Tensor], new: Tensor, old: Tensor) -> bool:
    with torch.enable_grad():  # fn may take derivatives of its own
        after, before = (objective(point.clone().requires_grad_()).detach() for point in (new, old))
    return bool(after <= before + 8 * torch.finfo(before.dtype).eps * before.abs())


def _is_not_finite(loss: float | Tensor) -> bool:
    return not math.isfinite(loss) if isinstance(loss, float) or loss.numel() == 1 else False


def _closure(fn: Callable[[Tensor], Tensor] | None, x: Tensor) -> Callable[[], Tensor] | None:
    if fn is None:
        return None

    def closure() -> Tensor:
        loss = fn(x)
        if isinstance(loss, float | Tensor) and not getattr(loss, "requires_grad", False) and _is_not_finite(loss):
            return loss  # fn's way to say that x is outside its domain
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
            raise InputError("fn must return one number, as a tensor that autograd can differentiate with respect to x")
        loss.backward(inputs=[x])  # leaves alone the gradients of any network inside fn
        return loss

    return closure


def _run(
    optimizer: MM,
    schedule: BarrierSchedule | None,
    closure: Callable[[], Tensor] | None,
    max_iter: int,
    callback: Callable[[Tensor, Status], Any] | None,
    bar: Progress,
) -> tuple[list[Status], str]:
    # Small tensors that outlive an iteration would pin the large blocks that the allocator has freed around them.
    group, records = optimizer.param_groups[0], list[Record]()
    lr, group["lr"] = group["lr"], 0.0
    optimizer._step(closure, same_closure=True)  # checks the start, and judges it, without moving
    group["lr"] = lr
    monitor, stopped, x = optimizer._monitor(), False, group["params"][0].detach()
    harmless = callback is None or isinstance(callback, Onlooker)

    def status(record: Record) -> Status:
        return monitor.status(record) if schedule is None else replace(monitor.status(record), reason="running")

    while True:
        if schedule is not None:
            schedule.step()
        reason = monitor.reason if schedule is None else schedule.reason
        if reason == "running" and len(records) == max_iter:
            reason = "max_iter"
        if reason == "running" and stopped:
            reason = "stopped"
        if reason != "running":
            return [
                *map(status, records[:-1]),
                *(replace(status(last), reason=reason) for last in records[-1:]),
            ], reason
        optimizer._step(closure, same_closure=True, undisturbed=harmless and closure is schedule is None)
        records.append(monitor.at)
        bar.show(len(records), float(np.max(monitor.at.residual)) if schedule is None else schedule._track["error"])
        if callback is not None:
            stopped = _is_true(callback(x if harmless else x.clone(), status(monitor.at)))


def _is_true(answer: Any) -> bool:
    """Only a truth value stops, not whatever a logging callback happens to return."""
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and bool(answer.all())
    return isinstance(answer, bool | np.bool_) and bool(answer)
