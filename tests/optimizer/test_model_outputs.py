"""A Poisson term on a model's output, and the scaling of non-negative variables."""

import numpy as np
import pytest
import scipy.optimize
import torch
from stepping import F64, closure_of, finish, near, variable

import torchmm as mm
from bench import bilinear

pytestmark = pytest.mark.usefixtures("device")


def direction_of(optimizer):
    return type(optimizer._solver.iteration.direction).__name__


def factorisation(unit=1.0, background=0.0):
    torch.manual_seed(0)
    counts = torch.poisson(20 * torch.rand(30, 3, dtype=F64) ** 4 @ torch.rand(3, 20, dtype=F64) ** 4)
    factors = [
        (scale * (torch.rand(shape, dtype=F64) + 0.5)).requires_grad_()
        for shape, scale in (((30, 3), unit), ((3, 20), 1 / unit))
    ]
    likelihood = mm.Poisson(counts, background=background)
    return factors, mm.MM(factors, bounds=(0, None)), lambda: likelihood(factors[0] @ factors[1])


@pytest.mark.parametrize("model", ["a difference", "a product"])
def test_the_closure_never_gets_past_the_wall(model):
    torch.manual_seed(0)
    design = torch.rand(60, 5, dtype=F64)
    counts = torch.poisson((design @ torch.tensor([9, -4, 3, -2, 1], dtype=F64)).clamp(min=0.05)) + 0.01
    w, likelihood, begun, losses = variable(*[30] * 5), mm.Poisson(counts), [], []
    optimizer, loss = mm.MM([w]), lambda: likelihood(design @ w)
    if model == "a product":
        _, optimizer, loss = factorisation()

    def watched():
        begun.append(None)
        try:
            losses.append(value := loss())
        except Exception:
            pytest.fail("a closure's own handler must not see the interruption")
        return value

    closure = closure_of(optimizer, watched)
    before = torch.stack([optimizer.step(closure) for _ in range(40)])
    assert torch.stack(losses).isfinite().all() and (before.diff() <= 1e-9).all() and before[-1] < 0.5 * before[0]
    assert model == "a product" or len(begun) > len(losses)  # else the wall was never tried


def test_a_mean_that_is_only_printed_sets_no_wall():
    x, term = variable(5), mm.Poisson([1.0])
    finish(mm.MM([x]), lambda: (term(2 * x).item(), (x + 3).square().sum())[1])
    near(x, [-3])


def test_the_units_of_a_factor_change_no_step():
    losses = []
    for unit in (1.0, 2.0**20):
        _, optimizer, loss = factorisation(unit, 0.1)
        losses.append(torch.stack([optimizer.step(closure_of(optimizer, loss)) for _ in range(8)]))
    near(*losses)


def test_a_factorisation_ends_at_a_stationary_point_with_exact_zeros():
    factors, optimizer, loss = factorisation(background=0.1)
    optimizer.param_groups[0].update(max_iter=100, tol=1e-8)
    finish(optimizer, loss)
    for factor, gradient in zip(factors, torch.autograd.grad(loss(), factors), strict=True):
        assert (factor == 0).sum() > 5 and gradient.min() > -1e-4 and (factor * gradient).abs().max() < 1e-4


def test_a_run_in_roots_goes_on_bit_for_bit_and_a_named_direction_takes_its_state():
    (first, one, loss), (second, other, again) = factorisation(), factorisation()
    for _ in range(6):
        one.step(closure_of(one, loss))
    assert direction_of(one) == "RootLBFGS"
    for new, old in zip(second, first, strict=True):
        new.data.copy_(old)
    other.load_state_dict(state := one.state_dict())
    for _ in range(12):
        one.step(closure_of(one, loss)), other.step(closure_of(other, again))
    assert all(map(torch.equal, first, second))
    named = mm.MM(second, bounds=(0, None), direction="lbfgs")
    named.load_state_dict(state)
    assert named.step(closure_of(named, again)) > again()


