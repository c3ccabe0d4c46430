"""Faults of the camera and of the PSF are corrected or named, and a sound instrument is left alone."""

import io
import pickle
import re
import warnings

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms
from scipy import ndimage

import torchmm as mm
from studies import blur_faults as study
from studies.common import picture, psnr
from torchmm.imaging.deblur._bead import mend_psf
from torchmm.imaging.deblur._instrument import CORRECTIONS
from torchmm.imaging.deblur._psf import read_psf
from torchmm.imaging.deblur._saturation import AtLeast

pytestmark = pytest.mark.filterwarnings("error::torchmm.FitWarning")
PSF = study.gaussian(2, 17)
QUICK = {"prior": "tv", "weight": 0.002, "eps": 5.0, "tol": 1e-3}


def stars(size=48, sigma=2.0, width=0.7):
    random, scene = np.random.default_rng(1), np.zeros((size, size))
    scene[tuple(random.integers(6, size - 6, (2, 10)))] = np.geomspace(3e2, 3e5, 10)
    scene = ndimage.gaussian_filter(scene, width)
    return scene, random.poisson(ndimage.gaussian_filter(scene, sigma) + 20).astype(np.float32)


def settings(result):
    return {name: getattr(result, name) for name in ("prior", "weight", "eps", "noise", "gain")}


def test_a_list_picks_corrections():
    image = stars()[1]
    image[3, 20] = 9000
    for names in (["outliers"], ["psf_offset"], ["outliers", "psf_offset"]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mm.FitWarning)  # a fault that is not picked may stay in the residual
            result = mm.deconvolve(image, 1e4 * PSF + 100, background=20, calibrate=names, max_iter=2, **QUICK)
        assert sorted(result.calibration) == names
    with pytest.raises(ValueError, match="^calibrate .*psf_scale.*'beam'"):
        mm.deconvolve(image, PSF, calibrate=["beam"])


def test_a_wide_psf_is_narrowed_and_the_settings_repeat_the_image():
    truth, shot = study.observe("filaments", 1500, 64, 0)
    arguments = {"image": shot.image, "psf": study.gaussian(2.4, 19), "background": 2, "tol": 1e-3}
    result = mm.deconvolve(**arguments)
    assert result.calibration == {"psf_scale": pytest.approx(2 / 2.4, abs=0.05)}
    assert psnr(result.x, truth) > psnr(shot.image - 2, truth) + 4
    assert torch.equal(mm.deconvolve(**arguments, **settings(result), seed=5).x, result.x)


def test_a_psf_from_much_finer_pixels_is_narrowed_with_a_warning():
    with pytest.warns(mm.FitWarning, match="times too wide"):
        mm.deconvolve(study.observe("filaments", 1500, 64, 0)[1].image, study.gaussian(3.5, 25), background=2, **QUICK)


@pytest.mark.parametrize(("sigma", "width"), [(2, 0.7), (1.2, 0.7), (0.8, 0)])
def test_stars_are_no_hot_pixels_and_their_psf_is_left_alone(device, sigma, width):
    arguments = {"image": stars(48, sigma, width)[1], "psf": study.gaussian(sigma, 17), "background": 20}
    result = mm.deconvolve(**arguments, device=device, tol=1e-3)
    assert result.calibration == {} and result.warnings == [] and 0.7 < result.misfit < 1.3
    assert torch.equal(
        result.x, mm.deconvolve(**arguments, calibrate=False, device=device, tol=1e-3, **settings(result)).x
    )


def test_bright_true_points_are_no_hot_pixels_and_their_psf_is_left_alone():
    found = mm.deconvolve(stars(width=0)[1], PSF, background=20, prior="rdp", weight=1e-5, tol=1e-3).calibration
    assert found == {}


def test_scaling_a_psf_gives_the_narrower_gaussian():
    (kernel,) = read_psf(study.gaussian(2.5, 21), torch.ones(1, 30, 30), None, False, [])
    np.testing.assert_allclose(kernel.scaled(0.8).values, PSF.max() * np.pad(PSF / PSF.max(), 2), atol=PSF.max() / 100)


def test_hot_and_dead_pixels_and_a_track_are_masked_exactly():
    counts = np.random.default_rng(0).poisson(ndimage.convolve(1000 * picture("moon", 48), PSF)).astype(np.float32)
    faulty = counts.copy()
    faulty[5, 7], faulty[30, 0], faulty[40, 20], faulty[12, 33] = 65535, 3000, 0, counts[12, 33] + 400
    faulty[np.arange(20, 27), np.arange(10, 17)] += 2000
    result = mm.deconvolve(faulty, PSF, **QUICK)
    assert result.calibration == {"outliers": 11}
    assert torch.equal(result.x, mm.deconvolve(counts, PSF, mask=faulty == counts, **QUICK).x)


