"""Local scans, half acquisitions, shaking stages and the like. The sinograms are those of ellipses, in closed form."""

from functools import partial

import h5py
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

import torchmm as mm
from bench import beamline
from scoreboard import problems
from studies import scans
from studies.ellipses import BODY, cupping, error, hardened, lines, padded_fbp, radii, rock, scaled, truth
from torchmm.operators.projection._projector import Projector

pytestmark = pytest.mark.filterwarnings("ignore::torchmm.FitWarning")

N, DOSE, ANGLES, TURN = 80, 2e4, np.arange(120) * 1.5, np.arange(160) * 2.25
FAN = {"source_distance": 400, "detector_distance": 100, "pixel_size": "auto"}
RIGHT = truth(BODY, N)


def counts(exact, dose=DOSE):
    return np.random.default_rng(0).poisson(dose * np.exp(-exact)).astype(np.float32)


def solve(data, angles=ANGLES, **settings):
    return mm.reconstruct(data, angles, **{"mode": "transmission", "flat": DOSE} | settings)


@pytest.fixture(scope="module")
def clean():
    return error(solve(counts(lines(BODY, ANGLES, N))).x, RIGHT)


@pytest.mark.parametrize("widths", [1.5, 4, 10])
def test_a_local_scan_has_its_level_and_its_contrast(widths, device):
    shapes = rock(N, widths, np.random.default_rng(1))
    data, right, inside = counts(lines(shapes, ANGLES, N), 1e5), truth(shapes, N), radii(N) < N / 2
    result, padded = solve(data, flat=1e5, device=device), padded_fbp(-np.log(data / 1e5), ANGLES, N)
    assert error(result.x, right, N / 2) < 0.15 and not result.warnings and "beam" not in result.calibration
    assert (result.x.numpy() - right)[inside].std() < 0.5 * (padded - right)[inside].std()
    assert error(solve(data, flat=1e5, method="fbp", filter="hann").x, right, N / 2) < 0.3


def test_a_local_scan_in_other_modes_and_in_a_fan():
    shapes = rock(N, 3, np.random.default_rng(2))
    exact, right = lines(shapes, ANGLES, N), truth(shapes, N)
    emitted = mm.reconstruct(np.random.default_rng(0).poisson(2e4 * exact), ANGLES)
    assert error(emitted.x, 2e4 * right, N / 2) < 0.15
    fan = solve(counts(lines(shapes, TURN, N, fan=(400, 100))), TURN, **FAN)
    assert error(fan.x, truth(shapes, N, 0.8), N / 2) < 0.15 and not fan.warnings


def test_a_local_cone_scan():
    shapes, angles = [(0, 0, 70, 70, 0.01), (4, -3, 4, 4, -0.01)], TURN[::4]
    rows = np.repeat(lines(shapes, angles, 32, fan=(400, 100))[:, None], 8, 1)
    result = solve(counts(rows), angles, geometry="cone", **FAN)
    assert error(result.x[4], truth(shapes, 32, 0.8), 16) < 0.15


def test_a_wide_even_sample_is_no_dim_beam():
    shapes = [(0, 0, 320, 320, 0.002), (-11, 4, 6, 8, -0.002), (0, 13, 3, 3, 0.03)]
    assert not solve(counts(lines(shapes, ANGLES, N)), method="fbp").calibration
    dim = solve(counts(lines(BODY, ANGLES, N), DOSE / 2), method="fbp").calibration
    np.testing.assert_allclose(dim["beam"], 0.5, rtol=0.01)


@pytest.mark.parametrize(("center", "method"), [(9.3, "mm"), (68.8, "fbp")])
def test_a_half_acquisition_gives_the_doubled_field(center, method):
    shapes = scaled(BODY, 2.2)
    result = solve(counts(lines(shapes, TURN, N, center)), TURN, center="auto", method=method)
    side = len(result.x)
    assert side in (138, 140) and error(result.x, truth(shapes, side), 68) < (0.05 if method == "mm" else 0.2)
    assert solve(counts(lines(shapes, TURN, N, center)), TURN, center=center, size=50, method="fbp").x.shape == (50, 50)


