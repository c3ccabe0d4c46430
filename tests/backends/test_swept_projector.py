"""The parallel beam that stores no weights gives the stored matrix's numbers."""

import copy
import pickle

import numpy as np
import pytest
import torch
from switches import assert_near, in_loops, in_torch, threads

import torchmm as mm
from torchmm.operators._dottest import check_adjoint
from torchmm.operators.projection import _swept
from torchmm.operators.projection._patchwise import Patchwise
from torchmm.operators.projection._swept import Swept

HALF_TURN = np.arange(0, 180, 5.0)

GEOMETRIES = {
    "four symmetries": {"shape": (33, 33), "angles": HALF_TURN},
    "eight symmetries": {"shape": (32, 32), "angles": np.arange(0, 360, 5.0)},
    "oblong": {"shape": (17, 50), "angles": HALF_TURN, "center": 20.3},
    "no symmetry": {"shape": (19, 16), "angles": np.random.default_rng(0).uniform(-400, 400, 13)},
    "repeats": {"shape": (20, 20), "angles": np.r_[HALF_TURN, HALF_TURN[:9], 720, -1e-15][::-1]},
    "angles from float32": {"shape": (30, 30), "angles": torch.arange(13) * 360 / 13},
    "one view": {"shape": (20, 21), "angles": [90.0]},
    "one pixel": {"shape": (1, 1), "angles": HALF_TURN},
    "one row": {"shape": (1, 70), "angles": HALF_TURN},
    "narrow detector": {"shape": (40, 40), "angles": HALF_TURN, "detectors": 7},
    "wide detector": {"shape": (18, 18), "angles": HALF_TURN, "detectors": 300, "center": 250.5},
    "axis off the detector": {"shape": (40, 40), "angles": HALF_TURN, "detectors": 30, "center": -6.25},
    "small pixels": {"shape": (35, 35), "angles": HALF_TURN, "pixel_size": 0.37},
    "several ragged tiles": {"shape": (131, 261), "angles": [0, 45, 90, 135, 17.3, 200.1], "center": 140.2},
    "tiles that miss": {"shape": (256, 256), "angles": [45, 135, 3], "detectors": 21, "center": -40.5},
}


def is_swept(operator):
    return any(isinstance(kept, Swept) for kept in operator._cache.values())


def compare(geometry, batch, dtype):
    swept, stored = mm.Radon(**geometry), mm.Radon(**geometry)
    x, y = (torch.randn(*batch, *shape, dtype=dtype) for shape in (swept.input_shape, swept.output_shape))
    with in_loops():
        found = swept(x), swept.T(y)
    with in_torch():
        expected = stored(x), stored.T(y)
    assert is_swept(swept) and not is_swept(stored)
    for one, other in zip(found, expected, strict=True):
        assert one.dtype == dtype
        assert_near(one, other, 300, dtype)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["shared weights", "patches"])
def form(request, monkeypatch):
    monkeypatch.setattr(_swept, "_FEWEST_LANES", 0 if request.param == "shared weights" else 99)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_same_numbers_as_the_stored_matrix(name, dtype, form):
    compare(GEOMETRIES[name], (), dtype)


@pytest.mark.parametrize("batch", [(1,), (7,), (2, 3)], ids=str)
def test_batches(batch, form):
    compare(GEOMETRIES["four symmetries"], batch, torch.float32)


def test_a_batch_that_is_split_between_the_forms():
    compare(GEOMETRIES["no symmetry"], (7,), torch.float32)


@pytest.mark.parametrize(
    ("name", "slices", "shares"),
    [("no symmetry", 3, False), ("no symmetry", 4, True), ("four symmetries", 1, True), ("one view", 1, True)],
)
def test_which_products_share_weights(name, slices, shares):
    radon = mm.Radon(**GEOMETRIES[name])
    with in_loops():
        radon(torch.ones(slices, *radon.input_shape))
    (swept,) = radon._cache.values()
    assert ("shared" in vars(swept)) == shares


@pytest.mark.parametrize("seed", range(40))
def test_patches_on_random_geometries_stay_inside_their_arrays(seed):
    random = np.random.default_rng(seed)
    shape, detectors = random.integers(1, random.choice([9, 150]), 2).tolist(), int(random.integers(1, 220))
    angles = np.r_[random.uniform(-360, 360, 3), 45 * random.integers(0, 8, 2)]
    center, size = detectors / 2 + random.choice([0, 0.5, random.normal(0, 30)]), random.choice([1, 1, 0.5, 0.01])
    radon = mm.Radon(shape, angles, detectors, center, size)
    patchwise = Patchwise(radon._geometry, angles, torch.float64)
    for transposed, operator in enumerate((radon, radon.T)):
        given, found = (
            torch.full((4, *one), torch.nan).double() for one in (operator.input_shape, operator.output_shape)
        )
        given[1:3].uniform_()
        patchwise.multiply(given[1:3], found[1:3], bool(transposed))
        with in_torch():
            torch.testing.assert_close(found[1:3], operator(given[1:3]), rtol=0, atol=1e-11)
        assert found[[0, 3]].isnan().all() and found[1:3].min() >= 0


@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_adjoint_is_exact(name, form):
    with in_loops():
        check_adjoint(mm.Radon(**GEOMETRIES[name]), rtol=1e-12)


@pytest.mark.parametrize("center", [1e3, -1e12])
def test_an_image_that_misses_the_detector(center, form):
    radon = mm.Radon((20, 20), HALF_TURN, 9, center)
    with in_loops():
        assert not radon(torch.ones(20, 20)).any() and not radon.T(torch.ones(radon.output_shape)).any()


def test_float32_loses_no_digits_far_from_the_axis(form):
    radon, x = mm.Radon((16, 3000), [1.0, 33.3]), torch.rand(16, 3000)
    assert_near(radon(x), radon(x.double()), 10, torch.float32)
    assert is_swept(radon)


def test_threads_do_not_change_the_result(form):
    radon, x, results = mm.Radon((100, 100), HALF_TURN), torch.rand(100, 100), []
    for count in (1, 3):
        with threads(count):
            results.append(radon.T(radon(x)))
    assert is_swept(radon) and torch.equal(*results)


def test_it_is_an_ordinary_operator(form):
    radon, x = mm.Radon((100, 100), HALF_TURN), torch.rand(2, 100, 100)
    y = radon(x)
    assert is_swept(radon)
    assert torch.equal(radon(x.mT.contiguous().mT), y)
    torch.testing.assert_close(torch.vmap(radon)(x), y)
    torch.testing.assert_close(torch.func.grad(lambda x: radon(x).square().sum() / 2)(x), radon.T(y))
    with torch.inference_mode():
        assert torch.equal(radon(x.clone()), y)
    for twin in (copy.deepcopy(radon), pickle.loads(pickle.dumps(radon))):
        assert torch.equal(twin(x), y)
