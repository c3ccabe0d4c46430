"""`minimize`: the optimizer run to convergence in one call."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._checks import positive_number, real_tensor, whole_number
from ._engine.box import checked_bounds
from ._engine.context import own_arithmetic
from ._engine.options import term_list
from ._engine.point import landed
from ._engine.stopping import Record, Status
from ._implicit.graph import attach
from ._implicit.minimum import Minimum, Path
from ._progress import Progress
from .constraints import BarrierSchedule, Inequality
from .constraints._path import barrier_path
from .optimizer import CONVERGED, MM
from .terms import Term

DEFAULT_TOL, DEFAULT_MAX_ITER = 1e-5, 5000


@dataclass
class Result:
    """The outcome of `minimize`."""

    x: Tensor = field(repr=False)
    loss: Tensor
    """F at `x`, with the batch's shape. The barrier of `constraints` is not part of it."""
    converged: bool
    reason: str
    iterations: int
    history: list[Status] = field(repr=False)
    """The status after each iteration."""
    gap: float | None = None
    """With `constraints`, how far `loss` can lie above the minimum of a convex problem."""


def minimize(
    x0: Any,
    terms: Iterable[Term] = (),
    fn: Callable[[Tensor], Tensor] | None = None,
    *,
    bounds: tuple[Any, Any] | None = None,
    constraints: Iterable[Inequality] = (),
    tol: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    callback: Callable[[Tensor, Status], Any] | None = None,
    progress: bool | str = False,
    differentiable: bool = False,
    **options: Any,
) -> Result:
    """Minimise `fn(x) + sum(terms)` from `x0`, which is left alone.

    Args:
        fn: a plain differentiable loss.
        bounds: `(lower, upper)`, each a number, a tensor or None.
        constraints: `Inequality` objects. A start inside them is found, and the barrier path followed from there.
        tol: the residual at which to stop; 0 goes on to the limit of the dtype. With constraints, the relative gap.
        callback: called as `callback(x, status)` after each iteration; returning True stops.
        progress: True, or a label, shows a progress bar on a terminal.
        differentiable: True lets gradients flow from the result's `x` and `loss` to every tensor that requires one in
            the terms, `fn`, the bounds and the constraints. They are those of the exact minimum, so none goes to `x0`.
        options: those of `MM`.
    """
    known = [name for name in inspect.signature(MM).parameters if name not in ("params", "terms")]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"unknown option {unknown[0]!r}; the optimizer's options are {', '.join(known)}")
    if fn is None and callable(terms) and not isinstance(terms, Term | Iterable):
        raise TypeError("terms must be torchmm terms; pass a plain loss as fn=...")
    terms = term_list(terms)
    constraints = [constraints] if isinstance(constraints, Inequality) else list(constraints)
    if not terms and fn is None:
        raise ValueError("there is nothing to minimise: give terms, fn or both")
    tol = None if tol is None else positive_number(tol, "tol", zero_allowed=True)
    max_iter = whole_number(max_iter, "max_iter", 0)
    differentiable = differentiable and torch.is_grad_enabled()
    with torch.inference_mode(False):  # evaluation code runs under it, and fn needs autograd
        run = _solve(_variable(x0), terms, fn, bounds, constraints, tol, max_iter, callback, progress, options)
        if differentiable:
            _differentiate(run, terms, fn, bounds, len(constraints), max_iter)
    return run.result


class _Run(NamedTuple):
    result: Result
    optimizer: MM
    schedule: BarrierSchedule | None
    tol: float


def _solve(
    x: Tensor,
    terms: list[Term],
    fn: Callable[[Tensor], Tensor] | None,
    bounds: Any,
    constraints: list[Inequality],
    tol: float | None,
    max_iter: int,
    callback: Callable[[Tensor, Status], Any] | None,
    progress: bool | str,
    options: dict[str, Any],
) -> _Run:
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
    with closing(Progress(progress, max(goal, torch.finfo(x.dtype).eps), max_iter)) as bar:
        history, reason = _run(optimizer, schedule, _closure(fn, x), max_iter, callback, bar)
    x, solver = x.detach(), optimizer._solver
    with torch.no_grad():
        if reason in CONVERGED and solver is not None and solver.point is not None:
            x = solver.space.split(landed(solver.objective, solver.point))[0]
        loss = optimizer.status.loss if schedule is None else objective(x)
    gap = None if schedule is None else schedule.gap
    return _Run(Result(x, loss, reason in CONVERGED, reason, len(history), history, gap), optimizer, schedule, goal)


def _differentiate(
    run: _Run, terms: list[Term], fn: Callable[[Tensor], Tensor] | None, bounds: Any, inequalities: int, max_iter: int
) -> None:
    result, solver, schedule, path = run.result, run.optimizer._solver, run.schedule, None
    assert solver is not None and solver.point is not None
    if not result.converged:
        warnings.warn(
            f"minimize has not converged (its reason is {result.reason!r}), and gradients are right only at a minimum",
            RuntimeWarning,
            stacklevel=3,
        )
    with torch.no_grad(), own_arithmetic(result.x.device):
        if schedule is not None:
            earlier = (*schedule._centres, solver.point.x)[0]
            path = Path(len(schedule.barriers), inequalities, earlier, checked_bounds(bounds, result.x))
        minimum = Minimum(solver, path, run.tol, max(max_iter, DEFAULT_MAX_ITER))
    result.x, result.loss = attach(minimum, result.x, result.loss, terms, fn, bounds)


def _variable(x0: Any) -> Tensor:
    if x0.is_complex() if isinstance(x0, Tensor) else isinstance(x0, complex | np.ndarray) and np.iscomplexobj(x0):
        return torch.as_tensor(x0).detach().resolve_conj().clone(memory_format=torch.contiguous_format).requires_grad_()
    x = real_tensor(x0, "x0")
    if isinstance(x0, Tensor) and not x0.is_floating_point():
        x = x.to(torch.get_default_dtype())
    return x.clone(memory_format=torch.contiguous_format).requires_grad_()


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
            raise ValueError("fn must return one number, as a tensor that autograd can differentiate with respect to x")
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
    optimizer._step(closure)  # checks the start, and judges it, without moving
    group["lr"] = lr
    monitor, stopped = optimizer._monitor(), False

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
        optimizer._step(closure, same_closure=True, undisturbed=closure is callback is schedule is None)
        records.append(monitor.at)
        bar.show(len(records), float(np.max(monitor.at.residual)) if schedule is None else schedule._track["error"])
        if callback is not None:
            stopped = _is_true(callback(group["params"][0].detach().clone(), status(monitor.at)))


def _is_true(answer: Any) -> bool:
    """Only a truth value stops, not whatever a logging callback happens to return."""
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and bool(answer.all())
    return isinstance(answer, bool | np.bool_) and bool(answer)
