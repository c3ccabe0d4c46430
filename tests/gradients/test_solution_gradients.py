"""`minimize(differentiable=True)` against central differences of the whole solve, and against closed forms."""

import gc
import warnings

import pytest
import torch
from torch.testing import assert_close

import torchmm as mm

pytestmark = [pytest.mark.usefixtures("device"), pytest.mark.filterwarnings("error::RuntimeWarning")]
F64 = torch.float64
SHAPE = (6, 6)
POSITIVE = {"bounds": (0, None)}


def rand(*shape):
    return 0.5 + torch.rand(shape, dtype=F64)


def learnt(value):
    return torch.as_tensor(value, dtype=F64).clone().requires_grad_()


def scene(*batch):
    """Its left half is below zero, so that the bound holds it."""
    return rand(*batch, *SHAPE) * torch.tensor([-0.2, -0.2, -0.2, 1, 1, 1]) * 10


def check(problem, tensors, start, on_bound=0.0, rtol=1e-4):
    """Along one random direction for each tensor, for a weighted sum of x and for the loss."""
    result = mm.minimize(start, **problem(**tensors), tol=1e-11, differentiable=True)
    assert (result.x == 0).double().mean() >= on_bound
    seeds = torch.randn_like(result.x), torch.rand_like(result.loss) + 1

    def scores(result):
        return torch.stack([(result.x * seeds[0].conj()).real.sum(), (result.loss * seeds[1]).sum()])

    gradients = [torch.autograd.grad(score, list(tensors.values()), retain_graph=True) for score in scores(result)]
    for (name, tensor), *own in zip(tensors.items(), *gradients, strict=True):
        step = 1e-5 * torch.randn_like(tensor) * tensor.detach()
        with torch.no_grad():
            up, down = (
                scores(mm.minimize(start, **problem(**{**tensors, name: tensor + sign * step}), tol=0))
                for sign in (1, -1)
            )
        found = torch.stack([(gradient * step).sum() for gradient in own])
        assert found.tolist() == pytest.approx(((up - down) / 2).tolist(), rel=rtol, abs=1e-12), name
    return result


@pytest.mark.parametrize(
    "boundary", ["reflect", *(pytest.param(one, marks=pytest.mark.slow) for one in ("periodic", "zero", "valid"))]
)
def test_deblurring(boundary):
    def problem(psf, **others):
        given = {**fixed, **others}
        blur = mm.Convolution(psf, SHAPE, boundary) @ mm.Diagonal(given["flat"])
        terms = [
            mm.Poisson(given["counts"], blur, given["background"]),
            mm.TotalVariation(given["weight"], given["eps"]),
        ]
        return {"terms": terms, **POSITIVE}

    psf = mm.psf.gaussian(0.6, size=(3, 4), dtype=F64)
    fixed = {"counts": mm.Convolution(psf, SHAPE, boundary)(scene()) + 5, "background": 5.0, "flat": rand(*SHAPE)}
    fixed.update(weight=0.02, eps=1.0)
    tensors = {"psf": psf, **(fixed if boundary == "reflect" else {})}
    check(problem, {name: learnt(value) for name, value in tensors.items()}, rand(*SHAPE), on_bound=1 / 3)


@pytest.mark.slow
def test_transmission():
    def problem(counts, blank, dark, weight, delta):
        return {"terms": [mm.Transmission(counts, radon, blank, dark), mm.Huber(weight, delta)], **POSITIVE}

    radon = mm.Radon(SHAPE, torch.arange(0, 180, 15))
    counts = 100 * torch.exp(-radon(0.02 * scene())) + 2
    tensors = {"counts": counts, "blank": torch.full((9,), 100), "dark": 2, "weight": 5, "delta": 0.05}
    check(problem, {name: learnt(value) for name, value in tensors.items()}, 0.1 * rand(*SHAPE), on_bound=1 / 3)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("kind", ["dense", "sparse", "function", "deepinv"])
