"""Mistakes and hard starts get the right answer or a message, and never a false "converged"."""

import warnings

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from stepping import F64, closure_of, finish, near, regression, variable
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, poisson_nll_loss

import torchmm as mm


@pytest.mark.parametrize("clears", [None, "to none", "to zero"])
def test_an_accumulated_gradient_is_reported_unless_the_closure_clears_it(clears):
    x = variable(5, 5)
    optimizer = mm.MM([x], max_iter=10)

    def closure():
        if clears:
            optimizer.zero_grad(set_to_none=clears == "to none")
        loss = (x - 1).square().sum()
        loss.backward()
        return loss

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x.sum().backward()
        optimizer.step(closure)
    assert ["accumulate" in str(one.message) for one in caught] == [True] * (clears is None)
    near(x, [1, 1])


@pytest.mark.parametrize("wrapped", ["alone", "in a product", "by SciPy"])
def test_an_affine_operator_is_refused(wrapped):
    operator = mm.LinearMap(lambda x: x + 1e-9, (3,), output_shape=(3,))
    if wrapped == "in a product":
        operator = mm.Diagonal([1.0, 2, 3]) @ operator
    elif wrapped == "by SciPy":
        operator = scipy.sparse.linalg.LinearOperator((3, 3), lambda x: x + 2, lambda y: y, dtype=float)
    with pytest.raises(ValueError, match=r"not linear.*background"):
        mm.minimize(torch.ones(3, dtype=F64), [mm.Poisson([4, 5, 6], operator)])


@pytest.mark.parametrize("bend", [torch.relu, torch.tanh, lambda x: x * x.abs()], ids=["relu", "tanh", "square"])
def test_an_operator_that_is_not_linear_is_reported(bend):
    torch.manual_seed(0)
    matrix, data = regression()
    term = mm.LeastSquares(data, mm.LinearMap(lambda x: matrix @ bend(x), (6,)))
    with pytest.warns(RuntimeWarning, match="not linear"):
        assert not mm.minimize(torch.ones(6, dtype=F64), [term], max_iter=90).converged


@pytest.mark.parametrize("kind", ["a map", "a term"])
def test_what_a_users_code_closes_over_may_change_between_steps(kind):
    x, other = variable(1, 1), np.ones(2)

    class Pull(mm.Term):
        def value(self, u):
            return 0.5 * (u * torch.from_numpy(other) - 6).square()

        def curvature(self, u, delta):
            return (delta * torch.from_numpy(other)).square()

    map_ = mm.LinearMap(lambda x: x * torch.tensor(other), (2,))
    term = Pull() if kind == "a term" else mm.LeastSquares([6.0, 6.0], map_)
    optimizer = mm.MM([x], [term])
    for other[:] in ([1, 2], [3, 2], [3, 6]):
        before = term(x).item()
        assert optimizer.step().item() == pytest.approx(before)
        finish(optimizer)
        near(x, 6 / other)


def test_a_users_map_that_counts_its_products_is_not_taken_for_changed():
    (matrix, data), products = regression(), []
    term = mm.LeastSquares(data, mm.LinearMap(lambda x: products.append(None) or matrix @ x, (6,)))
    x = variable(*[0] * 6)
    optimizer = mm.MM([x], [term])
    optimizer.step()
    first = len(products)
    for _ in range(3):
        optimizer.step()
    assert len(products) == first + 3
    for _ in range(40):
        optimizer.step()
        term(x)
    assert optimizer.converged


@pytest.mark.parametrize("subsets", ["of the operator", "by a mask", "in the closure"])
@pytest.mark.parametrize("side", [12, 24], ids=["long memory", "short memory"])
def test_ordered_subsets_step_as_if_reset(subsets, side):
    torch.manual_seed(0)
    angles = torch.arange(0, 180, 6.0)
    whole, parts = mm.Radon((side, side), angles), [mm.Radon((side, side), angles[i::3]) for i in range(3)]
    counts, ends = torch.poisson(whole(3 * torch.rand(side, side, dtype=F64)) + 0.1), []
    for resets in (False, True):
        x, term = torch.ones(side, side, dtype=F64, requires_grad=True), mm.Poisson(counts, whole, 0.1)
        optimizer = mm.MM([x], [] if subsets == "in the closure" else [term], bounds=(0, None))
        closure = closure_of(optimizer, lambda x=x, term=term: term(x)) if subsets == "in the closure" else None
        for i in [0, 1, 2] * 3:
            if subsets == "by a mask":
                term.mask = (torch.arange(30) % 3 == i)[:, None]
            else:
                term.operator, term.counts = parts[i], counts[i::3]
            if resets:
                optimizer.reset()
            optimizer.step(closure)
        ends.append(x.detach())
    near(*ends)


