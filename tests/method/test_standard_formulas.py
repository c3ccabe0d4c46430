"""The standard problems' formulas give the published values. Nothing here uses torchmm."""

import math

import pytest
import scipy.optimize
import torch

from bench.standard import DATA, MGH, NIST, PROBLEMS, is_solved, polished

BY_NAME = {problem.name: problem for problem in PROBLEMS}


@pytest.mark.parametrize("problem", NIST, ids=lambda problem: problem.name)
def test_certified_parameters_give_the_certified_minimum(problem):
    minimizer = torch.tensor(DATA["nist"][problem.name[:-2]]["minimizer"], dtype=torch.float64)
    assert problem.loss(minimizer).item() == pytest.approx(problem.minimum, rel=1e-9, abs=1e-20)
    assert problem.start.shape == minimizer.shape


@pytest.mark.parametrize("problem", MGH, ids=lambda problem: problem.name)
def test_least_squares_reaches_the_published_minimum(problem):
    def residuals(x):
        return problem.loss.residuals(torch.tensor(x)).numpy()

    fit = scipy.optimize.least_squares(residuals, problem.start.numpy(), "3-point", ftol=1e-14, xtol=1e-14, gtol=None)
    assert is_solved(problem, 2 * fit.cost), 2 * fit.cost


# A wrong system of equations can have a root too, so a minimum of zero proves little.
# The norms of the residuals at the start are known as well.
START_NORMS = {
    "Rosenbrock": 4.919350,
    "FreudensteinRoth": 20.01250,
    "PowellBadlyScaled": 1.065487,
    "HelicalValley": 50.0,
    "Box3D": 32.11158,
    "PowellSingular": 14.66288,
    "Wood": 19192**0.5,
    "BrownAlmostLinear": 16.53022,
    "BoundaryValue": 0.02808058,
    "IntegralEquation": 0.2518270,
    "BroydenTridiagonal": 4.582576,
    "BroydenBanded": 18.97367,
}


@pytest.mark.parametrize("name", START_NORMS)
def test_value_at_the_start(name):
    problem = BY_NAME[name]
    assert problem.loss(problem.start).sqrt().item() == pytest.approx(START_NORMS[name], rel=1e-6)


def test_is_solved_refuses_near_misses():
    bard = BY_NAME["Bard"]
    assert not any(is_solved(bard, value) for value in (bard.minimum * 1.00001, 0, math.nan, math.inf))
    assert not is_solved(BY_NAME["Rosenbrock"], 1e-12)


def test_polished_keeps_to_bounds():
    start = torch.ones(1, 2)
    assert polished(lambda x: (x + 1).square().sum(), start, [(0, None)] * 2) == pytest.approx(2)
    assert start.eq(1).all()


def test_polished_backs_away_from_values_that_are_not_finite():
    assert polished(lambda x: (100 * x - x.log()).sum(), torch.tensor([0.5])) == pytest.approx(1 + math.log(100))
    assert polished(lambda x: x.log().sum(), torch.tensor([-1.0])) == math.inf