@pytest.mark.slow
def test_other_operators(kind):
    def operator(entries):
        if kind == "sparse":
            return torch.sparse_coo_tensor(matrix.nonzero().T, entries, matrix.shape)
        if kind == "deepinv":
            return pytest.importorskip("deepinv").physics.Blur(entries, padding="circular", device=entries.device)
        return entries if kind == "dense" else mm.LinearMap(lambda x: (entries @ x.flatten()).view(SHAPE), SHAPE)

    def problem(entries, weights):
        return {"terms": [mm.LeastSquares(data, operator(entries), weights)], **POSITIVE}

    matrix, data = torch.eye(36, dtype=F64) + 0.1 * (torch.rand(36, 36) < 0.1), scene()
    entries = {"sparse": matrix[matrix != 0], "deepinv": mm.psf.gaussian(0.5, 3)[None, None]}.get(kind, matrix)
    check(problem, {"entries": learnt(entries), "weights": learnt(rand(*SHAPE))}, rand(*SHAPE), on_bound=1 / 3)


class Soft(mm.Term):
    def __init__(self, weight, width):
        super().__init__()
        self.weight, self.width = weight, width

    def value(self, u):
        return self.weight * (u**2 + self.width**2).sqrt()

    def curvature(self, u, delta):
        return self.weight * delta**2 / self.width


@pytest.mark.parametrize(
    "prior",
    [mm.Hessian, mm.RelativeDifference, mm.Entropy, Soft, lambda mu, offset: mm.LogBarrier(None, offset, mu=mu)],
    ids=["hessian", "relative difference", "entropy", "own", "barrier"],
)
@pytest.mark.slow
def test_other_priors(prior):
    def problem(weight, width):
        return {"terms": [mm.LeastSquares(data), prior(weight, width)], **POSITIVE}

    data = scene()
    check(problem, {"weight": learnt(0.3), "width": learnt(2.0)}, rand(*SHAPE), 0 if prior is mm.Entropy else 1 / 3)


@pytest.mark.parametrize("with_terms", [False, True])
@pytest.mark.slow
def test_fn_and_bounds(with_terms):
    def problem(data, lower, upper):
        def fn(x):
            return (0.3 * (x - data)).cosh().sum() + 0.01 * x.diff().square().sum()

        return {"terms": [mm.Roughness(0.02)] * with_terms, "fn": fn, "bounds": (lower, upper)}

    tensors = {"data": learnt(scene()), "lower": learnt(rand(*SHAPE)), "upper": learnt(9.0)}
    x = check(problem, tensors, rand(*SHAPE)).x
    assert (x == tensors["lower"]).any() and (x == 9).any()


@pytest.mark.slow
def test_a_complex_variable():
    def problem(data):
        return {"fn": lambda x: (x - (1 + 2j) * data).abs().square().sum() + 0.1 * (x * x.conj()).real.square().sum()}

    check(problem, {"data": learnt(rand(3))}, torch.ones(3, dtype=torch.complex128))


@pytest.mark.parametrize("weight", [0.02, [0.02, 0.05]], ids=["shared", "own"])
@pytest.mark.slow
def test_a_batch(weight):
    def problem(psf, weight):
        terms = [mm.Poisson(counts, mm.Convolution(psf, SHAPE), 5.0), mm.TotalVariation(weight, 1.0)]
        return {"terms": terms, "batch_dims": 1, **POSITIVE}

    counts, psf = scene(2) + 5, mm.psf.gaussian(0.5, 3)
    check(problem, {"psf": learnt(psf), "weight": learnt(weight)}, rand(2, *SHAPE), on_bound=1 / 3)


