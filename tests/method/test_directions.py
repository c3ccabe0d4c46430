"""Each direction against its textbook formula, and as a solver."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchmm as mm
from torchmm.directions import BFGS, LBFGS, NLCG, Direction

NAMES = ["lbfgs", "nlcg", "fr", "dy", "prp", "prp+", "hs", "ls", "steepest", "bfgs", "newton", "truncated-newton"]
BETAS = {
    "fr": lambda g, z, g0, z0, d: g @ z / (g0 @ z0),
    "dy": lambda g, z, g0, z0, d: g @ z / (d @ (g - g0)),
    "prp": lambda g, z, g0, z0, d: z @ (g - g0) / (g0 @ z0),
    "prp+": lambda g, z, g0, z0, d: (z @ (g - g0) / (g0 @ z0)).clamp(min=0),
    "hs": lambda g, z, g0, z0, d: z @ (g - g0) / (d @ (g - g0)),
    "ls": lambda g, z, g0, z0, d: z @ (g - g0) / -(d @ g0),
    (0.3, 0.5): lambda g, z, g0, z0, d: z @ (g - g0) / (0.2 * g0 @ z0 + 0.3 * d @ (g - g0) - 0.5 * d @ g0),
}


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def walk(direction, preconditioner, steps=7):
    """The terms' sum, and for each step its start, gradient, and direction as the reported step size implies it."""
    terms = [mm.LeastSquares(rand(8), rand(8, 6) - 0.3), mm.LogBarrier(rand(4, 6) - 0.5, 1.0, mu=0.2)]
    x, records = 0.1 * rand(6), []
    optimizer = mm.MM([x], terms, direction=direction, preconditioner=preconditioner, mm_iters=1)

    def total(point):
        return sum(term(point) for term in terms)

    for _ in range(steps):
        start = x.clone()
        optimizer.step()
        records.append(
            (start, torch.autograd.functional.jacobian(total, start), (x - start) / optimizer.status.step_size)
        )
    return total, records


@pytest.mark.parametrize("beta", BETAS, ids=str)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_conjugate_gradient_formulas(beta, preconditioned, device):
    scaling = rand(6) + 0.5 if preconditioned else 1
    _, records = walk(NLCG(beta), (lambda x, g: scaling * g) if preconditioned else None)
    torch.testing.assert_close(records[0][2], -scaling * records[0][1])
    for (_, g0, d0), (_, g, d) in zip(records, records[1:], strict=False):
        c = -scaling * g + BETAS[beta](g, scaling * g, g0, scaling * g0, d0) * d0
        torch.testing.assert_close(d, -c * (g @ c).sign())


@pytest.mark.parametrize(("direction", "kept"), [(LBFGS(1), 1), (LBFGS(3), 3), (BFGS(), 100)])
def test_quasi_newton_against_dense_updates(direction, kept, device):
    scaling, identity = rand(6) + 0.5, torch.eye(6, dtype=torch.float64)
    _, records = walk(direction, lambda x, g: scaling * g)
    pairs = [(x - x0, g - g0) for (x0, g0, _), (x, g, _) in zip(records, records[1:], strict=False)]
    for number, (_, gradient, taken) in enumerate(records[1:], 1):
        s, y = pairs[number - 1]
        inverse = torch.diag(scaling) * (s @ y) / (y @ (scaling * y))
        for s, y in pairs[:number][-kept:]:
            left = identity - torch.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + torch.outer(s, s) / (s @ y)
        torch.testing.assert_close(taken, -inverse @ gradient)


def test_newton_against_the_autograd_hessian(device):
    total, records = walk("newton", "auto", steps=3)
    for x, gradient, taken in records:
        torch.testing.assert_close(taken, -torch.linalg.solve(torch.autograd.functional.hessian(total, x), gradient))


