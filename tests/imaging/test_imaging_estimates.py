"""What the imaging calls work out for themselves: the axis, the gain, and a weight that holds up on flawed data."""

import io
import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data, transform

import torchmm as mm
from torchmm.imaging import phantoms
from torchmm.imaging.deblur import _margin
from torchmm.imaging.deblur._psf import read_psf

NO_SOLVE = {"prior": None, "max_iter": 1}
PSF = mm.psf.gaussian(2).numpy()


def photograph(size=96):
    return 1000 * transform.resize(data.camera(), (size, size))


@pytest.mark.parametrize(
    ("angles", "bins", "center", "fan"),
    [
        (np.arange(0, 180, 2.0), 110, 40.3, None),
        (np.arange(-60, 60, 2.0), 80, 43.6, None),
        (np.random.default_rng(0).uniform(0, 360, 100), 80, 35.2, None),
        (np.arange(0, 180, 2.0), 44, 24.7, None),
        (np.arange(0, 230, 2.0), 130, 71.4, (150, 75)),
    ],
    ids=["far off", "a wedge missing", "random", "overhanging", "short fan"],
)
def test_the_axis_is_found_to_half_a_bin(angles, bins, center, fan):
    head = phantoms.shepp_logan(56).roll(3, 1)
    projector = mm.FanBeam((56, 56), angles, *fan, bins, center) if fan else mm.Radon((56, 56), angles, bins, center)
    counts = np.random.default_rng(0).poisson(100 * projector(head).numpy())
    distances = {"source_distance": fan[0], "detector_distance": fan[1]} if fan else {}
    result = mm.reconstruct(counts, angles, center="auto", **distances, **NO_SOLVE)
    assert result.center == pytest.approx(center, abs=0.5)


@pytest.mark.parametrize("peak", [0.002, 0.03, 5])
@pytest.mark.parametrize("gain", [1, 4, 1 / 255])
def test_scaled_counts_show_their_gain(peak, gain):
    counts = np.random.default_rng(0).poisson(peak * ndimage.convolve(photograph(), PSF))
    assert mm.deconvolve(gain * counts, PSF, **NO_SOLVE).gain == pytest.approx(gain, rel=1e-6)


@pytest.mark.parametrize("flaw", ["jpeg", "hot pixels"])
def test_errors_that_are_not_noise_do_not_ruin_the_weight(flaw):
    truth, random = photograph() / 4, np.random.default_rng(0)
    image = ndimage.convolve(truth, PSF)
    if flaw == "jpeg":
        Image.fromarray(image.round().astype(np.uint8)).save(file := io.BytesIO(), "jpeg", quality=75)
        image = np.array(Image.open(file))
    else:
        image = random.poisson(4 * image).astype(np.float32) / 4
        image[tuple(random.integers(96, size=(2, 10)))] = 1000
    for prior in ("auto", "learned"):
        result = mm.deconvolve(image, PSF, prior=prior, tol=1e-3)
        assert np.median(np.abs(result.x.numpy() - truth)) < 1.2 * np.median(np.abs(image - truth))
    assert re.search("cautious|Neighbours share" if flaw == "jpeg" else "hot pixels", " ".join(result.notes))
    assert "psf_scale" not in result.calibration


@pytest.mark.parametrize("shape", [(20, 20), (19, 22)])
def test_a_shared_margin_blurs_as_scipy_does_and_wraps_no_light(device, monkeypatch, shape):
    monkeypatch.setattr(_margin, "_SMALL", 0)
    psf = np.random.default_rng(0).random(shape) / 100
    psf[9:12, 10:12], psf[0] = 1, 0
    scene = torch.rand(20, 20, dtype=torch.float64)
    (kernel,) = read_psf(psf, scene[None], None, False, [])
    margin = _margin.Margin(scene.shape, kernel)
    x, blur = scene.new_zeros(margin.shape), margin.blur(device)
    margin.crop(x).copy_(scene)
    expected = ndimage.convolve(scene.cpu().numpy(), psf / psf.sum(), mode="constant")
    assert margin.is_shared
    np.testing.assert_allclose(blur(x).cpu(), expected, atol=1e-12)
    assert float((blur(x) * scene).sum()) == pytest.approx(float((x * blur.T(scene)).sum()))


def test_the_tooths_axis_and_gain(data_dir):
    with pytest.importorskip("h5py").File(data_dir / "ct_tooth/tooth.h5") as file:
        raw, flat, dark, angles = (file["exchange"][name][()] for name in ("data", "data_white", "data_dark", "theta"))
    frames = {"flat": flat, "dark": dark, "size": 80, "pixel_size": 8}
    result = mm.reconstruct(raw, angles, mode="transmission", center="auto", **frames, **NO_SOLVE)
    assert result.center == pytest.approx(296.2, abs=0.5)
    assert result.gain == pytest.approx(flat.var(0, ddof=1).mean() / flat.mean(), rel=0.3)


def test_the_pet_scan_is_explained_down_to_its_noise(data_dir):
    scan = np.load(data_dir / "pet_mmr/sinogram_2d.npz")
    counts, live = scan["prompts"], scan["live"]
    result = mm.reconstruct(counts, scan["theta_deg"], mask=live, background=0.516, size=80, pixel_size=2)
    mean = result.prediction.numpy()
    assert result.converged and result.gain == 1
    assert 0.9 < ((counts - mean) ** 2 / mean)[live].mean() < 1.5
    assert result.x[30:50, 32:48].min() > 10 * result.x[:10].mean()