@pytest.mark.parametrize("places", [(0, 120), (0, 40, 120)])
def test_flats_are_interpolated_in_time(tmp_path, clean, places):
    random = np.random.default_rng(0)
    beams = DOSE * (1 + 0.12 * gaussian_filter1d(random.normal(size=(len(places), N)), 1.5))
    beam = np.stack([np.interp(np.arange(120) + 0.5, places, column) for column in beams.T], 1)
    at = np.repeat(places, 20)
    frames = np.insert(counts(lines(BODY, ANGLES, N), beam), at, random.poisson(np.repeat(beams, 20, 0)), 0)
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = frames[:, None].astype("u2")
        file["entry/instrument/detector/image_key"] = np.insert(np.zeros(120, int), at, 1)
        file["entry/sample/rotation_angle"] = np.insert(ANGLES, at, 0)
    for source in (tmp_path / "scan.nxs", mm.io.read_scan(tmp_path / "scan.nxs")):
        result = mm.reconstruct(source)
        assert error(result.x[0], RIGHT) < 1.3 * clean and not result.warnings


@pytest.mark.parametrize("columns", [[52, 58], [30, 31]])
def test_columns_with_a_gain_and_an_offset_are_masked(columns):
    shapes = [*BODY, (-5, -14, 5, 5, 0.15)]
    data = counts(lines(shapes, TURN, N))
    data[:, columns] = ([1.6, 1.35] * data[:, columns] - [4400, 3000]).clip(0)
    by_hand = error(solve(data, TURN, mask=~np.isin(np.arange(N), columns)).x, truth(shapes, N))
    assert error(solve(data, TURN).x, truth(shapes, N)) < 1.5 * by_hand


def jitter(size, angles=ANGLES):
    """An offset of the axis or of the object is no jitter."""
    shifts, turn = np.random.default_rng(3).normal(0, size, len(angles)), np.radians(angles)
    smooth = np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], 1)
    return shifts - smooth @ np.linalg.lstsq(smooth, shifts, rcond=None)[0]


@pytest.mark.parametrize("size", [0.4, 3])
def test_views_that_jitter_are_aligned(clean, size, device):
    order, shifts = np.random.default_rng(0).permutation(120), jitter(size)
    result = solve(counts(lines(BODY, ANGLES, N, 41, shifts))[order], ANGLES[order], center="auto", device=device)
    np.testing.assert_allclose(result.calibration["view_shifts"], shifts[order], atol=0.15)
    assert error(result.x, RIGHT) < 1.5 * clean and not result.warnings


def test_jitter_in_a_fan_in_emission_and_in_a_local_scan():
    shifts = jitter(1, TURN)
    fan = solve(counts(lines(BODY, TURN, N, shifts=shifts, fan=(400, 100))), TURN, method="fbp", **FAN)
    emitted = mm.reconstruct(np.random.default_rng(0).poisson(2e3 * lines(BODY, TURN, N, shifts=shifts)), TURN)
    local = solve(
        counts(lines(rock(N, 2, np.random.default_rng(0), grains=20), TURN, N, shifts=shifts)), TURN, method="fbp"
    )
    left = [(each.calibration["view_shifts"].numpy() - shifts).std() for each in (fan, emitted, local)]
    assert max(left[:2]) < 0.25 and left[2] < 0.5 and error(emitted.x, 2e3 * RIGHT) < 0.08


def test_bright_field_views_name_their_mode():
    shapes, angles = [(-11, 4, 5, 5, 0.02), (11, -3, 6, 4, 0.015), (0, 9, 3, 3, 0.04)], np.arange(-60, 61, 2.0)
    data = counts(lines(shapes, angles, N), 3e3)
    for mode in ("linear", "emission"):
        (warning,) = mm.reconstruct(data, angles, mode=mode, method="fbp").warnings
        assert warning.code == "mode" and "transmission" in warning.advice
    assert error(mm.reconstruct(data, angles, mode="transmission").x, truth(shapes, N)) < 0.3
    (warning,) = mm.reconstruct(counts(lines(shapes, angles, N), 200), angles, mode="linear", method="fbp").warnings
    assert warning.code == "mode"


@pytest.mark.parametrize(("true", "given"), [(360, 180), (180, 360), (200, 180), (165, 180)])
def test_angles_that_the_views_contradict_are_noticed_without_a_solve(true, given):
    data = counts(lines([(5, 3, 28, 14, 0.06), (15, 3, 4, 4, 0.2)], ANGLES * true / 180, N))
    (warning,) = solve(data, ANGLES * given / 180, method="fbp").warnings
    assert warning.code == "angles" and float(warning.advice.split(":")[1].split()[0]) == pytest.approx(true, abs=4)
    assert not solve(data, ANGLES * true / 180, method="fbp").warnings


