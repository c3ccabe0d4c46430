"""`method="fbp"` and `centers=`, against closed forms and scikit-image."""

import numpy as np
import pytest
import tifffile
import torch
from skimage import transform

import torchmm as mm
from studies.ellipses import BODY, error, lines, scaled, truth
from torchmm.cli import main
from torchmm.operators.projection._projector import Projector

N, ANGLES, TURN = 81, np.arange(120) * 1.5, np.arange(240) * 1.5
RIGHT = truth(BODY, N)


def fbp(data, angles=ANGLES, **settings):
    return mm.reconstruct(data, angles, **{"mode": "linear", "method": "fbp"} | settings)


def counts(mean):
    return np.random.default_rng(0).poisson(mean).astype(np.float32)


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_a_filter_is_scikit_image_s(name, device):
    data = lines(BODY, ANGLES, N) + np.random.default_rng(0).normal(0, 0.02, (120, N))
    result = fbp(data, filter=name, device=device)
    others = {each: transform.iradon(data.T, ANGLES, filter_name=each) for each in (name, "ramp", "hann")}
    assert error(result.x, others[name], 38) < 0.045 and result.x.dtype == torch.float64 and result.x.min() < 0
    assert (
        name in ("shepp-logan", "cosine", "hamming")
        or min(others, key=lambda each: error(result.x, others[each], 38)) == name
    )
    assert (result.prior, result.weight, result.iterations, result.converged) == (None, None, 0, True)


def test_the_filters_run_from_sharp_to_smooth():
    noise = np.random.default_rng(0).normal(0, 1, (120, N))
    names = "ramp", "shepp-logan", "cosine", "hamming", "hann", "parzen"
    assert (np.diff([float(fbp(noise, filter=name).x[20:60, 20:60].std()) for name in names]) < 0).all()


@pytest.mark.parametrize(
    ("angles", "center", "fan"),
    [(ANGLES, 43.3, None), (TURN, None, None), (TURN, 42.6, (110, 30)), (TURN[:150], None, (110, 30))],
    ids=["off centre", "full turn", "fan", "short fan"],
)
def test_geometries(angles, center, fan):
    geometry = {"source_distance": 110, "detector_distance": 30, "pixel_size": "auto"} if fan else {}
    result = fbp(lines(BODY, angles, N, center, fan=fan), angles, center="auto", **geometry)
    assert error(result.x, truth(BODY, N, 110 / 140 if fan else 1), 40) < 0.08 and not result.warnings


def test_the_corners_are_empty_and_bounds_clip():
    data = lines(BODY, ANGLES, N)
    assert abs(fbp(data).x[:6, :6].mean()) < 1e-4
    assert fbp(data, bounds=(0, 0.03)).x.aminmax() == (0, 0.03)


def test_transmission_and_emission_with_their_maps():
    exact, factors = lines(BODY, ANGLES, N), np.random.default_rng(0).uniform(0.5, 1, (120, N))
    result = fbp(counts(1e6 * np.exp(-exact) + 100), mode="transmission", flat=1e6 + 100, dark=100, spacing=0.5)
    assert error(result.x, 2 * RIGHT) < 0.08 and result.prediction.shape == exact.shape
    assert (
        error(fbp(counts(1e6 * factors * exact + 9), mode="emission", factors=factors, background=9).x, 1e6 * RIGHT)
        < 0.08
    )


def test_rings_are_removed_without_a_solve(monkeypatch):
    shapes, products, product = scaled(BODY, 2), [], Projector._product
    clean = 2e5 * np.exp(-lines(shapes, ANGLES, 160))
    ringed = counts(clean * (1 + 0.02 * np.random.default_rng(1).standard_normal(160)))
    settings = {"mode": "transmission", "flat": 2e5}
    right = fbp(counts(clean), **settings).x.numpy()
    plain = error(fbp(ringed, calibrate=False, **settings).x, right)
    monkeypatch.setattr(Projector, "_product", lambda *given, **named: products.append(0) or product(*given, **named))
    result = fbp(ringed, **settings)
    assert error(result.x, right) < 0.4 * plain and "detector_gains" in result.calibration and len(products) <= 4


