import json
import os
import sys
import tracemalloc

import h5py
import mrcfile
import numpy as np
import psutil
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis.extra.numpy import basic_indices
from PIL import Image

from torchmm.io import lazy, pictures, text, tiff_writing
from torchmm.io.calibration import Channel, Spacing
from torchmm.io.lazy import Lazy
from torchmm.io.reading import open_lazily, read
from torchmm.io.stored import FileError, Request, Stored
from torchmm.io.writing import Destination

SMALL = np.arange(4 * 5 * 6).reshape(4, 5, 6)
STACK = np.random.default_rng(0).integers(0, 60000, (12, 300, 260)).astype(np.uint16)


@given(basic_indices(SMALL.shape, allow_newaxis=True))
def test_views_agree_with_numpy(index):
    expected, view = SMALL[index], Lazy.of(SMALL)[index]
    assert view.shape == np.shape(expected) and np.array_equal(view, expected)
    if view.ndim:
        assert np.array_equal(view.swapaxes(0, -1)[::-2, None], expected.swapaxes(0, -1)[::-2, None])


def save_zarr(path):
    zarr.open_array(str(path), mode="w", shape=STACK.shape, chunks=(1, 64, 260), dtype=STACK.dtype)[:] = STACK


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=STACK, chunks=(1, 32, 260), compression="lzf")


def save_folder(path):
    path.mkdir()
    for number, plane in enumerate(STACK):
        tifffile.imwrite(path / f"p{number}.tif", plane)


SAVERS = {
    "plain.tif": lambda path: tifffile.imwrite(path, STACK, byteorder=">"),
    "strips.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib", predictor=True, rowsperstrip=7),
    "tiles.tif": lambda path: tifffile.imwrite(path, STACK, tile=(32, 48)),
    "pages.tif": lambda path: [tifffile.imwrite(path, plane, append=True, metadata=None) for plane in STACK],
    "a.npy": lambda path: np.save(path, STACK),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(STACK)),
    "a.npz": lambda path: np.savez(path, STACK),
    "a.h5": save_hdf5,
    "a.fits": lambda path: fits.writeto(path, STACK),
    "tiles.fits": lambda path: fits.CompImageHDU(STACK).writeto(path),
    "a.mrc": lambda path: mrcfile.write(path, STACK),
    "a.zarr": save_zarr,
    "folder": save_folder,
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_region_is_read_alone(tmp_path, name):
    SAVERS[name](tmp_path / name)
    request = Request(tmp_path / name, limit=STACK.nbytes / 8)
    stored = open_lazily(request)
    for region in (np.s_[2:9:3, 250:, 5:200:7], np.s_[-1, ::-41], np.s_[:, 17], np.s_[3, 4, 5], np.s_[:]):
        assert np.array_equal(stored.values[region], STACK[region])
    assert np.array_equal(read(Request(request.path, limit=request.limit, rows=slice(8, 10))).values, STACK[:, 8:10])
    with pytest.raises(FileError, match="over the limit"):
        read(request)
    assert not [each for each in psutil.Process().open_files() if each.path.startswith(str(tmp_path))]
    if sys.platform == "linux" and name != "fortran.npy":
        before = psutil.Process().io_counters().read_chars
        np.asarray(stored.values[3:5, 40:50])
        assert psutil.Process().io_counters().read_chars - before < STACK.nbytes / 10


@pytest.mark.parametrize("name", ["plain.tif", "a.npy", "a.fits", "a.mrc"])
def test_truncation_shows_on_opening_and_on_a_later_reading(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    stored = open_lazily(Request(path))
    os.truncate(path, STACK.nbytes // 2)
    for attempt in (lambda: open_lazily(Request(path)), stored.load):
        with pytest.raises(FileError, match=f"{name}: is truncated"):
            attempt()


@pytest.fixture
def small_blocks(monkeypatch):
    for module in (lazy, pictures, text, tiff_writing):
        monkeypatch.setattr(module, "BLOCK_VALUES", 5000)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((f"a.{suffix}", {}) for suffix in ("tif", "ome.tif", "npy", "npz", "h5", "fits", "mrc", "zarr")),
        *((f"a.{suffix}", {"compress": True}) for suffix in ("tif", "h5")),
        *((f"a.{suffix}", {"dtype": "uint16"}) for suffix in ("fits", "mrc")),
    ],
)
def test_writing_never_holds_the_result(tmp_path, small_blocks, name, options):
    values, output = STACK.astype(np.float32), Destination(tmp_path / name, **options)
    output.rehearse(Stored(values), values.shape, STACK)
    tracemalloc.start()
    output.write(Stored(Lazy.of(values).map(np.copy)), {}, Lazy.of(STACK))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2 and np.array_equal(read(Request(output.path)).values, STACK)
    assert name != "a.mrc" or mrcfile.validate(output.path, open(os.devnull, "w"))  # noqa: SIM115


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    ("shape", "axes"), [((90, 80, 3), "YXS"), ((3, 90, 80), "SYX"), ((9000,), ""), ((2, 90, 80, 1), "")]
)
def test_tiffs_of_every_shape_are_streamed(tmp_path, small_blocks, shape, axes, compress):
    values = np.random.default_rng(0).random(shape, np.float32)
    Destination(tmp_path / "a.tif", compress=compress).write(Stored(values, axes), {})
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif"), values)


