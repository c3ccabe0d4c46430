"""Files mean what their formats' owners take them to mean, and what they lack is never taken for darkness."""

import json
import os
import struct
import sys
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from instrument_files import save_lif, save_nd2
from scenes import FIXED, FLAGS, counts, run, views

import torchmm as mm

pytestmark = pytest.mark.filterwarnings("ignore::torchmm.FitWarning")
LEVEL = np.random.default_rng(0).poisson(1000, (32, 32)).astype("u2")
HOLE = np.s_[16:, :16]


def zarr_without_a_chunk():
    zarr.open_array("a.zarr", mode="w", shape=LEVEL.shape, chunks=(16, 16), dtype="u2", zarr_format=2)[:] = LEVEL
    os.unlink("a.zarr/1.0")
    return "a.zarr"


def hdf5_cut_short():
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset("image", LEVEL.shape, "u2", chunks=(16, 16))
        dataset[:16], dataset[16:, 16:] = LEVEL[:16], LEVEL[16:, 16:]
    return "a.h5"


def virtual_with_a_gap():
    with h5py.File("raw.h5", "w") as raw, h5py.File("a.h5", "w") as file:
        raw["frames"], layout = LEVEL, h5py.VirtualLayout(LEVEL.shape, "u2")
        for box in (np.s_[:16], np.s_[16:, 16:]):
            layout[box] = h5py.VirtualSource(raw["frames"])[box]
        file.create_virtual_dataset("image", layout)
    return "a.h5"


def sparse_tiff():
    tiles = iter([LEVEL[:16, :16], LEVEL[:16, 16:], None, LEVEL[16:, 16:]])
    tifffile.imwrite("a.tif", tiles, shape=LEVEL.shape, dtype="u2", tile=(16, 16))
    return "a.tif"


@pytest.mark.parametrize("write", [zarr_without_a_chunk, hdf5_cut_short, virtual_with_a_gap, sparse_tiff])
def test_what_is_missing_is_masked(write):
    image, measured = mm.io.read(write()), np.ones(LEVEL.shape, bool)
    measured[HOLE] = False
    assert np.array_equal(image.mask, measured) and np.array_equal(image[...][measured], LEVEL[measured])
    result = mm.deconvolve(image, "gaussian:1", prior="tv", weight=0.1)
    assert result.x[HOLE].min() > 800 and [warning.code for warning in result.warnings] == ["missing_data"]
    mm.io.write("copy.npy", image)
    assert np.array_equal(np.isnan(np.load("copy.npy")), ~measured)


def test_views_that_were_never_written_are_masked():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("exchange/data", (24, 3, 24), "u2", chunks=(1, 3, 24))[:20] = views()[:20]
    given = {"flat": 1e4, "center": 11.5, **FIXED}
    expected = mm.reconstruct(views(), "0:180", mode="transmission", mask=np.arange(24)[:, None, None] < 20, **given)
    np.testing.assert_allclose(mm.reconstruct("a.h5", **given).x, expected.x, atol=1e-6)


def test_a_stopped_nd2_has_only_the_planes_that_were_taken():
    planes = counts(4, 8, 8, 1)
    assert np.array_equal(mm.io.read(save_nd2(planes, planned=6)), planes[..., 0])


def test_a_colour_nd2_has_red_first():
    picture = mm.io.read(save_nd2(np.broadcast_to(np.array([10, 20, 900], "<u2"), (1, 8, 8, 3)), planned=1))
    assert picture.axes == "YXS" and picture[0, 0].tolist() == [900, 20, 10]


def test_a_leica_scans_tiles_are_solved_apart():
    levels = np.array([100, 100, 1000, 100, 1000, 100])
    tiles = np.random.default_rng(0).poisson(levels[:, None, None], (6, 12, 12)).astype("<u2")
    result = mm.deconvolve(save_lif(tiles), "gaussian:1.5", prior="tv", weight=0.001, out="b.ome.tif")
    assert np.allclose(result.x[...].mean((1, 2)), levels, rtol=0.1) and "Z" not in mm.io.read("b.ome.tif").axes


