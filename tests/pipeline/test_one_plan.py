"""Budgets, tiles and ranks follow one plan, and the result says what was really done."""

import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import FIXED, blobs, counts, distance, run, views
from scipy import ndimage, signal
from skimage import data

import torchmm as mm
from torchmm._memory import Budget
from torchmm.imaging import _select

pytestmark = pytest.mark.filterwarnings("ignore::torchmm.FitWarning")


def test_a_smaller_budget_never_gives_more_room():
    rooms = [Budget(int(limit), held=2**29).room() for limit in np.geomspace(2**18, 2**31, 200)]
    assert rooms == sorted(rooms)


def test_settings_are_chosen_within_the_budget(monkeypatch):
    choose, limits = _select.choose, []

    def watched(sample, noise, request, room, notes):
        limits.append((request.budget.limit, room <= 2**26))
        return choose(sample, noise, request, room, notes)

    monkeypatch.setattr(_select, "choose", watched)
    mm.deconvolve(counts(2, 16, 16), "gaussian:1", channel_axis=0, **FIXED | {"weight": [0.1, 0.2]}, memory="64MiB")
    assert limits == [(2**26, True)] * 2


RANK = """
import json, os, numpy as np, torchmm as mm
from torchmm.imaging.choice import _choose
_choose._has_room_to_learn = lambda *arguments: os.environ["RANK"] == "1"  # as on machines of two sizes
result = mm.deconvolve("a.npy", "gaussian:1.2", bounds=None, memory="1MiB", out="ranks.npy", distributed=True)
print(json.dumps([result.prior, result.weight]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_ranks_with_different_room_use_one_prior():
    np.save("a.npy", np.random.default_rng(0).poisson(ndimage.gaussian_filter(data.camera()[100:140, 150:350], 1.2)))
    assert mm.deconvolve("a.npy", "gaussian:1.2", bounds=None).prior == "learned"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "GLOO_SOCKET_IFNAME": "lo"}
    shared = {**os.environ, **place, "WORLD_SIZE": "2"}
    ranks = [subprocess.Popen([sys.executable, "-c", RANK], env=shared | {"RANK": n}, stdout=-1) for n in "01"]
    try:
        first, second = (json.loads(rank.communicate(timeout=300)[0]) for rank in ranks)
    finally:
        for rank in ranks:
            rank.kill()
    assert first == second and first[0] != "learned"
    assert (
        distance(
            np.load("ranks.npy"), mm.deconvolve("a.npy", "gaussian:1.2", bounds=None, prior=first[0], weight=first[1]).x
        )
        < 0.003
    )


def test_a_psf_is_mended_and_then_resampled_whether_it_is_a_file_or_an_array():
    """Resampled first, one that is stored with its peak in the corner would lose three quarters of its light."""
    fine, image = mm.psf.gaussian(2.4).numpy(), blobs((32, 32), mm.psf.gaussian(1.2))
    np.save("psf.npy", np.fft.ifftshift(fine))
    np.save("a.npy", image)
    assert run("deblur a.npy --psf psf.npy --spacing 0.2 --psf-spacing 0.1 --prior tv --weight 0.02 -o b.npy") == 0
    for psf, tolerance in ((np.fft.ifftshift(fine), 1e-6), (fine, 1e-3)):
        result = mm.deconvolve(image, psf, spacing=0.2, psf_spacing=0.1, prior="tv", weight=0.02)
        assert distance(np.load("b.npy"), result.x) < tolerance


@pytest.mark.slow
def test_binning_leaves_the_warning_on_tilt_in_degrees_and_that_on_the_centre_in_the_files_bins(capsys):
    ellipsoids = runpy.run_path(str(Path(__file__).parents[1] / "operators" / "ellipsoids.py"))
    lines = ellipsoids["views"](ellipsoids["HEAD"], 22, np.arange(40) * 9.0, 300, 100, (64, 80), None)
    np.save("a.npy", lines.astype("f4") / 40)
    command = "tomo a.npy --mode linear --geometry cone --source-distance 300 --detector-distance 100 --bin 2"
    for flags, words in (("--tilt 6", ", not 6."), ("--center 45", ", not 45.")):
        assert run(f"{command} {flags} --weight 0.01 --max-iter 1 -o b.npy") == 0
        (warning,) = (line for line in capsys.readouterr().err.splitlines() if "looks wrong" in line)
        found = float(warning.partition(words)[0].split()[-1])
        assert found == pytest.approx(0 if "tilt" in flags else 39.5, abs=0.5)


def test_a_stop_while_rings_are_corrected_reports_no_settings_that_were_not_used():
    gains = 1 + 0.05 * np.random.default_rng(0).normal(size=48)
    given = {"mode": "transmission", "flat": 1e4, "sinogram": views(60, 1, 48)[:, 0] * gains, "angles": "0:180"}
    assert "detector_gains" in mm.reconstruct(**given, weight=300).calibration
    stopped = mm.reconstruct(**given, callback=lambda x, status: True)
    assert (stopped.reason, stopped.prior, stopped.weight, stopped.eps) == ("stopped", None, None, None)
    stopped = mm.reconstruct(**given, prior="rdp", weight=300, callback=lambda x, status: True)
    assert (stopped.reason, stopped.prior, stopped.weight) == ("stopped", "rdp", 300)


def test_only_a_solve_that_met_its_tolerance_says_so():
    given = {"image": counts(16, 16), "psf": "gaussian:1", "prior": "tv", "weight": 0.1}
    assert [mm.deconvolve(**given, **more).reason for more in ({}, {"tol": 1e-3})] == ["settled", "tolerance"]


@pytest.mark.slow
def test_tiles_of_a_widefield_stack_that_holds_its_sample_agree_with_the_whole():
    psf, random = mm.psf.microscope(1.4, 0.52, (0.3, 0.13, 0.13)).numpy(), np.random.default_rng(0)
    sample = 600.0 * (ndimage.gaussian_filter(random.normal(size=(6, 64, 220)), 2) > 0.04)
    image = random.poisson(5 + signal.fftconvolve(sample, psf, "same").clip(0)).astype("u2")
    given = {"image": image, "psf": psf, "prior": "tv", "weight": 0.0016, "calibrate": False}
    whole, tiled = mm.deconvolve(**given), mm.deconvolve(**given, memory="80MiB")
    assert any("overlapping tiles" in note for note in tiled.notes) and distance(tiled.x, whole.x) < 0.003


@pytest.mark.parametrize(("axes", "is_blurred"), [("ZYX", True), ("TYX", False), ("QYX", False), ("RYX", False)])
def test_only_depth_is_blurred_along(axes, is_blurred):
    levels = np.array([100, 100, 1000, 100, 1000, 100])
    planes = np.random.default_rng(0).poisson(levels[:, None, None], (6, 12, 12)).astype("u2")
    tifffile.imwrite("a.tif", planes, metadata={"axes": axes})
    result = mm.deconvolve("a.tif", "gaussian:1.5", prior="tv", weight=0.001, calibrate=False)
    assert np.allclose(result.x.mean((1, 2)), levels, rtol=0.1) != is_blurred
