"""Small cases that break tools of this kind. f(x) = x − 3 log x has its minimum at 3.

The cases on operators alone are in tests/operators, and saving and loading is in test_state.py.
"""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmm as mm

pytestmark = pytest.mark.usefixtures("device")
DIRECTIONS = ["lbfgs", "nlcg", "steepest", "bfgs", "newton", "truncated-newton"]


def f_of(x):
    def closure():
        loss = (x - 3 * x.log()).sum()
        loss.backward()
        return loss

    return closure


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("bounds", [None, (0, None)], ids=["free", "bounded"])
def test_a_logarithm_in_a_closure(bounds, direction, dtype):
    x = torch.tensor(100.0, dtype=dtype, requires_grad=True)
    optimizer = mm.MM([x], bounds=bounds, direction=direction)
    for _ in range(40):
        optimizer.step(f_of(x))
        assert x.isfinite() and x > 0
        if optimizer.converged:
            break
    assert optimizer.converged and x.item() == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("shape", [(), (1,)], ids=str)
@pytest.mark.parametrize("bounds", [None, (0, None)], ids=["free", "bounded"])
def test_a_logarithm_as_poisson_takes_one_step(bounds, shape, dtype):
    x = torch.full(shape, 100.0, dtype=dtype, requires_grad=True)
    mm.MM([x], [mm.Poisson(3)], bounds=bounds).step()
    assert x.item() == pytest.approx(3, rel=200 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("parts", ["terms", "closure"])
def test_a_start_at_the_minimum_stays(parts, direction, dtype):
    x = torch.tensor([3.0], dtype=dtype, requires_grad=True)
    optimizer = mm.MM([x], [mm.Poisson([3])] if parts == "terms" else [], direction=direction)
    for _ in range(20):
        assert optimizer.step(None if parts == "terms" else f_of(x)).isfinite()
    assert x.item() == 3 and optimizer.converged and optimizer.status.residual == 0


def test_two_active_constraints(dtype):
    limits = mm.Inequality([[-1, -1], [-1, 0]], [2, 0.5])
    result = mm.minimize(torch.full((2,), 5, dtype=dtype), fn=lambda x: (x - 2).square().sum(), constraints=[limits])
    assert result.converged and result.x.tolist() == pytest.approx([0.5, 1.5], abs=torch.finfo(dtype).eps ** 0.5)


def test_constraints_that_cannot_be_met():
    limits = [mm.Inequality(None, -1), mm.Inequality([[-1.0]], 0)]
    with pytest.raises(ValueError, match="cannot be met"):
        mm.minimize(torch.zeros(1), fn=lambda x: x.square().sum(), constraints=limits)


def test_a_start_that_violates_a_barrier():
    with pytest.raises(ValueError, match=r"violates 2 of the 3 rows.*row 2.*-7"):
        mm.minimize(torch.tensor([-1.0, 1, -7]), [mm.LogBarrier(), mm.Roughness(1)])


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize(
    "name, build",
    [
        ("counts", mm.Poisson),
        ("data", mm.LeastSquares),
        ("counts", lambda counts, **options: mm.Transmission(counts, None, 10, **options)),
    ],
    ids=["poisson", "least squares", "transmission"],
)
def test_data_that_are_not_finite_count_only_where_unmasked(name, build, bad):
    data = torch.tensor([bad, 4, bad])
    with pytest.raises(ValueError, match=f"{name} has 2 NaN or infinite"):
        mm.minimize(torch.ones(3), [build(data)])
    found, clean = (
        mm.minimize(torch.ones(3), [build(values, mask=data.isfinite()), mm.Roughness(1)])
        for values in (data, torch.tensor([9.0, 4, 0]))
    )
    assert found.converged and torch.equal(found.x, clean.x)


def test_data_spoilt_after_the_term_was_built():
    term = mm.Poisson(torch.ones(3))
    term.counts[1] = torch.nan
    with pytest.raises(ValueError, match="counts has 1 NaN"):
        mm.minimize(torch.ones(3), [term])


@pytest.mark.parametrize("budget", [0, 2])
@pytest.mark.parametrize("fn", [None, lambda x: x.pow(4).sum()], ids=["terms", "both"])
def test_a_small_budget(fn, budget, dtype):
    term = mm.Poisson(torch.arange(20), torch.rand(20, 10))
    result = mm.minimize(torch.ones(10, dtype=dtype), [term], fn, bounds=(0, None), max_iter=budget)
    assert (result.converged, result.reason, result.iterations) == (False, "max_iter", budget)
    assert_close(result.loss, term(result.x) + (fn(result.x) if fn else 0))


@pytest.mark.parametrize("culprit", ["closure", "operator"])
@pytest.mark.parametrize(
    "direction, error", [("lbfgs", KeyboardInterrupt), ("nlcg", RuntimeError), ("truncated-newton", KeyboardInterrupt)]
)
def test_an_error_in_mid_step(direction, culprit, error):
    matrix, calls = torch.rand(8, 3, dtype=torch.float64) + torch.eye(8, 3), {"left": -1}
    counts = matrix @ torch.tensor([1.0, 2, 3], dtype=torch.float64)

    def product(x, transposed=False):
        calls["left"] -= 1
        if calls["left"] == 0:
            raise error
        return x @ (matrix if transposed else matrix.T)

    def build(max_iter):
        x = torch.full((3,), 50.0, dtype=torch.float64, requires_grad=True)
        term = mm.Poisson(counts, mm.LinearMap(product, (3,), lambda y: product(y, True)))

        def closure():
            loss = term(x)
            loss.backward()
            return loss

        optimizer = mm.MM(
            [x], [term] if culprit == "operator" else [], direction=direction, max_iter=max_iter, tol=1e-7
        )
        return x, optimizer, lambda: optimizer.step(closure if culprit == "closure" else None)

    x, _, step = build(1)
    accepted = [x.tolist()]
    for _ in range(10):
        step()
        accepted.append(x.tolist())
    for calls_before in (1, 4, 7, 12):
        x, optimizer, step = build(300)
        calls["left"] = calls_before
        with pytest.raises(error):
            step()
        assert x.tolist() == accepted[int(optimizer.status.iteration)] and x.grad is None
        step()
        assert optimizer.converged and x.tolist() == pytest.approx([1, 2, 3], rel=1e-5)


@pytest.mark.parametrize("level", [np.float32(100), np.uint16(60000)], ids=str)
def test_a_constant_image_keeps_its_level_to_the_edges(level):
    term = mm.Poisson(np.full((12, 12), level), mm.Convolution(np.ones((5, 5)) / 25, (12, 12)))
    result = mm.minimize(torch.ones(12, 12), [term], bounds=(0, None))
    assert result.converged
    assert_close(result.x, torch.full((12, 12), float(level)), rtol=1e-4, atol=0)


@pytest.mark.parametrize("start", [0, 1, 1e6])
def test_an_identity_psf_gives_back_the_counts_with_exact_zeros(start, dtype):
    term = mm.Poisson([0, 0, 5, 0], mm.Convolution([0, 1, 0], (4,)))
    result = mm.minimize(torch.full((4,), start, dtype=dtype), [term], bounds=(0, None))
    assert result.converged and result.x.tolist() == pytest.approx([0, 0, 5, 0], rel=1e-4, abs=0)


def test_a_gain_and_a_background(dtype):
    result = mm.minimize(torch.ones(1, dtype=dtype), [mm.Poisson([6], [[2]], background=1)])
    assert result.converged and result.x.item() == pytest.approx(2.5, rel=1e-5)


def test_a_row_of_zeros(dtype):
    matrix, start = np.array([[1, 0], [0, 0], [0, 2]]), torch.ones(2, dtype=dtype)
    result = mm.minimize(start, [mm.Poisson([3, 0, 8], matrix)], bounds=(0, None))
    assert result.converged and result.x.tolist() == pytest.approx([3, 4], rel=1e-4)
    with pytest.raises(ValueError, match="no image explains"):
        mm.minimize(start, [mm.Poisson([3, 1, 8], matrix)], bounds=(0, None))


def test_a_negative_count_is_reported_with_advice():
    with pytest.raises(ValueError, match=r"counts has 1 negative.*-2.*background.*LeastSquares"):
        mm.Poisson([100, 0, -2])


@pytest.mark.parametrize("start, unit", [(1e12, 1), (1e25, 1), (1, 1e-18)])
def test_a_start_far_too_large(start, unit):
    matrix, truth = torch.rand(30, 12).pow(3), 1 + 20 * torch.rand(12)
    term = mm.Poisson(matrix @ truth, matrix / unit)
    result = mm.minimize(torch.full((12,), float(start)), [term], bounds=(0, None))
    assert result.converged
    assert_close(result.x / unit, truth, rtol=1e-2, atol=0)


@pytest.mark.parametrize("start", [10.0, 50.0])
def test_an_opaque_start_is_not_taken_for_the_answer(start):
    """Beside the dark signal such a beam is lost in rounding, so F is flat there."""
    matrix, truth = torch.rand(30, 12), 0.3 * torch.rand(12)
    term = mm.Transmission(1000 * (-matrix @ truth).exp() + 5, matrix, 1000, dark=5)
    try:
        result = mm.minimize(torch.full((12,), start), [term], max_iter=200)
    except ValueError as error:
        assert "start" in str(error)
    else:
        assert not result.converged or result.x.tolist() == pytest.approx(truth.tolist(), abs=0.01)
