"""TIFF images, stacks and hyperstacks, with their axes and pixel size."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchmm.io import gaps, imagej, ome
from torchmm.io.calibration import Spacing, is_for_print
from torchmm.io.lazy import Lazy
from torchmm.io.pictures import ORIENTATION, split_alpha, turn_upright
from torchmm.io.stored import Request, Stored, Unusable, is_grey, only_key
from torchmm.io.tiff_pages import series_gaps, series_values

# tifffile logs these and carries on with part of the data, or with zeros.
DATA_LOST = re.compile(
    r"invalid (page |value )?offset|corrupted (file|tag list)|Missing data|missing (data|required|files)"
    r"|incorrect Strip|segments, got|failed to reshape|contains no pages|incompletely"
)
ALPHA = {EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA}
RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}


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
        if file.is_ome:
            ome.admit(file.ome_metadata or "", request.path)
        parts = _pick(file, request.key)
        page = parts[0].keyframe
        for part in parts:
            _require_complete(part, request)
        arrays = [series_values(part, request) for part in parts]
        stored = Stored(arrays[0], parts[0].axes)
        if len(parts) > 1:
            stored = Stored(Lazy.grid([len(arrays)], arrays[0], arrays.__getitem__), "I" + parts[0].axes)
        shape = stored.values.shape
        _interpret_samples(stored, file, page)
        sparse = [series_gaps(part) for part in parts]
        if any(each is not None for each in sparse):
            if len(parts) > 1 or stored.values.shape != shape or _has_alpha(stored, page):
                raise Unusable("is truncated or damaged (some of its strips or tiles are missing)")
            gaps.mark(stored, sparse[0], "some of its strips or tiles are missing")
        turn_upright(stored, page.tags.valueof(ORIENTATION, 1))
        if _has_alpha(stored, page):
            request.admit(stored.values.shape[:-1], stored.values.dtype)
            split_alpha(stored)
        _describe(stored, file, page)
        if file.is_ome:
            ome.describe(stored, file.ome_metadata or "", file.series.index(parts[0]))
    return stored


def linked_files(path: Path) -> list[Path]:
    """The other files of an OME-TIFF set."""
    with tifffile.TiffFile(path) as file:
        return ome.members(file.ome_metadata or "", path.parent)


def _pick(file: Any, key: str | None) -> list[Any]:
    """One series, or all of them if they are the planes of a stack that was saved a page at a time."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    alike = len({(each.shape, each.dtype) for each in series}) == 1
    if key is None and alike and len(series[0].axes.replace("S", "")) == 2 and not file.is_ome:
        return series
    return [series[int(only_key(key, [str(number) for number in range(len(series))], "image"))]]


def _require_complete(series: Any, request: Request) -> None:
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
        raise request.cut_short(series.shape, series.dtype)


def _interpret_samples(stored: Stored, file: Any, page: Any) -> None:
    """Turn palette indices, inverted greys and inks into brightness."""
    values, kind = stored.values, page.photometric
    if file.is_imagej and kind in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        stored.notes.append("ignored its ImageJ lookup table: the stored values are the measurement")
    elif kind == PHOTOMETRIC.MINISWHITE:
        # tifffile labels every boolean array min-is-white, though True is meant as True.
        if values.dtype.kind == "u" or (values.dtype.kind == "b" and not file.is_shaped):
            stored.values = values.map(lambda part: ~part if part.dtype == bool else 2**page.bitspersample - 1 - part)
            stored.notes.append("is stored as min-is-white; inverted so that bright is high")
    elif kind == PHOTOMETRIC.PALETTE and page.colormap is not None:
        table = page.colormap.T
        if table.max() > 255 and not ((table % 257).any() and (table % 256).any()):
            table = table >> 8  # 8-bit colours, widened as the format demands
        table = table.astype(np.min_scalar_type(table.max()))
        colours = [values.map(lambda part, column=column: column[part.astype(np.uint16)]) for column in table.T]
        stored.values, stored.axes = (
            (colours[0], stored.axes) if is_grey(table) else (_joined(colours, values.ndim), stored.axes + "S")
        )
        stored.notes.append("looked its values up in its palette")
    elif kind == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4 and values.dtype.kind == "u":
        axis, white = stored.axes.index("S"), 2**page.bitspersample - 1
        *inks, black = (values[(slice(None),) * axis + (sample,)] for sample in range(4))

        def light(ink: np.ndarray, black: np.ndarray) -> np.ndarray:
            return np.rint(white * (1 - ink / np.float32(white)) * (1 - black / np.float32(white))).astype(ink.dtype)

        stored.values = _joined([ink.map(light, black) for ink in inks], axis)
        stored.notes.append("converted from CMYK to RGB")
    elif kind == PHOTOMETRIC.YCBCR and page.compression in (6, 7):
        return  # the JPEG decoder has given RGB
    elif kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and "S" in stored.axes:
        raise Unusable(f"is in the colour space {getattr(kind, 'name', kind)}; save it as grey or RGB")


def _joined(colours: list[Lazy], axis: int) -> Lazy:
    order = list(range(1, colours[0].ndim + 1))
    return Lazy.grid([3], colours[0], colours.__getitem__).transpose([*order[:axis], 0, *order[axis:]])


def _has_alpha(stored: Stored, page: Any) -> bool:
    # tifffile labels any four planes, or four float channels, as RGBA: those are data.
    interleaved = stored.axes.endswith("S") and stored.values.dtype.kind == "u"
    return interleaved and len(page.extrasamples) == 1 and page.extrasamples[0] in ALPHA


def _describe(stored: Stored, file: Any, page: Any) -> None:
    """From the resolution tags, and then from ImageJ's description."""
    kept: dict[str, Any] = {"ome": True} if file.is_ome and not file.is_imagej else {}
    fractions = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(isinstance(each, tuple) and len(each) == 2 and all(each) for each in fractions):
        kept["resolution"] = fractions[::-1] if page.tags.valueof(ORIENTATION, 1) > 4 else fractions
        kept["resolutionunit"] = page.resolutionunit
    stored.metadata["tiff"], unit = kept, RESOLUTION_UNITS.get(kept.get("resolutionunit", 1), "")
    x, y = (length / pixels for pixels, length in kept.get("resolution", [(1, 0)] * 2))
    if unit and not is_for_print(x, unit):
        stored.spacing = stored.metadata["tagged"] = Spacing.of(unit, Y=y, X=x)
    if file.is_imagej:
        imagej.describe(stored, file.imagej_metadata or {}, (x, y), unit)
