"""Faulty scanners. The sinograms are those of ellipses, in closed form."""

import numpy as np
import pytest
import torch

import torchmm as mm
from torchmm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchmm.FitWarning")

N, DOSE, MU = 48, 2e4, 0.03
ANGLES = np.arange(72) * 2.5
SAMPLE = [(0, 0, 17, 14, 1), (-7, 2, 4, 5, -0.7), (7, -4, 3, 2.5, 0.6), (0, 8, 2, 2, 1.2)]
TUBE = [(0, 0, 17, 17, 1), (0, 0, 14, 14, -0.8), (0, 0, 1.2, 1.2, 2), (6, 4, 3, 4, 0.7)]
FIXED = {"prior": "tv", "weight": 500, "eps": 3e-4, "tol": 1e-3}
NO_SOLVE = {"prior": None, "max_iter": 1}


def lines(shapes=SAMPLE, angles=ANGLES, center=(N - 1) / 2, fan=None):
    place, turn = (np.arange(4 * N) + 0.5) / 4 - 0.5 - center, np.radians(angles)[:, None]
    if fan:
        lean = np.arctan(place / sum(fan))
        place, turn = fan[0] * np.sin(lean), turn - lean
    total = 0
    for x, y, a, b, value in shapes:
        width, along = (a * np.cos(turn)) ** 2 + (b * np.sin(turn)) ** 2, place - x * np.cos(turn) - y * np.sin(turn)
        total = total + 2 * value * a * b * np.sqrt((width - along**2).clip(0)) / width
    return total.reshape(len(angles), N, 4).mean(2)


def error(x, shapes=SAMPLE, scale=MU):
    axis = (np.arange(4 * N) + 0.5) / 4 - N / 2
    fine = sum(v * (((axis - x) / a) ** 2 + ((-axis[:, None] - y) / b) ** 2 <= 1) for x, y, a, b, v in shapes)
    truth = scale * fine.reshape(N, 4, N, 4).mean((1, 3))
    return np.linalg.norm(np.asarray(x.cpu()) - truth) / np.linalg.norm(truth)


def counts(beam=1, **geometry):
    return np.random.default_rng(0).poisson(DOSE * beam * np.exp(-MU * lines(**geometry))).astype(np.float32)


def solve(data, angles=ANGLES, **settings):
    return mm.reconstruct(data, angles, **{"mode": "transmission", "flat": DOSE} | (settings or FIXED))


GAINS = 1 + 0.03 * np.random.default_rng(1).standard_normal(N)
DRIFT = (np.linspace(1.1, 0.85, 72) + 0.02 * np.random.default_rng(2).standard_normal(72))[:, None]
HITS = np.random.default_rng(3).random((72, N)) < 0.005


def spoilt(*faults, **geometry):
    beams = {"gains": GAINS, "dim": 0.9, "bright": 1.1, "drift": DRIFT, "tilt": np.linspace(0.96, 1.04, N)}
    beam = np.ones((72, N))
    for fault in faults:
        beam = beam * beams.get(fault, 1)
    data = counts(beam, **geometry)
    if "columns" in faults:
        data[:, 11], data[:, 30] = 0, 65535
    if "zingers" in faults:
        data[HITS] = 65535
    if "blank" in faults:
        data[20:23], data[50] = 0, np.random.default_rng(4).poisson(DOSE, N)
    return data


@pytest.fixture(scope="module")
def clean():
    return solve(counts())


def test_clean_data_are_left_alone(clean):
    assert (clean.calibration, clean.warnings) == ({}, []) and 0.8 < clean.misfit < 1.5
    assert torch.equal(clean.x, solve(counts(), calibrate=False, **FIXED).x)


@pytest.mark.parametrize(
    ("faults", "names"),
    [
        ("gains", "detector_gains"),
        ("columns", "detector_gains"),
        ("dim", "beam"),
        ("bright tilt", "beam"),
        ("drift", "beam"),
        ("zingers", "outliers"),
        ("blank", "outliers"),
        ("gains drift zingers", "detector_gains beam outliers"),
    ],
)
def test_a_fault_is_corrected_and_named(clean, device, faults, names):
    data = spoilt(*faults.split())
    result = solve(data, device=device, **FIXED)
    assert error(result.x) < 1.5 * error(clean.x) < error(solve(data, calibrate=False, max_iter=19, **FIXED).x)
    assert set(result.calibration) == set(names.split()) and not result.warnings
    assert solve(spoilt(*faults.split(), center=25.3), center="auto", **NO_SOLVE).center == pytest.approx(25.3, abs=0.5)