@pytest.mark.parametrize("max_iter", [1, 20])
@pytest.mark.parametrize("noise", ["samples", "dropout"])
def test_a_closure_that_does_not_repeat_itself_never_converges(noise, max_iter):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 8), nn.Dropout(0.3 * (noise == "dropout")), nn.Tanh(), nn.Linear(8, 1))
    optimizer, grid = mm.MM(model.parameters(), max_iter=max_iter), torch.linspace(-1, 1, 32)[:, None]

    def loss():
        t = 2 * torch.rand(32, 1) - 1 if noise == "samples" else grid
        return (model(t) - (3 * t).sin()).square().mean()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(8 if max_iter > 1 else 40):
            optimizer.step(closure_of(optimizer, loss))
            assert not optimizer.converged
    assert max_iter == 1 or any("at the same point" in str(one.message) for one in caught)


@pytest.mark.parametrize("clamped", [False, True])
@pytest.mark.parametrize("seed", [1, 3])
def test_round_off_that_makes_a_loss_nan_is_no_evidence_of_a_minimum(seed, clamped):
    torch.manual_seed(seed)
    transfer = torch.fft.rfft2(torch.nn.functional.pad(mm.psf.gaussian(1.2, size=15).double(), (0, 9, 0, 9)))

    def loss(x, clamped=True):
        mean = torch.fft.irfft2(torch.fft.rfft2(x) * transfer.to(x.dtype.to_complex()))
        return poisson_nll_loss(mean.clamp(min=0) if clamped else mean, counts.to(x), log_input=False, reduction="sum")

    stars = 1000.0 * (torch.rand(24, 24) < 0.01).double()
    counts = torch.poisson(torch.fft.irfft2(torch.fft.rfft2(stars) * transfer).clamp(min=0))
    result = mm.minimize(
        counts.mean().float().expand(24, 24), fn=lambda x: loss(x, clamped), bounds=(0, None), max_iter=150
    )
    is_good = loss(result.x.double()) < loss(stars)
    assert is_good if clamped else is_good or not result.converged


@pytest.mark.parametrize("offset", [0, 1e12], ids=["squares", "with a constant"])
@pytest.mark.parametrize("rate", [0.2, 1.5])
@pytest.mark.parametrize("amplitude", [400, 20000, 1e6])
def test_the_first_step_does_not_leap_onto_a_plateau(amplitude, rate, offset):
    times = torch.linspace(0, 10, 50, dtype=F64)
    measured = amplitude * (-rate * times).exp()

    def misfit(p):
        return (p[0] * (-p[1] * times).exp() - measured).square().sum() + offset * amplitude**2 * 1e-8

    near(mm.minimize(torch.tensor([amplitude, 0], dtype=F64), fn=misfit, tol=1e-7).x[1], rate, 0.01)


@pytest.mark.parametrize("start", [3, 1000])
def test_a_logistic_regression_whose_start_saturates_the_sigmoid(start, dtype):
    torch.manual_seed(1)
    features = 10 * torch.randn(200, 5, dtype=dtype) + 50
    labels = (features[:, 0] - features[:, 1] + 10 * torch.randn(200) > 0).to(dtype)

    def loss(w):
        return binary_cross_entropy_with_logits(features @ w, labels)

    result, expected = (mm.minimize(torch.full((5,), w, dtype=dtype), fn=loss) for w in (start, 0))
    assert result.converged
    near(result.x, expected.x, 1e-3)


@pytest.mark.parametrize("form", ["a term", "plain"])
def test_a_stiff_penalty_across_the_bounds_gets_no_false_verdict(form, dtype):
    torch.manual_seed(0)
    matrix, truth = torch.rand(120, 60, dtype=dtype) ** 6, 30 * torch.rand(60, dtype=dtype) ** 3
    term = mm.Poisson(torch.poisson(matrix @ truth + 1), matrix, 1)

    def loss(x):
        return (term(x) if form == "a term" else term.value(matrix @ x).sum()) + 1e4 * (x.sum() - truth.sum()) ** 2

    result = mm.minimize(torch.ones_like(truth), fn=loss, bounds=(0, None), max_iter=45)
    assert not result.converged or result.loss < loss(truth)
