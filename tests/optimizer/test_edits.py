"""MM notices what users change between steps."""

from unittest import mock

import pytest
import torch
from stepping import F64, finish, near, regression, ridge, variable
from torch import nn
from torch.testing import assert_close

import torchmm as mm
from torchmm._engine import watch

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


DATA_EDITS = {
    "replaced": lambda term, new: setattr(term, "counts", new),
    "replaced by an array": lambda term, new: setattr(term, "counts", new.cpu().numpy()),
    "in place": lambda term, new: term.counts.copy_(new),
    "through data": lambda term, new: term.counts.data.copy_(new),
    "loaded": lambda term, new: term.load_state_dict({**term.state_dict(), "counts": new}),
}


def test_data_that_has_not_moved_its_version_counter_is_not_read_between_steps():
    blur = mm.Convolution(mm.psf.gaussian(2.0), (40, 40))
    counts = torch.poisson(blur(100 * torch.rand(40, 40) ** 9) + 1)
    optimizer = mm.MM([torch.ones(40, 40)], [mm.Poisson(counts, blur, 1.0)], bounds=(0, None))
    optimizer.step()
    with mock.patch.object(watch, "_checksum", wraps=watch._checksum) as checksum:
        for _ in range(20):
            optimizer.step()
        assert not checksum.called and optimizer.status.iteration == 21
        counts.add_(1)
        optimizer.step()
        assert checksum.called


@pytest.mark.parametrize("steps", [0, 3, 500])
@pytest.mark.parametrize("value", [0.0, 1000.0])
def test_one_count_that_is_edited_behind_the_version_counter_is_noticed_before_the_end(steps, value):
    counts = torch.linspace(20, 200, 10_000, dtype=F64)
    x = torch.ones_like(counts)
    optimizer = mm.MM([x], [mm.Poisson(counts, background=1)], bounds=(0, None))
    for _ in range(steps):
        optimizer.step()
    counts.data[1] = value
    finish(optimizer)
    near(x, (counts - 1).clamp(min=0))


@pytest.mark.parametrize("size", [6, 10_000], ids=["torch", "machine code"])
@pytest.mark.parametrize("edit", DATA_EDITS)
def test_edits_of_the_data_are_noticed(edit, size):
    x, term = torch.ones(size, dtype=F64), mm.Poisson(torch.full((size,), 50.0, dtype=F64), background=1)
    optimizer = mm.MM([x], [term], bounds=(0, None))
    finish(optimizer)
    new = torch.linspace(20, 200, size, dtype=F64)
    DATA_EDITS[edit](term, new)
    assert_close(term(x), optimizer.step())
    finish(optimizer)
    near(x, new - 1)
    term.background.data.fill_(5)
    finish(optimizer)
    near(x, new - 5)


@pytest.mark.parametrize("edit", ["replaced", "by a matrix", "in place"])
def test_edits_of_an_operator_are_noticed(edit):
    x, term = variable(1, 1), mm.LeastSquares([6.0, 8.0], mm.Diagonal(torch.ones(2, dtype=F64)))
    optimizer = mm.MM([x], [term])
    finish(optimizer)
    if edit == "replaced":
        term.operator = mm.Diagonal(torch.full((2,), 2.0, dtype=F64))
    elif edit == "by a matrix":
        term.operator = 2 * torch.eye(2)
    else:
        next(term.operator.buffers()).mul_(2)
    finish(optimizer)
    near(x, [3, 4])


def test_new_data_keep_the_warm_start():
    matrix, data = regression(40, 8)
    matrix *= torch.logspace(0, 1, 8, dtype=F64)

    def steps_after_the_edit(keep):
        x, term = variable(*[0] * 8), mm.LeastSquares(data.clone(), matrix)
        optimizer = mm.MM([x], [term], direction="bfgs", preconditioner=None, tol=1e-7)
        finish(optimizer)
        term.data += 0.1 * data.flip(0)
        if not keep:
            optimizer.reset()
        before = int(optimizer.status.iteration)
        finish(optimizer)
        near(x, ridge(matrix, term.data, 0))
        return int(optimizer.status.iteration) - before

    assert steps_after_the_edit(True) <= steps_after_the_edit(False) / 2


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
