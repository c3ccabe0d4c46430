"""PNG and JPEG (BMP, GIF and WebP are read too), at full depth and the way up that a viewer shows them."""

import itertools
import json
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchmm.io.lazy import BLOCK_VALUES, Lazy
from torchmm.io.stored import Request, Stored, Unusable, is_grey, optional

ORIENTATION = 0x0112


def read(request: Request) -> Stored:
    # Pillow's own limit on pixels gives way to the request's, which the user can raise.
    pillow_limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(request.path, formats=("PNG", "JPEG", "BMP", "GIF", "WEBP")) as picture:
            stored = _decode(picture, request)
            orientation = picture.getexif().get(ORIENTATION, 1)
    finally:
        Image.MAX_IMAGE_PIXELS = pillow_limit
    turn_upright(stored, orientation)
    if stored.values.ndim == 3 and stored.values.shape[-1] in (2, 4):
        split_alpha(stored)
    return stored


def _decode(picture: Image.Image, request: Request) -> Stored:
    with request.path.open("rb") as file:
        depth, colour_type = file.read(26)[24:] if picture.format == "PNG" else (8, None)
    bands = 3 if picture.mode == "P" else len(picture.getbands())
    request.admit((picture.height, picture.width, bands), np.uint16 if depth == 16 else np.uint8)
    picture.load()
    notes, profile = [], picture.info.get("icc_profile")
    if getattr(picture, "is_animated", False):
        notes.append("read only the first of its frames")
    if depth == 16 and colour_type != 0:  # Pillow would drop the low byte
        values = optional("imagecodecs", "16-bit colour PNG").png_decode(request.path.read_bytes())
    elif picture.mode in ("P", "PA"):
        values = np.asarray(picture.convert("RGBA" if picture.has_transparency_data else "RGB"))
        if is_grey(values[..., :3]):
            values, profile = values[..., 0] if values.shape[-1] == 3 else values[..., 2:], None
    elif picture.mode == "CMYK":
        values, profile = np.asarray(picture.convert("RGB")), None
        notes.append("converted from CMYK to RGB")
    elif depth in (2, 4):  # Pillow stretches these to 255
        values = np.asarray(picture) // (255 // (2**depth - 1))
    else:
        values = np.asarray(picture).astype(np.uint16 if depth == 16 else np.uint8)
    return Stored(values, axes="YXS"[: values.ndim], notes=notes, metadata={"icc": profile})


def turn_upright(stored: Stored, orientation: int) -> None:
    """Apply an EXIF or TIFF orientation."""
    if orientation not in range(2, 9) or not {"Y", "X"} <= set(stored.axes):
        return
    y, x = stored.axes.index("Y"), stored.axes.index("X")
    flips = {2: (x,), 3: (y, x), 4: (y,), 5: (), 6: (x,), 7: (y, x), 8: (y,)}[orientation]
    turned = stored.viewed(lambda values: np.flip(values.swapaxes(y, x) if orientation > 4 else values, flips))
    stored.values, stored.valid = turned.values, turned.valid
    stored.notes.append(f"turned upright, as its orientation tag ({int(orientation)}) asks")


def split_alpha(stored: Stored) -> None:
    """Set the last colour sample aside: it is no measurement, and a fully transparent pixel holds none."""
    stored.values, stored.alpha = stored.values[..., :-1], np.asarray(stored.values[..., -1])
    if stored.alpha.any() and not stored.alpha.all():
        stored.valid = np.broadcast_to(stored.alpha[..., None] > 0, stored.values.shape)
        stored.notes.append(f"{np.count_nonzero(stored.alpha == 0)} pixels are fully transparent")
    if stored.values.shape[-1] == 1:
        stored.values, stored.axes = stored.values[..., 0], stored.axes[:-1]
        stored.valid = None if stored.valid is None else stored.valid[..., 0]


def _colour_last(image: Stored) -> list[int]:
    return sorted(range(image.values.ndim), key=lambda axis: axis == image.channel_axis)


def _pixels(image: Stored, name: str) -> Lazy:
    """The image as (rows, columns) or (rows, columns, 3)."""
    values = Lazy.of(image.values).transpose(_colour_last(image))
    colour = image.channel_axis is not None and values.shape[-1] > 1
    while values.ndim > 2 + colour and 1 in values.shape:
        values = values[(*[slice(None)] * values.shape.index(1), 0)]
    if values.ndim > 2 + colour or (colour and (values.ndim != 3 or values.shape[-1] != 3)):
        raise Unusable(f"{name} holds one grey or RGB picture, not a stack or other channels; write .tif instead")
    return values[(None,) * (2 - values.ndim)]


def _png_data(pixels: Lazy, alpha: np.ndarray | None) -> Iterator[bytes]:
    """The packed rows, a band at a time. Each is stored as its difference from the one above (PNG's filter 2)."""
    packer, count = zlib.compressobj(), max(BLOCK_VALUES * len(pixels) // pixels.size, 1)
    above: np.ndarray | np.uint8 = np.uint8(0)
    for start in range(0, len(pixels), count):
        band = np.asarray(pixels[start : start + count])
        if alpha is not None:
            opacity = alpha.reshape(pixels.shape[:2])[start : start + count] / np.iinfo(alpha.dtype).max
            band = np.dstack([band, np.rint(opacity * np.iinfo(band.dtype).max).astype(band.dtype)])
        rows = np.ascontiguousarray(band, band.dtype.newbyteorder(">")).reshape(len(band), -1).view(np.uint8)
        yield packer.compress(np.insert(np.diff(rows, axis=0, prepend=above), 0, 2, axis=1).tobytes())
        above = rows[-1:]
    yield packer.flush()


def write_png(path: Path, image: Stored, settings: dict[str, Any]) -> list[int]:
    pixels = _pixels(image, "PNG")
    kind = 2 * (pixels.ndim == 3) + 4 * (image.alpha is not None)
    header = b"IHDR" + struct.pack(">IIBB3x", pixels.shape[1], pixels.shape[0], 8 * pixels.dtype.itemsize, kind)
    chunks = [b"tEXttorchmm\0" + json.dumps(settings).encode()]
    if profile := image.metadata.get("icc"):
        chunks.append(b"iCCPICC profile\0\0" + zlib.compress(profile))
    data = (b"IDAT" + packed for packed in _png_data(pixels, image.alpha) if packed)
    with path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        for each in itertools.chain([header], chunks, data, [b"IEND"]):
            file.write(struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)))
    return _colour_last(image)


def write_jpeg(path: Path, image: Stored, settings: dict[str, Any]) -> list[int]:
    Image.fromarray(np.asarray(_pixels(image, "JPEG"))).save(
        path, "JPEG", quality=95, subsampling=0, comment=json.dumps(settings), icc_profile=image.metadata.get("icc")
    )
    return _colour_last(image)
