import json
import os

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from torchmm.io import writing
from torchmm.io.reading import read
from torchmm.io.stored import FileError, Request, Stored
from torchmm.io.writing import Destination, require_separate

RESULT = np.random.default_rng(0).random((6, 7), np.float32) * 1e-12
SETTINGS = {"input": "größe 星's & $1$ " + "long " * 30, "weight": 0.1 + 0.2}


def hdf5_settings(path):
    with h5py.File(path) as file:
        return json.loads(file["image"].attrs["torchmm"])


SETTINGS_IN = {
    "a.TIF": lambda path: json.loads(tifffile.tiffcomment(path))["torchmm"],
    "a.fits": lambda path: json.loads(fits.getval(path, "TORCHMM")),
    "a.fits.gz": lambda path: json.loads(fits.getval(path, "TORCHMM")),
    "a.npz": lambda path: json.loads(str(np.load(path)["torchmm"])),
    "a.h5": hdf5_settings,
    "a.csv": lambda path: json.loads(path.read_text().splitlines()[0][1:])["torchmm"],
    "a.png": lambda path: json.loads(Image.open(path).info["torchmm"]),
    "a.jpg": lambda path: json.loads(Image.open(path).info["comment"]),
}


@pytest.mark.parametrize("name", ["a.TIF", "a.fits", "a.fits.gz", "a.NPY", "a.npz", "a.h5", "a.csv"])
@pytest.mark.parametrize("compress", [False, True])
def test_float_formats_are_exact(tmp_path, name, compress):
    assert Destination(tmp_path / name, compress=compress).write(Stored(RESULT), SETTINGS).notes == []
    assert np.array_equal(read(Request(tmp_path / name)).values.astype(np.float32), RESULT)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", SETTINGS_IN)
def test_settings_and_format_version_are_stored(tmp_path, name):
    Destination(tmp_path / name).write(Stored(RESULT), SETTINGS)
    assert SETTINGS_IN[name](tmp_path / name).items() >= {"format_version": 1, **SETTINGS}.items()


@pytest.mark.parametrize("shape", [(7,), (3, 6, 7), (4, 6, 7), (6, 7, 3), (1, 6, 7), (2, 3, 6, 7)])
def test_a_stack_is_never_mistaken_for_colour(tmp_path, shape):
    Destination(tmp_path / "a.tif").write(Stored(np.ones(shape, np.float32)), {})
    stored = read(Request(tmp_path / "a.tif"))
    assert stored.values.shape == shape and stored.channel_axis is None


def test_an_imagej_hyperstack_keeps_its_axes_and_calibration(tmp_path):
    metadata = {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite(
        tmp_path / "in.tif", np.ones((5, 2, 6, 7), "f4"), imagej=True, resolution=(8, 4), metadata=metadata
    )
    Destination(tmp_path / "out.tif").write(read(Request(tmp_path / "in.tif")), SETTINGS)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.series[0].axes == "ZCYX" and file.pages[0].resolution == (8, 4)
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.3, "um")
        assert json.loads(file.imagej_metadata["Info"])["torchmm"]["input"] == SETTINGS["input"]


def test_ome_keeps_its_axes_and_pixel_size(tmp_path):
    metadata = {"axes": "CZYX", "PhysicalSizeZ": 0.3, "PhysicalSizeZUnit": "µm"}
    tifffile.imwrite(tmp_path / "in.ome.tif", np.ones((2, 5, 6, 7), "f4"), metadata=metadata)
    Destination(tmp_path / "out.ome.tif").write(read(Request(tmp_path / "in.ome.tif")), SETTINGS)
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as file:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        assert file.series[0].axes == "CZYX" and file.series[0].shape == (2, 5, 6, 7)
    assert (image["Pixels"]["PhysicalSizeZ"], image["Pixels"]["PhysicalSizeZUnit"]) == (0.3, "µm")
    assert json.loads(image["Description"])["torchmm"]["input"] == SETTINGS["input"]


