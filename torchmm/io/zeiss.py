"""Zeiss's CZI. Each scene is a series; the tiles of a mosaic are laid where the file puts them."""

import struct
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchmm.io import gaps
from torchmm.io.calibration import Channel, Spacing, immersion_index, microscope_mode, positive
from torchmm.io.lazy import Lazy, Region, extent, overlap
from torchmm.io.stored import Request, Stored, Unusable, first_series, optional

ZSTD, ZSTD_WITH_HEADER = 5, 6  # the format's numbers for these kinds of compression


class Block(NamedTuple):
    """One of the file's pictures, by the letters of its axes. S is colour."""

    entry: Any
    scene: int
    start: dict[str, int]
    sizes: dict[str, int]


def read(request: Request) -> Stored:
    library, path = optional("czifile", "reading CZI"), request.path.absolute()
    _require_complete(path)
    with warnings.catch_warnings(), library.CziFile(path) as file:
        warnings.simplefilter("ignore")
        xml = ElementTree.fromstring(file.metadata() or "<none/>")
        blocks = [_block(entry) for entry in file.filtered_subblock_directory if entry.shape == entry.stored_shape]
    scenes = sorted({block.scene for block in blocks})
    number, notes = first_series(request.key, [""] * len(scenes), "scene")
    blocks = [block for block in blocks if block.scene == scenes[number]]
    low = {letter: min(block.start[letter] for block in blocks) for letter in blocks[0].start}
    sizes = {each: max(block.start[each] + block.sizes[each] for block in blocks) - low[each] for each in low}
    axes = "".join(letter for letter in sizes if sizes[letter] > 1 or letter in "YX")
    dtype = np.result_type(*{np.dtype(block.entry.dtype).base for block in blocks})
    planes = defaultdict(list)
    for block in blocks:
        planes[tuple(block.start[letter] - low[letter] for letter in axes)].append(block)
    corners = np.array(list(planes))
    ends = corners + [[group[0].sizes[letter] for letter in axes] for group in planes.values()]

    def fetch(region: Region) -> np.ndarray:
        values = np.zeros(extent(region), dtype)
        near = (corners < [each.stop for each in region]) & (ends > [each.start for each in region])
        with warnings.catch_warnings(), library.CziFile(path) as again:
            warnings.simplefilter("ignore")
            for corner in corners[near.all(1)].tolist():
                for block in planes[tuple(corner)]:
                    shape = [block.sizes[letter] for letter in axes]
                    if shared := overlap(region, corner, shape):
                        values[shared.in_region] = _pixels(library, again, block.entry).reshape(shape)[shared.in_part]
        return values

    shape, grain = tuple(sizes[letter] for letter in axes), int((ends - corners).prod(1).max())
    stored = Stored(Lazy(shape, dtype, fetch, grain), axes.replace("I", "U"), notes=notes, key=str(number))
    stored.siblings = [str(other) for other in range(len(scenes)) if other != number]
    gaps.mark(stored, gaps.in_boxes(shape, corners, ends - corners), "its tiles or planes leave gaps")
    _describe(stored, xml)
    return stored


def _require_complete(path: Path) -> None:
    """The library would search a file that lacks its directory, and give what it finds."""
    with path.open("rb") as file:
        positions = struct.unpack("<2q4xq", file.read(112)[84:])
        for position in filter(None, positions):
            file.seek(position + 24)
            if position + 32 + int.from_bytes(file.read(8), "little") > path.stat().st_size:
                raise Unusable("is truncated: it ends before its directory does")


def _block(entry: Any) -> Block:
    old = hasattr(entry, "axes")  # czifile was rewritten in 2026, for Python 3.12 and later
    letters = [{"S": "scene", "0": "S"}.get(letter, letter) for letter in entry.axes] if old else entry.dims
    start, sizes = dict(zip(letters, entry.start, strict=True)), dict(zip(letters, entry.shape, strict=True))
    return Block(entry, start.pop("scene", 0) if old else entry.scene_index, start, sizes)


def _pixels(library: Any, file: Any, entry: Any) -> np.ndarray:
    if hasattr(entry, "read_segment_data"):
        return entry.read_segment_data(file).data()
    segment = library.czifile.Segment(file._fh, entry.file_position).data()
    return _unpacked(segment.data(raw=True), entry) if entry.compression in (ZSTD, ZSTD_WITH_HEADER) else segment.data()


def _unpacked(packed: bytes, entry: Any) -> np.ndarray:
    """Zstandard, which the old czifile does not know. The header may say that low and high bytes were kept apart."""
    header = packed[: packed[0]] if entry.compression == ZSTD_WITH_HEADER else b""
    data = np.frombuffer(optional("imagecodecs", "its compression").zstd_decode(packed[len(header) :]), np.uint8)
    if len(header) == 3 and header[2] & 1:
        data = data.reshape(2, -1).T.ravel()
    values = data.view(np.dtype(entry.dtype).base).reshape(entry.shape)
    return values[..., ::-1] if entry.shape[-1] == 3 else values  # colours are stored blue first


def _describe(stored: Stored, xml: ElementTree.Element) -> None:
    sizes = {each: xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{each}']/Value") for each in "ZYX"}
    stored.spacing = Spacing.of("µm", **{each: positive(sizes[each], 1e6) for each in sizes if each in stored.axes})
    image = xml.find("Metadata/Information/Image")
    if image is None:
        return
    times = np.array(image.findtext("Dimensions/T/Positions/List/Offsets", "").split(), float)
    step = np.diff(times).mean() if len(times) > 1 else image.findtext("Dimensions/T/Positions/Interval/Increment")
    stored.time_step = positive(step) if "T" in stored.axes else None
    used = [each.get("Id") for each in image.findall("ObjectiveSettings/ObjectiveRef")]
    lenses = xml.findall("Metadata/Information/Instrument/Objectives/Objective")
    lens = next((each for each in lenses if len(lenses) == 1 or each.get("Id") in used), ElementTree.Element("none"))
    index = positive(lens.findtext("ImmersionRefractiveIndex") or image.findtext("ObjectiveSettings/RefractiveIndex"))
    stored.channels = [
        Channel(
            name=each.get("Name", ""),
            mode=microscope_mode(each.findtext("AcquisitionMode", "") + each.findtext("IlluminationType", "")),
            na=positive(lens.findtext("LensNA")),
            immersion_index=index or immersion_index(lens.findtext("Immersion")),
            wavelength=positive(each.findtext("EmissionWavelength"), 1e-3),
            excitation=positive(each.findtext("ExcitationWavelength"), 1e-3),
            pinhole=positive(each.findtext("PinholeSizeAiry")),
        )
        for each in image.findall("Dimensions/Channels/Channel")
    ]
