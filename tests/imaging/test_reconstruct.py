"""What `reconstruct` returns, against a phantom projected by scikit-image or on a finer grid."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import transform

import torchmm as mm
from torchmm.imaging import _policy, phantoms

SIZE = 41
ANGLES = np.arange(48) * 180 / 48
FIXED = {"prior": "tv", "weight": 0.3, "eps": 0.5}


def head(size=SIZE):
    """Softened, since at this size the skull is thinner than a pixel."""
    return ndimage.gaussian_filter(phantoms.shepp_logan(size).double().cpu().numpy(), 0.7 * size / SIZE)


def project(angles=ANGLES, bins=SIZE, center=None, fan=None):
    """Line integrals of the head, from a grid three times as fine as the result's."""
    geometry = {"detectors": bins, "center": center, "pixel_size": 1 / 3}
    shape = (3 * SIZE, 3 * SIZE)
    projector = mm.FanBeam(shape, angles, *fan, **geometry) if fan else mm.Radon(shape, angles, **geometry)
    return projector(head(3 * SIZE)).numpy()


def noisy(mean):
    return np.random.default_rng(0).poisson(mean).astype(np.float32)


def error(x, truth):
    return float(np.linalg.norm(np.asarray(x) - np.asarray(truth)) / np.linalg.norm(truth))


def test_emission_beats_filtered_backprojection_and_can_be_passed_back(device):
    counts = noisy(transform.radon(20 * head(), ANGLES).T + 5)
    result = mm.reconstruct(counts, ANGLES, background=5, center="auto", device=device)
    best = min(error(transform.iradon(counts.T - 5, ANGLES, filter_name=f), 20 * head()) for f in ("ramp", "hann"))
    assert result.converged and result.x.min() >= 0 and error(result.x, 20 * head()) < 0.9 * best
    assert result.prediction.shape == counts.shape and error(result.prediction, counts) < 0.1
    settings = {name: getattr(result, name) for name in ("prior", "weight", "eps", "noise", "gain", "center")}
    assert torch.equal(mm.reconstruct(counts, ANGLES, background=5, device=device, **settings).x, result.x)


def test_the_weight_is_the_terms_own(device):
    counts = torch.tensor(noisy(20 * project(bins=60)), dtype=torch.float64)
    terms = [mm.Poisson(counts, mm.Radon((SIZE, SIZE), ANGLES, 60)), mm.TotalVariation(0.3, 0.5)]
    expected = mm.minimize(torch.ones(SIZE, SIZE, dtype=torch.float64), terms, bounds=(0, None), tol=1e-7).x
    assert error(mm.reconstruct(counts, ANGLES, size=SIZE, tol=1e-7, **FIXED).x.cpu(), expected.cpu()) < 1e-3


@pytest.mark.parametrize("noise", ["auto", "gaussian"])
def test_transmission_with_stacks_of_frames_and_a_dead_pixel(device, noise):
    beam = np.linspace(5000, 9000, SIZE)
    counts, flat = noisy(beam * np.exp(-0.15 * project()) + 900), noisy(np.tile(beam + 900, (30, 1)))
    counts[:, 7], flat[:, 7] = 900, 900
    frames = {"flat": flat, "dark": np.full((3, SIZE), 900)}
    result = mm.reconstruct(counts, ANGLES, mode="transmission", noise=noise, device=device, **frames)
    assert (counts > flat.mean(0)).any() and error(result.x, 0.15 * head()) < 0.2
    assert any("1 detector pixel" in note for note in result.notes)
    assert error(result.prediction[:, 8:], counts[:, 8:]) < 0.03


def test_transmission_that_dips_below_zero(device):
    counts = noisy(300 * np.exp(-0.5 * project())) + np.random.default_rng(1).normal(0, 2, (48, SIZE))
    result = mm.reconstruct(counts, ANGLES, mode="transmission", flat=300, device=device)
    assert counts.min() < 0 and error(result.x, 0.5 * head()) < 0.35 and error(result.prediction, counts) < 0.15


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_line_integrals_in_any_units(device, scale):
    lines = (project() + np.random.default_rng(0).normal(0, 0.1, (48, SIZE))).astype(np.float32)
    plain, scaled = (mm.reconstruct(lines * np.float32(s), ANGLES, mode="linear", device=device) for s in (1, scale))
    assert plain.noise == "gaussian" and error(plain.x, head()) < 0.2 and error(scaled.x / scale, plain.x) < 0.02


def test_unsorted_repeated_angles_over_a_full_turn_with_gaps(device):
    angles = np.random.default_rng(0).permutation(np.r_[np.arange(-180, 180, 7.0), 9, 9, 30])
    counts = noisy(200 * project(angles))
    mask = (np.arange(SIZE) + np.arange(len(angles))[:, None]) % 6 != 0
    result = mm.reconstruct(np.where(mask, counts, np.nan), angles, mask=mask, device=device)
    assert error(result.x, 200 * head()) < 0.25 and error(result.prediction, counts) < 0.08