def test_what_is_reported_is_what_was_wrong_in_the_order_given():
    order = np.random.default_rng(0).permutation(72)
    found = solve(spoilt("gains", "drift", "zingers")[order], ANGLES[order], **NO_SOLVE).calibration
    assert np.corrcoef(found["detector_gains"], GAINS)[0, 1] > 0.85
    np.testing.assert_allclose(found["beam"], DRIFT[order, 0], rtol=0.03)
    assert found["outliers"] == pytest.approx(HITS.sum(), abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["emission", "linear"])
def test_the_other_modes(mode):
    def run(beam, hit, **settings):
        if mode == "linear":
            data, scale = -np.log(np.where(hit, 65535, counts(beam)) / DOSE) * 1e-9, MU * 1e-9
        else:
            data, scale = np.random.default_rng(0).poisson(100 * beam * lines()) + 8000.0 * hit, 100 * np.mean(beam)
        return error(mm.reconstruct(data, ANGLES, mode=mode, prior="tv", tol=1e-3, **settings).x, scale=scale)

    assert run(GAINS * DRIFT, HITS) < 1.5 * run(1, False) < run(GAINS * DRIFT, HITS, calibrate=False)


def test_a_centred_tube_and_fibre_are_not_rings():
    plain, ringed = solve(counts(shapes=TUBE)), solve(counts(GAINS**0.5, shapes=TUBE))
    assert "detector_gains" not in plain.calibration and not plain.warnings
    assert error(ringed.x, TUBE) < 1.5 * error(plain.x, TUBE)
    assert ringed.x[23:25, 23:25].mean() > 0.75 * plain.x[23:25, 23:25].mean()


def test_a_point_source_is_no_zinger():
    angles = np.arange(24) * 7.5
    data = np.random.default_rng(0).poisson(5 * lines([*SAMPLE, (15, 5, 0.4, 0.4, 300)], angles))
    assert mm.reconstruct(data, angles, **NO_SOLVE).calibration == {}


def test_an_overhanging_object_is_no_dim_beam_but_its_flicker_shows():
    wide, flicker = [(1, 0, 40, 33, 0.5), *SAMPLE[1:]], 1 + 0.03 * np.random.default_rng(0).standard_normal((72, 1))
    assert solve(counts(shapes=wide), **NO_SOLVE).calibration == {}
    assert np.corrcoef(solve(counts(flicker, shapes=wide), **NO_SOLVE).calibration["beam"], flicker[:, 0])[0, 1] > 0.8
    with pytest.raises(ValueError, match="^flat is needed"):
        solve(counts(shapes=wide), flat=None)


def test_air_stands_in_for_the_flat(clean):
    assert error(solve(spoilt("drift", "gains") + 100, flat=None, dark=100, **FIXED).x) < 1.5 * error(clean.x)


def test_flats(clean):
    random = np.random.default_rng(0)
    own = DRIFT * random.uniform(0.7, 1.3, (72, N))
    repeats = random.poisson(DOSE, (72, N))
    bad = repeats[:20].copy()
    bad[3], bad[8], bad[11, 20] = 0, counts()[0], 65535
    for data, flat, calibrate in ((counts(own), DOSE * own, False), (counts(own), DOSE * own, "auto")):
        assert error(solve(data, flat=flat, calibrate=calibrate, **FIXED).x) < 1.2 * error(clean.x)
    assert torch.allclose(
        solve(counts(), flat=repeats, **FIXED).x, solve(counts(), flat=repeats.mean(0), **FIXED).x, atol=1e-3
    )
    result = solve(counts(), flat=bad, **FIXED)
    assert error(result.x) < 1.2 * error(clean.x) and any("of the 20 flat" in note for note in result.notes)


def test_factors_are_part_of_the_model(device):
    random = np.random.default_rng(0)
    factors = np.exp(-0.05 * lines(SAMPLE[:1]))[:, None] * random.uniform(0.7, 1.3, (72, 2, N))
    factors[::5, :, 7] = 0
    data = random.poisson(50 * factors * lines()[:, None] + 5)
    result = mm.reconstruct(data, ANGLES, background=5, factors=factors, prior="tv", tol=1e-3, device=device)
    assert max(error(x, scale=50) for x in result.x) < 0.13 and result.gain == 1 and not result.warnings
    projected = mm.Radon((N, N), ANGLES, N)(result.x.cpu()).transpose(0, 1).numpy()
    np.testing.assert_allclose(result.prediction.cpu(), factors * projected + 5, rtol=1e-4)


