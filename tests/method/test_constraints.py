"""The barrier path against SciPy's solvers."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchmm as mm

BOUNDS = [(0, None), (0, 5), (None, None)]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def polytope(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 12))
    matrix = rng.normal(size=(int(rng.integers(1, 3 * n)), n))
    return rng, matrix, rng.uniform(0, 1, len(matrix)) - matrix @ rng.uniform(0, 3, n)


@pytest.mark.parametrize("seed", range(12))
def test_linear_programmes(seed, device):
    rng, matrix, offset = polytope(seed)
    cost, bounds = rng.normal(size=matrix.shape[1]), BOUNDS[seed % 3]
    expected = scipy.optimize.linprog(cost, -matrix, offset, bounds=bounds)
    constraint = mm.Inequality(scipy.sparse.csr_array(matrix) if seed % 2 else matrix, offset)
    result = mm.minimize(tensor(0 * cost), fn=tensor(cost).dot, bounds=bounds, constraints=[constraint])
    if expected.status == 3:
        assert result.reason == "unbounded" and not result.converged
        return
    assert result.converged and (matrix @ result.x.cpu().numpy() + offset > 0).all()
    np.testing.assert_allclose(result.x.cpu(), expected.x, atol=1e-6)
    assert -1e-9 <= result.loss.item() - expected.fun <= result.gap + 1e-12 < 1e-6


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("as_term", [False, True])
def test_quadratic_programmes_in_any_units(seed, as_term, device):
    rng, matrix, offset = polytope(seed)
    n = matrix.shape[1]
    design, data = rng.normal(size=(n + 2, n)), 3 * rng.normal(size=n + 2)
    expected = scipy.optimize.minimize(
        lambda x: 0.5 * np.sum((design @ x - data) ** 2),
        np.zeros(n),
        jac=lambda x: design.T @ (design @ x - data),
        constraints=scipy.optimize.LinearConstraint(matrix, -offset),
        method="SLSQP",
        options={"ftol": 1e-14},
    )
    unit, weight = 10.0 ** rng.uniform(-8, 8, 2)
    term = mm.LeastSquares(data, design / unit, weight)
    loss = {"terms": [term]} if as_term else {"fn": term}
    result = mm.minimize(tensor([0.0] * n), constraints=[mm.Inequality(matrix, unit * offset)], **loss)
    assert result.converged
    np.testing.assert_allclose(result.x.cpu() / unit, expected.x, atol=1e-6)


@pytest.mark.parametrize(
    ("matrix", "offset", "cost", "lowest"),
    [
        ([[1, 0], [0, 1]], [0, 0], [1, 0], 0),  # the optimal set is an endless ray
        ([[-1, -1], [1, 0], [0, 1]], [1, 0, 0], [-1, -1], -1),  # an edge
        ([[1, 0], [0, 0]], [1, 0], [1, 0], -1),  # a variable and a row that play no part
        ([[1, -1], [-1, 1], [1, 0]], [1, 1, 0], [-1, -0.5], None),  # unbounded along a strip
        ([[1, 0]], [1], [1, 1], None),
    ],
)
def test_degenerate_programmes(matrix, offset, cost, lowest, dtype, device):
    start, cost = torch.zeros(2, dtype=dtype), torch.tensor(cost, dtype=dtype)
    result = mm.minimize(start, fn=cost.dot, constraints=[mm.Inequality(np.array(matrix), offset)])
    if lowest is None:
        assert result.reason == "unbounded"
    else:
        assert result.converged and result.loss.item() == pytest.approx(lowest, abs=torch.finfo(dtype).eps ** 0.55)


def test_two_inequalities_that_leave_no_interior(device):
    with pytest.raises(ValueError, match="cannot be met strictly"):
        mm.minimize(tensor([5.0]), fn=torch.sum, constraints=[mm.Inequality(tensor([[1], [-1]]), tensor([-1, 1]))])


def test_a_flux_limit_on_a_poisson_image_from_a_start_of_zeros(device):
    counts = torch.poisson(torch.full((3, 4), 5.0)).double() + 1
    limit = mm.Inequality(-torch.ones(1, 12), counts.sum() / 2)
    result = mm.minimize(0 * counts, [mm.Poisson(counts)], bounds=(0, None), constraints=[limit])
    torch.testing.assert_close(result.x, counts / 2)


def test_a_variable_fixed_by_its_bounds(device):
    bounds = (tensor([0.25, -9]), tensor([0.25, 9]))
    result = mm.minimize(
        tensor([3, 3]), fn=lambda x: -x[1], bounds=bounds, constraints=[mm.Inequality(tensor([[-1, -1]]), 1)]
    )
    assert result.x[0] == 0.25 and result.x[1].item() == pytest.approx(0.75)


@pytest.mark.parametrize("direction", ["lbfgs", "newton", "truncated-newton"])
@pytest.mark.parametrize("mu", [1e-2, 1, 1e8])
def test_the_schedule_in_a_loop_of_ones_own(direction, mu, device):
    x = tensor([0, 0])
    barrier = mm.LogBarrier(tensor([[-1, -1], [-1, 0]]), tensor([2, 0.5]), mu=mu)
    optimizer = mm.MM([x], [mm.LeastSquares(tensor([2, 2])), barrier], direction=direction)
    schedule = mm.BarrierSchedule(optimizer, barrier)
    for _ in range(200):
        optimizer.step()
        schedule.step()
        schedule.load_state_dict(schedule.state_dict())
    assert schedule.reason in ("tolerance", "precision") and schedule.gap == 2 * barrier.mu < 1e-8
    torch.testing.assert_close(x, tensor([0.5, 1.5]))
