import numpy as np
import pytest
import scipy.ndimage
import torch

from torchmm import psf


@pytest.mark.parametrize("size", [None, 8, (5, 12)])
@pytest.mark.parametrize("make", [psf.gaussian, psf.airy, psf.motion])
@pytest.mark.parametrize("width", [1e-3, 2.5])
def test_sums_to_one_with_its_peak_at_the_centre(make, width, size, device, dtype):
    kernel = make(width, size=size, dtype=dtype)
    assert kernel.ndim == 2 and kernel.dtype == dtype and kernel.device.type == device.type and kernel.min() >= 0
    assert float(kernel.sum()) == pytest.approx(1, abs=10 * torch.finfo(dtype).eps)
    assert kernel[kernel.shape[0] // 2, kernel.shape[1] // 2] == kernel.max()


@pytest.mark.parametrize("sigma", [(2,), (1.5, 3), (0.5, 0, 2), np.array([1.0, 2.0])])
def test_gaussian_agrees_with_scipy(sigma):
    kernel = psf.gaussian(sigma, dtype=torch.float64).numpy()
    impulse = np.zeros(kernel.shape)
    impulse[tuple(n // 2 for n in kernel.shape)] = 1
    np.testing.assert_allclose(kernel, scipy.ndimage.gaussian_filter(impulse, sigma, mode="constant"), atol=1e-15)


def test_number_of_axes():
    assert psf.gaussian(1, ndim=3).shape == (9, 9, 9)
    assert psf.gaussian(1, (4,)).shape == (4,)
    assert psf.airy(2, ndim=1).shape == (21,)


def test_airy_is_the_diffraction_of_a_disc():
    frequencies = np.fft.fftfreq(1024)
    pupil = np.hypot(*np.meshgrid(frequencies / (0.61 / 6), frequencies / (0.61 / 4))) <= 1
    expected = np.fft.fftshift(abs(np.fft.fft2(pupil)) ** 2)[502:523, 502:523]
    kernel = psf.airy((4, 6), 21).numpy()
    np.testing.assert_allclose(kernel, expected / expected.sum(), atol=2e-3 * kernel.max())
    assert kernel[10, 16] < 1e-12 and kernel[14, 10] < 1e-12


@pytest.mark.parametrize("angle", [0, 30, 45, 90, 110, -20])
def test_motion_is_the_time_spent_in_each_pixel(angle):
    kernel = psf.motion(7.6, angle).numpy()
    path = np.linspace(-3.8, 3.8, 100_000)
    edges = np.arange(len(kernel) + 1) - len(kernel) / 2
    visits = np.histogram2d(-path * np.sin(np.deg2rad(angle)), path * np.cos(np.deg2rad(angle)), [edges, edges])[0]
    np.testing.assert_allclose(kernel, visits / len(path), atol=1e-4)


def test_motion_along_a_signal():
    assert psf.motion(4, ndim=1).tolist() == [0.125, 0.25, 0.25, 0.25, 0.125]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: psf.gaussian(-1), "sigma"),
        (lambda: psf.gaussian((1, np.nan)), "sigma"),
        (lambda: psf.gaussian((1, 2), (3, 3, 3)), "sigma gives 2 and size gives 3"),
        (lambda: psf.gaussian(1, 0), "size"),
        (lambda: psf.gaussian(1e6), "too large"),
        (lambda: psf.gaussian(1, dtype=torch.int32), "dtype"),
        (lambda: psf.airy(0), "radius"),
        (lambda: psf.airy(2, ndim=3), "1 to 2 axes"),
        (lambda: psf.motion(3, np.inf), "angle"),
        (lambda: psf.motion(3, 30, ndim=1), "no angle"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
