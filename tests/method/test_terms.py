"""One conformance suite that every term runs, and each term's formula against a plain restatement."""

import copy
import itertools
import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.special
import torch
from torch.nn.functional import huber_loss

import torchmm as mm
from torchmm.terms._binding import Setting
from torchmm.testing import check_term

SHAPES = [(7,), (4, 5), (3, 2, 4)]


class Cosh(mm.Term):
    """A user's term whose curvature has no global bound."""

    def value(self, u):
        return u.cosh()

    def curvature(self, u, delta):
        return (u.abs() + 1).cosh() * delta**2

    def reach(self, u, delta):
        return 1 / delta.abs()


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def mixing(shape):
    return rand(9, math.prod(shape)) / math.prod(shape)


def counts(*shape):
    return torch.poisson(3 * rand(*shape))


def gappy(values):
    mask = rand(*values.shape) > 0.3
    return {"counts": values.where(mask, torch.nan), "mask": mask}


TERMS = {
    "poisson": lambda shape: mm.Poisson(counts(*shape)),
    "poisson, masked": lambda shape: mm.Poisson(operator=mixing(shape), background=rand(9), **gappy(counts(9))),
    "poisson, blurred": lambda shape: mm.Poisson(counts(*shape), mm.Convolution(rand(*[2] * len(shape)), shape)),
    "poisson, signed": lambda shape: mm.Poisson(counts(9), mixing(shape) - mixing(shape), 3.0),
    "transmission": lambda shape: mm.Transmission(counts(9), 3 * mixing(shape), 8 + rand(9)),
    "transmission, dark": lambda shape: mm.Transmission(
        operator=mixing(shape), blank=5, dark=rand(9), **gappy(counts(9))
    ),
    "least squares": lambda shape: mm.LeastSquares(rand(9), mixing(shape) - 0.02, rand(9), rand(9) > 0.2),
    "barrier": lambda shape: mm.LogBarrier(mu=0.4),
    "barrier, rows": lambda shape: mm.LogBarrier(-mixing(shape), 2 + rand(9), counts(9), 0.2),
    "entropy": lambda shape: mm.Entropy(0.7, rand(*shape) + 0.1),
    "tv": lambda shape: mm.TotalVariation(0.7, 0.05),
    "tv, spaced": lambda shape: mm.TotalVariation(0.7, 0.2, spacing=(0.5, 2, 3)[: len(shape)]),
    "tv, one axis": lambda shape: mm.TotalVariation(0.7, 0.2, dims=-1),
    "experts": lambda shape: mm.FieldOfExperts(0.7, 1.5),
    "hessian": lambda shape: mm.Hessian(0.7, 0.05),
    "hessian, spaced": lambda shape: mm.Hessian(0.7, 0.2, spacing=(0.5, 2, 3)[: len(shape)]),
    "huber": lambda shape: mm.Huber(0.7, 0.2, spacing=(0.5, 2, 3)[: len(shape)]),
    "roughness": lambda shape: mm.Roughness(0.7, spacing=1.5),
    "rdp": lambda shape: mm.RelativeDifference(0.7, 0.01),
    "rdp, spaced": lambda shape: mm.RelativeDifference(0.7, 0.1, 0.5, spacing=(0.5, 2, 3)[: len(shape)]),
    "user's": lambda shape: Cosh(mixing(shape)),
}


@pytest.fixture(params=itertools.product(TERMS, SHAPES), ids=lambda pair: f"{pair[0]}-{len(pair[1])}d")
def case(request, device):
    name, shape = request.param
    return TERMS[name](shape), rand(*shape) + 0.2


def test_gradient_and_majorant(case):
    check_term(*case, directions=2)