@pytest.mark.parametrize("known_by", ["type", "pile", "argument"])
def test_a_clipped_star_comes_out_bright(known_by):
    truth, counts = stars()
    gain, limit = (10, 65535) if known_by == "type" else (1, 6553)
    image = np.minimum(gain * counts, limit).astype(np.uint16)
    given = {"saturation": limit, "calibrate": False} if known_by == "argument" else {}
    result = mm.deconvolve(image, PSF, background=20 * gain, prior="rdp", weight=1e-3, tol=1e-3, **given)
    assert result.calibration == {"saturated": (image == limit).sum()}
    assert result.x.max() > 0.5 * gain * truth.max() and result.x.argmax() == truth.argmax()
    assert float(result.x.sum()) == pytest.approx(gain * truth.sum(), rel=0.03)


def test_a_lower_bound_is_a_sound_term():
    torch.manual_seed(0)
    mm.testing.check_term(AtLeast(mm.Diagonal(torch.rand(30)), torch.randn(30), torch.rand(30)), torch.randn(30))


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("shift", [(0, 0), (5, -3)])
def test_a_bead_loses_its_offset_and_is_centred(noisy, shift):
    bead = np.roll(np.pad(3000 * PSF / PSF.max(), 10), shift, (0, 1)) + 100
    bead = np.random.default_rng(0).poisson(bead).astype(float) if noisy else bead
    (kernel,) = read_psf(bead, torch.ones(1, 30, 30), None, False, [], mend=frozenset(CORRECTIONS))
    core = tuple(slice(origin - 4, origin + 5) for origin in kernel.origin)
    assert kernel.offset == pytest.approx(100, abs=1)
    np.testing.assert_allclose(kernel.values[core], PSF[4:-4, 4:-4], atol=0.06 * PSF.max())


@pytest.mark.parametrize("shape", [(17, 17), (32, 20), (8, 9, 10), (16,)])
def test_a_peak_in_the_corner_is_put_in_the_middle(shape):
    psf = mm.psf.gaussian(1.2, shape, ndim=len(shape)).double().numpy()
    np.testing.assert_array_equal(mend_psf(np.fft.ifftshift(psf), False, frozenset(CORRECTIONS)).values, psf)


SQUARES = np.square(np.indices((21, 21)) - 10).sum(0)


@pytest.mark.parametrize(
    "psf",
    [
        *(PSF, study.gaussian(4, 9), np.ones((9, 9)), 1.0 * (SQUARES < 90), (1 + SQUARES / 9) ** -1.5),
        *(
            mm.psf.airy(3, 21).numpy(),
            mm.psf.motion(11, 30).numpy(),
            np.exp(-np.arange(20) / 3),
            np.array([1.0, 0, 0, 0]),
        ),
    ],
    ids=["gaussian", "cut short", "box", "disc", "moffat", "airy", "motion", "decay", "shift"],
)
def test_a_clean_psf_is_left_alone(psf):
    mended = mend_psf(psf.astype(float), False, frozenset(CORRECTIONS))
    assert np.array_equal(mended.values, psf) and not mended.offset and not mended.shift


def test_the_raw_bead_is_a_psf(data_dir):
    bead = pytest.importorskip("tifffile").imread(data_dir / "raw_bead/psf.tif")
    (kernel,) = read_psf(bead, torch.ones(1, 8, 8, 8), None, False, [], mend=frozenset(CORRECTIONS))
    assert kernel.offset == pytest.approx(142, abs=2) and kernel.values.numel() < bead.size / 8
    assert (
        np.abs(np.unravel_index(int(kernel.values.argmax()), kernel.values.shape) - np.array(kernel.origin)).max() <= 1
    )


def test_a_psf_that_is_turned_round_is_named():
    psf = np.zeros((13, 13))
    psf[6, 4:] = np.exp(-np.arange(9) / 3)
    psf = ndimage.gaussian_filter(psf, 0.7)
    counts = np.random.default_rng(0).poisson(ndimage.convolve(stars()[0], psf / psf.sum()) + 20)
    for wrong, advice in ((psf[::-1, ::-1], r"numpy.flip\(psf"), (psf.T, "swapaxes|rot90")):
        with pytest.warns(mm.FitWarning) as caught:
            result = mm.deconvolve(counts, wrong, background=20, **QUICK)
        assert [str(each.message) for each in caught] == result.warnings and caught[0].filename == __file__
        assert re.search(advice, result.warnings[0])


