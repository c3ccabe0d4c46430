"""`torchmm deblur` takes what a file says about its camera, and reports what it corrected or distrusts."""

import json
import re

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from scipy import ndimage

import torchmm as mm
from torchmm.cli import main

QUICK = "--psf gaussian:1.5 --tol 1e-3"
FIXED = f"{QUICK} --weight 0.002 --eps 5"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(["deblur", *line.split()])
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture
def fits():
    return pytest.importorskip("astropy.io.fits")


def counts(peak=2e4, seed=0):
    random, scene = np.random.default_rng(seed), np.zeros((28, 28))
    scene[tuple(random.integers(6, 22, (2, 4)))] = peak
    return random.poisson(ndimage.gaussian_filter(scene, 1.8) + 20).astype(np.float32)


def recorded(path):
    with np.load(path) as file:
        return file["image"], json.loads(str(file["torchmm"]))


def test_a_warning_is_printed_once_in_flags_recorded_and_fails_a_strict_run(command):
    np.save("y.npy", counts() - 100)
    status, said = command(f"y.npy {FIXED} --strict -o x.npz --report x.svg")
    settings = recorded("x.npz")[1]
    assert status == 3 and said.count("pass --bounds none") == 1 and not re.search(r"pass \w+=", said)
    assert settings["warnings"] and settings["misfit"] > 2 and settings["format_version"] == 1
    with open("x.svg", encoding="utf-8") as report:
        assert "Misfit" in report.read()
    assert command(f"y.npy {FIXED} -o x.npz")[0] == 0
    assert command(f"y.npy {FIXED} --strict --bounds none -o x.npz")[0] == 0 and recorded("x.npz")[0].min() < -50


def test_calibration_is_recorded_and_can_be_turned_off(command):
    image = counts()
    image[3, 3] = 9000
    np.save("y.npy", image)
    assert "hot pixels" in command(f"y.npy {FIXED} -o x.npz")[1]
    assert recorded("x.npz")[1]["calibration"] == {"outliers": 1}
    command(f"y.npy {FIXED} --calibrate none -o x.npz")
    assert recorded("x.npz")[1]["calibration"] == {}


def test_each_channel_has_its_background_and_its_settings_can_be_pasted(command):
    image = np.stack([counts(2e5) + 100, counts(1e3, 1) + 300]).astype(np.uint16)
    tifffile.imwrite("y.tif", image, imagej=True, metadata={"axes": "CYX"})
    np.savetxt("b.txt", [120, 320])
    said = command(f"y.tif {QUICK} --prior tv --background 120,320 -o x.npz")[1]
    x, settings = recorded("x.npz")
    assert len(settings["weight"]) == 2 and settings["format_version"] == 2
    assert np.median(x, (1, 2)).max() < 5
    command(f"y.tif {QUICK} --background b.txt {re.search('settings: (.*)', said)[1]} -o x.npz")
    np.testing.assert_array_equal(recorded("x.npz")[0], x)
    status, said = command(f"y.tif {QUICK} --background 1,2,3 -o x.npz")
    assert status == 1 and "2 channels" in said


@pytest.mark.parametrize("mask", ["", "--mask y.fits:DQ"])
def test_errors_flaws_and_saturation_come_from_a_fits_file(command, fits, mask):
    image, flaws = counts().clip(max=900), np.zeros((28, 28), np.int16)
    image[2:6, 2:6], flaws[2:6, 2:6] = 700, 16
    arrays = {"SCI": image, "ERR": np.sqrt(image), "DQ": flaws}
    units = [fits.ImageHDU(values, name=name) for name, values in arrays.items()]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"SATURATE": 880})), *units]).writeto("y.fits")
    assert command(f"y.fits {FIXED} {mask} -o x.npy")[0] == 0
    given = {"variance": image, "mask": flaws == 0, "saturation": 880, "weight": 0.002, "eps": 5, "tol": 1e-3}
    expected = mm.deconvolve(image, mm.psf.gaussian(1.5), **given).x
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=0.03 * float(expected.max()))


@pytest.mark.parametrize(("planes", "cards"), [(3, {}), (9, {"CTYPE3": "WAVE-LOG"})])
def test_colours_and_wavelengths_of_a_cube_keep_their_flux(command, fits, planes, cards):
    cube = np.stack([counts(2e4 * (1 + plane % 2), plane) for plane in range(planes)])
    fits.writeto("y.fits", cube, fits.Header(cards))
    command(f"y.fits {FIXED} -o x.npy")
    np.testing.assert_allclose(np.load("x.npy").sum((1, 2)), cube.sum((1, 2)), rtol=0.02)


def test_only_a_tagged_picture_is_decoded(command):
    picture = Image.fromarray((4 * np.sqrt(counts())).astype(np.uint8))
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for name, tags, flags, is_decoded in (
        ("y.png", {}, "", False),
        ("y.png", {"icc_profile": profile}, "", True),
        ("y.tif", {"icc_profile": profile}, "", True),
        ("y.jpg", {}, "", True),
        ("y.jpg", {}, "--gamma none", False),
    ):
        picture.save(name, **tags)
        assert ("linear light" in command(f"{name} {FIXED} --calibrate none {flags} -o x.npy")[1]) == is_decoded
