"""Sound data are neither corrected nor blamed on the instrument, and a wide PSF shows in a dim scene too."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import torchmm as mm
from studies import blur_faults as study
from studies.common import picture
from studies.specimens import filaments
from torchmm.imaging.deblur._outliers import CERTAIN, Outliers
from torchmm.imaging.deblur._psf import read_psf

pytestmark = pytest.mark.filterwarnings("error::torchmm.FitWarning")
PSF = study.gaussian(1.5, 13)
QUICK = {"prior": "tv", "weight": 0.002, "eps": 5.0, "tol": 1e-3}


@pytest.mark.parametrize("beyond", [0, 1, 2, 3, 4])
def test_a_bright_star_beyond_the_edge_is_no_outlier_but_a_hot_pixel_on_it_is(beyond):
    scene = np.zeros((40, 40))
    scene[8 - beyond, 20] = scene[8 - beyond, 8 - beyond] = 3e6
    plane = np.random.default_rng(0).poisson(ndimage.convolve(scene, PSF)[8:, 8:] + 2).astype(float)
    plane[-1, 9] = plane[-2, -1] = 500
    (kernel,) = read_psf(PSF, torch.ones(1, 32, 32), None, False, [])
    found = Outliers.for_kernel(kernel).find(plane, np.ones((32, 32), bool), np.inf, lambda mean: mean, CERTAIN)
    assert np.argwhere(found).tolist() == [[30, 31], [31, 9]]


def test_a_psf_too_wide_for_a_dim_scene_is_narrowed():
    _, shot = study.observe("galaxies 300 300", 300, 96, 0)
    result = mm.deconvolve(shot.image, study.gaussian(2.8), background=2, **QUICK)
    assert result.calibration == {"psf_scale": pytest.approx(2 / 2.8, abs=0.15)}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("name", "peak"), [("filaments", 150), ("stars", 1000)])
def test_a_right_psf_is_not_narrowed_to_make_up_for_a_stiff_prior(name, peak, seed):
    scene = peak * (filaments((112, 112)) if name == "filaments" else picture(name, 112))
    counts = np.random.default_rng(seed).poisson(ndimage.gaussian_filter(scene, 2)[8:-8, 8:-8] + 1)
    assert mm.deconvolve(counts, study.gaussian(2, 17), background=1, **QUICK).calibration == {}


def test_a_solve_cut_short_does_not_blame_the_instrument():
    _, shot = study.observe("filaments", 2e4, 32, 0)
    with pytest.warns(mm.FitWarning, match="cut short") as caught:
        mm.deconvolve(shot.image, shot.psf, background=2, noise="gaussian", max_iter=1, calibrate=False, **QUICK)
    assert not any("PSF" in str(each.message) for each in caught)


def test_an_ordinary_jpeg_fits_and_a_wrong_psf_for_it_does_not():
    light = ndimage.convolve(picture("camera", 64) ** 2.2, PSF)
    encoded = 255 * light ** (1 / 2.2) + np.random.default_rng(0).normal(0, 1, light.shape)
    Image.fromarray(encoded.round().clip(0, 255).astype(np.uint8)).save(file := io.BytesIO(), "jpeg", quality=75)
    given = QUICK | {"weight": 0.005, "calibrate": False}
    assert mm.deconvolve(Image.open(file), PSF, **given).misfit > 1.5
    with pytest.warns(mm.FitWarning, match="does not explain"):
        mm.deconvolve(Image.open(file), np.ones((11, 11)), **given)