@pytest.mark.slow
def test_a_leaning_stack_does_not_depend_on_the_slices_asked_for_or_on_the_search(clean):
    stack = np.stack([counts(np.roll(GAINS, k) ** 0.5, center=24 + 0.7 * (k - 2)) for k in range(5)], 1)
    whole = solve(stack, center="auto", prior="tv", tol=1e-3)
    assert np.tan(np.radians(whole.calibration["tilt"])) == pytest.approx(0.7, abs=0.12)
    assert whole.center == pytest.approx(24, abs=0.3) and max(map(error, whole.x)) < 1.6 * error(clean.x)
    settings = {name: getattr(whole, name) for name in ("prior", "weight", "eps", "noise", "gain", "center")}
    for tilt in (None, whole.calibration["tilt"]):
        assert torch.equal(solve(stack, slices=slice(4, 5), tilt=tilt, tol=1e-3, **settings).x, whole.x[4:])


def test_the_callback_stops_the_search_for_gains():
    result = solve(spoilt("gains"), callback=lambda *_: True)
    assert result.reason == "stopped" and error(result.x) < 0.6


FAN = {"source_distance": 60, "detector_distance": 20, "pixel_size": "auto"}


@pytest.mark.parametrize(
    ("data", "angles", "settings", "advice"),
    [
        (counts(angles=2 * ANGLES), ANGLES, {}, "angles=0:360"),
        (counts(), 2 * ANGLES, {}, "angles=0:180"),
        (counts(angles=-2 * ANGLES, fan=(60, 20)), 2 * ANGLES, FAN, "sense of rotation"),
        (counts(center=25.5), ANGLES, {}, "center=25.[456]"),
        (counts(angles=0 * ANGLES), 0 * ANGLES, {}, "one direction"),
        (counts(), ANGLES, {"mask": HITS}, "mask keeps only"),
        (DOSE**2 / counts(), ANGLES, {}, "bounds=None"),
    ],
    ids=["full turn", "half turn", "sense", "centre", "equal angles", "mask", "negative"],
)
def test_what_cannot_be_corrected_is_said(data, angles, settings, advice):
    with pytest.warns(mm.FitWarning, match=advice):
        assert len(solve(data, angles, **FIXED, **settings).warnings) == 1


def test_a_right_fan_is_trusted_and_its_default_pixel_announced():
    data = counts(angles=2 * ANGLES, fan=(60, 20))
    assert not solve(data, 2 * ANGLES, **FAN, **FIXED).warnings
    notes = solve(data, 2 * ANGLES, **FAN | {"pixel_size": None}, **NO_SOLVE).notes
    assert any("pixel_size" in note and "0.75" in note for note in notes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tilt": 90}, "tilt must be"),
        ({"tilt": 1}, "tilt is for a stack"),
        ({"factors": 2}, "factors is only for"),
        ({"mode": "emission", "flat": None, "factors": -1}, "factors has"),
        ({"mode": "emission", "flat": None, "factors": 0}, "factors is zero"),
        ({"flat": None, "calibrate": False}, "flat is needed"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        solve(counts(), **settings)


@pytest.mark.slow
def test_the_command_finds_the_centre_when_the_middle_does_not_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for center, flags, status in ((23.5, "", 0), (26, "", 0), (26, "--center 23.5", 3)):
        np.save("scan.npy", counts(center=center))
        assert main(f"tomo scan.npy --mode transmission --weight 500 --strict -o x.npy {flags}".split()) == status
        out, err = capsys.readouterr()
        assert ("does not fit" in out) == (center == 26 and not flags) and ("--center 2" in err) == bool(flags)
        assert (error(torch.from_numpy(np.load("x.npy"))) < 0.12) == (not flags)


def test_the_command_takes_factors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    factors = np.exp(-0.05 * lines(SAMPLE[:1]))
    np.savez("scan.npz", counts=np.random.default_rng(0).poisson(50 * factors * lines()), factors=factors)
    command = "tomo scan.npz:counts --mode emission --factors scan.npz:factors --weight 0.1 -o x.npy"
    assert main(command.split()) == 0
    assert error(torch.from_numpy(np.load("x.npy")), scale=50) < 0.15