@pytest.mark.parametrize(("name", "dtype"), [("a.png", "uint16"), ("a.png", "uint8"), ("a.csv", None)])
def test_a_plane_is_written_in_bands(tmp_path, small_blocks, name, dtype):
    values = STACK[0, :70] // (257 if dtype == "uint8" else 1)
    Destination(tmp_path / name, dtype).write(Stored(Lazy.of(values * 1.0)), {}, values)
    assert np.array_equal(
        np.loadtxt(tmp_path / name, delimiter=",") if dtype is None else Image.open(tmp_path / name), values
    )


def described(axes="TCZYX"):
    channels = [Channel("GFP <&> é", "confocal", 1.2, 1.33, 0.52, 0.488), Channel("星", "confocal", 1.2, 1.33, 0.6)]
    values = np.random.default_rng(0).random([{"C": 2}.get(letter, 3 + i) for i, letter in enumerate(axes)], np.float32)
    return Stored(values, axes, spacing=Spacing.of("nm", Z=300, Y=65, X=70), time_step=2.5, channels=channels)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.ome.zarr"])
@pytest.mark.parametrize("axes", ["TCZYX", "TZCYX", "TYCZX"])
def test_a_description_reaches_the_result(tmp_path, name, axes):
    image = described(axes)
    Destination(tmp_path / name).write(image, {"weight": 1})
    back = read(Request(tmp_path / name))
    assert np.array_equal(back.values, image.values.transpose([axes.index(letter) for letter in back.axes]))
    assert back.spacing.unit == ("µm" if name == "a.tif" else "nm")  # ImageJ's form of a stack has no other
    assert back.spacing.to("nm") == pytest.approx(image.spacing.sizes) and back.time_step == 2.5
    assert [each.name for each in back.channels] == [each.name for each in image.channels]
    if name.endswith("tif"):
        assert back.channels[0].excitation == pytest.approx(0.488) and back.channels[1].immersion_index == 1.33


@pytest.mark.slow
def test_written_descriptions_follow_their_standards(tmp_path):
    import ome_types

    for name in ("a.ome.tif", "a.zarr"):
        Destination(tmp_path / name).write(described(), {"weight": 1})
    found = ome_types.from_tiff(tmp_path / "a.ome.tif")
    pixels = found.images[0].pixels
    assert (pixels.physical_size_z, pixels.physical_size_z_unit.value, pixels.channels[0].emission_wavelength) == (
        300,
        "nm",
        520,
    )
    assert found.instruments[0].objectives[0].lens_na == 1.2
    (pyramid,) = json.loads((tmp_path / "a.zarr/.zattrs").read_text())["multiscales"]
    assert pyramid["datasets"][0]["coordinateTransformations"] == [{"type": "scale", "scale": [2.5, 1, 300, 65, 70]}]
    assert [axis.get("unit") for axis in pyramid["axes"]] == ["second", None, *["nanometer"] * 3]
    assert (tmp_path / "a.zarr/0/0/0/0/0/0").is_file()


@pytest.mark.parametrize("name", ["a.tif", "a.mrc", "a.h5", "a.fits", "a.zarr"])
def test_a_voxel_size_reaches_every_format_that_can_hold_one(tmp_path, name):
    for _ in range(2):  # the second replaces the first
        Destination(tmp_path / name).write(
            Stored(STACK[:3, :5, :6] * 1.0, spacing=Spacing.of("mm", Z=2, Y=0.5, X=0.25)), {}
        )
    assert read(Request(tmp_path / name)).spacing.to("µm") == pytest.approx({"Z": 2000, "Y": 500, "X": 250})
    assert os.listdir(tmp_path) == [name]


def test_a_folder_that_is_no_zarr_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    with pytest.raises(FileError, match="not a Zarr folder"):
        Destination(tmp_path / "a.zarr").write(Stored(SMALL * 1.0), {})
