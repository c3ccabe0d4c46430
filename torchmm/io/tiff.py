"""TIFF images, stacks and hyperstacks, with their axes and pixel size."""

import html
import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchmm.io.pictures import ORIENTATION, split_alpha, turn_upright
from torchmm.io.stored import Request, Stored, Unusable, is_grey, only_key, optional

# tifffile logs these and carries on with part of the data, or with zeros.
DATA_LOST = re.compile(
    r"invalid (page |value )?offset|corrupted (file|tag list)|Missing data|missing (data|required|files)"
    r"|incorrect Strip|segments, got|failed to reshape|contains no pages|incompletely"
)
ALPHA = {EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA}


@contextmanager
def _refusing_partial_data() -> Iterator[None]:
    losses = []

    def intercept(record: logging.LogRecord) -> bool:
        if found := DATA_LOST.search(record.getMessage()):
            losses.append(found.group())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
        if losses:
            raise Unusable(f"is truncated or damaged ({losses[0]})")


def read(request: Request) -> Stored:
    with _refusing_partial_data(), tifffile.TiffFile(request.path) as file:
        parts = _pick(file, request.key)
        page = parts[0].keyframe
        request.admit((len(parts), *parts[0].shape)[len(parts) == 1 :], parts[0].dtype)
        for part in parts:
            _require_complete(part)
        try:
            arrays = [part.asarray() for part in parts]
        except Exception as error:
            if "imagecodecs" in str(error) or isinstance(error, ImportError):
                optional("imagecodecs", f"its compression ({getattr(page.compression, 'name', page.compression)})")
            raise
        stored = Stored(arrays[0], parts[0].axes) if len(parts) == 1 else Stored(np.stack(arrays), "I" + parts[0].axes)
        _interpret_samples(stored, file, page)
        turn_upright(stored, page.tags.valueof(ORIENTATION, 1))
        if _has_alpha(stored, page):
            split_alpha(stored)
        stored.metadata["tiff"] = _calibration(file, page)
    return stored


def _pick(file: Any, key: str | None) -> list[Any]:
    """One series, or all of them if they are the planes of a stack that was saved a page at a time."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    alike = len({(each.shape, each.dtype) for each in series}) == 1
    if key is None and alike and len(series[0].axes.replace("S", "")) == 2 and not file.is_ome:
        return series
    return [series[int(only_key(key, [str(number) for number in range(len(series))], "image"))]]


def _require_complete(series: Any) -> None:
    if series.dataoffset is not None:
        complete = series.dataoffset + series.nbytes <= series.parent.filehandle.size
    else:
        complete = all(
            offset + length <= page.parent.filehandle.size
            for page in series
            if page is not None
            for offset, length in zip(page.dataoffsets, page.databytecounts, strict=False)
        )
    if not complete:
        raise Unusable("is truncated: it ends before its image does")


def _interpret_samples(stored: Stored, file: Any, page: Any) -> None:
    """Turn palette indices, inverted greys and inks into brightness."""
    values, kind = stored.values, page.photometric
    if file.is_imagej and kind in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        stored.notes.append("ignored its ImageJ lookup table: the stored values are the measurement")
    elif kind == PHOTOMETRIC.MINISWHITE:
        # tifffile labels every boolean array min-is-white, though True is meant as True.
        if values.dtype.kind == "u" or (values.dtype.kind == "b" and not file.is_shaped):
            stored.values = ~values if values.dtype.kind == "b" else 2**page.bitspersample - 1 - values
            stored.notes.append("is stored as min-is-white; inverted so that bright is high")
    elif kind == PHOTOMETRIC.PALETTE and page.colormap is not None:
        table = page.colormap.T
        if table.max() > 255 and not ((table % 257).any() and (table % 256).any()):
            table = table >> 8  # 8-bit colours, widened as the format demands
        table, indices = table.astype(np.min_scalar_type(table.max())), values.astype(np.uint16)
        stored.values, stored.axes = (
            (table[indices, 0], stored.axes) if is_grey(table) else (table[indices], stored.axes + "S")
        )
        stored.notes.append("looked its values up in its palette")
    elif kind == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4 and values.dtype.kind == "u":
        axis, white = stored.axes.index("S"), 2**page.bitspersample - 1
        clear = 1 - values / np.float32(white)
        stored.values = np.rint(white * clear.take([0, 1, 2], axis) * clear.take([3], axis)).astype(values.dtype)
        stored.notes.append("converted from CMYK to RGB")
    elif kind == PHOTOMETRIC.YCBCR and page.compression in (6, 7):
        return  # the JPEG decoder has given RGB
    elif kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and "S" in stored.axes:
        raise Unusable(f"is in the colour space {getattr(kind, 'name', kind)}; save it as grey or RGB")


def _has_alpha(stored: Stored, page: Any) -> bool:
    # tifffile labels any four planes, or four float channels, as RGBA: those are data.
    interleaved = stored.axes.endswith("S") and stored.values.dtype.kind == "u"
    return interleaved and len(page.extrasamples) == 1 and page.extrasamples[0] in ALPHA


def _calibration(file: Any, page: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    fractions = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(isinstance(each, tuple) and len(each) == 2 and all(each) for each in fractions):
        found["resolution"] = fractions[::-1] if page.tags.valueof(ORIENTATION, 1) > 4 else fractions
        found["resolutionunit"] = page.resolutionunit
    if file.is_imagej:
        described = file.imagej_metadata or {}
        names = ("unit", "yunit", "zunit", "spacing", "finterval", "fps", "mode")
        found["imagej"] = {name: described[name] for name in names if name in described}
    elif file.is_ome:
        sizes = re.findall(r'(PhysicalSize[XYZ](?:Unit)?|TimeIncrement(?:Unit)?)="([^"]*)"', file.ome_metadata)
        found["ome"] = {name: html.unescape(value) for name, value in reversed(sizes)}
    return found


def write(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    values, axes = image.values, image.axes
    options = dict(image.metadata.get("tiff", {}))
    imagej, ome = options.pop("imagej", None), options.pop("ome", None)
    rgb = "S" in axes and axes.index("S") in (len(axes) - 1, len(axes) - 3) and values.shape[axes.index("S")] == 3
    rgb = rgb and values.ndim >= 3
    options.update(photometric="rgb" if rgb else "minisblack" if values.ndim > 1 else None, software="torchmm")
    if rgb:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    if image.metadata.get("compress"):
        options["compression"] = "zlib"
    fits_imagej = values.dtype == np.uint8 or (values.dtype in (np.uint16, np.float32) and not rgb)
    if imagej is not None and fits_imagej and re.fullmatch("T?Z?C?YXS?", axes):
        described = {name: str(value).encode("ascii", "backslashreplace").decode() for name, value in imagej.items()}
        metadata = {**described, "axes": axes, "Info": json.dumps({"torchmm": settings})}
        tifffile.imwrite(path, values, imagej=True, metadata=metadata, **options)
    elif ome is not None and re.fullmatch("[TZC]*YX" + "S?" * rgb, axes):
        metadata = {**ome, "axes": axes, "Description": json.dumps({"torchmm": settings})}
        tifffile.imwrite(path, values, ome=True, metadata=metadata, **options)
    else:
        named = {"axes": axes.replace("S", "S" if rgb else "C")} if axes else {}
        tifffile.imwrite(path, values, ome=False, metadata={**(imagej or {}), **named, "torchmm": settings}, **options)
