"""The seven problems with their terms in a closure, beside the same terms given to the constructor."""

import statistics
from functools import partial

import torch
from torch import Tensor

import torchmm as mm

from .problems import Problem
from .race import GOALS, ROUNDS, Run, Solver, race
from .solvers import ours
from .tables import geometric_mean, table

PENALTY = 1e-9  # on x over its start's level: too weak to move the solution, but it has to be searched for all that


def in_closure(problem: Problem, run: Run, afresh: bool = False, penalty: float = 0.0) -> None:
    x = problem.start().requires_grad_()
    likelihood, prior = problem.data_term(), mm.TotalVariation(2 * problem.weight, problem.eps)
    optimizer, weight = mm.MM([x], bounds=(0, None)), penalty / float(x.detach().mean()) ** 2

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = (problem.data_term() if afresh else likelihood)(x) + 0.5 * prior(x)
        if weight:
            loss = loss + weight * x.square().sum()
        loss.backward()
        return loss

    while optimizer._monitor().reason == "running":
        optimizer.step(closure)
        run.see(x)


FORMS: dict[str, Solver] = {
    "in a closure": in_closure,
    "the likelihood made afresh": partial(in_closure, afresh=True),
    "with a penalty of one's own": partial(in_closure, penalty=PENALTY),
}


def report(cases: dict[str, tuple[Problem, torch.Tensor]]) -> str:
    given, columns = [], []
    for problem, solution in cases.values():
        solvers = [ours, *FORMS.values()]
        rounds = [[race(one, problem, solution, 120, GOALS[0]).reached() for one in solvers] for _ in range(ROUNDS + 1)]
        del rounds[0]  # it loads code
        seconds, pairs = (statistics.median(own[0][part] for own in rounds) for part in (0, 1))
        given.append(f"{1000 * seconds:.0f} ({pairs:.1f})")
        columns.append(
            [
                statistics.median(own[form][part] / own[0][part] for own in rounds)
                for form in range(1, len(solvers))
                for part in (1, 0)
            ]
        )
    labels = [f"{form}: {measure}" for form in FORMS for measure in ("pairs", "time")]
    rows = [
        [label, *(f"{ratio:.2f}" for ratio in (*ratios, geometric_mean(list(ratios))))]
        for label, ratios in zip(labels, zip(*columns, strict=True), strict=True)
    ]
    return table(["over `terms=`", *cases, "geometric mean"], [["`terms=`: ms (pairs)", *given, ""], *rows])