@pytest.mark.parametrize("direction", NAMES)
@pytest.mark.parametrize("form", ["term", "closure", "both"])
def test_non_negative_least_squares_with_exact_zeros(direction, form, dtype, device):
    matrix, data = rand(30, 10) - 0.4, rand(30) - 0.5
    expected = scipy.optimize.nnls(matrix.cpu().numpy(), data.cpu().numpy())[0]
    split = {"term": 30, "closure": 0, "both": 15}[form]
    matrix, data = matrix.to(dtype), data.to(dtype)
    terms = [mm.LeastSquares(data[:split], matrix[:split])] if split else []
    fn = None if split == 30 else lambda x: 0.5 * (matrix[split:] @ x - data[split:]).square().sum()
    result = mm.minimize(torch.ones(10, dtype=dtype), terms, fn, bounds=(0, None), direction=direction)
    assert result.converged
    np.testing.assert_allclose(result.x.cpu(), expected, atol=2e-4)
    assert (expected == 0).any() and ((result.x == 0).cpu().numpy() == (expected == 0)).all()


@pytest.mark.parametrize("direction", ["lbfgs", "nlcg", "bfgs", "newton", "truncated-newton"])
def test_negative_curvature_leads_to_a_minimum(direction, device):
    def wells(x):
        return ((x[0] ** 2 - 1) ** 2 + 3 * (x[1] - x[0]) ** 2).sum()

    result = mm.minimize(torch.tensor([0.01, 0.02], dtype=torch.float64), fn=wells, direction=direction, tol=1e-8)
    assert result.converged
    torch.testing.assert_close(result.x, torch.ones(2, dtype=torch.float64), atol=1e-6, rtol=0)


@pytest.mark.parametrize("direction", ["newton", "truncated-newton"])
def test_hessian_products_of_a_closure_stay_feasible(direction, device):
    def loss(x):
        assert (x >= 0).all() and (x <= 1).all() and x.sum() < 1.5
        return (x - torch.tensor([2.0, -1.0, 0.8])).square().sum() + x.prod()

    barrier = mm.LogBarrier(-torch.ones(1, 3), 1.5, mu=1e-6)
    result = mm.minimize(torch.tensor([0.0, 1.0, 0.0]).double(), [barrier], loss, bounds=(0, 1), direction=direction)
    torch.testing.assert_close(result.x, torch.tensor([1.0, 0.0, 0.5]).double(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("direction", ["bfgs", "newton"])
def test_dense_directions_refuse_an_image(direction):
    with pytest.raises(ValueError, match="65,536 variables.*lbfgs"):
        mm.MM([torch.ones(256, 256, requires_grad=True)], direction=direction)


@pytest.mark.parametrize(
    "proposal", [lambda p: -p.gradient.sign(), lambda p: p.gradient, lambda p: p.gradient * torch.nan]
)
def test_a_users_direction_converges_even_if_it_does_not_descend(proposal, device):
    class Own(Direction):
        def propose(self, position, memory):
            return proposal(position)

    data = rand(4)
    result = mm.minimize(torch.zeros_like(data), [mm.LeastSquares(data, weights=rand(4) + 1)], direction=Own())
    torch.testing.assert_close(result.x, data, atol=1e-4, rtol=0)


def test_the_ramp_filter_saves_iterations_and_changes_no_answer(device):
    radon = mm.Radon((31, 37), np.arange(0, 180, 4.0))
    scene = torch.zeros(31, 37, dtype=torch.float64)
    scene[8:20, 10:30] = 1
    hidden = mm.LinearMap(radon, scene.shape, radon.T)
    filtered, plain = (
        mm.minimize(torch.zeros_like(scene), [mm.LeastSquares(radon(scene), op), mm.Roughness(1.0)], tol=1e-8)
        for op in (radon, hidden)
    )
    torch.testing.assert_close(filtered.x, plain.x, atol=1e-4, rtol=0)
    assert filtered.iterations < 0.7 * plain.iterations
