"""The learned prior and the Hessian in the imaging calls, voxel sizes, slices that support each other, and the stop."""

import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from skimage import transform

import torchmm as mm
from torchmm import _progress
from torchmm._backends.cpu import loops
from torchmm.cli import main
from torchmm.imaging import phantoms
from torchmm.imaging.tomography import _neighbours

PSF, ANGLES = mm.psf.gaussian(1.5), np.arange(30) * 6.0


def psnr(x, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((np.asarray(x) - truth) ** 2))


def blurred(truth, width=1.5, seed=0):
    return np.random.default_rng(seed).poisson(ndimage.gaussian_filter(truth, width)).astype(np.float32)


def deblur(counts, psf=PSF, **options):
    return mm.deconvolve(counts, psf, calibrate=False, **options)


def scene():
    return 5 + 300 * phantoms.scene(48).double().numpy()


def scan(truth, **options):
    lines = np.stack([transform.radon(each, ANGLES).T for each in truth], 1)
    counts = np.random.default_rng(0).poisson(300 * np.exp(-lines)).astype(np.float32)
    return mm.reconstruct(counts, ANGLES, mode="transmission", flat=300, calibrate=False, **options)


def heads(number):
    return np.stack([np.pad(0.2 * phantoms.shepp_logan(31).double().numpy(), 1)] * number)


@pytest.mark.parametrize(("name", "kind"), [("learned", mm.FieldOfExperts), ("hessian", mm.Hessian)])
def test_the_settings_are_the_terms_own_and_give_the_same_image(name, kind):
    counts = blurred(scene())
    first = deblur(counts, prior=name)
    assert first.prior == name
    assert psnr(first.x, scene()) > psnr(counts, scene()) + 1
    assert torch.equal(deblur(counts, prior=name, weight=first.weight).x, first.x)
    assert torch.equal(deblur(counts, prior=kind(first.weight, first.eps)).x, first.x)


def test_the_default_stop_is_early_and_loses_nothing():
    counts = blurred(scene())
    early = deblur(counts, prior="tv", weight=0.02)
    late = deblur(counts, prior="tv", weight=0.02, tol=1e-5)
    assert early.converged and early.reason == early.history[-1].reason == "settled"
    assert early.iterations < late.iterations / 2
    assert abs(psnr(early.x, scene()) - psnr(late.x, scene())) < 0.05
    assert not deblur(counts, prior="tv", weight=0.02, max_iter=5).converged


def test_a_channel_stops_where_it_would_alone():
    counts = np.stack([blurred(scene()), blurred(ndimage.gaussian_filter(scene(), 1), seed=1)]).astype(float)
    both = deblur(counts, prior="tv", weight=0.02, eps=3, channel_axis=0)
    for channel in range(2):
        alone = deblur(counts[channel], prior="tv", weight=0.02, eps=3)
        torch.testing.assert_close(both.x[channel], alone.x, rtol=1e-5, atol=1e-4)
        torch.testing.assert_close(both.loss[channel], alone.loss)


@pytest.mark.parametrize("level", [3, 1000])
def test_noise_on_a_flat_field_gives_a_flat_result(level):
    x = deblur(blurred(np.full((48, 48), float(level)))).x
    assert x.std() < 0.15 * level**0.5
    assert (x - level).abs().max() < level**0.5


def test_without_room_the_hessian_stands_in(monkeypatch):
    monkeypatch.setattr(
        "torchmm.imaging.choice._choose.policy", SimpleNamespace(ARRAYS_IN_A_SOLVE=10**12, IMAGE_SAMPLE=0)
    )
    result = deblur(blurred(scene()), bounds=None, noise="gaussian")
    assert result.prior == "hessian"
    assert any("Hessian stood in" in note for note in result.notes)


def test_priors_use_the_ratios_of_the_spacing_in_the_call_and_the_command(tmp_path):
    counts = blurred(50 + 200 * (np.random.default_rng(0).random((6, 12, 12)) > 0.9), 0.6)
    psf, given = mm.psf.gaussian((0.6, 0.6, 0.6)), {"prior": "tv", "weight": 0.02, "eps": 2}
    wanted = deblur(counts, psf, prior=mm.TotalVariation(0.02, 2, spacing=(4, 1, 1))).x
    torch.testing.assert_close(deblur(counts, psf, spacing=(0.4, 0.1, 0.1), **given).x, wanted)
    assert (deblur(counts, psf, **given).x - wanted).abs().max() > 1
    source, target = str(tmp_path / "y.tif"), str(tmp_path / "x.tif")
    metadata = {"axes": "ZYX", "spacing": 0.4, "unit": "um"}
    tifffile.imwrite(source, counts, imagej=True, resolution=(10, 10), metadata=metadata)
    flags = "--psf gaussian:0.6,0.6,0.6 --prior tv --weight 0.02 --eps 2 --calibrate none"
    assert main(["deblur", source, "-o", target, *flags.split()]) == 0
    np.testing.assert_allclose(tifffile.imread(target), wanted, atol=0.5)


def test_a_finer_psf_is_resampled():
    counts, given = blurred(scene()), {"prior": "tv", "weight": 0.02}
    result = deblur(counts, mm.psf.gaussian(4.5), spacing=0.3, psf_spacing=(0.1, 0.1), **given)
    assert any("resampled" in note for note in result.notes)
    assert psnr(result.x, deblur(counts, **given).x.numpy()) > 42


@pytest.mark.parametrize("sizes", [{"spacing": (1, 1, 1)}, {"spacing": 0}, {"spacing": np.nan}, {"psf_spacing": 1}])
def test_a_bad_spacing_is_refused(sizes):
    with pytest.raises(ValueError, match="spacing"):
        deblur(np.ones((8, 8)), **sizes)


def test_alike_slices_support_each_other_whichever_are_asked_for(monkeypatch):
    monkeypatch.setattr(_neighbours, "_CORE", 2)
    monkeypatch.setattr(_neighbours, "_HALO", 1)
    truth = heads(5)
    whole = scan(truth, prior="hessian")
    given = {"prior": "hessian", "weight": whole.weight, "eps": whole.eps}
    apart = scan(truth, prior=mm.Hessian(whole.weight, whole.eps))
    assert any("support" in note for note in whole.notes)
    assert whole.loss.shape == (5,)
    assert psnr(whole.x, truth) > psnr(apart.x, truth) + 0.5
    assert torch.equal(scan(truth, slices=slice(4, 0, -3), **given).x, whole.x[[4, 1]])


def test_unlike_slices_stay_apart():
    truth = heads(3)
    truth[1] = 0.05 * (np.hypot(*np.ogrid[-12:21, -16:17]) < 7)
    assert not any("support" in note for note in scan(truth, prior="hessian").notes)


@pytest.mark.parametrize("progress", [True, False])
def test_compiling_is_announced_once_where_progress_is_shown(monkeypatch, progress):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_progress.COMPILING, "was_given", False)
    monkeypatch.setattr(loops.caching.FunctionCache, "load_overload", lambda *_: None)
    deblur(np.ones((8, 8)), prior=None, max_iter=1, progress=progress)
    for _ in range(2):
        loops._CheckedCache(psnr).load_overload(None, None)
    assert sys.stderr.getvalue().count("Compiling") == progress