def test_a_cone_is_fdk():
    cone = mm.ConeBeam((24, 64, 64), TURN[::4], 80, 20, (20, 32), pixel_size=0.4)
    axis = np.arange(64) - 31.5
    rod = torch.tensor(np.hypot(axis - 6, axis[:, None]) < 18).float().expand(24, 64, 64) * 0.05
    result = fbp(cone(rod), TURN[::4], geometry="cone", source_distance=80, detector_distance=20)
    assert result.x.shape == (20, 32, 32) and error(result.x[10], truth([(2.4, 0, 7.2, 7.2, 0.05)], 32, 0.8)) < 0.12
    trials = fbp(cone(rod), TURN[::4], geometry="cone", source_distance=80, detector_distance=20, centers="13.5:18:2").x
    assert trials.shape == (3, 32, 32) and error(trials[1], result.x[10].numpy()) < 0.01 < error(
        trials[0], result.x[10].numpy()
    )


def test_a_stack_streams_from_file_to_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stack = counts(1e5 * np.exp(-lines(BODY, ANGLES, N)[:, None] * np.linspace(0.5, 1, 11)[:, None]))
    tifffile.imwrite("scan.tif", stack)
    assert (
        main(
            [
                "tomo",
                "scan.tif",
                "--flat",
                "1e5",
                "--method",
                "fbp",
                "--filter",
                "hann",
                "--report",
                "r.png",
                "-o",
                "x.tif",
            ]
        )
        == 0
    )
    assert "iterations" not in capsys.readouterr().out and (tmp_path / "r.png").exists()
    held = fbp(stack, mode="transmission", flat=1e5, filter="hann").x.numpy()
    np.testing.assert_allclose(tifffile.imread("x.tif"), held, atol=1e-6)
    part = fbp("scan.tif", mode="transmission", flat=1e5, filter="hann", slices=slice(9, 10), out="part.npy")
    np.testing.assert_allclose(np.asarray(part.x), held[9:10], atol=1e-6)


def test_the_callback_stops_it():
    result = fbp(np.repeat(lines(BODY, ANGLES, N)[:, None], 20, 1), callback=lambda x, status: True)
    assert result.reason == "stopped" and result.x[0].any() and not result.x[-1].any()


@pytest.mark.parametrize("is_stack", [False, True])
def test_one_slice_for_each_trial_centre(tmp_path, monkeypatch, capsys, is_stack):
    monkeypatch.chdir(tmp_path)
    data = lines(BODY, ANGLES, N, 42.5)
    np.save("scan.npy", data[:, None] * np.array([0.5, 1, 2])[:, None] if is_stack else data)
    assert (
        main(
            ["tomo", "scan.npy", "--mode", "linear", "--centers", "41:44:0.5", "--report", "r.png", "-o", "trials.tif"]
        )
        == 0
    )
    trials = tifffile.imread("trials.tif")
    assert trials.shape == (6, N, N) and np.argmin([error(each, RIGHT) for each in trials]) == 3
    assert "41, 41.5, 42, 42.5, 43, 43.5" in capsys.readouterr().out
    np.testing.assert_allclose(trials[1], fbp(data, center=41.5).x, atol=1e-6)
    binned = mm.reconstruct(data, ANGLES, mode="linear", centers=[40.5, 42.5], bin=2).x
    np.testing.assert_allclose(binned[1], fbp(data, center=42.5, bin=2).x, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"method": "sirt"}, "method"),
        ({"filter": "box"}, "filter"),
        ({"method": "mm", "filter": "hann"}, "filter"),
        ({"prior": "tv"}, "prior"),
        ({"weight": 3}, "weight"),
        *(({"centers": each}, "centers") for each in ("40", "44:41", "1:5:0", "a:b", "0:80:1e-9", [], [90], [np.nan])),
    ],
)
def test_refusals(settings, name):
    with pytest.raises(ValueError, match=f"^(unknown )?{name} "):
        fbp(np.ones((120, N)), **settings)
