"""`direction="auto"`, and the line search that starts from its predicted step."""

import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import torch
from stepping import F64, closure_of, finish, near

import torchmm as mm
from torchmm._backends import tensors
from torchmm._backends.cpu.compiled import CompiledBackend
from torchmm._backends.tracing import kinds_of
from torchmm._engine import iteration, ramp
from torchmm.imaging.phantoms import shepp_logan
from torchmm.linesearch import Options, Sample, search

SHAPE = (24, 24)  # too small for machine code; twice as wide is not
EPS = np.finfo(float).eps


def blurred(shape=SHAPE, seed=0):
    random, psf = np.random.default_rng(seed), mm.psf.gaussian(1.2).double()
    counts = random.poisson(scipy.ndimage.convolve(300 * random.random(shape) ** 12, psf.numpy()) + 1)
    return mm.Poisson(torch.tensor(counts, dtype=F64), mm.Convolution(psf, shape), 1.0)


def scanned(shape=SHAPE):
    radon = mm.Radon(shape, np.arange(0, 180, 6.0))
    lines = radon(shepp_logan(max(shape))[: shape[0], : shape[1]].double())
    return mm.Poisson(torch.poisson(20 * lines + 1, torch.Generator().manual_seed(0)), radon, 1.0)


def optimizer_of(*terms, shape=SHAPE, start=3.0, **options):
    x = torch.full(shape, start, dtype=F64, requires_grad=True)
    return x, mm.MM([x], terms or [blurred(shape), mm.TotalVariation(0.02, 1.0)], bounds=(0, None), **options)


def direction_of(optimizer, closure=None):
    optimizer.step(closure)
    return optimizer._solver.iteration.direction._label().split("(")[0]


def test_what_auto_stands_for():
    signed = mm.LeastSquares(torch.randn(30, dtype=F64), torch.randn(30, 576, dtype=F64))
    assert direction_of(optimizer_of()[1]) == "HestenesStiefel"
    assert direction_of(optimizer_of(scanned())[1]) == "TwoPairs"
    cone = mm.ConeBeam((8, 8, 8), np.arange(0, 360, 30.0), 40, 20)
    views = mm.Poisson(torch.ones(cone.output_shape, dtype=F64), cone, 1.0)
    assert direction_of(optimizer_of(views, shape=(8, 8, 8))[1]) == "TwoPairs"
    assert direction_of(optimizer_of(shape=(8, 8))[1]) == "LBFGS"
    assert direction_of(optimizer_of(signed, shape=(576,))[1]) == "LBFGS"
    assert direction_of(optimizer_of(blurred(), mm.Entropy(0.1))[1]) == "LBFGS"
    assert direction_of(optimizer_of(preconditioner=None)[1]) == "LBFGS"


@pytest.mark.parametrize(("options", "transforms"), [({}, 1), ({"lr": 0.3}, 2), ({"relaxation": 0.5}, 2)])
def test_the_filter_is_fitted_only_after_damped_steps(options, transforms):
    terms = scanned(), mm.TotalVariation(0.5, 1.0)
    (x, optimizer), (expected, named) = optimizer_of(*terms, **options), optimizer_of(*terms, direction="lbfgs")
    optimizer.step()
    with mock.patch.object(ramp, "spectrum_of", wraps=ramp.spectrum_of) as spectrum_of:
        optimizer.step()
    assert spectrum_of.call_count == transforms
    finish(optimizer)
    finish(named)
    near(x, expected.detach(), 1e-4)


@pytest.mark.parametrize(("name", "label"), [("lbfgs", "LBFGS"), ("nlcg", "NLCG"), ("steepest", "Steepest")])
def test_a_named_direction_is_obeyed(name, label):
    assert direction_of(optimizer_of(direction=name)[1]) == label


def test_a_closure_that_joins_later_gets_lbfgs_and_the_right_minimum():
    (x, optimizer), (expected, named) = optimizer_of(), optimizer_of(direction="lbfgs")
    assert direction_of(optimizer) == "HestenesStiefel"
    assert direction_of(optimizer, closure_of(optimizer, lambda: 1e-3 * x.square().sum())) == "LBFGS"
    finish(optimizer, lambda: 1e-3 * x.square().sum())
    finish(named, lambda: 1e-3 * expected.square().sum())
    near(x, expected.detach(), 1e-4)