@pytest.mark.slow
def test_constraints():
    def problem(data, matrix, offset, lower, direction="newton"):
        terms = [mm.LeastSquares(data), mm.Roughness(0.3)]
        constraints = [mm.Inequality(matrix, offset), mm.Inequality(-torch.ones(1, 6), 100.0)]
        return {"terms": terms, "constraints": constraints, "bounds": (lower, None), "direction": direction}

    matrix = -torch.tensor([[1, 1, 0.2, 0, 0, 0], [0, 0.1, 0.1, 1, 2, 0], [1, 0, 0, 0, 0, 1]])
    tensors = {"data": [3, 4, -4, 3, 5, 1], "matrix": matrix, "offset": [3, 5, 20], "lower": 0.2}
    tensors = {name: learnt(value) for name, value in tensors.items()}
    x = check(problem, tensors, rand(6)).x
    projected = mm.minimize(rand(6), **problem(**tensors, direction="lbfgs"), differentiable=True).x
    gradients = [torch.autograd.grad(one.square().sum(), list(tensors.values())) for one in (x, projected)]
    assert_close(*gradients, rtol=1e-6, atol=1e-6)
    assert [*(matrix.double() @ x)[:2].tolist(), x[2].item()] == pytest.approx([-3, -5, 0.2])


@pytest.mark.parametrize("repeats", [1, 2], ids=["plain", "redundant"])
@pytest.mark.slow
def test_a_linear_programme(repeats, dtype):
    matrix, offset = torch.tensor([[-1.0, -2], [-3, -1], [1, 0], [0, 1]], dtype=dtype), learnt([4, 7, 0, 0])
    constraints = [mm.Inequality(matrix, offset)] * repeats
    result = mm.minimize(
        torch.ones(2, dtype=dtype), fn=lambda x: -x.sum(), constraints=constraints, differentiable=True
    )
    for score, expected in ((result.x[0], [-0.2, 0.4, 0, 0]), (result.loss, [-0.4, -0.2, 0, 0])):
        assert torch.autograd.grad(score, offset, retain_graph=True)[0].tolist() == pytest.approx(expected, abs=1e-5)


def test_isotonic_regression_averages_each_run():
    data = learnt([1, 3, 2, 1.5, 5, 4, 7])
    rising = mm.Inequality(mm.LinearMap(torch.diff, 7))
    x = mm.minimize(torch.arange(7, dtype=F64), [mm.LeastSquares(data)], constraints=[rising], differentiable=True).x
    (x[1] + 2 * x[4]).backward()
    assert data.grad.tolist() == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3, 1, 1, 0], abs=1e-8)


def test_a_count_of_zero_has_its_one_sided_derivative():
    counts = learnt([0, 4, 2])
    x = mm.minimize(rand(1), [mm.Poisson(counts, torch.ones(3, 1))], tol=0, differentiable=True, **POSITIVE).x
    x.backward()
    assert counts.grad.tolist() == pytest.approx([1 / 3] * 3)  # x is their mean


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.slow
def test_float32_in_any_units(scale):
    def gradient(dtype, scale, tol):
        kernel = psf.to(dtype).requires_grad_()
        blur = mm.Convolution(kernel / scale, SHAPE)
        terms = [mm.Poisson(counts.to(dtype), blur, 5.0), mm.TotalVariation(0.02 / scale, scale)]
        x = mm.minimize(torch.full(SHAPE, scale, dtype=dtype), terms, tol=tol, differentiable=True, **POSITIVE).x
        return torch.autograd.grad(x.square().sum(), kernel)[0] / scale**2

    psf, counts = mm.psf.gaussian(0.6, 3, dtype=F64), scene() + 5
    assert_close(gradient(torch.float32, scale, None), gradient(F64, 1, 0).float(), rtol=1e-3, atol=0)


def ridge(data, **options):
    return mm.minimize(options.pop("start", rand(5)), [mm.LeastSquares(data), mm.Roughness(1.0)], **options)


def test_where_no_graph_is_made():
    data = learnt(rand(5))
    plain = ridge(data, start=data)
    assert not plain.x.requires_grad and not plain.loss.requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not ridge(data, differentiable=True).x.requires_grad
    assert not ridge(data.detach(), start=data, differentiable=True).x.requires_grad
    same = ridge(data, start=data, differentiable=True)
    assert torch.equal(same.x, plain.x) and torch.equal(same.loss, plain.loss)