def test_without_calibration_a_fault_is_still_reported():
    with pytest.warns(mm.FitWarning, match="calibrate='auto'"):
        result = mm.deconvolve(stars()[1], study.gaussian(2.6), background=20, calibrate=False, **QUICK)
    assert result.calibration == {} and result.misfit > 1.5


def test_a_mask_that_keeps_almost_nothing_is_named():
    with pytest.warns(mm.FitWarning, match="invert"):
        mm.deconvolve(np.ones((20, 20)), PSF, mask=np.eye(20), **QUICK)


@pytest.mark.filterwarnings("ignore::torchmm.FitWarning")
def test_unlike_channels_get_what_they_would_alone():
    image = np.stack([study.observe(name, peak, 32, 0)[1].image for name, peak in (("camera", 2e4), ("filaments", 80))])
    image += np.float32([[[100]], [[110]]])
    brief = {"calibrate": False, "max_iter": 40, "prior": "tv"}
    result = mm.deconvolve(image, PSF, background=[102, 112], channel_axis=0, **brief)
    alone = mm.deconvolve(image[1:], PSF, background=112, channel_axis=0, **brief)
    assert result.weight.shape == result.loss.shape == (2,) and result.weight[1] == alone.weight
    assert torch.equal(result.x[1:], alone.x)
    again = mm.deconvolve(image, PSF, background=[102, 112], channel_axis=0, **brief | settings(result))
    assert torch.equal(again.x, result.x)
    with pytest.raises(ValueError, match="weight has 3 values"):
        mm.deconvolve(image, PSF, channel_axis=0, weight=[1, 2, 3])


def test_the_background_is_found_for_each_channel():
    image = np.stack([stars(64)[1], stars(64)[1] + 300], -1)
    result = mm.deconvolve(image, PSF, background="auto", channel_axis=-1, calibrate=False, **QUICK)
    np.testing.assert_allclose(result.calibration["background"], [20, 320], atol=0.7)


def test_a_variance_map_weights_the_least_squares():
    random = np.random.default_rng(0)
    variance = np.where(np.arange(24) % 3, 1.0, 900.0) * np.ones((24, 1))
    image = ndimage.convolve(100 * picture("camera", 24), PSF) + np.sqrt(variance) * random.normal(size=(24, 24))
    prior = mm.Roughness(0.003)
    terms = [mm.LeastSquares(image, mm.Convolution(PSF, (40, 40), "valid"), 1 / variance), prior]
    expected = mm.minimize(np.zeros((40, 40)), terms, bounds=(0, None), tol=1e-7).x[8:-8, 8:-8]
    result = mm.deconvolve(image, PSF, variance=variance, prior=prior, tol=1e-7)
    np.testing.assert_allclose(result.x, expected, atol=0.1)
    assert result.misfit == pytest.approx(np.sqrt(np.mean((image - result.prediction.numpy()) ** 2 / variance)))


def test_a_photograph_is_deblurred_in_linear_light():
    light = np.random.default_rng(0).poisson(ndimage.convolve(2e4 * picture("camera", 32) ** 2, PSF)) / 2e4
    encoded = (255 * light ** (1 / 2.2)).round().astype(np.uint8)
    result = mm.deconvolve(encoded, PSF, gamma=2.2, **QUICK)
    linear = mm.deconvolve(255 * (encoded / np.float32(255)) ** 2.2, PSF, **QUICK)
    np.testing.assert_allclose(result.x, 255 * (linear.x / 255) ** (1 / 2.2), atol=1.5)

    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for tags, gamma in (({}, None), ({"icc_profile": profile}, "srgb")):
        Image.fromarray(encoded).save(file := io.BytesIO(), "png", **tags)
        results = [
            mm.deconvolve(*pair, calibrate=False, **more, **QUICK)
            for pair, more in (((Image.open(file), PSF), {}), ((encoded, PSF), {"gamma": gamma}))
        ]
        assert torch.equal(results[0].x, results[1].x)


def test_a_result_pickled_without_the_later_fields_opens():
    result = mm.deconvolve([1.0, 2.0, 1.0], [1], prior=None)
    for name in ("calibration", "misfit", "warnings"):
        del result.__dict__[name]
    opened = pickle.loads(pickle.dumps(result))
    assert (opened.calibration, opened.warnings) == ({}, []) and np.isnan(opened.misfit)


@pytest.mark.parametrize(
    "bad",
    [{"calibrate": "yes"}, {"gamma": "log"}, {"gamma": -1}, {"variance": -1}, {"variance": 0}, {"background": "sky"}],
    ids=str,
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}"):
        mm.deconvolve(np.ones((8, 8)), PSF, **bad)