def test_an_old_ome_zarr_has_its_chunks_in_folders():
    values = counts(1, 1, 2, 16, 16)
    zarr.open_group("a.zarr", mode="w", zarr_format=2).attrs["multiscales"] = [
        {"version": "0.2", "datasets": [{"path": "0"}]}
    ]
    options = {"shape": values.shape, "chunks": (1, 1, 1, 16, 16), "dtype": "u2", "dimension_separator": "/"}
    zarr.open_array("a.zarr/0", mode="w", zarr_format=2, **options)[:] = values
    described = json.loads(Path("a.zarr/0/.zarray").read_text())
    del described["dimension_separator"]
    Path("a.zarr/0/.zarray").write_text(json.dumps(described))
    assert np.array_equal(mm.io.read("a.zarr")[...].squeeze(), values.squeeze())


def test_a_zarr_result_has_every_chunk_and_a_codec_that_bio_formats_reads():
    mm.io.write("a.zarr", np.zeros((8, 8), "f4"))
    assert json.loads(Path("a.zarr/0/.zarray").read_text())["compressor"]["id"] == "blosc"
    assert mm.io.read("a.zarr").mask is None


@pytest.mark.parametrize(
    ("calibration", "shown"),
    [
        ({"cf": 0, "c0": -32768.0, "c1": 1.0}, lambda v: v - 32768),
        ({"cf": 1, "c0": 1, "c1": 0, "c2": 2}, lambda v: 1 + 2 * v**2),
    ],
)
def test_values_are_those_that_imagej_shows(calibration, shown):
    tifffile.imwrite("a.tif", LEVEL, imagej=True, metadata=calibration)
    np.testing.assert_allclose(mm.io.read("a.tif"), shown(LEVEL.astype(float)), rtol=1e-6)


def test_micro_managers_tags_are_per_centimetre():
    options = {"resolution": (1e5, 1e5), "resolutionunit": "centimeter", "metadata": None}
    tifffile.imwrite("a.tif", LEVEL, description="ImageJ=1.53c\nunit=um\n", **options)
    assert mm.io.read("a.tif").spacing == {"Y": 0.1, "X": 0.1}