def test_fan_beam_with_its_axis_found(device):
    angles = np.arange(0, 360, 5.0)
    counts = noisy(100 * project(angles, 80, 43.3, fan=(60, 30)))
    distances = {"source_distance": 60, "detector_distance": 30}
    result = mm.reconstruct(counts, angles, size=SIZE, center="auto", device=device, **distances)
    assert result.center == pytest.approx(43.3, abs=0.5) and error(result.x, 100 * head()) < 0.2
    wide = mm.reconstruct(counts, angles, center=43.3, max_iter=3, device=device, **distances, **FIXED)
    assert wide.x.shape == (80, 80)


@pytest.mark.parametrize("size", [15, 51])
def test_size_crops_or_widens_the_same_image(device, size):
    counts = noisy(20 * project())
    plain, other = (mm.reconstruct(counts, ANGLES, size=s, device=device, **FIXED).x for s in (None, size))
    small, large = sorted((plain, other), key=len)
    margin = (len(large) - len(small)) // 2
    assert other.shape == (size, size) and error(small, large[margin:-margin, margin:-margin]) < 0.05


def test_an_object_wider_than_the_detector_leaves_no_bright_rim(device):
    x = mm.reconstruct(noisy(200 * project(bins=27)), ANGLES, device=device).x
    axis = np.arange(27) - 13
    inside = np.hypot(axis, axis[:, None]) < 12
    assert error(x.numpy()[inside], 200 * head()[7:-7, 7:-7][inside]) < 0.5


def test_an_axis_near_the_detectors_end_over_a_full_turn(device):
    angles = np.arange(0, 360, 4.0)
    result = mm.reconstruct(noisy(200 * project(angles, 28, 5.7)), angles, size=SIZE, center="auto", device=device)
    assert result.center == pytest.approx(5.7, abs=0.5) and error(result.x, 200 * head()) < 0.25


def test_the_parts_of_a_stack_equal_the_whole(device, monkeypatch):
    stack = noisy(project()[:, None] * np.array([0, 10, 20, 40])[:, None])
    whole = mm.reconstruct(stack, ANGLES, center="auto", device=device)
    assert whole.x.shape == (4, SIZE, SIZE) and whole.prediction.shape == stack.shape and whole.converged
    assert not whole.x[0].any() and error(whole.x[3], 40 * head()) < 0.3

    monkeypatch.setattr(_policy, "BATCH_BYTES", 1)
    shapes = []
    part = mm.reconstruct(
        stack, ANGLES, center="auto", slices=slice(1, 3), device=device, callback=lambda x, _: shapes.append(x.shape)
    )
    assert shapes[-1] == (1, SIZE, SIZE) and part.loss.shape == (2,)
    assert (part.prior, part.weight, part.center) == (whole.prior, whole.weight, whole.center)
    assert error(part.x, whole.x[1:3]) < 0.01 and error(part.prediction, whole.prediction[:, 1:3]) < 0.01
    assert mm.reconstruct(stack, ANGLES, slices=range(0), device=device, **FIXED).x.shape == (0, SIZE, SIZE)


def test_one_sinograms_mask_serves_a_stack(device):
    counts, mask = noisy(20 * project()), np.random.default_rng(0).random((48, SIZE)) > 0.2
    counts[~mask] = np.nan
    stack = mm.reconstruct(np.stack([counts] * 2, 1), ANGLES, mask=mask, device=device, **FIXED)
    assert error(stack.x[1], mm.reconstruct(counts, ANGLES, mask=mask, device=device, **FIXED).x) < 0.01


@pytest.mark.parametrize("settings", [{}, FIXED], ids=["in the search", "in the solve"])
def test_the_callback_stops_the_call_at_once_with_a_whole_image(device, settings):
    stack, calls = noisy(np.stack([20 * project()] * 6, 1)), []
    result = mm.reconstruct(stack, ANGLES, device=device, callback=lambda *_: calls.append(0) or True, **settings)
    assert (len(calls), result.reason, result.converged) == (1, "stopped", False)
    assert all(error(x, 20 * head()) < 0.7 for x in result.x)


@pytest.mark.parametrize("shape", [(1, 9), (3, 1), (4, 6)])
@pytest.mark.parametrize("level", [0, 50])
def test_tiny_and_empty_sinograms(device, shape, level):
    result = mm.reconstruct(np.full(shape, level), np.arange(shape[0]) * 45, center="auto", device=device)
    np.testing.assert_allclose(result.prediction, np.full(shape, level), rtol=0.3)


def test_angles_in_radians_are_warned_of():
    with pytest.warns(UserWarning, match="radians"):
        mm.reconstruct(np.ones((180, 8)), np.linspace(0, 3.14, 180), max_iter=1, **FIXED)
