"""What `deconvolve` returns, against scenes that SciPy blurred."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import torchmm as mm
from torchmm.imaging import _policy, phantoms

PSF = np.outer(*[signal.windows.gaussian(9, 1.3)] * 2)
PSF /= PSF.sum()
FIXED = {"prior": "tv", "weight": 0.005, "eps": 5.0}


def observe(psf=PSF, peak=1000, size=48, background=0.0):
    """A scene that goes on past the edge, and the counts inside it."""
    scene = peak * phantoms.scene(192)[70 : 86 + size, 70 : 86 + size].double().cpu().numpy()
    mean = ndimage.convolve(scene, psf / psf.sum())[8:-8, 8:-8] + background
    return scene[8:-8, 8:-8], np.random.default_rng(0).poisson(mean).astype(np.float32)


def error(x, truth):
    x, truth = (np.asarray(torch.as_tensor(a).cpu(), dtype=float) for a in (x, truth))
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(("level", "kind"), [(100, np.float32), (60000, np.uint16), (0, np.float64)])
def test_a_constant_image_stays_as_it_is_to_its_edges(device, level, kind):
    result = mm.deconvolve(np.full((20, 24), level, kind), np.ones((5, 5)), device=device)
    assert result.converged
    np.testing.assert_allclose(result.x, np.full((20, 24), level), rtol=1e-3)


def test_identity_psf_without_a_prior_gives_back_the_counts(device):
    result = mm.deconvolve([0, 0, 5, 0], [1], prior=None, device=device)
    np.testing.assert_allclose(result.x, [0, 0, 5, 0], atol=1e-3)


def test_automatic_settings_sharpen_keep_the_flux_and_can_be_passed_back(device, dtype):
    truth, counts = observe(background=20)
    counts = torch.tensor(counts, dtype=dtype)
    before, states = counts.clone(), (torch.get_rng_state(), np.random.get_state()[1].copy())
    result = mm.deconvolve(counts, 7 * PSF, background=20)
    assert result.converged and result.x.dtype == dtype and result.x.min() >= 0
    assert (result.noise, result.gain, result.center) == ("poisson", 1, None)
    assert error(result.x, truth) < 0.75 * error(counts - 20, truth)
    assert float(result.x.sum()) == pytest.approx(truth.sum(), rel=0.02)
    assert 0.5 < ((result.prediction - counts) ** 2 / result.prediction).mean() < 1.2
    assert torch.equal(counts, before)
    assert torch.equal(states[0], torch.get_rng_state()) and (states[1] == np.random.get_state()[1]).all()
    settings = {name: getattr(result, name) for name in ("prior", "weight", "eps", "noise", "gain")}
    assert torch.equal(mm.deconvolve(counts, 7 * PSF, background=20, **settings).x, result.x)


def test_the_weight_is_the_terms_own(device):
    _, counts = observe(size=24)
    counts = torch.tensor(counts, dtype=torch.float64)
    terms = [mm.Poisson(counts, mm.Convolution(torch.tensor(PSF), (32, 32), "valid")), mm.TotalVariation(0.005, 5.0)]
    expected = mm.minimize(torch.ones(32, 32, dtype=torch.float64), terms, bounds=(0, None), tol=1e-7).x[4:-4, 4:-4]
    assert error(mm.deconvolve(counts, 3 * PSF, tol=1e-7, **FIXED).x, expected) < 1e-3
    assert error(mm.deconvolve(counts, PSF, prior=terms[1], tol=1e-7).x, expected) < 1e-3


@pytest.mark.parametrize("prior", ["huber", "rdp", "entropy", "roughness"])
def test_every_prior_finds_a_weight_that_helps(device, prior):
    truth, counts = observe(size=40)
    result = mm.deconvolve(counts, PSF, prior=prior, device=device)
    assert result.prior == prior and error(result.x, truth) < 0.9 * error(counts, truth)


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_the_data_scales_the_result(device, noise, scale):
    _, counts = observe(size=32)
    plain, scaled = (mm.deconvolve(counts * np.float32(s), PSF, noise=noise, device=device) for s in (1, scale))
    assert scaled.converged and error(scaled.x / scale, plain.x) < 0.02


def test_light_at_one_edge_leaves_no_ghost_at_the_other(device):
    scene = np.full((40, 40), 10.0)
    scene[15:25, :6] = 5000
    x = mm.deconvolve(ndimage.convolve(scene, PSF)[4:-4, 4:-4], PSF, device=device, **FIXED).x
    np.testing.assert_allclose(x[:, 12:], 10, rtol=0.05)


@pytest.mark.parametrize("shape", [(6, 6), (7, 4), (24, 24), (31, 31)])
@pytest.mark.parametrize("offset", [0, 1])
def test_a_point_comes_back_where_scipy_had_it(device, shape, offset):
    psf = np.zeros(shape)
    psf[shape[0] // 2 + offset, shape[1] // 2 - offset] = 1
    psf, scene = ndimage.gaussian_filter(psf, 0.8), np.ones((24, 24))
    scene[9, 14] = 1e4
    x = mm.deconvolve(ndimage.convolve(scene, psf), psf, prior=None, device=device).x
    assert x[9, 14] > 0.8e4


def test_a_psf_far_off_centre_is_undone_and_noted(device):
    psf = np.pad(PSF, ((6, 0), (0, 0)))
    truth, counts = observe(psf)
    result = mm.deconvolve(counts, psf, device=device, **FIXED)
    assert error(result.x[:-4], truth[:-4]) < 0.3 < error(counts, truth)
    assert any("(3.0, 0.0)" in note for note in result.notes)


def test_slight_negatives_in_the_psf_are_dropped_and_noted(device):
    _, counts = observe(size=24)
    result = mm.deconvolve(counts, np.pad(PSF, 1, constant_values=-1e-4), device=device, **FIXED)
    assert torch.equal(result.x, mm.deconvolve(counts, PSF, device=device, **FIXED).x)
    assert any("40 negative" in note for note in result.notes)


def test_flat_discs_keep_their_edges():
    rows, columns = np.indices((72, 72))
    truth = np.full((72, 72), 30.0)
    for row, column, radius, level in ((20, 18, 9, 900), (50, 24, 6, 600), (34, 52, 11, 750)):
        truth[np.hypot(rows - row, columns - column) < radius] = level
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, 2))
    result, learned = (mm.deconvolve(counts, mm.psf.gaussian(2), prior=prior) for prior in ("auto", "learned"))
    assert error(result.x, truth) < 0.9 * error(learned.x, truth)


@pytest.mark.parametrize("seed", [0, 1])
def test_filaments_on_a_dim_ground_are_not_taken_for_a_flat_scene(seed):
    random, widths, truth = np.random.default_rng(seed), (2.5, 1.6, 1.6), np.zeros((24, 48, 48))
    for _ in range(6):
        ends = random.uniform(0, truth.shape, (2, 3))
        truth[tuple(np.linspace(*ends, 200).astype(int).T)] = 1
    truth = ndimage.gaussian_filter(truth, 0.9)
    truth *= 1000 / truth.max()
    counts = random.poisson(ndimage.gaussian_filter(truth, widths) + 5).astype(np.float32)
    result, flat = (mm.deconvolve(counts, mm.psf.gaussian(widths), background=5, prior=p) for p in ("auto", "tv"))
    assert result.prior != "tv" and error(result.x, truth) < 0.9 * error(flat.x, truth)


@pytest.mark.parametrize("shape", [(200,), (12, 14, 16)])
def test_signals_and_volumes(device, shape):
    truth = np.full(shape, 50.0)
    truth[tuple(slice(n // 3, 2 * n // 3) for n in shape)] = 1000
    psf = mm.psf.gaussian(1.2, 7, ndim=len(shape)).cpu().numpy()
    counts = np.random.default_rng(0).poisson(ndimage.convolve(truth, psf))
    for prior, share in (("tv", 0.5), ("auto", 0.7)):  # a flat box is what total variation is best at
        assert error(mm.deconvolve(counts, psf, prior=prior, device=device).x, truth) < share * error(counts, truth)


@pytest.mark.parametrize("shape", [(1,), (1, 1), (2, 3), (1, 9), (2, 2, 2)])
def test_tiny_images(device, shape):
    counts = np.random.default_rng(0).poisson(400, shape)
    result = mm.deconvolve(counts, np.ones((3,) * len(shape)), device=device)
    assert result.x.shape == shape and float(result.x.mean()) == pytest.approx(counts.mean(), rel=0.15)


@pytest.mark.parametrize("own_psfs", [False, True])
def test_each_channel_gets_what_it_would_alone(device, own_psfs):
    psfs = [PSF, PSF**2 if own_psfs else PSF]
    channels = [observe(psf, peak, size=24)[1] for psf, peak in zip(psfs, (1000, 200), strict=True)]
    psf = np.stack(psfs, -1) if own_psfs else PSF
    result = mm.deconvolve(np.stack(channels, -1), psf, channel_axis=-1, device=device)
    assert result.x.shape == result.prediction.shape == (24, 24, 2) and result.loss.shape == (2,)
    for index in range(2):
        settings = {"prior": result.prior, "weight": result.weight, "eps": result.eps, "device": device}
        assert error(result.x[..., index], mm.deconvolve(channels[index], psfs[index], **settings).x) < 0.01


def test_what_a_mask_hides_has_no_effect(device):
    truth, counts = observe(size=40)
    columns = np.arange(40) % 9 != 4
    results = [mm.deconvolve(np.where(columns, counts, v), PSF, mask=columns, device=device) for v in (np.nan, -1e9)]
    masked_array = mm.deconvolve(np.ma.masked_invalid(np.where(columns, counts, np.nan)), PSF, device=device)
    assert torch.equal(results[0].x, results[1].x) and torch.equal(results[0].x, masked_array.x)
    assert error(results[0].x, truth) < error(counts, truth)


def test_exposure_and_background_maps_are_taken_out(device):
    exposure = 3e11 * np.linspace(0.5, 2, 32) * np.ones((32, 1))
    background = np.linspace(5, 50, 32)[:, None]
    counts = ndimage.convolve(exposure * 1e-9, PSF, mode="nearest") + background
    counts = np.random.default_rng(0).poisson(counts).astype(np.float32)
    x = mm.deconvolve(counts, PSF, exposure=exposure, background=background, device=device).x
    assert error(x, np.full((32, 32), 1e-9)) < 0.02


def test_negative_data_are_taken_as_gaussian(device):
    truth = phantoms.shepp_logan(48).double().cpu().numpy()
    image = ndimage.convolve(truth, PSF) + np.random.default_rng(0).normal(0, 0.01, truth.shape)
    result = mm.deconvolve(image, PSF, device=device)
    assert result.noise == "gaussian" and any("Gaussian" in note for note in result.notes)
    assert error(result.x, truth) < 0.75 * error(image, truth)


def test_camera_units_give_the_image_that_photons_do(device):
    truth, counts = observe(size=96, peak=300)
    frame = (100 + 3.7 * counts + np.random.default_rng(1).normal(0, 2, counts.shape)).round().astype(np.uint16)
    result = mm.deconvolve(frame, PSF, background=100, device=device)
    assert result.gain == pytest.approx(3.7, rel=0.2) and any("gain" in note for note in result.notes)
    assert error(result.x / 3.7, truth) < 1.05 * error(mm.deconvolve(counts, PSF, device=device).x, truth)


def test_a_large_image_is_tuned_on_a_tile_that_holds_something(device, monkeypatch):
    monkeypatch.setattr(_policy, "IMAGE_SAMPLE", 40**2)
    truth = np.pad(observe(size=40)[0], ((0, 0), (80, 0))) + 5
    image, shapes = np.random.default_rng(0).poisson(ndimage.convolve(truth, PSF)).astype(np.float32), []
    result = mm.deconvolve(
        image, PSF, prior="learned", tol=1e-3, device=device, callback=lambda x, _: shapes.append(x.shape)
    )
    assert shapes[0].numel() <= 40**2 and shapes[-1] == image.shape
    assert error(result.x, truth) < 0.8 * error(image, truth)


@pytest.mark.parametrize(
    "settings", [{"prior": "learned"}, {}, FIXED], ids=["in the search", "in a round", "in the solve"]
)
def test_the_callback_stops_the_call_at_once_with_a_whole_image(device, monkeypatch, settings):
    monkeypatch.setattr(_policy, "IMAGE_SAMPLE", 24**2)
    _, counts = observe()
    calls = []
    result = mm.deconvolve(
        counts, PSF, device=device, callback=lambda *_: calls.append(0) or len(calls) == 3, **settings
    )
    assert (len(calls), result.reason, result.converged) == (3, "stopped", False)
    assert error(result.x, counts) < 0.3 and error(result.prediction, counts) < 0.3


def test_with_given_settings_the_callback_sees_the_solve_alone(device):
    counts, shapes = observe(size=128)[1], []
    result = mm.deconvolve(counts, PSF, device=device, callback=lambda x, _: shapes.append(x.shape), **FIXED)
    assert shapes == [counts.shape] * result.iterations


def test_a_small_budget_is_not_called_converged(device):
    result = mm.deconvolve(observe()[1], PSF, max_iter=2, device=device, **FIXED)
    assert (result.iterations, result.reason, result.converged) == (2, "max_iter", False)


def test_without_bounds_the_result_may_be_negative(device):
    wave = np.sin(np.arange(200) / 8) + np.random.default_rng(0).normal(0, 0.02, 200)
    assert any("bounds=None" in note for note in mm.deconvolve(wave, np.ones(3), device=device).notes)
    assert error(mm.deconvolve(wave, np.ones(3), bounds=None, device=device).x, np.sin(np.arange(200) / 8)) < 0.05
