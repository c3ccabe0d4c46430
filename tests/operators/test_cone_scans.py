"""FDK, and finding a cone scan's axis, on views from a closed form."""

import re

import ellipsoids
import numpy as np
import pytest
import torch
from ellipsoids import HEAD, ROD
from PIL import Image

import torchmm as mm
from torchmm.imaging.tomography import _fdk
from torchmm.imaging.tomography._alignment import find_alignment
from torchmm.imaging.tomography._fdk import fdk

SHAPE, VOXEL, SOURCE, BEHIND = (32, 32, 32), 2 / 3, 96, 48
TURN = np.arange(60) * 6.0
SCANS = {  # the sample, angles, detectors, center and tilt
    "full turn": (HEAD, TURN, (36, 38), (17.5, 20.2), 0),
    "both ends, backwards": (HEAD, np.linspace(360, 0, 61), (36, 38), (15.0, 17.3), 0),
    "tilted": (HEAD, TURN, (36, 40), (17.5, 18.3), -7),
    "short": (HEAD, np.arange(53) * 4.0 + 250, (36, 38), (17.5, 17.1), 1),
    "offset": (HEAD, TURN, (36, 25), (17.5, 5.4), -1),
    "uneven": (HEAD, np.random.default_rng(0).uniform(0, 360, 90), (36, 38), (17.5, 20.2), 0),
    "long sample": (ROD, TURN, (24, 38), (11.5, 20.2), 2),
}


def scan(name):
    sample, angles, detectors, center, tilt = SCANS[name]
    lines = ellipsoids.views(sample, 16 * VOXEL, angles, SOURCE, BEHIND, detectors, center, tilt)
    return lines, mm.ConeBeam(SHAPE, angles, SOURCE, BEHIND, detectors, center, VOXEL, tilt)


def error(volume, sample=HEAD):
    truth = ellipsoids.volume(sample, SHAPE)
    return np.linalg.norm(volume.cpu().numpy() - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", SCANS)
def test_fdk_gives_the_sample(name, device):
    lines, projector = scan(name)
    volume = fdk(torch.tensor(lines).float(), projector, "ramp")
    assert volume.dtype == torch.float32 and error(volume, SCANS[name][0]) < 0.12
    assert float(volume[14:18, 18:21, 17:22].mean()) == pytest.approx(1, abs=0.03)


def test_fdk_smooths_noise_in_any_units(device):
    lines, projector = scan("full turn")
    noisy = torch.tensor(lines + np.random.default_rng(0).normal(0, 3, lines.shape)).float()
    smooth = fdk(noisy, projector)
    assert error(smooth) < 0.7 * error(fdk(noisy, projector, "ramp"))
    torch.testing.assert_close(fdk(noisy * 2.0**-50, projector) * 2.0**50, smooth)


def test_fdk_by_parts(monkeypatch, device):
    lines, projector = scan("full turn")
    lines = torch.tensor(lines).float()
    whole, (slab, rows) = fdk(lines, projector, "ramp"), projector._slab(18, 27)
    torch.testing.assert_close(fdk(lines[:, rows], slab, "ramp"), whole[18:27], rtol=0, atol=1e-4)
    monkeypatch.setattr(_fdk, "_ENTRIES", 2**18)
    torch.testing.assert_close(fdk(torch.stack([lines, -lines]), projector, "ramp")[1], -whole, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["tilted", "short", "offset"])
def test_the_axis_and_the_sense_are_found(name):
    _, angles, _, center, tilt = SCANS[name]
    lines, random, sense = scan(name)[0], np.random.default_rng(0), -1 if tilt > 0 else 1
    # Noise, a beam that varies, and a flat field that is wrong by a slope.
    lines += random.normal(0, 0.1, lines.shape) + random.normal(0, 0.1, (len(lines), 1, 1))
    found = find_alignment(1e-20 * (lines + np.linspace(0, 0.3, lines.shape[2])), sense * angles, SOURCE + BEHIND)
    assert found.center == pytest.approx(center, abs=0.1) and found.tilt == pytest.approx(tilt, abs=0.3)
    assert found.reversed is (sense < 0)


def test_what_is_given_is_kept_and_what_is_not_shown_is_not_claimed():
    round_rod = [((0, 0, 0), (0.6, 0.6, 1e3), 1.0)]
    lines = ellipsoids.views(round_rod, 12, TURN, SOURCE, BEHIND, (10, 40), (3, 21.3))
    lines += np.random.default_rng(0).normal(0, 0.1, lines.shape)
    found = find_alignment(lines, TURN, SOURCE + BEHIND, row=3, tilt=0.01234)
    assert found.center == pytest.approx((3, 21.3), abs=0.05) and found.tilt == 0.01234 and found.reversed is None
    assert find_alignment(lines, TURN, SOURCE + BEHIND, column=21.111, tilt=0).center.column == 21.111


def test_data_that_show_no_axis():
    noise = np.random.default_rng(0).normal(size=(60, 20, 30))
    assert find_alignment(noise, TURN, 100) is None and find_alignment(0 * noise, TURN, 100) is None
    lines = scan("full turn")[0]
    for views in (1, 2, 15):
        assert find_alignment(lines[:views], TURN[:views], SOURCE + BEHIND) is None


@pytest.mark.slow
def test_the_rig_is_sharpest_as_it_is_found(data_dir):
    files = {float(re.search(r"[\d.]+", file.stem)[0]): file for file in (data_dir / "cone_rig/views").glob("*.png")}
    raw = np.stack([np.asarray(Image.open(file)).T for file in files.values()])
    lines = -np.log(raw.reshape(-1, 175, 2, 175, 2).mean((2, 4), dtype=np.float32) / 47000)
    angles, source, behind = np.array(list(files)), *(length / (2 * 12.7 / 343) for length in (30.87, 14.9))
    found = find_alignment(lines, angles, source + behind)

    def sharpness(sense, shift, tilt):
        center, voxel = (87, found.center.column + shift), source / (source + behind)
        projector = mm.ConeBeam(
            (30, 175, 175), sense * angles, source, behind, (175, 175), center, voxel, tilt, elevation=-35
        )
        return float(fdk(torch.tensor(lines), projector, "ramp").mean(0).square().sum())

    others = (1, 0, found.tilt), (-1, 1, found.tilt), (-1, -1, found.tilt), (-1, 0, 0), (-1, 0, 2 * found.tilt)
    assert found.reversed and sharpness(-1, 0, found.tilt) > max(sharpness(*other) for other in others)