def test_a_solution_may_start_or_feed_the_next_solve():
    data = learnt(rand(5))
    first = ridge(data, differentiable=True, tol=0).x
    ridge(first, start=first, differentiable=True, tol=0).x[0].backward()
    difference = torch.eye(5, dtype=F64).diff(dim=0)
    inverse = (torch.eye(5) + difference.T @ difference).inverse()
    assert_close(data.grad, (inverse @ inverse)[0])
    ridge(data, start=first, differentiable=True).x.sum().backward()


def test_an_edit_before_backward_and_second_derivatives_raise():
    data = learnt(rand(5))
    result = ridge(data, differentiable=True)
    for score in (result.x.sum(), result.loss):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            torch.autograd.grad(score, data, create_graph=True)
    data.detach().mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        result.x.sum().backward()


def test_forward_mode_raises():
    with pytest.raises(RuntimeError, match="forward mode"), torch.autograd.forward_ad.dual_level():
        ridge(rand(5), differentiable=True)


def test_an_unfinished_solve_warns():
    with pytest.warns(RuntimeWarning, match="not converged.*max_iter"):
        ridge(learnt(rand(5)), max_iter=1, differentiable=True)


@pytest.mark.parametrize(("columns", "seed"), [(4, "random"), (4, "in range"), (150, "random")])
@pytest.mark.parametrize("as_fn", [False, True])
def test_a_singular_hessian_warns(columns, seed, as_fn, dtype):
    matrix, data = torch.randn(3, columns, dtype=dtype), learnt(rand(3))
    term = mm.LeastSquares(data, matrix)
    x = mm.minimize(torch.zeros_like(matrix[0]), **{"fn": term} if as_fn else {"terms": [term]}, differentiable=True).x
    with pytest.warns(RuntimeWarning, match="singular"):
        x.backward(matrix[0] if seed == "in range" else torch.randn_like(x))
    assert data.grad.isfinite().all()


@pytest.mark.slow
def test_what_is_kept_does_not_grow_with_the_iterations():
    def kept(iterations):
        terms = [mm.Poisson(counts, mm.Convolution(psf, (16, 16)), 1.0), mm.TotalVariation(0.01, 0.1)]
        before = stored()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            x = mm.minimize(counts, terms, tol=0, max_iter=iterations, differentiable=True, **POSITIVE).x
        assert x.requires_grad
        return stored() - before

    def stored():
        gc.collect()
        return sum(one.numel() for one in gc.get_objects() if type(one) is torch.Tensor)

    psf, counts = learnt(mm.psf.gaussian(1.0)), 10 * rand(16, 16)
    assert 0 < kept(40) < kept(3) + (40 - 3)  # not one number more for each iteration


@pytest.mark.parametrize("kind", ["matrix", "function"])
def test_an_operator_that_changes_before_the_backward_pass_raises(kind):
    matrix = torch.eye(3, dtype=F64)
    operator = matrix if kind == "matrix" else mm.LinearMap(lambda x: matrix.to(x) @ x, (3,))
    result = mm.minimize(rand(3), [mm.LeastSquares(rand(3), operator), mm.Roughness(learnt(0.5))], differentiable=True)
    matrix.mul_(3)
    with pytest.raises(RuntimeError, match="changed between"):
        result.x[1].backward()


@pytest.mark.parametrize("opaque", [False, True])
def test_a_hand_written_backward_must_be_differentiable(opaque):
    class Quartic(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**4

        @staticmethod
        def backward(ctx, gradient):
            (x,) = ctx.saved_tensors
            return 4 * (x.detach() if opaque else x) ** 3 * gradient

    def solve():
        terms = [mm.LeastSquares(data)]
        return mm.minimize(rand(1), terms, lambda x: Quartic.apply(x).sum(), tol=1e-10, differentiable=True).x

    data = learnt([5.0])  # x + 4x³ = 5 at x = 1
    if opaque:
        with pytest.raises(RuntimeError, match="second derivative"):
            solve()
    else:
        assert_close(torch.autograd.grad(solve().sum(), data)[0].item(), 1 / 13)


def test_the_learned_priors_scale_gets_a_gradient():
    image = rand(8, 9)
    assert torch.autograd.gradcheck(lambda scale: mm.FieldOfExperts(0.3, scale)(image), learnt(1.2))
