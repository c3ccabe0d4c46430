"""Measure MM beside its peers, and print Markdown tables. docs/performance.md explains the method."""

import argparse
import copy
import itertools
import math
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import torchmm as mm
from bench import beamline, bilinear, closures, cone_scans, gradients, jobs, large, projectors, size, takeover
from bench.launches import launches_in_an_iteration
from bench.problems import BUILDERS, DEBLURRING, MEASURED, TOMOGRAPHY, Problem, data_folder, reference
from bench.race import GOALS, Run, best_of, now, race, seconds_per_call, time_in_turns
from bench.searches import searches
from bench.solvers import ours, peers
from bench.tables import geometric_mean, table

SECTIONS = (
    "peers",
    "cost",
    "searches",
    "takeover",
    "bilinear",
    "closures",
    "gradients",
    "size",
    "jobs",
    "beamline",
    "cone",
    "projectors",
)
BASELINE, TORCH_PEER = "SciPy L-BFGS-B", "torch LBFGS on u²"
PATIENCE, BASELINE_PATIENCE = 20, 100  # times our own time to 1%, after which a peer is stopped
SETS = {"deblurring": DEBLURRING, "tomography": TOMOGRAPHY}

Cases = dict[str, tuple[Problem, torch.Tensor]]
Runs = dict[str, dict[str, Run]]  # by problem, then by solver


def cell(run: Run | None, goal: float) -> str:
    if run is None:
        return ""
    seconds, pairs = run.reached(goal)
    return "–" if math.isinf(seconds) else f"{1000 * seconds:.0f} ({pairs:.0f})"


def show(runs: Runs, goal: float) -> None:
    solvers = dict.fromkeys(solver for row in runs.values() for solver in row)
    rows = [[solver, *(cell(row.get(solver), goal) for row in runs.values())] for solver in solvers]
    print(table([f"ms (pairs) to {goal:.1%}", *runs], rows), end="\n\n", flush=True)


def show_means(label: str, values: dict[str, float]) -> None:
    for title, names in SETS.items():
        if present := [values[name] for name in names if name in values]:
            print(f"{label}, {title}: {geometric_mean(present):.2f}")


def against_peers(cases: Cases, plot: Path | None) -> None:
    runs: Runs = {}
    for name, (problem, solution) in cases.items():
        race(ours, problem, solution, 120)  # the first run loads code
        entries = {"MM": best_of([ours], problem, solution, 120)}
        seconds = entries["MM"][0].reached()[0]
        for peer, variants in peers(problem).items():
            patience = seconds * (BASELINE_PATIENCE if peer == BASELINE else PATIENCE)
            entries[peer] = best_of(variants, problem, solution, patience)
        time_in_turns(entries.values(), problem)
        runs[name] = {solver: run for solver, (run, _) in entries.items()}
    for goal in GOALS:
        show(runs, goal)
    times = {name: {solver: run.reached()[0] for solver, run in row.items()} for name, row in runs.items()}
    over_baseline = {name: min(row[BASELINE] / row["MM"], BASELINE_PATIENCE) for name, row in times.items()}
    over_best = {name: min(t for solver, t in row.items() if solver != "MM") / row["MM"] for name, row in times.items()}
    rows = [
        [BASELINE, *(f"{ratio:.1f}" for ratio in over_baseline.values())],
        [TORCH_PEER, *(f"{row[TORCH_PEER] / row['MM']:.1f}" for row in times.values())],
        ["the best peer", *(f"{ratio:.1f}" if ratio <= PATIENCE else f"> {PATIENCE}" for ratio in over_best.values())],
    ]
    print(table(["times faster than", *runs], rows), end="\n\n")
    show_means(f"times faster than {BASELINE}", over_baseline)
    show_means(f"times faster than {TORCH_PEER}", {name: row[TORCH_PEER] / row["MM"] for name, row in times.items()})
    worst, mean = min(over_best.values()), geometric_mean(list(over_best.values()))
    print(f"times faster than the best peer: at worst {worst:.2f}, and {mean:.2f} in the geometric mean\n")
    if plot is not None:
        draw(runs).savefig(plot, dpi=80)


def draw(runs: Runs) -> Figure:
    solvers = list(dict.fromkeys(solver for row in runs.values() for solver in row))
    figure = Figure((14, 6.5), layout="constrained")
    *panels, corner = figure.subplots(2, 4).flat
    lines = {}
    # The Fermi data's licence does not let a picture made from them go with the project.
    for panel, name in zip(panels, (name for name in runs if name != "fermi"), strict=False):
        for solver, run in runs[name].items():
            seconds, _, errors = zip(*run.points, strict=True)
            style = {"color": f"C{solvers.index(solver)}", "linewidth": 2.5 if solver == "MM" else 1}
            (lines[solver],) = panel.loglog(seconds, errors, **style)
        panel.set(title=name, xlabel="seconds", ylabel="relative error", ylim=(GOALS[-1], 1.5))
        panel.tick_params(which="minor", labelbottom=False)
        panel.axhline(GOALS[0], color="grey", linestyle=":")
    for panel in (*panels, corner):
        panel.set_axis_on() if panel.lines else panel.set_axis_off()
    corner.legend(lines.values(), lines, loc="center", frameon=False)
    return figure


class Cost(NamedTuple):
    """In seconds."""

    iteration: float
    pair: float
    first_steps: float