def test_a_fits_header_survives_without_its_scaling(tmp_path):
    header = fits.Header({"OBJECT": "M31", "CRPIX1": 3.5, "HISTORY": "flat-fielded", "ODD": "PLACEHOLDER"})
    fits.writeto(tmp_path / "in.fits", np.ones((6, 7), np.uint16), header, checksum=True)
    contents = (tmp_path / "in.fits").read_bytes()
    (tmp_path / "in.fits").write_bytes(contents.replace(b"ODD     = 'PLACEHOLDER'", b"O?D     = unquoted \xb5\tm "))
    stored = read(Request(tmp_path / "in.fits"))
    stored.values = RESULT
    Destination(tmp_path / "out.fits").write(stored, {})
    values, header = fits.getdata(tmp_path / "out.fits", header=True)
    assert np.array_equal(values, RESULT) and "CHECKSUM" not in header
    assert (header["OBJECT"], header["CRPIX1"], header["HISTORY"][0]) == ("M31", 3.5, "flat-fielded")


def test_whole_number_data_keep_their_units_and_clipping_is_reported(tmp_path):
    result = Stored(np.array([[0.4, 99.6, 300]]))
    (note,) = Destination(tmp_path / "a.png").write(result, {}, np.array([200], np.uint8)).notes
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 100, 255]] and "clipped 1 values" in note
    (note,) = Destination(tmp_path / "a.png").write(result, {}, np.array([200], np.uint16)).notes
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 100, 300]] and "clipped" not in note


def test_other_data_are_rescaled_reversibly_and_it_is_reported(tmp_path):
    (note,) = Destination(tmp_path / "a.png").write(Stored(RESULT - 3e-13), {}).notes
    settings = SETTINGS_IN["a.png"](tmp_path / "a.png")
    restored = np.asarray(Image.open(tmp_path / "a.png")) * settings["scale"] + settings["offset"]
    assert np.allclose(restored, RESULT - 3e-13, rtol=0, atol=1e-17) and repr(settings["scale"]) in note


def test_16_bit_colour_and_alpha_are_written(tmp_path):
    colours = np.random.default_rng(0).integers(0, 65535, (3, 6, 7), np.uint16)
    Destination(tmp_path / "a.png").write(Stored(colours * 1.0, "CYX", alpha=colours[0]), {}, colours)
    stored = read(Request(tmp_path / "a.png"))
    assert np.array_equal(stored.values, np.moveaxis(colours, 0, -1)) and np.array_equal(stored.alpha, colours[0])


@pytest.mark.parametrize(
    ("output", "dtype", "message"),
    [
        ("a.png", None, "PNG holds one grey or RGB picture"),
        ("a.csv", None, "not a stack"),
        ("a.jpg", "uint16", "cannot hold uint16"),
        ("a.xyz", None, "must end in one of .tif"),
        ("absent/a.tif", None, "there is no folder"),
    ],
)
def test_a_rehearsal_finds_what_cannot_be_written(tmp_path, output, dtype, message):
    with pytest.raises(FileError, match=message):
        Destination(tmp_path / output, dtype).rehearse(Stored(RESULT), (9, 60, 3), None)
    assert not os.listdir(tmp_path)


def test_a_rehearsal_knows_the_size_of_the_disk(tmp_path):
    with pytest.raises(FileError, match="its disk has"):
        Destination(tmp_path / "a.npy").rehearse(Stored(RESULT), (10**6, 10**6, 10**5), None)


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, error):
    def fail(path, image, settings):
        path.write_text("half")
        raise error

    (tmp_path / "a.tif").write_text("old")
    monkeypatch.setitem(writing.WRITERS, ".tif", fail)
    with pytest.raises((FileError, KeyboardInterrupt), match="a.tif: No space|^$"):
        Destination(tmp_path / "a.tif").write(Stored(RESULT), {})
    assert os.listdir(tmp_path) == ["a.tif"] and (tmp_path / "a.tif").read_text() == "old"


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_recognised_through_links(tmp_path, link):
    (tmp_path / "in.tif").touch()
    link(tmp_path / "in.tif", tmp_path / "out.tif")
    with pytest.raises(FileError, match="out.tif: is also an input"):
        require_separate(tmp_path / "out.tif", [tmp_path / "in.tif"], "an input")
