"""A separable PSF goes one axis at a time on the CPU, and must give what SciPy and the FFT give."""

import functools
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

import torchmm as mm
from torchmm import _backends

BOUNDARIES = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant", "valid": None}


def no_fft():
    return mock.patch("torch.fft.rfftn", side_effect=AssertionError("the FFT was used"))


def scipys(x, psf, boundary):
    if boundary != "valid":
        x = np.pad(x, [((k - 1) // 2, k // 2) for k in psf.shape], BOUNDARIES[boundary])
    return signal.convolve(x, psf, "valid")


def check(shape, taps, boundary, dtype=torch.float64, seed=0):
    random = np.random.default_rng(seed)
    lines = [random.normal(size=k) for k in taps]
    for line in lines:
        line[: random.integers(len(line)) // 2] = 0
    psf = functools.reduce(np.multiply.outer, lines)
    blur, reference = (mm.Convolution(psf, shape, boundary, method=method) for method in ("auto", "fft"))
    x, y = (torch.from_numpy(random.normal(size=(2, *size))) for size in (shape, blur.output_shape))
    expected = [
        np.stack([scipys(one, psf, boundary) for one in x.numpy()]),
        reference.T(y),
        reference._gram_diagonal(y),
    ]
    with mock.patch.object(_backends, "SMALLEST", 0), no_fft():
        found = blur(x.to(dtype)), blur.T(y.to(dtype)), blur._gram_diagonal(y.to(dtype))
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(
            ours, theirs, atol=200 * torch.finfo(dtype).eps * max((psf**2).sum(), abs(psf).sum())
        )


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "taps"), [((3100,), (24,)), ((131, 200), (7, 10)), ((9, 45, 70), (5, 4, 7)), ((70, 150, 1), (6, 5, 1))]
)
def test_passes_agree_with_scipy_and_the_fft(shape, taps, boundary, dtype):
    check(shape, taps, boundary, dtype)


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(1, 20), st.integers(1, 22)), min_size=1, max_size=3),
    st.sampled_from(list(BOUNDARIES)),
    st.integers(0, 1000),
)
def test_any_sizes_even_a_psf_larger_than_the_image(axes, boundary, seed):
    shape, taps = zip(*(sorted(axis, reverse=True) if boundary == "valid" else axis for axis in axes), strict=True)
    check(shape, taps, boundary, seed=seed)


def test_a_rounded_gaussian_is_separable_only_in_its_own_precision():
    psf, x = mm.psf.gaussian((2.5, 1.3)), torch.rand(96, 96, dtype=torch.float64)
    blur, expected = mm.Convolution(psf, x.shape), ndimage.convolve(x.numpy(), psf.double().numpy())
    with no_fft():
        np.testing.assert_allclose(blur(x.float()), expected, rtol=2e-6)
        mm.testing.check_adjoint(mm.Convolution(mm.psf.gaussian(2, dtype=torch.float64), x.shape))
    np.testing.assert_allclose(blur(x), expected, rtol=1e-13)


@pytest.mark.parametrize("psf", [mm.psf.airy(3), mm.psf.gaussian(2) + 1e-7, mm.psf.gaussian(20)])
def test_other_psfs_and_wide_ones_keep_the_fft(psf):
    with no_fft(), pytest.raises(AssertionError, match="FFT was used"):
        mm.Convolution(psf, (96, 96))(torch.rand(96, 96))


def test_autograd_strides_and_pickles():
    x = torch.rand(100, 96).T.requires_grad_()
    blur, reference = (mm.Convolution(mm.psf.gaussian(1.5), x.shape, method=method) for method in ("auto", "fft"))
    expected = torch.autograd.grad(reference(x).square().sum() + reference(x).sum(), x)
    with no_fft():
        torch.testing.assert_close(torch.autograd.grad(blur(x).square().sum() + blur(x).sum(), x), expected)
        assert torch.equal(pickle.loads(pickle.dumps(blur))(x), blur(x))
    torch.testing.assert_close(torch.vmap(blur.forward)(x.detach()[None])[0], blur(x))


def test_threads_change_nothing():
    x, before = torch.rand(40, 50, 60), torch.get_num_threads()
    blur, results = mm.Convolution(mm.psf.gaussian(1, ndim=3), x.shape), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(blur.T(blur(x)))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)
