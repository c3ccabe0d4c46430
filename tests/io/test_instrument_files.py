import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits

from torchmm.io import zeiss
from torchmm.io.reading import locate, open_lazily, read
from torchmm.io.scan_parts import read_angles
from torchmm.io.stored import FileError, Request
from torchmm.io.writing import Destination

FRAMES = np.random.default_rng(0).integers(0, 60000, (12, 5, 7)).astype(np.uint16)
ND2, CZI, LIF, DV = "cluster.nd2", "CD_s_1_t_3_c_2_z_5.czi", "testdata_2channel_xz.lif", "toxo.dv"


def load(source):
    return read(Request(*locate(str(source))))


def angles_of(stored):
    return read_angles(Request(*locate(stored.beside["angles"]))).values


@pytest.mark.parametrize(
    ("name", "library", "axes", "voxel", "seconds", "optics"),
    [
        (ND2, "nd2", "TZCYX", (0.5, 0.16781), 10.65, ("confocal", 0.95, 1.0, 0.525, 0.488)),
        (CZI, "czifile", "TCZYX", (0.32, 0.090577), 60.075, ("widefield", 1.2, 1.33, 0.568, 0.553)),
        (LIF, "liffile", "TCZX", (0.14028, 0.14028), 0.53, ("confocal", 1.3, 1.46, 0.517, 0.488)),
        (DV, "mrc", "CZYX", (0.3, 0.13262), None, ("widefield", 1.35, 1.518, 0.525, None)),
    ],
)
def test_microscope_files_equal_what_their_libraries_give(data_dir, name, library, axes, voxel, seconds, optics):
    path = data_dir / "vendor_files" / name
    expected, stored = np.squeeze(__import__(library).imread(str(path))), open_lazily(Request(path))
    assert stored.axes == axes and np.array_equal(stored.values, expected)
    assert np.array_equal(stored.values[1:, 1, ..., 3::4, 9:20], expected[1:, 1, ..., 3::4, 9:20])
    first, _ = stored.channels
    found = (stored.spacing.sizes["Z"], stored.spacing.sizes["X"], stored.time_step or 0)
    assert found == pytest.approx((*voxel, seconds or 0), 1e-3) and first.mode == optics[0]
    found = (first.na, first.immersion_index, first.wavelength, first.excitation or 0)
    assert found == pytest.approx([each or 0 for each in optics[1:]], 1e-3)


def test_a_stack_that_was_deconvolved_already_says_so(data_dir):
    assert "deconvolved already" in load(data_dir / "vendor_files" / DV).notes[0]


def test_a_series_is_picked_by_name_or_number(data_dir):
    path = data_dir / "vendor_files" / LIF
    assert "1 (xzy), 2 (xz)" in load(path).notes[0]
    assert load(f"{path}:xzy").axes == load(f"{path}:1").axes == "YCZX"
    with pytest.raises(FileError, match=r"no series 'yz'; it holds 0 \(xzt\)"):
        load(f"{path}:yz")


@pytest.mark.parametrize(
    "name",
    [
        *(f"vendor_files/{name}" for name in (ND2, CZI, LIF, DV)),
        "ct_dendrite/RealDataDend.mat",
        "nexus_diad/k11-18014.nxs",
    ],
)
def test_truncated_copies_get_one_line(data_dir, tmp_path, name, capfd, recwarn):
    path, contents = tmp_path / Path(name).name, (data_dir / name).read_bytes()
    for share in (0.0005, 0.01, 0.3, 0.6, 0.9, 0.99):
        path.write_bytes(contents[: int(share * len(contents))])
        with pytest.raises(FileError, match=rf"^{path}: .*truncated[^\n]*$"):
            load(path)
    assert capfd.readouterr().err == "" and not recwarn.list


