"""Write TIFF a little at a time: as OME, as ImageJ does, or plain."""

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchmm.io import imagej, ome
from torchmm.io.calibration import MICROMETRES
from torchmm.io.lazy import BLOCK_VALUES, Lazy, blocks
from torchmm.io.stored import Stored, in_order

CLASSIC_BYTES = 2**32 - 2**26  # of values in a TIFF with 32-bit offsets, leaving room for its tags


def write(path: Path, image: Stored, settings: dict[str, Any]) -> list[int] | None:
    """In the form of a TIFF input; or else in ImageJ's, wherever that can hold what is known of the image."""
    values, rgb, options = image.values, _is_rgb(image), dict(image.metadata.get("tiff", {}))
    described, was_ome = options.pop("imagej", None), options.pop("ome", False)
    # A plain TIFF's resolution tags go along as they are, and need no other form.
    is_scaled = image.spacing.unit in MICROMETRES and image.spacing != image.metadata.get("tagged")
    is_known = is_scaled or image.time_step or any(channel.name or channel.wavelength for channel in image.channels)
    is_hyperstack = "tiff" not in image.metadata and ("T" in image.axes or {"C", "Z"} <= set(image.axes))
    letters = _letters(image)
    can_order = values.ndim > 1 and len(set(named := letters.replace("Q", ""))) == len(named)
    fits_imagej = values.dtype == np.uint8 or (values.dtype in (np.uint16, np.float32) and not rgb)
    if can_order and (described is not None or is_known or is_hyperstack or was_ome):
        if was_ome or not fits_imagej or values.nbytes >= CLASSIC_BYTES:
            if was_ome or is_known:
                return write_ome(path, image, settings)
        else:
            axes = "".join(letter for letter in "TZCYXS" if letter in letters + "YX")
            ordered, axes, order = in_order(values, letters, axes, "ImageJ's TIFF")
            _stream(path, image, ordered, axes, **imagej.description(image, axes, ordered.shape, settings))
            return order
    labels = {"axes": image.axes.replace("S", "S" if rgb else "C")} if image.axes else {}
    _stream(
        path,
        image,
        values,
        image.axes,
        ome=False,
        metadata={**(described or {}), **labels, "torchmm": settings},
        **options,
    )
    return None


def write_ome(path: Path, image: Stored, settings: dict[str, Any]) -> list[int]:
    letters = _letters(image)
    axes = "".join(letter for letter in letters if letter in "TZC") + "YX" + "S" * ("S" in letters)
    values, axes, order = in_order(
        image.values, letters, letters.replace("Q", "") if letters.endswith("SYX") else axes, "OME-TIFF"
    )
    metadata = ome.attributes(image, axes, values.shape)
    metadata |= {"axes": axes, "Description": json.dumps({"torchmm": settings})}
    tags = {name: value for name, value in image.metadata.get("tiff", {}).items() if name.startswith("resolution")}
    if sizes := image.spacing.to("cm"):
        tags = {"resolution": [1 / sizes[each] for each in "XY"], "resolutionunit": 3} if {*"XY"} <= {*sizes} else {}
    _stream(path, image, values, axes, ome=True, metadata=metadata, **tags)
    if image.channels and image.channels[0].na:
        tifffile.tiffcomment(path, ome.with_objective(str(tifffile.tiffcomment(path)), image.channels[0]).encode())
    return order


def _letters(image: Stored) -> str:
    return image.letters if _is_rgb(image) else image.letters.replace("S", "C")


def _is_rgb(image: Stored) -> bool:
    axes, shape = image.axes, image.values.shape
    return (axes.endswith("S") or axes[-3:-2] == "S") and len(shape) >= 3 and shape[axes.index("S")] == 3


def _stream(path: Path, image: Stored, values: np.ndarray | Lazy, axes: str, **options: Any) -> None:
    rgb = _is_rgb(image)
    options.update(photometric="rgb" if rgb else "minisblack" if values.ndim > 1 else None, software="torchmm")
    if rgb:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    compress = image.metadata.get("compress")
    if values.size <= BLOCK_VALUES or (compress and (values.ndim == 1 or values.shape[-1] == 1)):
        tifffile.imwrite(path, np.asarray(values), compression="zlib" if compress else None, **options)
        return
    options.update(shape=values.shape, dtype=values.dtype, bigtiff=values.nbytes >= CLASSIC_BYTES)
    if compress:
        row_axis = values.ndim - 2 - (rgb and axes.endswith("S"))
        rows = max(2**16 // int(np.prod(values.shape[row_axis + 1 :])), 1)
        tifffile.imwrite(path, _strips(values, row_axis, rows), compression="zlib", rowsperstrip=rows, **options)
        return
    offset, _ = tifffile.imwrite(path, returnoffset=True, **options) or (0, 0)
    with path.open("r+b") as file:
        file.seek(offset)
        for block in blocks(values):
            file.write(block.tobytes())


def _strips(values: np.ndarray | Lazy, row_axis: int, rows: int) -> Iterator[bytes]:
    for place in np.ndindex(values.shape[:row_axis]):
        for start in range(0, values.shape[row_axis], rows):
            yield zlib.compress(np.asarray(values[(*place, slice(start, start + rows))]).tobytes())