@pytest.mark.parametrize("direction", ["auto", "lbfgs", "nlcg", "hs", mm.directions.LBFGS(2)])
@pytest.mark.parametrize("data", [blurred, scanned])
def test_auto_goes_on_with_the_direction_of_a_loaded_state(data, direction):
    (x, first), (y, second) = optimizer_of(data(), direction=direction), optimizer_of(data())
    for _ in range(4):
        first.step()
    y.data.copy_(x)
    second.load_state_dict(first.state_dict())
    for _ in range(4):
        first.step(), second.step()
    assert torch.equal(x, y)


@pytest.mark.parametrize("data", [blurred, scanned])
def test_it_finds_the_minimum_that_scipy_finds(data):
    terms = data(), mm.TotalVariation(0.3, 1.0)
    x, optimizer = optimizer_of(*terms)
    finish(optimizer)

    def loss(values):
        point = torch.tensor(values).view(SHAPE).requires_grad_()
        value = sum(term(point) for term in terms)
        return value.item(), torch.autograd.grad(value, point)[0].flatten().numpy()

    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 5000}
    bounds = scipy.optimize.Bounds(0, np.inf)
    theirs = scipy.optimize.minimize(loss, np.ones(576), jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    near(x.flatten(), theirs.x, 2e-3)
    assert optimizer.status.loss <= theirs.fun + 1e-9 * abs(theirs.fun)


PRIORS = {
    "none": [],
    "tv": [mm.TotalVariation(0.5, 0.01)],
    "huber": [mm.Huber(0.1, 0.5)],
    "rdp": [mm.RelativeDifference(0.3, 0.01)],
    "experts": [mm.FieldOfExperts(0.2, 30)],
}


@pytest.mark.parametrize("start", [1e-4, 1e5])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("data", [blurred, scanned])
def test_the_loss_never_rises(data, prior, start):
    terms = data(), *PRIORS[prior]
    x, optimizer = optimizer_of(*terms, start=start)
    losses = []
    for _ in range(25):
        optimizer.step()
        losses.append(sum(term(x.detach()).item() for term in terms))
        assert x.min() >= 0
    assert np.diff(losses).max() <= 1e-12 * losses[-1] and losses[-1] < losses[0]


@pytest.mark.parametrize("prior", [[], [mm.TotalVariation(0.03, 1.0)]])
def test_an_empty_frame_goes_as_it_would_alone_while_its_neighbour_searches_on(prior):
    """Its line is straight, so its move is infinite until the bound cuts it."""
    bright = blurred()
    term = mm.Poisson(torch.stack([100 * bright.counts, 0 * bright.counts]), bright.operator, 1.0)
    x, optimizer = optimizer_of(term, *prior, shape=(2, *SHAPE), batch_dims=1)
    expected, alone = optimizer_of(mm.Poisson(0 * bright.counts, bright.operator, 1.0), *prior)
    optimizer.step(), alone.step()
    assert expected.max() < 1
    near(x[1], expected.detach(), 1e-9)


def test_a_predicted_step_that_fails_is_replaced_by_the_search_from_zero():
    def misled(lines, slope, cap, options, eps, prefer_cap, predicted):
        return search(lines, slope, cap, options, eps, prefer_cap) if predicted is None else np.fmin(cap, 30.0)

    terms = blurred(), mm.TotalVariation(0.02, 1.0)
    x, optimizer = optimizer_of(*terms)
    with mock.patch.object(iteration, "search", side_effect=misled) as searches:
        losses = [optimizer.step().item() for _ in range(30)]
    assert searches.call_count > 35 and np.diff(losses).max() < 0


@pytest.mark.parametrize("shape", [SHAPE, (48, 48)], ids=["torch", "machine code"])
def test_an_iteration_takes_one_pair_and_little_more_than_one_sample(shape):
    term = blurred(shape)
    _, optimizer = optimizer_of(term, mm.TotalVariation(0.02, 1.0), shape=shape)
    optimizer.step()
    with (
        mock.patch.object(term.operator, "_matvec", wraps=term.operator._matvec) as forward,
        mock.patch.object(term.operator, "_rmatvec", wraps=term.operator._rmatvec) as adjoint,
        mock.patch.object(mm.linesearch, "sampled", wraps=mm.linesearch.sampled) as samples,
    ):
        for _ in range(30):
            optimizer.step()
    assert forward.call_count == adjoint.call_count == 30 and 30 <= samples.call_count <= 45


@pytest.mark.parametrize("moves", [1, 2, 6])
def test_from_a_predicted_step_the_moves_are_the_majorants_and_at_most_mm_iters(moves):
    """f(α) = −4α − log(1 − α), whose majorant is f itself, sampled as if it also had a curvature of 20."""
    steps = []

    def line(step, both_ways):
        steps.append(step)
        return Sample(1 / (1 - step) - 1, np.float64(20), 1 / (1 - step) ** 2, 1 / (1 - step))

    found = search([line], np.float64(-3), None, Options(moves), EPS, predicted=np.float64(0.05))
    assert steps[0] == 0.05 and len(steps) <= moves and len(steps) >= min(moves, 2) and found < 0.75
    for here, there in itertools.pairwise([*steps, found]):
        assert -4 + 1 / (1 - there) + 20 * (there - here) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("shape", "batch_dims"), [((32, 32), 0), ((64, 64), 0), ((8, 16, 16), 1)])