def iteration_cost(problem: Problem, compiled: bool = False) -> Cost:
    x, operator = problem.start(), problem.operator
    optimizer = mm.MM([x], problem.terms(), bounds=(0, None), compile=compiled)
    start = now(x.device)
    for _ in range(3):
        optimizer.step()
    warm_up, steps, pairs = now(x.device) - start, [], []
    for _ in range(15):
        x.copy_(problem.start())
        for _ in range(5):
            optimizer.step()
        steps.append(seconds_per_call(optimizer.step, x.device, 12, 1))
        pairs.append(seconds_per_call(lambda: operator.T(operator(x)), x.device, 12, 1))
    return Cost(statistics.median(steps), statistics.median(pairs), warm_up)


def with_stored_weights(problem: Problem) -> Problem:
    """The same scan through the sparse matrix that serves small images, and devices without Triton."""
    operator = copy.deepcopy(problem.operator)
    operator._swept = operator._unstored = lambda like: None
    return replace(problem, operator=operator)


def costs(cases: Cases, building: dict[str, float]) -> None:
    problems = {name: problem for name, (problem, _) in cases.items()}
    scans = {name: problems[name] for name in TOMOGRAPHY if name in problems}
    stored_scans = {name: with_stored_weights(problem) for name, problem in scans.items()}
    eager = {name: iteration_cost(problem) for name, problem in problems.items()}
    fused = {name: iteration_cost(problem, compiled=True) for name, problem in problems.items()}
    stored = {name: iteration_cost(problem) for name, problem in stored_scans.items()}
    ratios = {
        "an iteration, in pairs": {name: cost.iteration / cost.pair for name, cost in eager.items()},
        "the same with `compile=True`": {name: cost.iteration / cost.pair for name, cost in fused.items()},
        "a batch of 8 against one at a time": {name: size.batch_gain(problem) for name, problem in scans.items()},
        "stored weights: an iteration, in pairs": {name: cost.iteration / cost.pair for name, cost in stored.items()},
        "stored weights: a batch of 8": {name: size.batch_gain(problem) for name, problem in stored_scans.items()},
    }
    times = {
        "a pair, ms": {name: cost.pair for name, cost in eager.items()},
        "stored weights: a pair, ms": {name: cost.pair for name, cost in stored.items()},
        "building the operator, ms": building,
        "three first steps with `compile=True`, ms": {name: cost.first_steps for name, cost in fused.items()},
    }
    rows = [
        [label, *(f"{factor * values[name]:.{digits}f}" if name in values else "" for name in cases)]
        for group, factor, digits in ((ratios, 1, 2), (times, 1000, 1))
        for label, values in group.items()
    ]
    print(table(["", *cases], rows), end="\n\n")
    for label, values in ratios.items():
        show_means(label, values)


def line_searches(cases: Cases) -> None:
    for direction in ("lbfgs", "nlcg"):
        print(f"\ndirection={direction}\n")
        solvers = searches(direction).items()
        for (_, solver), case in itertools.product(solvers, cases.values()):
            race(solver, *case, 5, 0.5)  # loads code
        show(
            {name: {label: race(s, *case, 5, GOALS[0]) for label, s in solvers} for name, case in cases.items()},
            GOALS[0],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=(*SECTIONS, "large"), default=SECTIONS)
    parser.add_argument("--problems", nargs="+", choices=list(BUILDERS), default=list(BUILDERS))
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--plot", type=Path, help="write the convergence curves here")
    cache = Path(tempfile.gettempdir()) / "torchmm-benchmark"
    parser.add_argument("--cache", type=Path, default=cache, help="where the reference solutions are kept")
    large.add_flags(parser)
    arguments = parser.parse_args()
    sections, device = arguments.sections, arguments.device
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads\n")

    cases: Cases = {}
    building = {}
    for name in arguments.problems if {"peers", "cost", "searches", "takeover"} & set(sections) else []:
        if name in MEASURED and data_folder() is None:
            print(f"skipping {name}: set TORCHMM_DATA to the folder of public measured data\n")
            continue
        problem = BUILDERS[name]()
        cases[name] = problem.to(torch.float32, device), reference(BUILDERS[name](), arguments.cache).to(device)
        start, operator = now(device), problem.operator
        operator.T(operator(torch.ones(operator.input_shape, device=device)))
        building[name] = now(device) - start
    if "peers" in sections:
        against_peers(cases, arguments.plot)
    if "cost" in sections:
        costs(cases, building)
        print(size.small_images(), end="\n\n")
        eager, fused = map(launches_in_an_iteration, (False, True))
        print(f"launches in an iteration of the torch back end: {eager:.1f}, and {fused:.1f} with compile=True\n")
    if "searches" in sections:
        line_searches(cases)
    if "large" in sections:
        large.report(arguments)
    if "takeover" in sections:
        print(takeover.report(cases), end="\n\n")
    if "bilinear" in sections:
        print(bilinear.report(), end="\n\n")
    if "closures" in sections:
        print(closures.report(), end="\n\n")
    if "gradients" in sections:
        print(gradients.report(device), end="\n\n")
    if "size" in sections:
        print(size.report(device), end="\n\n")
    if "jobs" in sections:
        print(jobs.report(device), end="\n\n")
    if "beamline" in sections:
        print(beamline.report(), end="\n\n")
    if "cone" in sections:
        print(cone_scans.report(), end="\n\n")
    if "projectors" in sections:
        print(projectors.report(device))


if __name__ == "__main__":
    main()