def test_a_plain_tif_is_in_imagejs_form_with_its_depth_in_micrometres():
    mm.io.write("a.tif", mm.io.Image(counts(2, 4, 8, 8), "CZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1}, ["A", "B"]))
    np.save("scan.npy", views())
    assert run(f"tomo scan.npy --flat 1e4 --spacing 0.01mm {FLAGS} -o b.tif") == 0
    with tifffile.TiffFile("a.tif") as cells, tifffile.TiffFile("b.tif") as volume:
        assert [cells.imagej_metadata[key] for key in ("channels", "slices", "spacing")] == [2, 4, 0.3]
        assert [volume.imagej_metadata[key] for key in ("unit", "spacing")] == ["um", 10]


def test_rows_that_are_stored_from_the_bottom_are_turned_for_a_tiff_alone():
    mrcfile.write("a.mrc", LEVEL)
    for name in ("b.tif", "b.mrc", "b.npy"):
        mm.io.write(name, mm.io.read("a.mrc"))
    assert np.array_equal(tifffile.imread("b.tif"), LEVEL[::-1])
    assert np.array_equal(mrcfile.read("b.mrc").squeeze(), LEVEL) and np.array_equal(np.load("b.npy"), LEVEL)


def test_nxtomo_gives_the_samples_pixel_and_the_views_angles():
    with h5py.File("a.nx", "w") as file:
        file["entry/instrument/detector/data"] = np.ones((10, 2, 8), "u2")
        file["entry/instrument/detector/image_key"] = [2, 1] + [0] * 8
        file["entry/sample/rotation_angle"] = [np.nan, np.nan, *np.arange(8) * 45.0]
        for place, size in (("instrument/detector", 6.5), ("sample", 0.65)):
            file.create_dataset(f"entry/{place}/x_pixel_size", data=size).attrs["units"] = "µm"
    scan = mm.io.read_scan("a.nx")
    assert scan.spacing == 0.65 and scan.angles.tolist() == [45 * view for view in range(8)]
    assert (scan.projections.shape, scan.flat.shape, scan.mode) == ((8, 2, 8), (1, 2, 8), "transmission")


@pytest.mark.parametrize(("dots", "warnings"), [(300, []), (310, ["psf_pixel_size"])])
def test_a_printers_resolution_never_shrinks_the_psf_to_a_point(dots, warnings):
    tifffile.imwrite("a.tif", LEVEL, imagej=True, resolution=(dots, dots), metadata={"unit": "inch"})
    psf = mm.psf.gaussian(1.3).numpy()
    tifffile.imwrite("psf.tif", psf, imagej=True, resolution=(10, 10), metadata={"unit": "um"})
    result = mm.deconvolve("a.tif", "psf.tif", **FIXED)
    assert [warning.code for warning in result.warnings] == warnings
    np.testing.assert_allclose(result.x, mm.deconvolve(LEVEL, psf, **FIXED).x, rtol=1e-5)


def test_peaks_that_an_integer_format_clips_are_a_reason_for_distrust(capsys):
    spot = 100 + 4e4 * np.exp(-((np.indices((24, 24)) - 12) ** 2).sum(0) / 4.5)
    np.save("a.npy", np.random.default_rng(0).poisson(spot).astype("u2"))
    assert run("deblur a.npy --psf gaussian:1.5 --background 100 --weight 1e-4 --dtype uint16 --strict -o b.tif") == 3
    assert "peaks lost" in capsys.readouterr().err


def test_a_channel_of_transmitted_light_is_copied():
    image = mm.io.Image(counts(2, 16, 16), "CYX", {"Y": 0.1, "X": 0.1}, ["Brightfield", "GFP"])
    image.optics = [{}, {"wavelength": 0.52}]
    result = mm.deconvolve(image, "auto", na=1.4, **FIXED)
    assert np.array_equal(result.x[0], image[0]) and result.x[1].std() > image[1].std()


def ome_of_many_planes():
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0">'
        '<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="32" SizeY="32" SizeZ="2000" SizeC="1"'
        ' SizeT="1000"><Channel ID="Channel:0:0" SamplesPerPixel="1"/><TiffData/></Pixels></Image></OME>'
    )
    tifffile.imwrite("a.tif", LEVEL, description=xml, metadata=None, ome=False)
    return "a.tif", "declares 2000000 planes"


def mrc_with_a_huge_header():
    mrcfile.write("a.mrc", LEVEL)
    with open("a.mrc", "r+b") as file:
        file.seek(92)
        file.write(struct.pack("<i", 0x7F00007F))
    return "a.mrc", "ends before its header"


def empty_zarr():
    zarr.open_array("a.zarr", mode="w", shape=(10**6, 10**6), chunks=(100, 100), dtype="u2", zarr_format=2)
    return "a.zarr", "declares"


@pytest.mark.parametrize("write", [ome_of_many_planes, mrc_with_a_huge_header, empty_zarr])
def test_a_header_is_judged_before_it_costs_memory(write):
    path, message = write()
    with pytest.raises(mm.io.FileError, match=message):
        mm.io.read(path)


def test_a_library_that_fails_to_load_is_not_called_missing(monkeypatch):
    Path("czifile.py").write_text("from tifffile import no_such_name\n")
    Path("a.czi").write_bytes(b"ZISRAWFILE" + bytes(600))
    monkeypatch.syspath_prepend(os.getcwd())
    monkeypatch.delitem(sys.modules, "czifile", raising=False)
    with pytest.raises(mm.io.FileError, match=r"no_such_name.*upgrade"):
        mm.io.read("a.czi")
