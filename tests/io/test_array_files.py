import bz2
import gzip
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from torchmm.io.reading import locate, read
from torchmm.io.scan_parts import companion, is_exchange, read_angles
from torchmm.io.stored import FileError, Request

STACK = np.random.default_rng(0).integers(0, 65535, (5, 30, 40)).astype(np.uint16)
IMAGE = STACK[0]


def save_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name.replace("__", "/")] = values


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_fits_values_are_exact(tmp_path, dtype, pack):
    path = tmp_path / "image.fits"
    fits.writeto(path, IMAGE.astype(dtype))
    path.write_bytes(pack(path.read_bytes()))
    values = read(Request(path)).values
    assert np.array_equal(values, IMAGE.astype(dtype)) and values.dtype.isnative


def test_fits_scaling_and_blanks(tmp_path):
    unit = fits.PrimaryHDU(np.array([[1, -999], [3, 4]], np.int16))
    unit.header.update(BSCALE=0.5, BZERO=100, BLANK=-999)
    unit.writeto(tmp_path / "scaled.fits")
    stored = read(Request(tmp_path / "scaled.fits"))
    assert stored.values[stored.valid].tolist() == [100.5, 101.5, 102]
    fits.writeto(tmp_path / "nan.fits", np.array([[1, np.nan]]))
    assert read(Request(tmp_path / "nan.fits")).valid.tolist() == [[True, False]]


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_extensions(tmp_path, kind):
    path = tmp_path / "image.fits"
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])])
    primary = fits.PrimaryHDU(header=fits.Header({"OBSERVER": "Leavitt"}))
    fits.HDUList([primary, table, kind(STACK[1], name="ERR"), kind(IMAGE, name="SCI")]).writeto(path)
    stored = read(Request(path))
    assert np.array_equal(stored.values, IMAGE) and stored.metadata["fits"]["OBSERVER"] == "Leavitt"
    for key in ("err", "2", "ERR,1"):
        assert np.array_equal(read(Request(path, key)).values, STACK[1])
    with pytest.raises(FileError, match=r"no image 'DQ'; it holds 2 \(ERR\), 3 \(SCI\)"):
        read(Request(path, "DQ"))


def test_containers_pick_their_only_array_or_list_them(tmp_path):
    np.savez(tmp_path / "one.npz", image=IMAGE, title="text", exposure=2.0)
    np.savez(tmp_path / "two.npz", a=IMAGE, b=STACK)
    save_hdf5(tmp_path / "one.h5", entry__image=IMAGE, title="text")
    save_hdf5(tmp_path / "two.h5", a=IMAGE, b=STACK)
    for suffix in ("npz", "h5"):
        assert np.array_equal(read(Request(tmp_path / f"one.{suffix}")).values, IMAGE)
        assert np.array_equal(read(Request(tmp_path / f"two.{suffix}", "b")).values, STACK)
        with pytest.raises(FileError, match="pick one as FILE:KEY from /?a, /?b"):
            read(Request(tmp_path / f"two.{suffix}"))
        with pytest.raises(FileError, match="has no .* '/?c'; it holds /?a, /?b"):
            read(Request(tmp_path / f"two.{suffix}", "c"))


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([MakesAFile(tmp_path / "unpickled")])
    np.save(tmp_path / "objects.npy", objects)
    np.savez(tmp_path / "objects.npz", objects)
    for name in ("objects.npy", "objects.npz"):
        with pytest.raises(FileError, match="pickled"):
            read(Request(tmp_path / name))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(("values", "message"), [(np.ones(3, complex), "not real numbers"), (np.ones((0, 3)), "empty")])
def test_arrays_that_are_no_image(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    save_hdf5(tmp_path / "a.h5", a=values)
    for request in (Request(tmp_path / "a.npy"), Request(tmp_path / "a.h5", "a")):
        with pytest.raises(FileError, match=message):
            read(request)


def test_absurd_headers_are_refused_before_reading(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**7, 10**7)})
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": 10**7, "NAXIS2": 10**7})
    (tmp_path / "a.fits").write_text(header.tostring())
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(header.tostring().encode()))
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match="declares 10000000 x 10000000 .* over the limit"):
            read(Request(path, limit=2**30))
        with pytest.raises(FileError, match="of memory is free"):
            read(Request(path))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**7, 10**7), "f4", chunks=(8, 8))
    with pytest.raises(FileError, match="declares 10000000 x 10000000 values, and holds 0"):
        read(Request(tmp_path / "a.h5"))