def test_the_advised_angles_turn_as_the_given_ones_do():
    (warning,) = solve(counts(lines(BODY, -TURN, N)), -TURN / 2, method="fbp").warnings
    assert "angles=0:-360" in warning.advice
    (warning,) = solve(
        counts(lines(BODY, TURN, N, fan=(100, 0))), -TURN, source_distance=100, detector_distance=0
    ).warnings
    assert warning.code == "sense" and "angles=0:360" in warning.advice


@pytest.mark.filterwarnings("ignore:angles span")
def test_angles_in_radians_are_among_the_warnings():
    result = solve(counts(lines(BODY, ANGLES, N)), np.radians(ANGLES), method="fbp")
    assert "radians" in result.warnings[-1] and result.warnings[-1].code == "angles"


def test_angles_in_another_order_than_the_views_are_noticed():
    result = solve(counts(lines(BODY, ANGLES, N)), np.random.default_rng(0).permutation(ANGLES))
    assert [warning.code for warning in result.warnings] == ["angles"]


def test_a_list_picks_corrections():
    gains, drift = 1 + 0.03 * np.random.default_rng(1).standard_normal(N), np.linspace(1.1, 0.9, 120)[:, None]
    data = counts(lines(BODY, ANGLES, N, shifts=jitter(1)), DOSE * gains * drift)
    data[30, 10] = 65535
    names = {"detector_gains", "beam", "outliers", "view_shifts"}
    for picked in (names, ["beam"], ("beam", "view_shifts"), "outliers", "beam,detector_gains", []):
        wanted = set(picked.split(",") if isinstance(picked, str) else picked)
        assert set(solve(data, calibrate=picked, method="fbp").calibration) == wanted
    with pytest.raises(ValueError, match="^calibrate .*view_shifts.*'rings'"):
        solve(data, calibrate=["beam", "rings"])


@pytest.mark.parametrize("method", ["mm", "fbp"])
@pytest.mark.parametrize(
    "inclusions", [[], [(8, 3, 3, 3, -0.05), (-6, -9, 2, 3, 0.04)]], ids=["even", "with inclusions"]
)
def test_hardening(method, inclusions):
    data = counts(-np.log(hardened(lines([(0, 0, 32, 32, 0.05), *inclusions], ANGLES, N))), 1e5)
    plain, mended = (solve(data, flat=1e5, method=method, hardening=each) for each in (None, "auto"))
    even = cupping(truth([(0, 0, 32, 32, 0.05), *inclusions], N), 32)
    assert abs(cupping(mended.x, 32) - even) < 0.1 * (cupping(plain.x, 32) - even)
    assert "hardening" not in plain.calibration and "hardening='auto'" in " ".join(plain.notes + plain.warnings)
    assert torch.equal(solve(data, flat=1e5, method=method, hardening=mended.calibration["hardening"]).x, mended.x)


def test_hardening_s_coefficients_are_those_of_the_square_and_the_cube():
    grid = np.linspace(0, 2, 999)
    measured = np.interp(lines(BODY, ANGLES, N), grid + 0.2 * grid**2 + 0.05 * grid**3, grid)
    settings = {"mode": "linear", "flat": None, "method": "fbp"}
    assert (
        error(solve(measured, hardening=[0.2, 0.05], **settings).x, solve(lines(BODY, ANGLES, N), **settings).x.numpy())
        < 1e-4
    )


@pytest.mark.parametrize("dose", [300, 1000])
def test_noise_is_no_hardening(dose):
    rod, settings = lines([(0, 0, 32, 32, 0.04)], ANGLES, N), {"flat": dose, "hardening": "auto", "method": "fbp"}
    assert "hardening" not in solve(counts(rod, dose), **settings).calibration
    mended = solve(counts(-np.log(hardened(rod)), dose), **settings).x.numpy()
    assert mended[radii(N) < 28].mean() == pytest.approx(0.04, rel=0.08)


def test_one_energy_needs_no_hardening():
    data = counts(lines(BODY, ANGLES, N))
    plain, result = solve(data, method="fbp"), solve(data, method="fbp", hardening="auto")
    assert error(result.x, plain.x.numpy()) < 0.01 and "harden" not in " ".join(plain.notes)


@pytest.mark.parametrize(
    "settings", [{"hardening": "yes"}, {"hardening": [np.nan]}, {"hardening": -3}, {"hardening": 1, "mode": "emission"}]
)
def test_hardening_that_cannot_be_is_refused(settings):
    with pytest.raises(ValueError, match="^hardening "):
        solve(counts(lines(BODY, ANGLES, N)), **settings)


