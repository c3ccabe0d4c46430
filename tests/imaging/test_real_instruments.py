"""What real microscopes and telescopes do to an image. SciPy and NumPy make the data."""

import logging

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from scipy.signal import fftconvolve

import torchmm as mm
from scoreboard import problems

pytestmark = pytest.mark.filterwarnings("error::torchmm.FitWarning")
Y, X = np.indices((64, 64))
STARS = {(16, 16): 2e5, (20, 46): 5e4, (46, 24): 2e4, (48, 50): 1e4}


def moffat(width, size=31):
    psf = (1 + 1.04 * np.square(np.indices((size, size)) - size // 2).sum(0) / width**2) ** -3.0
    return psf / psf.sum()


def blurred(scene, psf, seed=0):
    mean = fftconvolve(np.pad(scene, [(n // 2, n // 2) for n in psf.shape], "edge"), psf, "valid")
    return np.random.default_rng(seed).poisson(mean.clip(0)).astype("f4")


def spots():
    scene = np.zeros((64, 64))
    scene[tuple(np.random.default_rng(0).integers(4, 60, (2, 14)))] = 3000
    return ndimage.gaussian_filter(scene, 1) + 200


def error(result, truth, where=...):
    return float(np.sqrt(np.mean((result.x.numpy() - truth)[where] ** 2)))


@pytest.mark.filterwarnings("ignore::torchmm.FitWarning")
@pytest.mark.parametrize("width", [3.5, 3.3, 3.7])
@pytest.mark.parametrize(
    "ground", [200 + 0 * X, 100 + 600 * np.exp(-np.hypot(Y - 30, X - 36) / 25)], ids=["sky", "galaxy"]
)
def test_stars_have_no_moats_and_keep_their_flux(ground, width):
    points = np.zeros((64, 64))
    points[tuple(np.transpose(list(STARS)))] = list(STARS.values())
    above = mm.deconvolve(blurred(ground + points, moffat(3.5)), moffat(width)).x.numpy() - ground
    for (row, column), flux in STARS.items():
        distance = np.hypot(Y - row, X - column)
        moat = -min((above / ground)[abs(distance - radius) < 1].mean() for radius in (3, 4, 5, 6))
        noise = (flux + ground[distance <= 7].sum()) ** 0.5
        assert moat < (0.2 if width <= 3.5 else 0.35)
        assert above[distance <= 7].sum() == pytest.approx(flux, rel=0.03, abs=4 * noise)


@pytest.mark.parametrize("place", [np.s_[:, 30], np.s_[41]], ids=["column", "row"])
@pytest.mark.parametrize("gain", [0.85, 1.2])
def test_a_dim_or_bright_line_is_masked_and_does_not_ring(place, gain):
    psf, truth = moffat(4), spots()
    image, sound = blurred(truth, psf), np.ones((64, 64), bool)
    clean = mm.deconvolve(image, psf)
    image[place], sound[place] = np.round(gain * image[place]), False
    result = mm.deconvolve(image, psf)
    assert clean.calibration == {} and result.calibration == {"outliers": (~sound).sum()}
    assert error(result, truth) < 1.15 * error(clean, truth)


def test_a_real_line_is_no_fault_of_the_sensor():
    assert mm.deconvolve(blurred(200 + 3000.0 * (X == 30), moffat(3)), moffat(3)).calibration == {}


@pytest.mark.parametrize("measured", [X > 6 + Y // 4, (Y > 0) & (X < 62), np.hypot(Y - 32, X - 32) < 34])
def test_a_border_of_zeros_is_masked_and_stays_zero(measured):
    psf, truth = moffat(4), spots()
    image = blurred(truth, psf) * measured
    result = mm.deconvolve(image, psf)
    assert result.calibration == {"unmeasured": (~measured).sum()} and not result.x[~measured].any()
    assert error(result, truth, measured) < 1.05 * error(mm.deconvolve(image, psf, mask=measured), truth, measured)


@pytest.mark.parametrize("peak", [2, 3000])
def test_true_darkness_is_not_taken_for_a_border(peak):
    psf = mm.psf.gaussian(1.0).numpy()
    assert mm.deconvolve(blurred(peak * 1.0 * (X > 30), psf), psf).calibration == {}


@pytest.mark.parametrize("widths", [(0.6, 0.6), (0, 0.7), (0, 0)])
def test_noise_that_neighbours_share_is_measured_as_such(widths):
    y, x = np.indices((96, 96))
    truth = 200 * np.exp(-np.hypot(y - 44, (x - 42) / 0.8) / 3) + 120 * np.exp(-np.hypot(y - 20, x - 70) / 3.5)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), widths)
    result = mm.deconvolve(fftconvolve(truth, moffat(3.5), "same") + 1.4 * noise / noise.std(), moffat(3.5))
    assert result.misfit == pytest.approx(0.95, abs=0.2) and result.calibration == {}
    assert any("Neighbours share" in note for note in result.notes) == any(widths)


@pytest.mark.parametrize("flicker", [0, 0.02, 0.06])
def test_flicker_is_found_and_corrected(flicker):
    psf, random = problems.microscope_psf(0.3, False, (11, 15, 15)), np.random.default_rng(0)
    scene = 2000 + 5000 * problems.scene("stars", (30, 46, 46), random)
    lamp = np.exp(flicker * random.normal(size=20))
    lamp, mean = lamp / np.exp(np.log(lamp).mean()), fftconvolve(scene, psf, "valid")
    image = random.poisson(mean * lamp[:, None, None]).astype("f4")
    result = mm.deconvolve(image, psf)
    if flicker:
        assert np.diff(result.calibration.pop("plane_gains") / lamp).std() < flicker / 4
    assert result.calibration == {}
    np.testing.assert_allclose(result.prediction.mean((1, 2)), image.mean((1, 2)), rtol=0.006)


def test_a_widefield_psf_is_as_deep_as_the_stack_and_the_haze_goes():
    spacing = (0.5, 0.25, 0.25)
    z, y, x = (np.indices((24, 32, 32)).T - [12, 16, 16]).T * np.array(spacing)[:, None, None, None]
    nucleus, empty = (z / 1.6) ** 2 + (y / 2.8) ** 2 + (x / 2.8) ** 2 < 1, (abs(z) >= 3) & (np.hypot(y, x) < 2)
    psf = mm.psf.microscope(1.4, 0.46, spacing, size=(47, 63, 63)).numpy()
    counts = np.random.default_rng(0).poisson(fftconvolve(20000.0 * nucleus, psf, "same").clip(0))
    result = mm.deconvolve(counts.astype("f4"), "auto", na=1.4, wavelength=460, spacing=spacing).x.numpy()
    assert result[empty].mean() < 0.05 * result[nucleus].mean()


def test_undersampling_is_said_before_the_work_starts(caplog):
    heard, optics = [], {"na": 0.75, "wavelength": 512, "quick": True}
    image = np.random.default_rng(0).poisson(100, (5, 24, 24))
    with caplog.at_level(logging.INFO, "torchmm"), pytest.warns(mm.FitWarning, match="undersample"):
        result = mm.deconvolve(
            image, "auto", spacing=(6, 0.3, 0.3), callback=lambda *_: heard.append(caplog.text), **optics
        )
    assert "planes undersample" in heard[0] and [each.code for each in result.warnings] == ["undersampled"]
    assert "undersample" not in " ".join(mm.deconvolve(image, "auto", spacing=(0.7, 0.15, 0.15), **optics).notes)


@pytest.mark.parametrize("stated", [{"IlluminationType": "NonLinear"}, {"ExcitationWavelength": 920}])
def test_two_photons_are_not_modelled_as_one(tmp_path, stated):
    channel = {"AcquisitionMode": "LaserScanningConfocalMicroscopy", "EmissionWavelength": 520, **stated}
    described = {"PhysicalSizeX": 0.15, "PhysicalSizeY": 0.15, "Channel": channel}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((24, 24), "u2"), metadata=described)
    with pytest.raises(mm.io.FileError, match="multiphoton"):
        mm.deconvolve(tmp_path / "a.ome.tif", "auto", na=1.0, immersion_index="water")


def test_a_psf_that_is_off_its_middle_by_less_than_a_sample_is_noted():
    def notes(psf):
        return " ".join(mm.deconvolve(torch.full((20, 20), 9.0), psf, quick=True).notes)

    assert "(-0.5, -0.5) samples" in notes(np.outer(*[np.hanning(8)] * 2)) and "shift" not in notes(moffat(3))


@pytest.mark.parametrize(("peak", "sky", "read"), [(20, 10, 2), (15, 0.5, 0)])
def test_dim_beads_grow_no_halo(peak, sky, read):
    random, widths, beads = np.random.default_rng(4), (2, 1.5, 1.5), np.zeros((24, 96, 96))
    beads[12, 16::32, 16::32] = 1
    beads = ndimage.gaussian_filter(beads, widths)
    psf = mm.psf.from_beads(random.poisson(peak * beads / beads.max() + sky) + random.normal(100, read, beads.shape))
    distances = np.linalg.norm((np.indices(psf.shape).T - np.array(psf.shape) // 2) / widths, axis=-1).T
    assert psf.numpy()[distances > 4.5].sum() < 0.05


@pytest.mark.parametrize("index", range(4, 100, 8))
def test_the_right_psf_of_filaments_is_left_alone(index):
    problem = problems.blurred(index, 9, size=80)
    assert mm.deconvolve(problem.counts, problem.psf, background=problem.background).calibration == {}
