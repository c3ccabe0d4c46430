import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmm as mm
from torchmm._sizes import read_size
from torchmm.imaging import _tiling

pytestmark = pytest.mark.filterwarnings("ignore::torchmm.FitWarning")
FIXED = {"prior": "tv", "weight": 0.02, "eps": 10, "gain": 1, "calibrate": False}
ANGLES = np.arange(20) * 9.0


class OnDisk:
    """An array that can only be sliced, and that knows its largest reading."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.most = values, values.shape, values.dtype, 0

    def __getitem__(self, region):
        self.most = max(self.most, self.values[region].size)
        return self.values[region]


def picture(*shape):
    rng = np.random.default_rng(0)
    scene = 20 + 500 * (ndimage.gaussian_filter(rng.normal(size=shape), 3) > 0.02)
    return rng.poisson(ndimage.gaussian_filter(scene.astype(float), 1.2)).astype(np.uint16)


def scan(slices, bins=16):
    places = np.arange(bins) - (bins - 1) / 2 - 2 * np.cos(np.radians(ANGLES))[:, None]
    return 2 * np.sqrt((16 - places**2).clip(0))[:, None] * np.linspace(0.05, 0.1, slices)[:, None]


def test_sizes():
    assert [read_size(size, "m") for size in ("4GiB", "4g", "1.5 MB", 1e3)] == [2**32, 2**32, 1_500_000, 1000]
    for bad in ("much", "4 GiBs", -1, 0, float("nan"), True):
        with pytest.raises(ValueError, match="^memory"):
            mm.deconvolve(np.ones((8, 8)), np.ones((3, 3)), memory=bad)
    with pytest.raises(MemoryError, match="^memory of 100 KiB is too little: .* needs"):
        mm.deconvolve(np.ones((64, 64), np.float32), np.ones((3, 3)), memory="100KiB")


def test_the_shares_of_tiles_add_up_to_the_image():
    image, total, owners = torch.rand(1, 47, 90, dtype=torch.float64), torch.zeros(47, 90).double(), torch.zeros(47, 90)
    for tile in _tiling.cut(np.s_[0:47, 0:90], (47, 90), (2, 5), (8, 9)):
        total[tile.kept] += tile.share(image[(slice(None), *tile.solved)])[0]
        owners[tile.own] += 1
    torch.testing.assert_close(total, image[0])
    assert (owners == 1).all()


def test_tiles_give_the_untiled_image_with_no_seam():
    image, psf = picture(100, 130), mm.psf.gaussian(1.2)
    mask = np.ones(image.shape, bool)
    mask[40:44] = False
    given = {"mask": mask, "background": np.linspace(0, 10, 130), **FIXED}
    whole, tiled = mm.deconvolve(image, psf, **given), mm.deconvolve(image, psf, memory="1.2MiB", **given)
    assert any("overlapping tiles" in note for note in tiled.notes) and tiled.loss.shape == ()
    minimum = mm.deconvolve(image, psf, tol=1e-5, **given)
    for name in ("x", "prediction"):
        ours, untiled, wanted = (getattr(each, name) for each in (tiled, whole, minimum))
        assert max((ours - each).norm() for each in (untiled, wanted)) < 0.005 * wanted.norm()
        # A seam would be a row or a column that is off as a whole.
        assert max((ours - wanted).abs().mean(axis).max() for axis in (0, 1)) < 0.01 * wanted.mean()


def test_a_tile_with_no_light_or_no_data_is_no_obstacle():
    image, mask = picture(30, 240).astype(np.float32), np.ones((30, 240), bool)
    image[:, :90], image[:, 150:], mask[:, 150:] = 0, np.nan, False
    result = mm.deconvolve(image, mm.psf.gaussian(1.2), mask=mask, memory="600KiB", **FIXED)
    assert result.x.isfinite().all() and result.x[:, :70].max() < 0.1 < result.x[:, 100:140].mean()


@pytest.mark.slow
def test_settings_and_calibration_do_not_depend_on_the_budget():
    image, psf = picture(100, 130), mm.psf.gaussian(1.2)
    image[::25, 5::20] = 9000
    whole, tiled = (mm.deconvolve(image, psf, prior="tv", memory=memory) for memory in (None, "1.2MiB"))
    assert (tiled.weight, tiled.eps, tiled.gain) == (whole.weight, whole.eps, whole.gain)
    assert tiled.calibration == whole.calibration and whole.calibration["outliers"] >= 28
    assert (tiled.x - whole.x).norm() < 0.01 * whole.x.norm()


def test_an_interrupted_tiling_leaves_the_data_where_it_did_not_reach():
    image = picture(30, 240)
    result = mm.deconvolve(image, mm.psf.gaussian(1.2), memory="600KiB", callback=lambda *_: True, **FIXED)
    assert result.reason == "stopped"
    np.testing.assert_allclose(result.x[:, 120:], image[:, 120:], rtol=1e-5)


def test_a_scan_is_read_in_slabs(monkeypatch):
    monkeypatch.setattr("torchmm.io.lazy.BLOCK_VALUES", 1000)
    rng = np.random.default_rng(0)
    counts, flats = rng.poisson(1e4 * np.exp(-scan(12))) + 100.0, rng.poisson(1e4, (8, 12, 16)) + 100.0
    flats[:, 3, 5] = 0  # a dead pixel
    given = {"mode": "transmission", "dark": 100, "max_iter": 8, **FIXED, "weight": 5, "eps": 0.01}
    whole = mm.reconstruct(counts, ANGLES, flat=flats, **given)
    counts, flats = OnDisk(counts), OnDisk(flats)
    streamed = mm.reconstruct(counts, ANGLES, flat=flats, memory="1MiB", **given)
    assert max(counts.most, flats.most) <= 1000
    torch.testing.assert_close(streamed.x, whole.x, atol=1e-4, rtol=0)
    assert "1 detector pixel(s) whose flat is not above their dark were masked." in streamed.notes


def test_spacing_gives_values_per_unit_length():
    lines = scan(1)[:, 0]  # of a disc whose attenuation is 0.05 a bin, which is 0.2 for each 4 bins
    given = {"mode": "linear", "prior": "tv", "weight": 0.01, "calibrate": False, "spacing": 0.25}
    result = mm.reconstruct(lines, ANGLES, **given)
    assert float(result.x[7:9, 9:11].mean()) == pytest.approx(0.2, rel=0.05)
    torch.testing.assert_close(mm.reconstruct(lines, ANGLES, eps=result.eps, **given).x, result.x, atol=1e-4, rtol=0)
    assert float(mm.reconstruct(lines, ANGLES, bounds=(0, 0.1), **given).x.max()) == pytest.approx(0.1)