def test_small_images_and_batches_run_in_machine_code(shape, batch_dims):
    _, optimizer = optimizer_of(mm.Poisson(torch.ones(shape, dtype=F64)), shape=shape, batch_dims=batch_dims)
    optimizer.step()
    assert isinstance(optimizer._solver.objective.backend, CompiledBackend)


@pytest.mark.parametrize("direction", ["auto", "lbfgs", "nlcg", "truncated-newton"])
@pytest.mark.parametrize("data", [blurred, scanned])
@pytest.mark.parametrize("shape", [SHAPE, (36, 36)], ids=["torch", "machine code"])
def test_a_plan_is_made_once_and_replayed_only_on_operands_of_its_kinds(shape, data, direction):
    planned, replay = {}, tensors.Plans.replay

    def checked(plans, formula, variant, *operands):
        if (formula, variant) not in plans._made:
            planned[plans, formula, variant] = kinds_of(operands)
        assert planned[plans, formula, variant] == kinds_of(operands), formula
        return replay(plans, formula, variant, *operands)

    with mock.patch.object(tensors.Plans, "replay", checked):
        prior = mm.TotalVariation(0.3, 1.0)
        x, optimizer = optimizer_of(data(shape), prior, shape=shape, direction=direction)
        for _ in range(12):
            optimizer.step()
        assert 4 <= len(planned) <= 20
        prior.weight, optimizer.param_groups[0]["bounds"] = 0.1, (0, 40)
        for number in range(8):
            optimizer.step(closure_of(optimizer, lambda: 1e-3 * x.square().sum()) if number in (3, 4) else None)


@pytest.mark.parametrize("shape", [SHAPE, (48, 48)], ids=["torch", "machine code"])
def test_after_an_interrupted_adjoint_the_run_goes_on_from_the_last_point(shape):
    terms = blurred(shape), mm.TotalVariation(0.3, 1.0)
    (x, optimizer), (expected, undisturbed) = optimizer_of(*terms, shape=shape), optimizer_of(*terms, shape=shape)
    for _ in range(3):
        optimizer.step()
    before = x.detach().clone()
    with (
        mock.patch.object(terms[0].operator, "_rmatvec", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        optimizer.step()
    assert torch.equal(x, before) and optimizer.state_dict()["state"][0]["x"].equal(before.flatten())
    assert optimizer.step().item() == pytest.approx(sum(term(before).item() for term in terms))
    finish(optimizer), finish(undisturbed)
    near(x, expected.detach(), 1e-4)
