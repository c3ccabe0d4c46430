"""Paganin's filter, on views of spheres that were propagated by Fresnel's integral on a finer grid."""

import h5py
import numpy as np
import pytest

import torchmm as mm
from studies.ellipses import balls, error, propagated, truth
from torchmm.cli import main
from torchmm.imaging import _policy

ANGLES, ROWS, BINS = np.arange(60) * 3.0, 48, 64
PIXEL, ENERGY, DISTANCE, DELTA, BETA = 2.0, 20.0, 30_000.0, 3e-7, 1e-9
BALLS = [(-9, 3, 0.5, 11), (12, -5, 0.5, 7)]
OPTICS = {"delta_beta": DELTA / BETA, "energy": ENERGY, "propagation": DISTANCE, "spacing": PIXEL}
RIGHT = truth([(x, y, r, r, 4 * np.pi * BETA * ENERGY / 1.23984e-3) for x, y, _, r in BALLS], BINS)  # per µm


@pytest.fixture(scope="module")
def views():
    thickness = balls([tuple(3 * np.array(each)) for each in BALLS], ANGLES, 3 * ROWS, 3 * BINS) * PIXEL / 3
    fine = propagated(thickness, PIXEL / 3, ENERGY, DISTANCE, DELTA, BETA)
    return np.random.default_rng(0).poisson(1e5 * fine.reshape(60, ROWS, 3, BINS, 3).mean((2, 4))).astype(np.float32)


def middle(views, **settings):
    settings = {"mode": "transmission", "flat": 1e5, "method": "fbp", "slices": slice(24, 25)} | OPTICS | settings
    return mm.reconstruct(views, ANGLES, **settings)


@pytest.mark.parametrize("method", ["fbp", "mm"])
def test_the_attenuation_comes_back_without_fringes(views, method):
    result = middle(views, method=method)
    assert error(result.x[0], RIGHT) < 0.2 and not result.warnings
    assert result.x[0][RIGHT.max() == RIGHT].median() == pytest.approx(RIGHT.max(), rel=0.05)
    assert error(middle(views, delta_beta=None, energy=None, propagation=None).x[0], RIGHT) > 2


def test_units_binning_and_slabs(views, monkeypatch):
    usual = middle(views).x[0].numpy()
    assert error(middle(views, spacing="0.002mm", propagation=30).x[0] / 1000, usual) < 1e-3
    assert error(middle(views, propagation="3 cm").x[0], usual) < 1e-3
    assert error(middle(views, bin=2, slices=slice(12, 13)).x[0], usual.reshape(32, 2, 32, 2).mean((1, 3))) < 0.25
    monkeypatch.setattr(_policy, "READ_AHEAD", 2**50)
    assert error(middle(views).x[0], usual) < 1e-3


def test_a_file_supplies_all_but_the_material(views, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = np.concatenate([np.full((2, ROWS, BINS), 1e5, "f"), views])
        file["entry/instrument/detector/image_key"] = [1] * 2 + [0] * 60
        file["entry/sample/rotation_angle"] = np.r_[0, 0, ANGLES]
        for key, value, unit in (
            ("detector/x_pixel_size", 2e-6, "m"),
            ("detector/y_pixel_size", 2e-6, "m"),
            ("detector/distance", 30, "mm"),
            ("beam/incident_energy", 20000, "eV"),
        ):
            file.create_dataset(f"entry/instrument/{key}", data=value).attrs["units"] = unit
    scan = mm.io.read_scan("scan.nxs")
    assert (scan.energy, scan.propagation) == pytest.approx((ENERGY, DISTANCE))
    assert (
        main(
            [
                "tomo",
                "scan.nxs",
                "--method",
                "fbp",
                "--delta-beta",
                "300",
                "--spacing",
                "auto",
                "--slices",
                "24",
                "-o",
                "x.npy",
            ]
        )
        == 0
    )
    assert error(np.load("x.npy")[0], RIGHT) < 0.2


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, None) for name in OPTICS),
        *((name, value) for name in ("delta_beta", "energy", "propagation") for value in (0, -1, np.nan, "much")),
        ("energy", 20_000),
        ("propagation", 1e12),
    ],
)
def test_a_missing_or_impossible_value_is_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} "):
        middle(np.full((60, ROWS, BINS), 1e5), **{name: value})