def test_a_psf_inside_the_term_is_fitted_with_the_image():
    torch.manual_seed(0)
    stars = torch.zeros(20, 20, dtype=F64)
    stars[5, 6], stars[14, 12] = 4000, 3000
    counts = torch.poisson(mm.Convolution(mm.psf.gaussian(1.3, size=9), (20, 20))(stars) + 1)
    fluxes, log_width = variable(1000, 1000), variable(0.7)

    def loss():
        blur = mm.Convolution(mm.psf.gaussian(log_width[0].exp(), size=9), (20, 20))
        return mm.Poisson(counts, blur, 1.0)(torch.zeros_like(stars).masked_scatter(stars > 0, fluxes))

    finish(mm.MM([fluxes, log_width], tol=1e-6), loss)
    near(torch.cat([fluxes / 1000, log_width.exp()]), [4, 3, 1.3], 0.03)


@pytest.mark.parametrize("start", ["flat", "zeros", "random"])
@pytest.mark.parametrize("upper", [None, 0.3])
def test_least_squares_goes_in_x_and_ends_where_scipy_does(start, upper):
    torch.manual_seed(0)
    matrix, data = torch.randn(120, 80, dtype=F64), 2 * torch.randn(120, dtype=F64)
    x = {"flat": torch.ones, "zeros": torch.zeros, "random": torch.rand}[start](80, dtype=F64).mul(0.2).requires_grad_()
    optimizer = mm.MM([x], bounds=(0, upper), max_iter=25)
    closure = closure_of(optimizer, lambda: (matrix @ x - data).square().sum())
    optimizer.step(closure)
    assert direction_of(optimizer) == "LBFGS"
    finish(optimizer, lambda: (matrix @ x - data).square().sum())
    near(x, scipy.optimize.lsq_linear(matrix.cpu(), data.cpu(), (0, upper or np.inf), method="bvls").x)


def test_counts_of_unlike_sizes_go_in_roots_from_a_flat_start_beside_a_free_variable():
    counts = torch.logspace(-1, 4, 100, dtype=F64)
    x, free = torch.full_like(counts, 100.0, requires_grad=True), variable(100)
    optimizer = mm.MM([{"params": [x], "bounds": (0, None)}, {"params": [free]}], max_iter=10)

    def loss():
        return (x - counts * (x + 0.01).log()).sum() + 0.01 * (free + 5).square().sum()

    optimizer.step(closure_of(optimizer, loss))
    assert direction_of(optimizer) == "RootLBFGS"
    finish(optimizer, loss)
    near(x, counts - 0.01, 1e-4)
    near(free, [-5], 1e-4)


@pytest.mark.slow
def test_blind_deconvolution_and_factorisation_take_fewer_calls_than_the_peers(device):
    if device.type != "cpu":
        pytest.skip("SciPy is a peer")
    on_output, plain = np.array([bilinear.ratios(bilinear.costs(problem)) for problem in bilinear.problems(7)]).T
    assert np.exp(np.log(on_output).mean()) < 0.9 and np.exp(np.log(plain).mean()) < 1.1
    assert max(*on_output, *plain) < 1.5


def test_a_trial_that_makes_a_psf_nan_is_outside_the_domain():
    counts, offsets = (
        mm.Convolution(mm.psf.gaussian(0.5, size=7), (7, 7))(torch.eye(7, dtype=F64) * 500),
        torch.arange(-3.0, 4),
    )
    width, refusals = variable(2), []

    def loss():
        refusals.append(width.item() <= 0)
        profile = (-0.5 * (offsets / width) ** 2).exp()
        psf = torch.outer(profile, profile) / profile.sum() ** 2
        return mm.LeastSquares(counts)(mm.Convolution(psf, (7, 7))(torch.eye(7, dtype=F64) * 500))

    finish(mm.MM([width], bounds=(0, None)), loss)
    assert any(refusals) and loss() < 1e-6 * counts.square().sum()


def test_under_autocast_a_term_on_a_half_precision_output_keeps_its_digits(device):
    counts, mean = torch.tensor([1001.0, 3003.0]), torch.tensor([1000.0, 3000.0], dtype=torch.bfloat16)
    with torch.autocast(device.type, torch.bfloat16):
        assert mm.Poisson(counts)(mean) == mm.Poisson(counts)(mean.float())
