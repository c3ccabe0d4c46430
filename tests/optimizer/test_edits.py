"""MM notices what users change between steps."""

import pytest
import torch
from stepping import F64, finish, near, regression, ridge, variable
from torch import nn
from torch.testing import assert_close

import torchmm as mm

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("steps", [2, 100], ids=["running", "converged"])
@pytest.mark.parametrize("edit", ["in place", "data", "new data"])
def test_edits_of_x_are_noticed(edit, steps):
    matrix, data = regression()
    x, term = variable(*[1] * 6), mm.LeastSquares(data, matrix)
    optimizer = mm.MM([x], [term])
    for _ in range(steps):
        optimizer.step()
    if edit == "new data":
        x.data = x.data + 1
    else:
        (x.data if edit == "data" else x.detach())[2] += 1
    edited = term(x).detach()
    assert_close(optimizer.step(), edited)
    finish(optimizer)
    near(x, ridge(matrix, data, 0))


@pytest.mark.parametrize("steps", [2, 100], ids=["running", "converged"])
@pytest.mark.parametrize("edit", ["number", "tensor in place", "number to tensor"])
def test_edits_of_a_weight_are_noticed(edit, steps):
    matrix, data = regression()
    x, weight = variable(*range(6)), torch.tensor(1.0, dtype=F64)
    terms = [mm.LeastSquares(data, matrix), mm.Roughness(weight if edit == "tensor in place" else 1.0)]
    optimizer = mm.MM([x], terms)
    for _ in range(steps):
        optimizer.step()
    weight.data.fill_(30)
    if edit != "tensor in place":
        terms[1].weight = 30.0 if edit == "number" else weight
    edited = sum(term(x) for term in terms).detach()
    assert_close(optimizer.step(), edited)
    finish(optimizer)
    near(x, ridge(matrix, data, 30))


def test_edits_of_mu_are_noticed():
    x, barrier = variable(1), mm.LogBarrier()
    optimizer = mm.MM([x], [mm.LeastSquares([0.0]), barrier])
    for barrier.mu in (4.0, 0.25, 9.0):
        finish(optimizer)
        near(x, [barrier.mu**0.5])


def test_edits_of_bounds_and_tol_are_noticed():
    x, upper = variable(0, 0), torch.ones(2, dtype=F64)
    optimizer = mm.MM([x], [mm.LeastSquares([5, 5])], bounds=(None, upper))
    finish(optimizer)
    upper[0] = 2
    finish(optimizer)
    assert x.tolist() == [2, 1]
    optimizer.param_groups[0]["bounds"] = (6, None)
    finish(optimizer)
    assert x.tolist() == [6, 6]

    optimizer = mm.MM([variable(*[1] * 40)], [mm.LeastSquares(*regression(60, 40)[::-1])], tol=1e-2)
    finish(optimizer)
    assert optimizer.status.reason == "tolerance" and optimizer.status.residual > 1e-9
    optimizer.param_groups[0]["tol"] = 1e-9
    finish(optimizer)
    assert optimizer.status.residual <= 1e-9


def test_reset_takes_up_new_data():
    x, term = variable(1, 1), mm.Poisson(torch.tensor([3.0, 4], dtype=F64))
    optimizer = mm.MM([x], [term])
    finish(optimizer)
    term.counts.mul_(2)
    optimizer.reset()
    assert not optimizer.converged
    finish(optimizer)
    near(x, [6, 8])


def test_a_module_cast_between_steps():
    layer, inputs = nn.Linear(2, 1), torch.randn(9, 2)
    optimizer = mm.MM(layer.parameters())

    def loss():
        return (layer(inputs.to(layer.bias)) - 3).square().sum()

    finish(optimizer, loss)
    layer.double()
    finish(optimizer, loss)
    near(layer.bias, [3], 1e-10)
