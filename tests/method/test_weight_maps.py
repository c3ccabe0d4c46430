"""The quadratic prior with a weight for each sample, against its dense matrix."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import torchmm as mm
from torchmm._backends.grid import Grid
from torchmm.terms._weight_maps import WeightMaps, filters


def random_prior(shape, ndim):
    maps = torch.rand(len(filters(ndim)) + 2, *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return WeightMaps(Grid(tuple(range(-ndim, 0))), maps.unbind())


def rows_of(prior, shape):
    """R and t, for which the prior is ½‖Rx − t‖²."""
    *weights, hold, anchor = (each.numpy() for each in prior.maps)
    rows = list(np.diag(np.sqrt(hold).ravel()))
    for weight, taps in zip(weights, filters(len(shape)), strict=True):
        for place in np.ndindex(shape):
            reached = [np.add(place, offset) for offset, _ in taps]
            if all((at >= 0).all() and (at < shape).all() for at in reached):
                row = np.zeros(shape)
                row[tuple(np.transpose(reached))] = [tap for _, tap in taps]
                rows.append(np.sqrt(weight[place]) * row.ravel())
    return np.array(rows), np.pad((np.sqrt(hold) * anchor).ravel(), (0, len(rows) - hold.size))


@pytest.mark.parametrize("shape", [(7, 9), (5, 6, 5)])
def test_its_minimum_is_that_of_the_dense_problem(shape):
    prior, data = random_prior(shape, len(shape)), np.random.default_rng(0).normal(0, 3, shape)
    rows, targets = rows_of(prior, shape)
    expected = lsq_linear(np.vstack([rows, np.eye(data.size)]), np.r_[targets, data.ravel()], (0, np.inf), "bvls")
    result = mm.minimize(np.ones(shape), [mm.LeastSquares(data), prior], bounds=(0, None), tol=1e-9)
    np.testing.assert_allclose(result.x.ravel(), expected.x, atol=1e-6)
    assert float(result.loss) == pytest.approx(expected.cost)


@pytest.mark.parametrize(("shape", "ndim"), [((2, 37, 45), 2), ((9, 14, 35), 3)])
def test_its_machine_code_agrees_with_autograd(shape, ndim):
    prior, x = random_prior(shape, ndim), torch.zeros(shape, dtype=torch.float64)
    x = mm.minimize(x, [prior], tol=1e-10).x.requires_grad_()
    prior(x).backward()
    assert x.grad.abs().max() < 1e-7 < x.std()
