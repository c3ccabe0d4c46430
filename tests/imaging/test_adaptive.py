"""The adaptive prior: what it means, that it has no units and no seams, and that it can be trusted."""

import subprocess
import sys
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmm as mm
from assess_adaptive import aperture_fluxes, flat_noise, gaussian
from scoreboard import peers, problems
from torchmm.imaging import _windows
from torchmm.imaging.adaptive import _weighing
from torchmm.imaging.adaptive._network import layer_shapes, shipped

pytestmark = pytest.mark.filterwarnings("error::torchmm.FitWarning")
CELLS = problems.blurred(5, 7, size=64)


def restored(problem=CELLS, **options):
    return mm.deconvolve(problem.counts, problem.psf, background=problem.background, **options)


def distance(first, second):
    return float((first - second).norm() / second.norm())


def test_auto_means_adaptive_and_the_settings_repeat_the_image():
    image = 3.7 * CELLS.counts + np.random.default_rng(0).normal(100, 4, CELLS.counts.shape).astype("f4")
    result = mm.deconvolve(image, CELLS.psf, background=100)
    assert (result.prior, result.weight, result.eps, result.reason) == ("adaptive", 1, None, "settled")
    assert [status.reason for status in result.history] == ["running"] * 35 + ["settled"]
    again = {name: getattr(result, name) for name in ("prior", "weight", "eps", "noise", "gain")}
    assert torch.equal(mm.deconvolve(image, CELLS.psf, background=100, seed=3, **again).x, result.x)


def test_the_weight_multiplies_its_strength_and_alone_still_means_tv():
    images = [restored(prior="adaptive", weight=weight, calibrate=False).x for weight in (0.3, 1, 3)]
    roughness = [float(image.diff().square().sum()) for image in images]
    assert roughness[0] > roughness[1] > roughness[2]
    assert restored(weight=0.002, max_iter=200).prior == "tv"


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
@pytest.mark.parametrize("unit", [2.0**-40, 2.0**30])
def test_it_is_free_of_units(unit, noise):
    scaled = mm.deconvolve(CELLS.counts * unit, CELLS.psf, background=CELLS.background * unit, noise=noise)
    assert distance(scaled.x / unit, restored(noise=noise).x) < 2e-3


@pytest.mark.filterwarnings("ignore::torchmm.FitWarning")
def test_stray_counts_far_from_a_bright_star_need_no_background():
    counts = np.zeros((96, 96), "f4")
    counts[38:59, 38:59] = np.random.default_rng(0).poisson(1e7 * CELLS.psf)
    counts[5, 5] = counts[80, 20] = 1
    assert float(mm.deconvolve(counts, CELLS.psf, calibrate=False).x.sum()) == pytest.approx(1e7, rel=0.01)


def test_more_light_gives_no_worse_an_image_and_no_warning():
    truth, psf = 20 + 200.0 * (problems.scene("shapes", (48, 48), np.random.default_rng(0)) > 0.4), gaussian(2)
    mean = ndimage.convolve(truth, psf, mode="nearest")
    errors = [
        distance(mm.deconvolve(np.random.default_rng(0).poisson(dose * mean), psf).x / dose, torch.tensor(truth))
        for dose in (10, 1e3, 1e5)
    ]
    assert max(errors[1:]) < 1.2 * errors[0]


def test_a_few_scattered_photons_are_counts_and_no_hot_pixels():
    result = mm.deconvolve(np.random.default_rng(0).poisson(0.06, (48, 48)), gaussian(2))
    assert result.gain == 1 and result.calibration == {}


def test_it_keeps_the_dtype():
    result = mm.deconvolve(CELLS.counts.astype(float), CELLS.psf, background=CELLS.background)
    assert result.x.dtype == torch.float64 and distance(result.x, restored().x) < 5e-3


@pytest.mark.parametrize("problem", [CELLS, problems.stack(1, 7, (9, 45, 20))], ids=["plane", "stack"])
def test_strips_change_nothing(problem, monkeypatch):
    whole = restored(problem, quick=True).x
    monkeypatch.setattr(_weighing, "_STRIP", 1000)
    assert distance(restored(problem, quick=True).x, whole) < 1e-4


def test_a_region_is_as_in_the_whole():
    problem, region = problems.blurred(5, 3, size=200), np.s_[71:130, 90:141]
    assert distance(restored(problem, region=region).x, restored(problem).x[region]) < 0.007


def test_it_makes_no_trials_and_a_quick_look_is_one_short_round(monkeypatch):
    calls, forward = [], mm.Convolution._blur
    monkeypatch.setattr(mm.Convolution, "_blur", lambda *given, **named: calls.append(1) or forward(*given, **named))
    assert restored(calibrate=False).iterations == 36 and 36 < len(calls) <= 66
    calls.clear()
    look = restored(quick=True)
    assert look.converged and len(calls) <= 30
    assert peers.psnr(look.x, CELLS.truth) > peers.richardson_lucy(CELLS)[0]