@pytest.mark.parametrize(
    ("start", "module"),
    [(b"\xda\xce\xbe\x0a", "nd2"), (b"ZISRAWFILE", "czifile"), (b"p\0\0\0....*....<\0", "liffile"),
     (bytes(96) + b"\xa0\xc0", "mrc"), (bytes(208) + b"MAP ", "mrcfile")],
)  # fmt: skip
def test_a_missing_library_is_named(tmp_path, monkeypatch, start, module):
    (tmp_path / "a").write_bytes(start + bytes(2000))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=f"pip install {module}$"):
        load(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("IM0001", bytes(128) + b"DICM", "is a DICOM file.*pydicom"),
        ("a.oir", b"OLYMPUSRAWFORMAT\0", "is an Olympus OIR file.*bfconvert"),
        ("a.txrm", b"\xd0\xcf\x11\xe0\0\1", "Xradia"),
        ("a.nhdr", b"NRRD0004\ndimension: 3\n", "NRRD"),
        ("a.pkl", b"\x80\x04\x95\0\1", "could run code"),
    ],
)
def test_an_unread_format_is_named(tmp_path, name, start, message):
    (tmp_path / name).write_bytes(start)
    with pytest.raises(FileError, match=message):
        load(tmp_path / name)


def test_czi_pixels_whose_low_and_high_bytes_were_packed_apart():
    packed = b"\3\1\1" + imagecodecs.zstd_encode(bytes([1, 2, 3, 10, 20, 30]))
    entry = SimpleNamespace(compression=6, dtype="<u2", shape=(3, 1))
    assert zeiss._unpacked(packed, entry).ravel().tolist() == [2561, 5122, 7683]


