"""Where variables differ in scale, "converged" means that a tight L-BFGS-B started there gains nothing."""

import numpy as np
import pytest
import torch

import torchmm as mm
from bench.standard import PROBLEMS, ZERO, is_solved, polished


def verdict_is_true(problem, result):
    value = float(result.loss)
    return not result.converged or value - polished(problem.loss, result.x, maxfun=300) <= 1e-6 * value + ZERO


@pytest.mark.parametrize("problem", PROBLEMS[:12], ids=lambda problem: problem.name)
def test_a_standard_problem_is_solved(problem):
    result = mm.minimize(problem.start, fn=problem.loss)
    assert result.converged and is_solved(problem, float(result.loss))


@pytest.mark.slow
def test_no_verdict_on_the_standard_problems_is_false_and_we_solve_as_many_as_scipy():
    results = [(problem, mm.minimize(problem.start, fn=problem.loss)) for problem in PROBLEMS]
    assert [problem.name for problem, result in results if not verdict_is_true(problem, result)] == []
    ours = sum(is_solved(problem, float(result.loss)) for problem, result in results)
    assert ours >= sum(is_solved(problem, polished(problem.loss, problem.start)) for problem in PROBLEMS)


def decay_misfit(parameters):
    times = torch.linspace(0, 1e-6, 60, dtype=parameters.dtype)
    measured = 3e9 * (-times / 2e-7).exp() + 5e7 + 3e7 * (2e8 * times).sin()
    return (parameters[0] * (-times / parameters[1]).exp() + parameters[2] - measured).square().sum()


@pytest.mark.parametrize("start", [(1e8, 1e-6, 0), (1e6, 1e-6, 0), (1, 1e-6, 0), (1, 1, 1)])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_fit_in_physical_units_is_reported_truly(start, bounds, dtype):
    result = mm.minimize(torch.tensor(start, dtype=dtype), fn=decay_misfit, bounds=bounds, max_iter=300)
    assert result.reason != "unbounded"
    assert float(decay_misfit(result.x)) == pytest.approx(float(result.loss), rel=1e-5)
    if start[0] == 1e8:
        assert result.x[:2].tolist() == pytest.approx([3e9, 2e-7], rel=0.02)


def rescaled(seed):
    """A convex problem in natural units, and a unit for each variable."""
    rng = np.random.default_rng(seed)
    size = int(rng.choice([2, 5, 12, 30, 70]))
    matrix = torch.tensor(rng.uniform(0, 1, (size + 9, size)) * (rng.uniform(size=(size + 9, size)) < 0.6))
    matrix = matrix + torch.eye(size + 9, size)
    matrix[size:, 0] += 0.1
    data = torch.tensor(rng.poisson(20 * matrix.numpy() @ rng.uniform(0.2, 2, size)) / 20)
    return matrix, data, torch.tensor(rng.uniform(0.5, 2, size)), torch.tensor(10 ** rng.uniform(-6, 6, size))


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 30))])
@pytest.mark.parametrize("kind", ["closure", "bounded closure", "squares", "poisson"])
def test_each_variable_in_its_own_unit(kind, seed):
    matrix, data, start, units = rescaled(seed)
    term = {"squares": mm.LeastSquares, "poisson": mm.Poisson}.get(kind)
    bounds = None if kind == "closure" else (0, None)
    if term is None:

        def natural(z):
            return (matrix @ z - data).square().add(1).sqrt().sum()

        result = mm.minimize(start * units, fn=lambda x: natural(x / units), bounds=bounds)
    else:
        natural = term(data, matrix)
        result = mm.minimize(start * units, [term(data, matrix / units)], bounds=bounds)
    best = polished(natural, result.x / units, bounds and [bounds] * len(start), maxfun=300)
    assert result.converged and float(result.loss) - best <= 1e-5 * best  # the default tol
