"""MM and its peers. Every peer gets our operators, our hand-written gradients and a variable of order one.

Where a peer has a setting that matters, it comes as several variants, and the best on each problem counts.
"""

import contextlib
import itertools
import math
import warnings
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

import torchmm as mm
from torchmm._backends.choice import backend_for
from torchmm._backends.vocabulary import Entry
from torchmm._scalars import Scalar, as_tensor
from torchmm.terms._binding import Binding, Setting
from torchmm.terms._formulas import Formulas, Local

from .problems import Problem
from .race import Run, Solver, now

SUBSETS = 20
BLAS = ThreadpoolController().select(internal_api="openblas")


def ours(problem: Problem, run: Run, **options: Any) -> None:
    x = problem.start()
    optimizer = mm.MM([x], problem.terms(), bounds=(0, None), **options)
    while optimizer._monitor().reason == "running":
        optimizer.step()
        run.see(x)


class Loss:
    """F and its gradient, on flat vectors."""

    def __init__(self, problem: Problem) -> None:
        start = problem.start()
        self.start, self.level = start.flatten(), float(start.mean())
        self.data, self.prior = (bound(term, start) for term in problem.terms())

    def __call__(self, x: Tensor) -> tuple[Scalar, Tensor]:
        data, prior = at(self.data, x), prior_at(self.prior, x)
        return data.value + prior.value, data.gradient + prior.gradient

    def of_root(self, u: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self(self.level * u * u)
        return as_tensor(value, u), gradient * u * (2 * self.level)


def bound(term: mm.Term, x: Tensor) -> Binding:
    """The term as MM itself evaluates it, on the same back end."""
    return term._bind(Setting(x, 0, backend=backend_for(x.new_empty(()), torch.Size(), x.numel())))


def at(binding: Binding, x: Tensor) -> Local:
    return binding.adjoint(binding.evaluate(binding.project(x)))


def _diagonal(data: Formulas, x: Entry, light: Entry) -> Entry:
    return data.part(x, x, Local(0, level=light)).diagonal


def diagonal(data: Binding, x: Tensor) -> Tensor:
    """MM's own diagonal for a data term. It costs no product."""
    light = float(x @ data.sensitivity) if hasattr(data, "sensitivity") else None
    return data.run_on_x(_diagonal, data.formulas, x, light)


def _without_diagonal(prior: Formulas, x: Entry) -> Local:
    local = prior.local(x)
    return Local(local.value, prior.part(x, x, local).gradient)


def prior_at(prior: Binding, x: Tensor) -> Local:
    """Without the work that only MM needs."""
    return prior.run(_without_diagonal, prior.formulas, x)


def cast(problem: Problem, run: Run, dtype: torch.dtype) -> Problem:
    """The problem in another precision, with its operator built and its code loaded off the clock."""
    problem = problem.to(dtype, problem.counts.device)
    Loss(problem)(problem.start().flatten())
    run.begin()
    return problem


def minimize_alone(*arguments: Any, **options: Any) -> None:
    """SciPy's BLAS threads would fight torch's for the cores, and make it several times slower than it need be."""
    with BLAS.limit(limits=1):
        scipy.optimize.minimize(*arguments, **options)


def lbfgsb(problem: Problem, run: Run, dtype: torch.dtype, rescaled: bool = False) -> None:
    problem = cast(problem, run, dtype)
    loss = Loss(problem)
    start, scale = loss.start, torch.full_like(loss.start, loss.level)
    if rescaled:  # by MM's own diagonal; at a flat start that is flat too, so it is taken one step in
        image = problem.start()
        optimizer = mm.MM([image], problem.terms(), bounds=(0, None))
        optimizer.step()
        start, scale = image.flatten(), optimizer._solver.point.metric.sqrt()
        scale = scale * (loss.level / scale.mean())

    calls = itertools.count(1)

    def function(z: Any) -> tuple[float, Any]:
        if next(calls) == 2:  # SciPy loops over the bounds in Python before and after its first call: that is set-up
            run.started += now(scale.device) - entered
        value, gradient = loss(torch.from_numpy(z).to(scale) * scale)
        return float(value), (gradient * scale).double().cpu().numpy()

    entered = now(scale.device)
    minimize_alone(
        function,
        (start / scale).double().cpu().numpy(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        callback=lambda z: run.see(torch.from_numpy(z).to(scale) * scale),
        options={"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
    )


def torch_lbfgs(problem: Problem, run: Run, history: int, dtype: torch.dtype) -> None:
    loss = Loss(cast(problem, run, dtype))
    u = torch.ones_like(loss.start)

    def closure() -> Tensor:
        with torch.no_grad():
            value, u.grad = loss.of_root(u)
            run.see(loss.level * u * u)
        return value

    tight = {"tolerance_grad": 0, "tolerance_change": 0}
    torch.optim.LBFGS([u], max_iter=10**6, history_size=history, line_search_fn="strong_wolfe", **tight).step(closure)


def pytorch_minimize(problem: Problem, run: Run, method: str, dtype: torch.dtype) -> None:
    import torchmin

    loss = Loss(cast(problem, run, dtype))

    def function(u: Tensor) -> Tensor:
        with torch.no_grad():
            value, gradient = loss.of_root(u.detach())
        return value + gradient @ (u - u.detach())

    options = {"history_size": 10, "gtol": 0, "xtol": 0, "gtd_tol": 0} if method == "l-bfgs" else {"gtol": 0}
    start = torch.ones_like(loss.start)
    torchmin.minimize(function, start, method, 10**6, options=options, callback=lambda u: run.see(loss.level * u * u))


def deepinv_fista(problem: Problem, run: Run, step: float) -> None:
    """The step is in units of the inverse curvature at the start, from the row sums."""
    from deepinv.optim.optim_iterators import FISTAIteration

    loss = Loss(problem)
    stiffness = diagonal(loss.data, loss.start).max() + 8 * problem.weight / problem.eps
    fidelity = SimpleNamespace(grad=lambda x, y, physics: loss(x)[1])
    positivity = SimpleNamespace(prox=lambda x, *_, **__: x.clamp(min=0))
    settings = {"stepsize": step / float(stiffness), "a": 3, "lambda": 1, "g_param": None}
    iteration, state = FISTAIteration(has_cost=False), {"est": (loss.start, loss.start)}
    while True:
        state = iteration(state, fidelity, positivity, settings, None, None)
        run.see(state["est"][0])


def deepinv_bsrem(problem: Problem, run: Run, step: float) -> None:
    from deepinv.optim import BSREMIteration

    with contextlib.ExitStack() as stack:
        bindings = subsets(problem, run, stack) if problem.operator._is_projector else None
        loss = Loss(problem)
        bindings = bindings or [loss.data]
        physics = [
            SimpleNamespace(background=None, A=lambda x, k=k, b=b, **_: k.project(x) + b, A_adjoint=k.back)
            for k, b in ((k, k.offset) for k in bindings)
        ]
        counts, sensitivities = [k.counts for k in bindings], [k.sensitivity[None, None] for k in bindings]
        prior = SimpleNamespace(grad=lambda x, _: prior_at(loss.prior, x[0, 0]).gradient)
        fidelity = SimpleNamespace(data_fidelity_list=[None] * len(bindings))
        iteration, state = (
            BSREMIteration(has_cost=False, eps=1e-6 * min(1.0, loss.level)),
            {"est": (loss.start[None, None], None)},
        )
        for epoch in itertools.count():
            settings = {"stepsize": step / (1 + 0.1 * epoch * (len(bindings) > 1)), "lambda": 1, "g_param": None}
            state = iteration(state, fidelity, prior, settings, counts, physics, sensitivities)
            run.see(state["est"][0])


def mlem(problem: Problem, run: Run) -> None:
    """Richardson-Lucy, with the prior one step late."""
    loss = Loss(problem)
    x, data, offset = loss.start, loss.data, loss.data.offset
    while True:
        denominator = data.sensitivity + prior_at(loss.prior, x).gradient
        x = x * data.back(data.counts / (data.project(x) + offset)) / denominator.clamp(min=0.1 * data.sensitivity)
        run.see(x)


def subsets(problem: Problem, run: Run, stack: contextlib.ExitStack, count: int = SUBSETS) -> list[Binding]:
    """Interleaved subsets that keep symmetric views together, so that they share weights as the whole does."""
    angles = np.asarray(problem.operator._angles)
    orbit = np.unique(np.minimum(angles % 90, 90 - angles % 90).round(3), return_inverse=True)[1]
    chosen = [np.flatnonzero(orbit % count == number) for number in range(count)]
    operators = [problem.operator._subset(views) for views in chosen]
    for operator in operators:
        del operator._matvec, operator._rmatvec  # the whole operator's counters came along with the copy
        operator.T(operator(problem.start()))
    run.begin()
    for operator, views in zip(operators, chosen, strict=True):
        stack.enter_context(run.counting(operator, len(views) / len(angles)))
    terms = [problem.data_term(operator, views) for operator, views in zip(operators, chosen, strict=True)]
    return [bound(term, problem.start()) for term in terms]


def svrg(problem: Problem, run: Run, step: float, count: int) -> None:
    """Variance-reduced steps over subsets after one plain epoch, preconditioned by the data's and prior's diagonals."""
    with contextlib.ExitStack() as stack:
        bindings = subsets(problem, run, stack, count)
        x = problem.start().flatten()
        prior = bound(problem.prior(), problem.start())
        order, kept, mean = np.random.default_rng(0), [], None
        for epoch in itertools.count():
            if epoch % 2:
                kept = [at(binding, x).gradient for binding in bindings]
                mean = torch.stack(kept).sum(0)
            metric = 1 / (sum(diagonal(binding, x) for binding in bindings) + 1.5 * at(prior, x).curvature)
            for number in order.permutation(count):
                gradient = at(bindings[number], x).gradient
                gradient = count * gradient if mean is None else count * (gradient - kept[number]) + mean
                gradient += prior_at(prior, x).gradient
                x = torch.addcmul(x, metric, gradient, value=-step / math.sqrt(1 + 0.05 * epoch)).clamp_(min=0)
                run.see(x)


def peers(problem: Problem) -> dict[str, list[Solver]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import deepinv  # noqa: F401  (imported here to keep it off the clock)
        import torchmin  # noqa: F401
    dtypes, emission = (torch.float32, torch.float64), problem.blank is None
    found: dict[str, list[Solver]] = {
        "SciPy L-BFGS-B": [partial(lbfgsb, dtype=dtype) for dtype in dtypes],
        "L-BFGS-B, rescaled": [partial(lbfgsb, dtype=dtype, rescaled=True) for dtype in dtypes],
        "torch LBFGS on u²": [partial(torch_lbfgs, history=h, dtype=dtype) for h in (5, 20) for dtype in dtypes],
        "pytorch-minimize on u²": [
            partial(pytorch_minimize, method=m, dtype=dtype) for m in ("l-bfgs", "cg") for dtype in dtypes
        ],
        "deepinv": [partial(deepinv_fista, step=step) for step in (1, 0.3, 3, 0.05)],
    }
    if emission:
        found["deepinv"] += [partial(deepinv_bsrem, step=step) for step in (1, 0.3)]
        found["Richardson-Lucy / MLEM"] = [mlem]
    if problem.operator._is_projector:
        found["SVRG"] = [partial(svrg, step=step, count=n) for n in (SUBSETS, 8) for step in (1.0, 1.5, 0.6)]
    return found