def test_ome_gives_the_optics_of_the_objective_that_was_used(tmp_path):
    xml = """<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
      <Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="0.3"/>
        <Objective ID="Objective:1" LensNA="1.22" Immersion="Glycerol" NominalMagnification="60"/></Instrument>
      <Image ID="Image:0"><ObjectiveSettings ID="Objective:1"/>
        <Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="5" SizeZ="1" SizeC="1" SizeT="1">
          <Channel ID="Channel:0" Fluor="GFP" AcquisitionMode="SpinningDiskConfocal" PinholeSize="45"
            EmissionWavelength="500"/><TiffData/></Pixels></Image></OME>"""
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[0], description=xml, metadata=None)
    (channel,) = load(tmp_path / "a.tif").channels
    assert (channel.name, channel.mode, channel.na, channel.immersion_index) == ("GFP", "confocal", 1.22, 1.46)
    assert (channel.wavelength, channel.pinhole) == pytest.approx((0.5, 1.5))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_an_ome_zarr_collection(tmp_path, version):
    if version == "0.5" and zarr.__version__.startswith("2."):
        pytest.skip("needs zarr 3")
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    levels = [{"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [2, 0.5, 0.5]}]}, {"path": "s1"}]
    options = {} if zarr.__version__.startswith("2.") else {"zarr_format": 2 if version == "0.4" else 3}
    for name in ("", "0", "1"):
        folder, described = tmp_path / name, {"multiscales": [{"axes": axes, "datasets": levels}]} if name else {}
        folder.mkdir(exist_ok=True)
        if version == "0.4":
            files = {".zgroup": {"zarr_format": 2}, ".zattrs": described}
        else:
            files = {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": {"ome": described}}}
        for file, contents in files.items():
            (folder / file).write_text(json.dumps(contents))
        if name:
            array = zarr.open_array(str(folder / "s0"), mode="w", shape=FRAMES.shape, dtype="u2", **options)
            array[:] = FRAMES + int(name)
    assert np.array_equal(load(tmp_path).values, FRAMES) and "picks another from 1" in load(tmp_path).notes[0]
    for source in (f"{tmp_path}:1", tmp_path / "1"):
        stored = load(source)
        assert np.array_equal(stored.values, FRAMES + 1) and stored.spacing.to("nm") == {"Z": 2000, "Y": 500, "X": 500}


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("kind", ["4", "5", "packed", "struct", "7.3"])
def test_matlab_gives_its_table_and_its_angles(tmp_path, kind):
    path, table, degrees = tmp_path / "a.mat", FRAMES[:, 0] * 1.0, np.arange(12) * 15.0
    variables = {"counts": table, "anglesRad": np.radians(degrees), "bins": 7.0}
    if kind == "7.3":
        save_matlab_73(path, variables)
        assert np.array_equal(load(f"{path}:/counts").values, table.T)
    else:
        variables = {"Ct": {"sinogram": table, "parameters": {"angles": degrees}}} if kind == "struct" else variables
        scipy.io.savemat(path, variables, format="4" if kind == "4" else "5", do_compression=kind == "packed")
    stored = load(path)
    assert np.array_equal(stored.values, table) and np.allclose(angles_of(stored), degrees)


def test_matlab_refuses_a_doubt_and_complex_numbers(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"a": FRAMES[0], "b": FRAMES[1] * 1j})
    with pytest.raises(FileError, match="pick one as FILE:KEY from a, b"):
        load(tmp_path / "a.mat")
    with pytest.raises(FileError, match="not real numbers"):
        load(f"{tmp_path}/a.mat:b")


def test_a_tilt_series_finds_its_angles(tmp_path):
    tilts = np.arange(-55, 60, 10.0)
    with mrcfile.new(tmp_path / "a.st", FRAMES) as file:
        file.voxel_size = 2.5
        file.set_extended_header((tilts * 100).astype("<i2"))
        file.header.exttyp = b"SERI"
    contents = (tmp_path / "a.st").read_bytes()
    (tmp_path / "a.st").write_bytes(contents[:128] + b"\2\0\1\0" + contents[132:208] + bytes(8) + contents[216:])
    stored = load(tmp_path / "a.st")
    assert np.array_equal(stored.values, FRAMES) and stored.spacing.to("nm")["X"] == pytest.approx(0.25)
    assert np.array_equal(angles_of(stored), tilts)
    np.savetxt(tmp_path / "a.tlt", tilts + 1, fmt="%8.2f")
    assert np.array_equal(angles_of(load(tmp_path / "a.st")), tilts + 1)


def test_nexus_sorts_its_frames_through_links(tmp_path):
    kinds = np.array([2, 1, 1, 0, 0, 0, 1, 0, 3, 0, 0, 2])
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = FRAMES
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry1/instrument/detector/data"] = h5py.ExternalLink("frames.h5", "data")
        file["entry1/instrument/detector/image_key"] = kinds
        file["entry1/instrument/detector/x_pixel_size"] = 6.5e-6
        file["entry1/instrument/detector/x_pixel_size"].attrs["units"] = "m"
        file["entry1/instrument/slit/angle"] = np.arange(12)
        file["entry1/sample/rotation_angle"] = np.arange(12) / 4
        file["entry1/sample/rotation_angle"].attrs["units"] = "rad"
        file["entry1/data/data"] = h5py.SoftLink("/entry1/instrument/detector/data")
        file["entry1/data/up"] = h5py.SoftLink("/entry1")
    for key in ("", ":entry1/data/data"):
        stored = load(f"{tmp_path}/a.nxs{key}")
        assert np.array_equal(stored.values, FRAMES[kinds == 0]) and stored.spacing.sizes == pytest.approx({"X": 6.5})
        assert np.array_equal(load(stored.beside["flat"]).values, FRAMES[kinds == 1])
        assert np.array_equal(load(stored.beside["dark"]).values, FRAMES[kinds == 2])
        assert np.allclose(angles_of(stored), np.degrees(np.flatnonzero(kinds == 0) / 4))
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(FileError, match="links to frames.h5"):
        load(tmp_path / "a.nxs")


def test_a_beamlines_near_miss_of_nxtomo(data_dir):
    path = data_dir / "nexus_diad/k11-18014.nxs"
    stored = load(path)
    with h5py.File(path) as file:
        assert np.array_equal(stored.values, file["entry/imaging/data"][100:-100])
        assert np.array_equal(angles_of(stored), file["entry/imaging_sum/gts_theta_value"][100:-100])


def save_all(folder, names):
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        tifffile.imwrite(folder / name, FRAMES[number])


@pytest.mark.parametrize(
    "names",
    [
        ["p8.tif", "p9.tif", "p10.tif", "p100.tif"],
        ["scan-2.TIF", "scan-10.TIF", "scan-11.TIF"],
        ["tilt_-60.tif", "tilt_-7.5.tif", "tilt_0.tif", "tilt_0.25.tif", "tilt_0.5.tif", "tilt_+9.tif"],
        ["run1.9.tif", "run1.10.tif", "run1.11.tif"],
        ["t2_z9.tif", "t2_z10.tif", "t10_z1.tif"],
        ["white_mouse_1.tif", "white_mouse_2.tif"],
        ["a.tif", "b.tif"],
    ],
)
def test_a_folder_is_stacked_in_natural_order(tmp_path, names):
    save_all(tmp_path, names)
    (tmp_path / f"._{names[0]}").write_text("a Mac's leftover")
    for source in (tmp_path, tmp_path / "*"):
        assert np.array_equal(load(source).values, FRAMES[: len(names)])


@pytest.mark.parametrize(
    ("views", "flat", "dark", "sources"),
    [
        ("tomo_{}", "flat_{}", "dark_{}", ["", "tomo_*.tif", "*.tif"]),
        ("scan_{}", "io0000{}", "di0000{}", [""]),
        ("white_rat_{}", "white_rat_ff_{}", "white_rat_df_{}", [""]),
        ("projections/{}", "flats/{}", "darks/{}", ["", "projections", "projections/*.tif"]),
        ("{}", "Flat Fields/a{}", "DarkField{}", [""]),
    ],
)
def test_flats_darks_and_angles_are_found_by_their_names(tmp_path, views, flat, dark, sources):
    counts = ((views, 8), (flat, 2), (dark, 1))
    save_all(tmp_path, [name.format(i) + ".tif" for name, count in counts for i in range(count)] + ["volume.tif"])
    np.savetxt(tmp_path / "angles.txt", np.arange(8) * 20)
    for source in sources:
        stored = load(tmp_path / source)
        assert np.array_equal(stored.values, FRAMES[:8]) and angles_of(stored)[-1] == 140
        assert np.array_equal(load(stored.beside["flat"]).values, FRAMES[8:10])
        assert np.array_equal(load(stored.beside["dark"]).values, FRAMES[10:11])


def test_a_folders_faults_are_named(tmp_path):
    with pytest.raises(FileError, match="no images"):
        load(tmp_path)
    save_all(tmp_path, [f"a{number}.tif" for number in (1, 2, 3, 5, 6)])
    assert "jumps after a3.tif" in " ".join(load(tmp_path).notes)
    tifffile.imwrite(tmp_path / "a4.tif", FRAMES[0, 1:])
    with pytest.raises(FileError, match="a4.tif: holds 4 x 7 values of uint16, but a1.tif holds 5 x 7"):
        load(tmp_path)
    (tmp_path / "a4.tif").write_bytes((tmp_path / "a1.tif").read_bytes()[:-9])
    with pytest.raises(FileError, match="a4.tif: is truncated"):
        load(tmp_path)
    for number in (1, 2, 3):
        shutil.copy(tmp_path / "a1.tif", tmp_path / f"b{number}.tif")
    with pytest.raises(FileError, match=r"more than one series; give a pattern, such as FOLDER/a\*.tif"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None),
        ({"resolution": (118.11, 118.11), "resolutionunit": "centimeter"}, None),
        ({"resolution": (2000, 2000), "resolutionunit": "centimeter"}, 5),
        ({"resolution": (4, 4), "imagej": True, "metadata": {"unit": "\\u00B5m"}}, 0.25),
        ({"resolution": (4, 4), "imagej": True, "metadata": {"unit": "pixel"}}, None),
        ({"ome": True, "metadata": {"PhysicalSizeX": 65, "PhysicalSizeXUnit": "nm"}}, 0.065),
    ],
)
def test_a_tiffs_pixel_size_is_believed_unless_it_is_for_print(tmp_path, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[0], **options)
    assert load(tmp_path / "a.tif").spacing.to("µm").get("X") == pytest.approx(expected)
    Destination(tmp_path / "b.tif").write(load(tmp_path / "a.tif"), {})
    with tifffile.TiffFile(tmp_path / "a.tif") as before, tifffile.TiffFile(tmp_path / "b.tif") as after:
        assert (after.is_imagej, after.is_ome) == (before.is_imagej, before.is_ome)
        assert after.pages[0].resolution == before.pages[0].resolution
    assert load(tmp_path / "b.tif").spacing == load(tmp_path / "a.tif").spacing


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CDELT1": -1 / 3600, "CDELT2": 1 / 3600}, 1),
        ({"CD1_1": 3 / 3600, "CD2_1": 4 / 3600, "CD1_2": -4 / 3600, "CD2_2": 3 / 3600}, 5),
        ({"PC1_1": 0, "PC2_1": 2 / 3600, "PC1_2": -2 / 3600, "PC2_2": 0}, 2),
        ({"PIXELSCL": 0.03, "CDELT1": 1.0}, 0.03),
        ({"CDELT1": "unknown"}, None),
    ],
)
def test_a_fits_pixel_size(tmp_path, cards, expected):
    fits.writeto(tmp_path / "a.fits", FRAMES[0], fits.Header(cards))
    assert load(tmp_path / "a.fits").spacing.to("arcsec").get("X") == pytest.approx(expected)
