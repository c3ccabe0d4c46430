"""MM with a closure alone, beside torch's LBFGS with strong Wolfe, or SciPy's L-BFGS-B where there are bounds."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import scipy.optimize
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, softplus

import torchmm as mm

from . import standard
from .tables import geometric_mean, table

BUDGET = 1000  # closure calls


class Standard(NamedTuple):
    name: str
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    bounds: tuple[float | None, float | None] | None = None


def standard_problems(seed: int = 0) -> Iterator[Standard]:
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    def point(*values: float) -> Tensor:
        return torch.tensor(values, dtype=torch.float64)

    def rosenbrock(x: Tensor) -> Tensor:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def powell(x: Tensor) -> Tensor:
        a, b, c, d = x.view(-1, 4).T
        return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum()

    def beale(x: Tensor) -> Tensor:
        return (point(1.5, 2.25, 2.625) - x[0] + x[0] * x[1] ** point(1, 2, 3)).square().sum()

    yield Standard("Rosenbrock, 2", rosenbrock, point(-1.2, 1))
    yield Standard("Rosenbrock, 50", rosenbrock, point(-1.2, 1).repeat(25))
    yield Standard("Powell singular, 40", powell, point(3, -1, 0, 1).repeat(10))
    yield Standard("Beale", beale, point(1, 1))
    spectrum = torch.logspace(0, 4, 100, dtype=torch.float64)
    yield Standard("quadratic, condition 1e4", lambda x: (spectrum * (x - 1) ** 2).sum(), normal(100))

    features = normal(500, 50) * torch.logspace(-1, 1, 50, dtype=torch.float64)
    signs = (features @ normal(50) + 5 * normal(500)).sign()
    yield Standard(
        "logistic regression", lambda w: softplus(-signs * (features @ w)).mean() + 1e-4 * w @ w, 0 * normal(50)
    )
    labels = (features @ normal(50, 5) + 5 * normal(500, 5)).argmax(1)
    yield Standard(
        "softmax regression", lambda w: cross_entropy(features @ w, labels) + 1e-3 * w.square().sum(), 0 * normal(50, 5)
    )
    inputs = normal(200, 3)
    targets = inputs[:, 0].sin() * inputs[:, 1] + 0.05 * normal(200)

    def network(w: Tensor) -> Tensor:
        return ((inputs @ w[:3] + w[3]).tanh() @ w[4] - targets).square().mean() + 1e-5 * w.square().sum()

    yield Standard("small network", network, 0.5 * normal(5, 16))

    matrix, data = normal(150, 100), normal(150)
    yield Standard(
        "non-negative least squares", lambda x: (matrix @ x - data).square().sum(), 0 * normal(100) + 1, (0, None)
    )
    yield Standard("Rosenbrock in a box, 20", rosenbrock, point(-1.2, 0.5).repeat(10), (-2, 0.8))
    mixing = normal(120, 60).abs() ** 3
    counts = torch.poisson(mixing @ normal(60).relu() + 1, generator=generator)
    yield Standard(
        "Poisson regression", lambda x: ((v := mixing @ x + 1) - counts * v.log()).sum(), 0 * normal(60) + 1, (0, None)
    )
    whole = normal(30, 4).abs() @ normal(4, 20).abs() + 0.1 * normal(30, 20)
    yield Standard(
        "non-negative factorisation",
        lambda w: (w[:30] @ w[30:].T - whole).square().sum(),
        normal(50, 4).abs(),
        (0, None),
    )


def losses(problem: Standard, ours: bool) -> list[float]:
    """The loss at every call of the closure."""
    x, seen = problem.start.clone().requires_grad_(), list[float]()

    def closure() -> Tensor:
        if len(seen) == BUDGET:
            raise StopIteration
        x.grad = None
        loss = problem.loss(x)
        loss.backward()
        seen.append(loss.item())
        return loss

    def for_scipy(flat: Any) -> tuple[float, Any]:
        x.data = torch.from_numpy(flat.copy()).view_as(x)
        return closure().item(), x.grad.numpy().ravel()

    with contextlib.suppress(StopIteration):
        if not ours and problem.bounds is not None:
            bounds, options = [problem.bounds] * x.numel(), {"ftol": 0, "gtol": 0}
            scipy.optimize.minimize(for_scipy, problem.start.numpy().ravel(), jac=True, bounds=bounds, options=options)
            return seen
        peer = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0, "max_eval": BUDGET}
        optimizer = (
            mm.MM([x], bounds=problem.bounds, max_iter=20) if ours else torch.optim.LBFGS([x], max_iter=20, **peer)
        )
        while True:
            optimizer.step(closure)
    return seen


def calls_to_same_loss(problem: Standard) -> tuple[int, int]:
    """Calls until within a millionth of the way to the higher of the two final losses: ours, the peer's."""
    runs = losses(problem, ours=True), losses(problem, ours=False)
    final = max(min(run) for run in runs)
    goal = final + 1e-6 * (runs[0][0] - final)
    ours, theirs = (next(call for call, loss in enumerate(run, 1) if loss <= goal) for run in runs)
    return ours, theirs


def loop_over_long_step(problem: Standard, iterations: int = 40) -> float:
    """The calls of so many steps, over those of one step of as many iterations."""

    def calls(steps: int) -> int:
        x, made = problem.start.clone().requires_grad_(), list[None]()
        optimizer = mm.MM([x], bounds=problem.bounds, max_iter=iterations // steps)

        def closure() -> Tensor:
            made.append(None)
            loss = problem.loss(x)
            loss.backward()
            return loss

        for _ in range(steps):
            if optimizer.status.reason == "running":
                optimizer.step(closure)
        return len(made)

    return calls(iterations) / calls(1)


def verdicts() -> str:
    """A verdict is false if SciPy's L-BFGS-B or its trust region method still gains 1e-5 of F from there."""
    solved, false = 0, []
    for problem in standard.PROBLEMS:
        result = mm.minimize(problem.start, fn=problem.loss)
        value = float(result.loss)
        solved += standard.is_solved(problem, value)
        if result.converged and value - standard.lowest_near(problem, result.x) > 1e-5 * value + standard.ZERO:
            false.append(problem.name)
    return f"{solved} of {len(standard.PROBLEMS)} standard problems solved; called converged falsely: {false or 'none'}"


def report() -> str:
    loops = geometric_mean([loop_over_long_step(problem) for problem in standard_problems()])
    others = [[calls_to_same_loss(problem) for problem in standard_problems(seed)] for seed in (1, 2)]
    means = ", ".join(f"{geometric_mean([ours / theirs for ours, theirs in calls]):.2f}" for calls in others)
    lines = f"with other seeds: {means}", f"a loop of steps over one long step, in calls: {loops:.2f}", verdicts()
    return "\n\n".join([against_peers(), *lines])


def against_peers() -> str:
    rows, ratios = [], []
    for problem in standard_problems():
        ours, theirs = calls_to_same_loss(problem)
        ratios.append(ours / theirs)
        rows.append([problem.name, ours, "L-BFGS-B" if problem.bounds else "torch LBFGS", theirs, f"{ratios[-1]:.2f}"])
    rows.append(["geometric mean", "", "", "", f"{geometric_mean(ratios):.2f}"])
    return table(["problem", "MM calls", "peer", "its calls", "ratio"], rows)