def test_max_iter_tol_bounds_and_the_callback_hold_across_the_rounds():
    seen = []
    cut = restored(max_iter=15, callback=lambda x, status: seen.append(x.shape))
    assert (cut.reason, cut.iterations, seen) == ("max_iter", 15, [CELLS.counts.shape] * 15)
    assert restored(callback=lambda x, status: True).reason == "stopped"
    assert restored(tol=1e-5).history[-1].residual <= 1e-5
    top = float(cut.x.max()) * 0.9
    assert restored(bounds=(0, top), quick=True).x.max() == pytest.approx(top)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"eps": 1}, "^eps.*no scale"), ({"bounds": None}, "^bounds"), ({"quick": "yes"}, "^quick")],
)
def test_what_it_cannot_take_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        restored(prior="adaptive", **options)


def test_where_it_does_not_apply_auto_takes_another():
    signal = np.random.default_rng(0).poisson(50, 100)
    with pytest.raises(ValueError, match="^prior.*only one axis"):
        mm.deconvolve(signal, [1, 2, 1], prior="adaptive")
    assert mm.deconvolve(signal, [1, 2, 1]).prior == "tv"
    assert mm.deconvolve(signal.reshape(1, 10, 10), np.ones((3, 3, 3)), quick=True).prior == "learned"
    assert restored(bounds=None, noise="gaussian", quick=True).prior == "learned"


@pytest.mark.parametrize("mode", ["transmission", "emission", "linear"])
def test_it_reconstructs_a_slice_better_than_its_own_start(mode):
    scan = problems.scanned(3, 7, size=63)
    lines = mm.Radon(scan.truth.shape, scan.angles, detectors=63)(torch.tensor(scan.truth)).numpy()
    data, options, scale = scan.counts, {"flat": scan.flat}, 1
    if mode != "transmission":
        scale, options = 300, {}
        data = np.random.default_rng(0).poisson(scale * lines).astype("f4")
    if mode == "transmission":
        data = np.random.default_rng(0).poisson(scan.flat * np.exp(-lines)).astype("f4")
    ours, plain = (
        peers.psnr(
            mm.reconstruct(data, scan.angles, mode=mode, calibrate=False, **options, **more).x / scale, scan.truth
        )
        for more in ({"prior": "adaptive"}, {"prior": None, "max_iter": 5})
    )
    assert ours > plain + 2


@pytest.mark.parametrize(("ndim", "level"), [(2, 3), (2, 10_000), (3, 100)])
def test_flat_noise_stays_flat(ndim, level):
    deviation, peak, mean = flat_noise(ndim, level, 1)
    assert deviation < 0.25 and peak < 0.5 and mean == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_apertures_keep_their_flux(ndim):
    assert aperture_fluxes(ndim, 100, 1)[0] == pytest.approx(1, abs=0.03)
    ours, theirs = aperture_fluxes(ndim, 8, 1)
    assert abs(ours - 1) < abs(theirs - 1) + 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("draw", "count", "least"), [(problems.blurred, 32, 1.0), (problems.stack, 6, 0.4)])
def test_it_beats_richardson_lucy_at_its_best_with_no_false_alarm(draw, count, least):
    drawn = [draw(index, 5) for index in range(count)]
    results = [restored(problem) for problem in drawn]
    gains = [peers.psnr(r.x, one.truth) - peers.richardson_lucy(one)[0] for r, one in zip(results, drawn, strict=True)]
    assert np.mean(gains) > least and min(gains) > -1
    assert not any(result.calibration for result in results)


@pytest.mark.parametrize(("kind", "ndim"), [("planes", 2), ("stacks", 3), ("slices", 2)])
def test_the_shipped_networks_are_small_and_whole(kind, ndim):
    assert {name: tuple(layer.shape) for name, layer in shipped(kind).items()} == layer_shapes(ndim)
    files = [file for file in resources.files("torchmm.imaging.adaptive").iterdir() if file.name.endswith(".npz")]
    assert len(files) == 3 and sum(len(file.read_bytes()) for file in files) < 500_000


@pytest.mark.slow
def test_training_is_seeded_and_goes_on_from_the_shipped_network(tmp_path):
    root = Path(__file__).parents[2]
    command = [sys.executable, root / "scripts/train_adaptive.py", "slices", "--steps", "3"]
    command += ["--start", root / "torchmm/imaging/adaptive/slices.npz"]
    runs = [subprocess.Popen([*command, tmp_path / name]) for name in ("a.npz", "b.npz")]
    assert [run.wait() for run in runs] == [0, 0]
    first, second = (np.load(tmp_path / name)["first"] for name in ("a.npz", "b.npz"))
    assert np.array_equal(first, second) and 0 < np.abs(first - shipped("slices")["first"].numpy()).max() < 0.05


@pytest.mark.parametrize("shape", [(40,), (3, 33, 50)])
def test_the_window_filters_are_scipys(shape):
    values = np.random.default_rng(0).normal(size=shape)
    window = (5,) * min(len(shape), 2)
    size, stencil = (1,) * (len(shape) - len(window)) + window, np.random.default_rng(1).normal(size=window)
    np.testing.assert_array_equal(_windows.median(values, window), ndimage.median_filter(values, size, mode="nearest"))
    np.testing.assert_array_equal(_windows.span(values, window), ndimage.morphological_gradient(values, size))
    expected = ndimage.correlate(values, stencil.reshape(size), mode="nearest")
    np.testing.assert_allclose(_windows.correlated(values, stencil), expected, atol=1e-12)