def test_binding_agrees_with_autograd(case):
    term, x = case
    gradient = torch.autograd.functional.jacobian(term, x).flatten()
    hessian = torch.autograd.functional.hessian(term, x).reshape(x.numel(), -1)
    with torch.no_grad():
        binding = term._bind(Setting(x, 0))
        u = binding.project(x.flatten())
        local = binding.adjoint(binding.evaluate(u))
        torch.testing.assert_close(local.gradient, gradient)
        units = torch.eye(x.numel(), dtype=x.dtype)
        torch.testing.assert_close(binding.back(binding.hessian(u, binding.project(units))), hessian)
        part = binding.run_on_x(type(binding.formulas).part, binding.formulas, x.flatten(), x.flatten(), local)
        assert (torch.as_tensor(part.diagonal) >= 0).all()


def test_it_is_an_ordinary_loss_module(case):
    term, x = case
    value = term(x)
    assert value.shape == () and value.dtype == torch.float64
    assert term(x.float()).dtype == torch.float32
    for twin in (copy.deepcopy(term), pickle.loads(pickle.dumps(term)), copy.deepcopy(term).to(torch.float32)):
        assert twin(x.float()).item() == pytest.approx(value.item(), rel=1e-4, abs=1e-5)


def test_the_minimum_is_stationary(case):
    term, x = case
    anchor = mm.LeastSquares(2 * rand(*x.shape) - 0.5)
    result = mm.minimize(x, [term, anchor], bounds=(0, None), tol=1e-8)
    solution = result.x.requires_grad_()
    total = term(solution) + anchor(solution)
    (gradient,) = torch.autograd.grad(total, solution)
    assert result.converged and result.loss.item() == pytest.approx(total.item())
    assert gradient.where(solution > 0, gradient.clamp(max=0)).abs().max() < 1e-5


def test_data_formulas(device):
    matrix, x, y, extra = rand(6, 3), rand(3), counts(6), rand(6)
    u, y_, extra_ = (values.cpu().numpy() for values in (matrix @ x, y, extra))
    expected = [
        (mm.Poisson(y, matrix, extra), scipy.special.kl_div(y_, u + extra_)),
        (mm.Transmission(y, matrix, 7, extra), scipy.special.kl_div(y_, 7 * np.exp(-u) + extra_)),
        (mm.LeastSquares(y, matrix, extra), 0.5 * extra_ * (u - y_) ** 2),
        (mm.LogBarrier(matrix, extra, y, 0.3), -0.3 * y_ * np.log(u + extra_)),
        (mm.Entropy(2, 0.4), 2 * scipy.special.kl_div(x.cpu().numpy(), 0.4)),
    ]
    for term, rows in expected:
        assert term(x).item() == pytest.approx(rows.sum())
    assert mm.Entropy(2, 0.4)(0 * x).item() == pytest.approx(2.4)
    assert mm.Poisson(y + 1)(-extra) == mm.LogBarrier()(-x) == mm.Entropy(1)(-x) == math.inf


@pytest.mark.parametrize("shape", SHAPES)
def test_prior_formulas(shape, device):
    x, spacing = rand(*shape), (0.5, 2, 3)[: len(shape)]
    slopes = torch.stack([x.diff(dim=k, append=x.narrow(k, shape[k] - 1, 1)) / spacing[k] for k in range(len(shape))])
    pairs = 0.0
    for j, k in itertools.product(np.ndindex(shape), repeat=2):
        if np.abs(np.subtract(j, k)).max() == 1:
            a, b = x[j].item(), x[k].item()
            pairs += (a - b) ** 2 / (a + b + 2 * abs(a - b) + 0.1) / np.linalg.norm(np.subtract(j, k) * spacing)
    expected = [
        (mm.TotalVariation(3, 0.1, spacing), ((slopes.square().sum(0) + 0.01).sqrt() - 0.1).sum()),
        (mm.Huber(3, 0.1, spacing), huber_loss(slopes, 0 * slopes, "sum", 0.1)),
        (mm.Roughness(3, spacing), 0.5 * slopes.square().sum()),
        (mm.RelativeDifference(3, 0.1, spacing=spacing), 0.5 * pairs),
    ]
    for term, value in expected:
        assert term(x).item() == pytest.approx(3 * float(value))


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 5, 4)])
def test_the_hessian_prior_is_the_norm_of_the_second_derivatives(shape, device):
    x, spacing = rand(*shape), np.array((0.5, 2, 3)[: len(shape)])
    values, steps, expected = x.cpu().numpy(), np.eye(len(shape), dtype=int), 0.0

    def at(index):
        return values[tuple(index)] if (index >= 0).all() and (index < shape).all() else np.nan

    for here in map(np.array, np.ndindex(shape)):
        matrix = [
            [
                at(here + a) - 2 * at(here) + at(here - a)
                if a @ b
                else at(here + a + b) - at(here + a) - at(here + b) + at(here)
                for b in steps
            ]
            for a in steps
        ]
        expected += np.sqrt(np.nansum((matrix / np.outer(spacing, spacing)) ** 2) + 0.01) - 0.1
    prior = mm.Hessian(3, 0.1, tuple(spacing))
    assert prior(x).item() == pytest.approx(3 * expected)
    plane = torch.tensor(np.tensordot(spacing, np.indices(shape), 1))
    assert prior(plane).item() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("prior", [mm.TotalVariation, mm.Hessian, mm.RelativeDifference])
