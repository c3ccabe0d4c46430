import struct
import sys
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from torchmm.io.reading import read
from torchmm.io.stored import FileError, Request


def noise(shape, dtype=np.uint8):
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1000
    return (np.random.default_rng(0).random(shape) * (top - 1) + 1).astype(dtype)


def png(width, height, depth, colour_type, rows):
    """A PNG made from the specification alone."""
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    chunks = (header, b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows)), b"IEND")
    framed = (struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)) for each in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image"  # no extension: the contents decide


@pytest.mark.parametrize(("colour_type", "samples"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_16_bit_png_keeps_every_bit(path, colour_type, samples):
    pixels = noise((5, 7, samples), np.uint16)
    path.write_bytes(png(7, 5, 16, colour_type, [row.astype(">u2").tobytes() for row in pixels]))
    stored = read(Request(path))
    assert stored.values.dtype == np.uint16
    assert np.array_equal(stored.values, pixels[..., 0] if samples < 3 else pixels[..., :3])
    assert stored.alpha is None if samples % 2 else np.array_equal(stored.alpha, pixels[..., -1])


@pytest.mark.parametrize(
    ("depth", "row", "expected"), [(4, b"\x3f", [3, 15]), (2, b"\x70", [1, 3]), (1, b"\x40", [0, 1])]
)
def test_shallow_png_is_not_stretched(path, depth, row, expected):
    path.write_bytes(png(2, 1, depth, 0, [row]))
    assert read(Request(path)).values.tolist() == [expected]


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "GIF", "BMP"])
@pytest.mark.parametrize("grey", [False, True])
def test_a_palette_gives_colours_not_indices(path, kind, grey):
    indices, table = noise((5, 7)), noise((256, 1)).repeat(3, 1) if grey else noise((256, 3))
    picture = Image.fromarray(indices)
    picture.putpalette(table.tobytes())
    picture.save(path, kind)
    assert np.array_equal(read(Request(path)).values, table[indices, 0] if grey else table[indices])


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_transparent_pixels_are_marked_missing(path, kind):
    pixels = noise((5, 7, 4))
    pixels[0, :2, 3] = 0
    Image.fromarray(pixels).save(path, kind)
    stored = read(Request(path))
    assert np.array_equal(stored.values, pixels[..., :3]) and stored.channel_axis == 2
    assert np.array_equal(stored.valid[..., 1], pixels[..., 3] > 0)


@pytest.mark.parametrize("kind", ["JPEG", "TIFF"])
def test_cmyk_becomes_rgb(path, kind):
    Image.new("RGB", (16, 16), (200, 100, 30)).convert("CMYK").save(path, kind)
    assert np.allclose(read(Request(path)).values, (200, 100, 30), atol=2)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_as_viewers_do(path, kind, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(noise((5, 7, 3))).save(path, kind, exif=exif)
    with Image.open(path) as picture:
        assert np.array_equal(read(Request(path)).values, ImageOps.exif_transpose(picture))


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint16, np.uint32, np.float32])
@pytest.mark.parametrize(
    "options",
    [{}, {"compression": "lzw"}, {"compression": "zlib", "tile": (16, 16)}, {"byteorder": ">", "bigtiff": True}],
)
def test_tiff_stacks(path, dtype, options):
    stack = noise((5, 20, 18), dtype)
    tifffile.imwrite(path, stack, **options)
    stored = read(Request(path))
    assert np.array_equal(stored.values, stack) and stored.values.dtype == dtype and stored.channel_axis is None


def test_pages_saved_one_at_a_time_make_a_stack(path):
    stack = noise((3, 6, 7), np.uint16)
    for plane in stack:
        tifffile.imwrite(path, plane, append=True)
    assert np.array_equal(read(Request(path)).values, stack)
    tifffile.imwrite(path, stack[0, :2], append=True)
    assert np.array_equal(read(Request(path, "3")).values, stack[0, :2])
    with pytest.raises(FileError, match="pick one as FILE:KEY from 0, 1, 2, 3"):
        read(Request(path))


def test_a_thumbnail_is_ignored(path):
    with tifffile.TiffWriter(path) as file:
        file.write(noise((20, 20)), metadata=None)
        file.write(noise((7, 7, 3)), subfiletype=1, metadata=None)
    assert np.array_equal(read(Request(path)).values, noise((20, 20)))


def test_channels_are_found_in_hyperstacks_and_planar_files(path):
    tifffile.imwrite(path, noise((4, 2, 6, 7), np.uint16), imagej=True, metadata={"axes": "ZCYX"})
    assert (read(Request(path)).axes, read(Request(path)).channel_axis) == ("ZCYX", 1)
    tifffile.imwrite(path, noise((4, 6, 7)), photometric="rgb", planarconfig="separate")
    stored = read(Request(path))
    assert stored.channel_axis == 0 and np.array_equal(stored.values, noise((4, 6, 7)))


def test_min_is_white_is_inverted_except_where_it_is_only_a_label(path):
    pixels = noise((6, 7), np.uint16)
    tifffile.imwrite(path, 65535 - pixels, photometric="miniswhite")
    assert np.array_equal(read(Request(path)).values, pixels)
    tifffile.imwrite(path, pixels > 30000)
    assert np.array_equal(read(Request(path)).values, pixels > 30000)
    tifffile.imwrite(path, noise((6, 7)), imagej=True, colormap=noise((3, 256), np.uint16))
    assert np.array_equal(read(Request(path)).values, noise((6, 7)))


def test_16_bit_colour_without_imagecodecs_gives_the_install_command(path, monkeypatch):
    path.write_bytes(png(1, 1, 16, 2, [bytes(6)]))
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(FileError, match="pip install imagecodecs"):
        read(Request(path))


def test_a_header_that_declares_too_much_is_refused(path):
    path.write_bytes(png(10**6, 10**6, 8, 0, [b"\0"]))
    with pytest.raises(FileError, match="931 GiB.*limit of 1 GiB; max_input_gib"):
        read(Request(path, limit=2**30))
    tifffile.imwrite(path, noise((6, 7)), metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6)
    with pytest.raises(FileError, match="931 GiB.*limit of 1 GiB"):
        read(Request(path, limit=2**30))
