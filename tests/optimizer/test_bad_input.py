"""Bad input raises an error that names the argument and the cause, and the parameters are untouched."""

import numpy as np
import pytest
import torch

import torchmm as mm

pytestmark = pytest.mark.usefixtures("device")
NAN, INF = float("nan"), float("inf")
START, COUNTS = [1.0, 2.0, 3.0], [4.0, 0.0, 2.0]


def elsewhere(*shape):
    return torch.ones(shape, device="meta")


def assert_refused(message, terms, start=START, closure=None, **options):
    x = torch.tensor(start, requires_grad=True)
    with pytest.raises((ValueError, TypeError), match=message):
        mm.MM([x], terms(), **options).step(closure and (lambda: closure(x)))
    np.testing.assert_array_equal(x.tolist(), start)


@pytest.mark.parametrize(
    "name, values",
    {
        "direction": ["adam", None, mm.directions.LBFGS],
        "preconditioner": ["jacobi", True, lambda x, g: g[:2], lambda x, g: None],
        "mm_iters": [0, 1.5, True],
        "majorant": ["paper"],
        "curvature": [-1, NAN, "auto"],
        "relaxation": [0, 1.5],
        "lr": [-0.1, 2, NAN],
        "max_iter": [0, 2.5],
        "tol": [-1, NAN],
        "batch_dims": [-1, 2],
        "bounds": [0, (0, 1, 2), (2, 1), (NAN, None), (INF, None), ([0, 0], None), ("0", 1), ([0, 5, 0], 4)],
        "momentum": [0.9],
    }.items(),
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_bad_options(name, values):
    for value in values:
        assert_refused(name, lambda: [mm.Poisson(COUNTS)], **{name: value})


BAD_TERMS = {
    r"counts has 2 NaN": lambda: mm.Poisson([NAN, INF, 1]),
    r"counts has 1 negative": lambda: mm.Transmission([1, -1, 1], None, 10),
    r"counts .*shape \(2,\).*\(3,\)": lambda: mm.Poisson([1, 2]),
    r"counts .*shape \(3, 1\)": lambda: mm.Poisson(torch.ones(3, 1)),
    r"counts must hold real": lambda: mm.Poisson(np.ones(3) * 1j),
    r"counts .*device meta": lambda: mm.Poisson(elsewhere(3)),
    r"background has 1 negative": lambda: mm.Poisson(COUNTS, background=-1),
    r"background has shape \(2,\)": lambda: mm.Poisson(COUNTS, background=[1, 1]),
    r"background is on meta": lambda: mm.Poisson(torch.ones(3), background=elsewhere(3)),
    r"mask has shape \(2,\)": lambda: mm.Poisson(COUNTS, mask=[True, False]),
    r"mask must hold only": lambda: mm.Poisson(COUNTS, mask=[0.5, 1, 1]),
    r"blank has 1 NaN": lambda: mm.Transmission(COUNTS, None, NAN),
    r"data has 1 NaN": lambda: mm.LeastSquares([1, NAN, 1]),
    r"data, cast to torch.float32": lambda: mm.LeastSquares([1e300, 1, 1]),
    r"weights has 1 negative": lambda: mm.LeastSquares(COUNTS, weights=[1, -1, 1]),
    r"4.*\(3,\)|\(3,\).*4": lambda: mm.LeastSquares(COUNTS, torch.ones(3, 4)),
    r"NaN": lambda: mm.LeastSquares(COUNTS, torch.full((3, 3), NAN)),
    r"meta": lambda: mm.LeastSquares(COUNTS, elsewhere(3, 3)),
    r"infeasible for Poisson": lambda: mm.Poisson(COUNTS, -torch.eye(3)),
    r"mu must be": lambda: mm.LogBarrier(mu=0),
    r"weight must be": lambda: mm.Roughness(-1),
    r"weight .*shape \(2,\)": lambda: mm.Roughness(torch.ones(2)),
    r"eps must be": lambda: mm.TotalVariation(1, eps=0),
    r"delta must be": lambda: mm.Huber(1, NAN),
    r"dims": lambda: mm.Roughness(1, dims=(1,)),
    r"terms must be torchmm terms": torch.nn.MSELoss,
}


@pytest.mark.parametrize("message", BAD_TERMS)
def test_bad_terms(message):
    # The start is outside the bounds, so moving it in too early would show.
    assert_refused(message, lambda: [BAD_TERMS[message]()], bounds=(1.5, None))


def test_bad_starts():
    assert_refused("start.* 2 NaN", lambda: [mm.LeastSquares(COUNTS)], [NAN, 1.0, INF], bounds=(0, 5))
    assert_refused("start is infeasible", lambda: [mm.Poisson(COUNTS)], [-1.0, 1.0, 1.0])
    assert_refused("infeasible", lambda: [mm.Poisson(COUNTS)], bounds=(None, 0))
    assert_refused("bounds .*meta", lambda: [mm.Poisson(COUNTS)], bounds=(elsewhere(3), None))
    assert_refused("dims", lambda: [mm.Roughness(1)], np.ones((2, 2, 2, 2)).tolist())


@pytest.mark.parametrize(
    "message, loss",
    [
        ("closure's loss has 1 NaN", lambda x: (-x).log().sum()),
        ("closure's gradient has 1 NaN", lambda x: (x - 1.5).sqrt().sum()),
        ("closure must return one number", lambda x: x.square()),
    ],
)
def test_bad_closures(message, loss):
    def closure(x):
        value = loss(x)
        value.sum().backward()
        return value

    assert_refused(message, list, closure=closure, bounds=(1.5, None))


def test_bad_parameters():
    x, y, term = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True), mm.Poisson(COUNTS)
    for message, params, terms in [
        ("float32 or float64", [torch.ones(3, dtype=torch.float16)], [term]),
        ("float32 or float64", [torch.ones(3, dtype=torch.int64)], [term]),
        ("different dtypes", [x, torch.ones(3, dtype=torch.float64, requires_grad=True)], []),
        ("different devices", [x, elsewhere(3).requires_grad_()], []),
        ("no elements", [torch.ones(0, requires_grad=True)], []),
        ("whose they are", [x, y], [term]),
        ("not one of params", [x], {y: [term]}),
        ("lr must be the same", [{"params": [x]}, {"params": [y], "lr": 0.5}], []),
        ("direction cannot be set", [{"params": [x], "direction": "nlcg"}], []),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            mm.MM(params, terms)


def test_a_refused_group_or_edit_can_be_put_right():
    x, prior = torch.tensor(START, requires_grad=True), mm.Roughness(1.0)
    optimizer = mm.MM([x], [mm.LeastSquares(COUNTS), prior])
    optimizer.step()
    before = x.tolist()
    with pytest.raises(ValueError, match="crossed"):
        optimizer.add_param_group({"params": [torch.ones(1, requires_grad=True)], "bounds": (1, 0)})
    prior.weight = -1.0
    with pytest.raises(ValueError, match="weight"):
        optimizer.step()
    assert x.tolist() == before and len(optimizer.param_groups) == 1
    prior.weight = 0.0
    for _ in range(20):
        optimizer.step()
    assert x.tolist() == pytest.approx(COUNTS, abs=1e-5)


def test_bad_calls_of_minimize():
    terms = [mm.Poisson(COUNTS)]
    for message, arguments in [
        ("unknown option 'maxiter'", {"terms": terms, "maxiter": 5}),
        ("max_iter", {"terms": terms, "max_iter": -1}),
        ("tol", {"terms": terms, "tol": -1}),
        ("nothing to minimise", {}),
        ("fn=", {"terms": torch.sum}),
        ("fn must return one number", {"fn": torch.square}),
        ("fn must return one number", {"fn": lambda x: x.detach().sum()}),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            mm.minimize(START, **arguments)