def test_slices_support_each_other_without_blurring_what_ends():
    shapes = [BODY + [(-3, -12, 4, 4, 0.015)] * (index < 4) for index in range(8)]
    stack = counts(np.stack([lines(each, ANGLES[::2], N) for each in shapes], 1), 1e3)
    together, right = solve(stack, ANGLES[::2], flat=1e3), np.stack([truth(each, N) for each in shapes])
    alone = np.stack([solve(stack[:, index], ANGLES[::2], flat=1e3).x for index in (1, 3, 4)])
    assert np.linalg.norm(together.x.numpy()[[1, 3, 4]] - right[[1, 3, 4]]) < 0.85 * np.linalg.norm(
        alone - right[[1, 3, 4]]
    )
    spot = truth([(-3, -12, 3, 3, 1)], N) > 0.9
    assert (together.x[3] - together.x[4])[spot].mean() > 0.8 * 0.015
    assert torch.equal(solve(stack, ANGLES[::2], flat=1e3, slices=slice(5, 6)).x, together.x[5:6])


def test_a_slice_with_rings_takes_few_products(monkeypatch):
    products, product = [], Projector._product
    monkeypatch.setattr(Projector, "_product", lambda *given, **named: products.append(0) or product(*given, **named))
    result = solve(counts(lines(BODY, ANGLES, N), DOSE * (1 + 0.03 * np.random.default_rng(1).standard_normal(N))))
    assert result.prior == "adaptive" and "detector_gains" in result.calibration and len(products) < 2 * 75


@pytest.mark.parametrize("seed", range(8))
def test_a_local_scan_s_axis_is_found(seed):
    random = np.random.default_rng(seed)
    center = 63.5 + random.uniform(-4, 4)
    data = counts(lines(rock(128, random.uniform(2, 5), random), np.arange(180.0), 128, center), 5e3)
    found, given = (solve(data, np.arange(180.0), flat=5e3, center=each, method="fbp") for each in ("auto", center))
    assert found.center == pytest.approx(center, abs=1) and not given.warnings


def test_a_round_outline_is_no_nonlinear_column():
    shapes = [(0, 0, 35.6, 35.6, 0.01), (6, 0, 29.6, 33, 0.02)]
    assert not solve(counts(lines(shapes, ANGLES, N)), method="fbp").calibration


def test_a_thin_tube_at_a_high_dose_is_finished_and_not_blamed():
    result = scans.simulate(next(each for each in scans.SCANS if each[0] == "tube"), 96, 0).reconstruct()
    assert not result.warnings and result.iterations == 24


def test_threads_change_nothing(monkeypatch):
    gains = 1 + 0.03 * np.random.default_rng(1).standard_normal((6, N))
    stack, images = counts(lines(BODY, ANGLES, N)[:, None], DOSE * gains), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        images.append(solve(stack, method="fbp").x)
    assert torch.equal(*images)


@pytest.mark.slow
def test_measured_slices_take_few_pairs_and_name_their_faults(data_dir):
    results = {}
    for name, scan, settings in beamline.measured_slices(data_dir):
        results[name], pairs = beamline.counted(partial(mm.reconstruct, *scan, **settings))
        assert 30 < pairs <= 90
    assert [[warning.code for warning in each.warnings] for each in results.values()] == [["hardening"], [], []]
    assert "3 dead, stuck or nonlinear detector pixel(s) were masked." in results["neutron rods"].notes


@pytest.mark.parametrize(("seed", "index"), [(96, 6), (96, 10), (109, 10), (118, 2)])
def test_sharp_shapes_in_few_views_are_no_zingers_and_no_gains(seed, index):
    scan = problems.scanned(index, seed)
    assert not solve(scan.counts, scan.angles, flat=scan.flat, method="fbp").calibration
    scan.counts[7, 50] = scan.flat
    assert solve(scan.counts, scan.angles, flat=scan.flat, method="fbp").calibration["outliers"] >= 1


def test_the_rounds_of_a_solve_share_the_products_that_prepare_it():
    data = counts(lines(BODY, ANGLES, N))
    result, pairs = beamline.counted(partial(solve, data, calibrate=False, center=(N - 1) / 2))
    assert pairs <= result.iterations + 11


@pytest.mark.parametrize("method", ["mm", "fbp"])
def test_a_lone_column_far_stronger_than_the_sample_leaves_no_broad_ring(method):
    clean, faulty = (scans.simulate(scans.SCANS[0], 97, 1, faults) for faults in ("", "dead and hot columns"))
    assert faulty.error(faulty.reconstruct(method=method).x) < 1.2 * clean.error(clean.reconstruct(method=method).x)