def pillow_pages(path, **options):
    first, *rest = map(Image.fromarray, STACK)
    first.save(path, save_all=True, append_images=rest, **options)


SAVERS = {
    "shaped.tif": lambda path: tifffile.imwrite(path, STACK),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "packed.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib", metadata=None),
    "stack.ome.tif": lambda path: tifffile.imwrite(path, STACK),
    "pages.tif": pillow_pages,
    "libtiff.tif": lambda path: pillow_pages(path, compression="tiff_lzw"),
    "a.png": lambda path: Image.fromarray(IMAGE).save(path),
    "a.jpg": lambda path: Image.fromarray(IMAGE.astype(np.uint8)).save(path),
    "a.fits": lambda path: fits.writeto(path, STACK),
    "a.fits.gz": lambda path: fits.writeto(path, STACK),
    "tiles.fits": lambda path: fits.CompImageHDU(STACK).writeto(path),
    "a.npy": lambda path: np.save(path, STACK),
    "a.npz": lambda path: np.savez_compressed(path, STACK),
    "a.h5": lambda path: save_hdf5(path, a=STACK),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_truncated_file_is_never_read_in_part(tmp_path, name, capfd):
    path = tmp_path / name
    SAVERS[name](path)
    whole, contents, refused = read(Request(path)).values, path.read_bytes(), 0
    for length in np.linspace(0, len(contents) - 1, 60).astype(int):
        path.write_bytes(contents[:length])
        try:
            assert np.array_equal(read(Request(path)).values, whole), length
        except FileError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            refused += 1
    assert refused > 40 and capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("contents", "message"),
    [(b"<html>Not found</html>", "is not a .tif file"), (bytes(range(256)), "is not a TIFF, PNG")],
)
def test_a_wrong_file(tmp_path, contents, message):
    (tmp_path / "a.TIF").write_bytes(contents)
    with pytest.raises(FileError, match=message):
        read(Request(tmp_path / "a.TIF"))


@pytest.mark.parametrize(("name", "module"), [("a.h5", "h5py"), ("a.fits", "astropy.io.fits")])
def test_a_missing_library_gives_the_install_command(tmp_path, monkeypatch, name, module):
    SAVERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=f"python -m pip install {module.split('.')[0]}$"):
        read(Request(tmp_path / name))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no colon in a name")
def test_colons_in_drives_names_and_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("C:\\scans\\a.h5", "12:30.npz"):
        Path(name).touch()
        assert locate(name) == (Path(name), None)
        assert locate(name + ":/entry/a:b") == (Path(name), "/entry/a:b")
    with pytest.raises(FileError, match="b.h5:/data: no such file"):
        locate("b.h5:/data")
    assert locate(".:flat") == (Path("."), "flat")


def test_data_exchange_in_sinogram_order_and_in_part(tmp_path):
    path = tmp_path / "scan.h5"
    save_hdf5(path, exchange__data=STACK.swapaxes(0, 1), exchange__data_white=STACK, exchange__theta=np.arange(5))
    with h5py.File(path, "r+") as file:
        file["exchange/data"].attrs["axes"] = np.bytes_("y:theta:x")
    scan = read(Request(path, rows=slice(3, 5), limit=STACK[:, 3:5].nbytes))
    assert is_exchange(scan) and np.array_equal(scan.values, STACK[:, 3:5]) and scan.full_shape == STACK.shape
    found = [companion(scan, role) for role in ("flat", "dark", "angles")]
    assert found == ["/exchange/data_white", None, "/exchange/theta"]


@pytest.mark.parametrize(("unit", "factor"), [("deg", 1), (None, 1), ("radians", np.pi / 180), (None, np.pi / 180)])
def test_data_exchange_angles_come_back_in_degrees(tmp_path, unit, factor):
    degrees = np.arange(0, 360, 10.0)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/theta"] = degrees * factor
        file["exchange/theta"].attrs.update({"units": unit} if unit else {})
    assert np.allclose(read_angles(Request(tmp_path / "scan.h5", "exchange/theta")).values, degrees)


def test_hdf5_whose_data_live_in_a_missing_file(tmp_path):
    layout = h5py.VirtualLayout(IMAGE.shape, "u2")
    layout[:] = h5py.VirtualSource("gone.h5", "a", IMAGE.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file["exchange/data"] = h5py.ExternalLink("gone.h5", "a")
    for key in ("virtual", "exchange/data", None):
        with pytest.raises(FileError, match="gone.h5"):
            read(Request(tmp_path / "a.h5", key))
