import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, signal, special

from torchmm import psf
from torchmm.psf._beads import average_beads
from torchmm.psf._focus import Objective
from torchmm.psf._resample import resample


def microscope(*args, **kwargs):
    return psf.microscope(*args, **kwargs, dtype=torch.float64).numpy()


def distance(one, other):
    """The share of the light that would have to move."""
    return np.abs(one / one.sum() - other / other.sum()).sum() / 2


def binned(values, factor):
    shape = [part for length in values.shape for part in (length // factor, factor)]
    return values.reshape(shape).sum(tuple(range(1, 2 * values.ndim, 2)))


def airy(size, step, wavelength, na):
    along = (np.arange(size) - size // 2) * step
    phase = 2 * np.pi * na / wavelength * np.hypot(along[:, None], along) + 1e-12
    return (2 * special.j1(phase) / phase) ** 2


@pytest.mark.parametrize("pixel", [0.5, 2, 7])
def test_a_weak_lens_gives_the_airy_pattern_summed_over_each_pixel(pixel):
    expected = binned(airy(15 * 41, pixel / 41, 0.5, 0.05), 41)
    assert distance(microscope(0.05, 0.5, pixel, immersion_index=1, size=15), expected) < 1e-3


def test_a_weak_lens_falls_off_along_its_axis_as_a_sinc():
    values = microscope(0.05, 0.5, (20, 0.01, 0.01), immersion_index=1.33, size=(81, 1, 1)).ravel()
    expected = np.sinc(np.arange(-40, 41) * 20 * 0.05**2 / (2 * 1.33 * 0.5)) ** 2
    assert np.abs(values / values.max() - expected).max() < 2e-3


def test_each_plane_of_a_widefield_psf_holds_the_same_light():
    light = microscope(1.2, 0.5, (0.2, 0.2, 0.2), immersion_index=1.33, size=(7, 121, 121)).sum((1, 2))
    assert light.min() / light.max() > 0.995


@pytest.mark.parametrize("pinhole", [0, 0.3, 1, 2.5])
def test_a_confocal_is_the_excitation_times_the_emission_through_the_pinhole(pinhole):
    step = 0.1
    hole = psf.disc(max(pinhole * 0.61 * 0.6 / 0.05 / step, 0.1), dtype=torch.float64).numpy()
    expected = airy(605, step, 0.45, 0.05) * signal.fftconvolve(airy(605, step, 0.6, 0.05), hole, "same")
    options = {"mode": "confocal", "excitation": 0.45, "pinhole": pinhole, "immersion_index": 1, "size": 25}
    assert distance(microscope(0.05, 0.6, 11 * step, **options), binned(expected[165:-165, 165:-165], 11)) < 2e-3


def test_a_light_sheet_dims_the_widefield_psf_by_its_profile():
    options = {"na": 0.8, "wavelength": 0.5, "spacing": (0.02, 0.2, 0.2), "size": (101, 3, 3)}
    ratio = microscope(**options, mode="lightsheet", sheet_thickness=1.2) / microscope(**options)
    assert ratio[[20, 80], 1, 1] / ratio[50, 1, 1] == pytest.approx(0.5, rel=2e-3)


def test_high_aperture_agrees_with_psf_generator():
    from psf_generator.propagators import VectorialSphericalPropagator

    # Its grid has n points from -n / 2 to n / 2 steps.
    peer = VectorialSphericalPropagator(
        n_pix_pupil=201, n_pix_psf=41, e0x=1, e0y=1j, wavelength=520, na=1.4, pix_size=40 * 40 / 41,
        defocus_step=1600 / 21, n_defocus=21, apod_factor=True, n_i=1.518, n_i0=1.518,
    )  # fmt: skip
    expected = peer.compute_focus_field().abs().square().sum(1).numpy()[:, 20, 20:]
    foci = np.linspace(peer.defocus_min, peer.defocus_max, 21) / 1000
    ours = Objective(1.4, 1.518, 1.518, 0).intensity(0.52, foci, np.arange(21) * 0.04)
    assert np.abs(ours / ours.max() - expected / expected.max()).max() < 1e-4


def test_an_index_mismatch_agrees_with_a_sum_of_plane_waves():
    """The field at the point from each direction in the pupil, refracted by Snell's and Fresnel's laws."""
    n1, n2, depth, k = 1.518, 1.33, 4.0, 2 * np.pi / 0.5
    u, v = np.mgrid[-1.25:1.25:400j, -1.25:1.25:400j]
    u, v = u[np.hypot(u, v) < 1.25], v[np.hypot(u, v) < 1.25]
    s, turn = np.hypot(u, v), np.arctan2(v, u)
    first, second = np.arcsin(s / n1), np.arcsin(s / n2)
    ts = 2 * np.sin(second) * np.cos(first) / np.sin(first + second)
    tp = ts / np.cos(first - second)
    radial = np.array([np.cos(second) * np.cos(turn), np.cos(second) * np.sin(turn), -np.sin(second)])
    around = np.array([-np.sin(turn), np.cos(turn), 0 * turn])
    fields = np.concatenate([tp * radial * np.cos(turn - a) - ts * around * np.sin(turn - a) for a in (0, np.pi / 2)])
    foci, radii = np.linspace(4, 6.5, 6), np.array([0, 0.15, 0.4])
    paths = depth * n2 * np.cos(second) - foci[:, None, None] * n1 * np.cos(first) + radii[:, None] * u
    expected = (np.abs(np.exp(1j * k * paths) @ (fields / np.sqrt(np.cos(first))).T) ** 2).sum(-1)
    ours = Objective(1.25, n1, n2, depth).intensity(0.5, foci, radii)
    assert np.abs(ours / ours.max() - expected / expected.max()).max() < 3e-3


@pytest.mark.parametrize("mode", ["widefield", "confocal", "lightsheet"])
def test_a_deep_point_is_centred_on_its_best_focus_and_has_a_tail(mode):
    values = microscope(1.4, 0.5, (0.15, 0.1, 0.1), mode=mode, sample_index=1.33, depth=6, size=(41, 8, 9))
    assert np.unravel_index(values.argmax(), values.shape) == (20, 4, 4) and values.sum() == pytest.approx(1)
    assert values[32:, 4, 4].sum() > 2 * values[:9, 4, 4].sum()


@pytest.mark.parametrize(("spacing", "mode"), [(0.1, "widefield"), ((0.3, 0.1, 0.1), "confocal")])
def test_the_default_size_holds_nearly_all_the_light(spacing, mode):
    cropped = microscope(1.3, 0.5, spacing, mode=mode)
    wide = microscope(1.3, 0.5, spacing, mode=mode, size=[3 * length for length in cropped.shape])
    assert 0.95 < wide.max() / cropped.max() < 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wavelength": 520}, "micrometres, so 520 nm is 0.52"),
        ({"na": 1.4, "immersion_index": 1.33}, "below the immersion"),
        ({"spacing": (300, 100, 100)}, "spacing and depth are in micrometres"),
        ({"spacing": (3e-7, 1e-7, 1e-7)}, "too large"),
        ({"mode": "sted"}, "unknown mode"),
        ({"depth": -1}, "depth must be"),
    ],
)
def test_impossible_optics_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        psf.microscope(**{"na": 1.2, "wavelength": 0.5, "spacing": 0.1, **change})


def test_moffat_has_its_width_and_its_wings():
    values = psf.moffat(6, 3, dtype=torch.float64).numpy()
    middle, alpha = len(values) // 2, 3 / np.sqrt(2 ** (1 / 3) - 1)
    assert values[middle, middle + 3] / values.max() == pytest.approx(0.5)
    assert values.max() == pytest.approx(2 / (np.pi * alpha**2), rel=0.005)
    assert torch.allclose(psf.moffat(2.3548, 1e6, 9), psf.gaussian(1, 9), atol=1e-5)


@pytest.mark.parametrize("radius", [0.3, 0.6, 2.5, 3.3, (1.2, 4)])
def test_a_disc_holds_the_area_in_each_pixel(radius):
    values, (tall, wide) = psf.disc(radius, dtype=torch.float64).numpy(), np.broadcast_to(radius, 2)
    y, x = ((np.arange(length * 101) - length * 101 // 2) / 101 for length in values.shape)
    expected = binned(1.0 * (np.hypot(y[:, None] / tall, x / wide) < 1), 101)
    assert distance(values, expected) < 1e-3 and values[0].any() and values[:, 0].any()


def gaussian_cells(sigma, size):
    return np.diff(special.ndtr((np.arange(size + 1) - size // 2 - 0.5) / sigma))


@pytest.mark.parametrize(("size", "ratio"), [(41, 2), (40, 2), (41, 0.4), (41, 1.37), (41, 100)])
def test_resampling_keeps_the_light_and_the_centre(size, ratio):
    values = resample(7 * np.outer(gaussian_cells(3, size), gaussian_cells(2, size)), (1, 2), (ratio, 2))
    expected = 7 * np.outer(gaussian_cells(3 / ratio, len(values)), gaussian_cells(2, size))
    assert values.sum() == pytest.approx(7) and values.min() >= 0 and distance(values, expected) < 1e-3


def field_of_beads(places, shape, sigmas, brightness):
    grids = np.ogrid[tuple(map(slice, shape))]
    squares = [sum(((g - c) / s) ** 2 for g, c, s in zip(grids, place, sigmas, strict=True)) for place in places]
    return sum(peak * np.exp(-each / 2) for peak, each in zip(brightness, squares, strict=True))


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_beads_are_found_among_clumps_hot_pixels_and_saturation(unit):
    rng, sigmas = np.random.default_rng(0), (2.2, 1.3, 1.3)
    good = np.array([(14, y, x) for y in (15, 45) for x in (15, 45, 75)]) + rng.uniform(-1.5, 1.5, (6, 3))
    bad = [(14, 75, 14), (14, 75, 17), (14, 75, 45), (14, 88.6, 60), (14, 74, 75), (14, 79, 82)]
    mean = field_of_beads([*good, *bad], (29, 90, 96), sigmas, [*rng.uniform(800, 1100, 8), 9000, 900, 900, 900])
    stack = (rng.poisson(mean) + rng.normal(100, 2, mean.shape)).round().clip(0, 4095)
    stack[3, 30, 30] = stack[14, 20, 22] = 4095
    beads = average_beads(stack * unit)
    assert beads.used == 6 and beads.fwhm == pytest.approx(2.355 * np.array(sigmas), rel=0.03)
    assert distance(beads.psf, psf.gaussian(sigmas, beads.psf.shape).numpy()) < 0.03


def test_the_haze_of_a_widefield_bead_survives_the_cleaning():
    truth = microscope(1.3, 0.52, (0.2, 0.1, 0.1), size=(25, 61, 61))
    rng, mean = np.random.default_rng(0), ndimage.shift(np.pad(truth, 6), (0.3, -2.4, 1.2)).clip(0)
    measured = psf.from_beads(rng.poisson(5000 * mean / mean.max()) + rng.normal(100, 2, mean.shape)).numpy()
    assert all(np.greater_equal(measured.shape, (21, 41, 41)))
    cores = [each[tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(each.shape, (8, 18, 18), strict=True))]
             for each in (measured, truth)]  # fmt: skip
    assert distance(*cores) < 0.1


def test_beads_are_resampled_and_keep_a_tensors_type():
    image = torch.tensor(50 + field_of_beads([(30.5, 33.5)], (64, 64), (3, 3), [1000]))
    values = psf.from_beads(image, 0.05, 0.1)
    expected = np.outer(*(gaussian_cells(np.sqrt(9 - 1 / 12) / 2, length) for length in values.shape))
    assert values.dtype == torch.float64 and distance(values.numpy(), expected) < 0.005


def test_a_stack_without_usable_beads_is_refused():
    noise = np.random.default_rng(0).normal(100, 3, (20, 40, 40))
    with pytest.raises(ValueError, match="no bead that stands clear"):
        psf.from_beads(noise)
    with pytest.raises(ValueError, match="1 saturated"):
        psf.from_beads((noise + field_of_beads([(10, 20, 20)], noise.shape, (2, 2, 2), [5000])).clip(0, 1000))


def test_a_real_bead_loses_its_offset_and_is_centred(data_dir):
    values = psf.from_beads(tifffile.imread(data_dir / "raw_bead/psf.tif")).numpy()
    assert np.unravel_index(values.argmax(), values.shape) == tuple(length // 2 for length in values.shape)
    assert values.min() == 0 and values[:, 0].sum() < 1e-3 and values.max() > 0.005
