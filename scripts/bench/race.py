"""Timing a solver until it is within 1%, then 0.1%, of the solution. The clock stops while the error is taken."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .problems import Problem

GOALS = (1e-2, 1e-3)
ROUNDS = 7
SLOW = 3.0  # seconds; a run this long evens out the noise by itself, and goes in one round only


def now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def seconds_per_call(function: Callable[[], Any], device: torch.device, calls: int = 20, rounds: int = 5) -> float:
    """The mean over `calls`, in the quietest of several rounds."""
    function()
    best = math.inf
    for _ in range(rounds):
        start = now(device)
        for _ in range(calls):
            function()
        best = min(best, (now(device) - start) / calls)
    return best


class Finished(Exception):
    pass


@dataclass
class Run:
    """A solver calls `see` with every iterate."""

    solution: Tensor
    patience: float  # seconds
    goal: float = GOALS[-1]
    pairs: float = 0.0
    points: list[tuple[float, float, float]] = field(default_factory=list)  # seconds, pairs, error
    started: float = 0.0
    typical: tuple[float, float] | None = None  # to the first goal, in repeats of this run

    def begin(self) -> None:
        """Start the clock again, after set-up that does not count."""
        self.started, self.pairs = now(self.solution.device), 0.0

    def see(self, x: Tensor) -> None:
        paused = now(self.solution.device)
        error = float((x.detach().reshape(self.solution.shape) - self.solution).norm() / self.solution.norm())
        self.points.append((paused - self.started, self.pairs, error))
        if error <= self.goal or not error < 1e3 or paused - self.started > self.patience:
            raise Finished
        self.started += now(self.solution.device) - paused

    def reached(self, goal: float = GOALS[0]) -> tuple[float, float]:
        """Seconds and pairs; infinite if the goal was not reached."""
        if goal == GOALS[0] and self.typical is not None:
            return self.typical
        return next(((seconds, pairs) for seconds, pairs, error in self.points if error <= goal), (math.inf, math.inf))

    def rank(self) -> tuple[float, float]:
        return self.reached()[0], min((error for _, _, error in self.points if error == error), default=math.inf)

    @contextlib.contextmanager
    def counting(self, operator: Any, share: float = 1.0) -> Iterator[None]:
        """Count the operator's products, each as `share` of half a pair."""

        def counted(product: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            def call(vector: Tensor) -> Tensor:
                self.pairs += share / 2
                return product(vector)

            return call

        operator._matvec, operator._rmatvec = counted(operator._matvec), counted(operator._rmatvec)
        try:
            yield
        finally:
            del operator._matvec, operator._rmatvec


Solver = Callable[[Problem, Run], None]


def race(solver: Solver, problem: Problem, solution: Tensor, patience: float, goal: float = GOALS[-1]) -> Run:
    problem.start()  # works out the flat level off the clock
    run = Run(solution.to(problem.counts), patience, goal, started=now(solution.device))
    with torch.no_grad(), run.counting(problem.operator), contextlib.suppress(Finished):
        solver(problem, run)
    return run


def best_of(solvers: list[Solver], problem: Problem, solution: Tensor, patience: float) -> tuple[Run, Solver]:
    """Whichever variant is first to 1%, and its run."""
    tried: list[tuple[Run, Solver]] = []
    for solver in solvers if len(solvers) > 1 else []:
        limit = min([patience / 3, *(run.reached()[0] for run, _ in tried)])
        tried.append((race(solver, problem, solution, limit, GOALS[0]), solver))
    ranked = [solver for _, solver in sorted(tried, key=lambda pair: pair[0].rank())] or solvers
    for best in ranked:
        run = race(best, problem, solution, patience)
        if math.isfinite(run.reached()[0]) or run.points[-1][0] >= patience:  # else an early leader gave up
            break
    return run, best


def time_in_turns(entries: Collection[tuple[Run, Solver]], problem: Problem) -> None:
    """Time all again to 1%, one after another and round after round, so that the machine's moods hit all alike."""
    rounds: list[list[tuple[float, float]]] = [[] for _ in entries]
    for number in range(ROUNDS):
        for times, (run, solver) in zip(rounds, entries, strict=True):
            seconds = run.reached()[0]
            if seconds < SLOW or (math.isfinite(seconds) and number == ROUNDS // 2):
                times.append(race(solver, problem, run.solution, 3 * run.patience, GOALS[0]).reached())
    for times, (run, _) in zip(rounds, entries, strict=True):
        run.typical = statistics.median_low(times) if times else None
