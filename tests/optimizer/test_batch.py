"""With batch_dims, each problem gets the answer it would get alone."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmm as mm

pytestmark = pytest.mark.usefixtures("device")
F64 = torch.float64


def error(found, expected):
    return float((found - expected).double().norm() / expected.double().norm())


@pytest.mark.parametrize("direction", ["lbfgs", "nlcg", "steepest", "bfgs", "newton", "truncated-newton"])
def test_scales_far_apart_do_not_disturb_each_other(direction, dtype):
    matrix = torch.rand(30, 5, dtype=dtype).pow(8) + torch.eye(30, 5)
    scales = torch.tensor([1e-8, 1, 1e8], dtype=dtype)[:, None]
    counts = torch.poisson(20 * torch.rand(3, 5, dtype=dtype) @ matrix.T) * scales
    start, options = scales.expand(3, 5), {"bounds": (0, None), "direction": direction, "tol": 1e-6}
    together = mm.minimize(start, [mm.Poisson(counts, matrix)], batch_dims=1, **options)
    assert together.converged and together.loss.shape == (3,)
    for index in range(3):
        alone = mm.minimize(start[index], [mm.Poisson(counts[index], matrix)], **options)
        assert error(together.x[index], alone.x) < (1e-3 if dtype == torch.float32 else 1e-8)


@pytest.mark.parametrize(
    "kind, prior",
    [
        ("blur", lambda weight: mm.TotalVariation(weight, 0.3)),
        ("blur", lambda weight: mm.RelativeDifference(weight, 0.1)),
        ("blur", mm.Entropy),
        ("emission", lambda weight: mm.Huber(weight, 0.5)),
        ("transmission", mm.Roughness),
    ],
    ids=["tv", "rdp", "entropy", "huber", "roughness"],
)
def test_images_with_their_own_weights_and_masks_take_the_same_steps(kind, prior):
    shape, psf = (10, 9), mm.psf.gaussian(1.0)
    operator = mm.Convolution(psf, shape) if kind == "blur" else mm.Radon(shape, np.arange(0, 180, 20))
    mean = operator(torch.rand(2, 2, *shape, dtype=F64))
    counts = torch.poisson(300 * (-0.2 * mean).exp() if kind == "transmission" else 20 * mean)
    mask, weights = torch.rand(counts.shape) > 0.1, torch.tensor([[0.01, 0.1], [1, 3]], dtype=F64)

    def solve(index, batch_dims):
        rest = {"blank": 300} if kind == "transmission" else {"background": 0.5}
        data = (mm.Transmission if "blank" in rest else mm.Poisson)(counts[index], operator, mask=mask[index], **rest)
        start = torch.ones(2, 2, *shape, dtype=F64)[index]
        terms = [data, prior(weights[index])]
        return mm.minimize(start, terms, bounds=(0, None), batch_dims=batch_dims, max_iter=8)

    together = solve(..., 2)
    for index in np.ndindex(2, 2):
        alone = solve(index, 0)
        assert error(together.x[index], alone.x) < 1e-8
        assert_close(together.loss[index], alone.loss)


def test_a_finished_problem_stops_moving_and_an_edit_reopens_it_alone():
    matrix, data = torch.randn(40, 20, dtype=F64), torch.randn(3, 40, dtype=F64)
    best = torch.linalg.solve(matrix.T @ matrix, matrix.T @ data.T).T
    x = best + torch.tensor([0, 1e-4, 100], dtype=F64)[:, None]
    optimizer = mm.MM([x], [mm.LeastSquares(data, matrix)], batch_dims=1, tol=1e-5)
    loss, ends = optimizer.step(), {}
    assert loss.shape == ()
    for _ in range(200):
        optimizer.step()
        for index, reason in enumerate(optimizer.status.reasons):
            if reason != "running":
                assert torch.equal(x[index], ends.setdefault(index, x[index].clone()))
        assert optimizer.converged == (len(ends) == 3)
        if optimizer.converged:
            break
    status = optimizer.status
    assert all(part.shape == (3,) for part in (status.iteration, status.loss, status.step_size, status.residual))
    assert optimizer.converged and status.iteration[0] < status.iteration[1] < status.iteration[2]
    assert_close(optimizer.step(), status.loss.sum())

    x[1] += 5
    for _ in range(100):
        optimizer.step()
    assert torch.equal(x[0], ends[0]) and torch.equal(x[2], ends[2]) and error(x[1], best[1]) < 1e-3


def test_an_empty_slice_beside_a_bright_one(dtype):
    blur = mm.Convolution(mm.psf.gaussian(1.0), (8, 8))
    counts = torch.stack([torch.zeros(8, 8), torch.full((8, 8), 1e4)]).to(dtype)
    terms = [mm.Poisson(counts, blur), mm.TotalVariation(0.1, 1.0)]
    result = mm.minimize(torch.zeros_like(counts), terms, bounds=(0, None), batch_dims=1)
    assert result.converged
    assert_close(result.x, counts, rtol=1e-3, atol=0)


def test_an_unbounded_problem_does_not_spoil_its_neighbour():
    terms = [mm.LogBarrier(), mm.LeastSquares(torch.zeros(2, 1), weights=torch.tensor([[0.0], [4.0]]))]
    result = mm.minimize(torch.ones(2, 1), terms, batch_dims=1)
    assert not result.converged and result.reason == "unbounded" and result.x.isfinite().all()
    assert result.x[1].item() == pytest.approx(0.5, rel=1e-4)


def test_thousands_of_scalar_problems_with_their_own_bounds():
    counts, upper = torch.poisson(torch.full((5000,), 3.0)), 1 + 5 * torch.rand(5000)
    result = mm.minimize(torch.ones(5000), [mm.Poisson(counts)], bounds=(0, upper), batch_dims=1)
    assert result.converged
    assert_close(result.x, torch.minimum(counts, upper), rtol=1e-4, atol=0)


def test_a_closure_is_refused():
    with pytest.raises(ValueError, match="batch_dims"):
        mm.minimize(torch.ones(2, 3), fn=lambda x: x.square().sum(), batch_dims=1)