def test_smoothing_across_a_batch_of_images_warns(prior):
    batch = rand(3, 1, 5, 6)
    with pytest.warns(UserWarning, match="dims"):
        prior(1, 0.1)(batch)
    with pytest.warns(UserWarning, match="dims"):
        mm.minimize(batch, [mm.LeastSquares(batch), prior(1, 0.1)], max_iter=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        prior(1, 0.1, dims=(-2, -1))(batch), prior(1, 0.1)(batch[:1]), prior(1, 0.1)(batch[:, 0])
        mm.minimize(batch, [mm.LeastSquares(batch), prior(1, 0.1)], max_iter=1, batch_dims=1)


def test_dims(device):
    colour = rand(3, 4, 5)
    prior = mm.TotalVariation(1, 0.1)
    assert mm.TotalVariation(1, 0.1, dims=(-2, -1))(colour).item() == pytest.approx(sum(map(prior, colour)).item())
    assert prior(colour[None, :, None]).item() == pytest.approx(prior(colour).item())
    with pytest.raises(ValueError, match="dims"):
        prior(rand(2, 2, 2, 2))


@pytest.mark.parametrize("direction", ["lbfgs", "nlcg", "newton", "truncated-newton"])
def test_entropy_survives_solutions_below_the_smallest_number(direction, dtype, device):
    data = torch.tensor([2.0, -0.05, -1, -30, -1e4], dtype=dtype)
    result = mm.minimize(torch.ones_like(data), [mm.LeastSquares(data), mm.Entropy(0.01)], tol=0, direction=direction)
    exact = 0.01 * scipy.special.wrightomega(data.double().cpu().numpy() / 0.01 - np.log(0.01))
    assert result.converged and (result.x > 0).all()
    np.testing.assert_allclose(result.x.cpu(), exact, rtol=1e-3, atol=torch.finfo(dtype).eps)
    again = mm.minimize(torch.full_like(data, torch.finfo(dtype).tiny), [mm.LeastSquares(data), mm.Entropy(0.01)])
    np.testing.assert_allclose(again.x.cpu(), exact, rtol=1e-3, atol=1e-4)


def test_transmission_from_a_start_that_blocks_the_beam(dtype, device):
    term = mm.Transmission(torch.tensor([50.0, 20.0]), torch.eye(2), 100.0)
    result = mm.minimize(torch.full((2,), 1e4, dtype=dtype), [term], bounds=(0, None), max_iter=60)
    torch.testing.assert_close(result.x, torch.tensor([2.0, 5.0], dtype=dtype).log(), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("method", "wrong", "complaint"),
    [
        ("gradient", lambda self, u: 1.01 * u.sinh(), "gradient"),
        ("curvature", lambda self, u, delta: u.cosh() * delta**2, "majorant"),
        ("reach", lambda self, u, delta: None, "majorant"),
    ],
)
def test_check_term_catches_mistakes(method, wrong, complaint, device):
    with pytest.raises(AssertionError, match=complaint):
        check_term(type("Faulty", (Cosh,), {method: wrong})(), rand(5))
