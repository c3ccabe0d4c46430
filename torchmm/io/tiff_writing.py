"""Write TIFF a little at a time: as OME, as ImageJ does, or plain."""

import json
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchmm.io import ome
from torchmm.io.calibration import MICROMETRES
from torchmm.io.lazy import BLOCK_VALUES, Lazy, blocks
from torchmm.io.stored import Stored, in_order

CLASSIC_BYTES = 2**32 - 2**26  # of values in a TIFF with 32-bit offsets, leaving room for its tags


def write(path: Path, image: Stored, settings: dict[str, Any]) -> list[int] | None:
    """In the form of a TIFF input, or else in the plainest form that holds what is known of the image."""
    values, axes, rgb = image.values, image.axes, _is_rgb(image)
    options = dict(image.metadata.get("tiff", {}))
    imagej, was_ome = options.pop("imagej", None), options.pop("ome", False)
    # A plain TIFF's resolution tags go along as they are, and need no other form.
    calibrated = (
        image.spacing.unit in MICROMETRES and image.spacing != image.metadata.get("tagged")
    ) or image.time_step
    named = any(channel.name or channel.wavelength for channel in image.channels)
    if calibrated and not was_ome and (imagej is not None or not named):
        stale = ("tunit", *("unit", "yunit", "zunit", "spacing") * bool(image.spacing))
        imagej = {name: value for name, value in (imagej or {}).items() if name not in stale} | _imagej_scale(image)
        options, axes = _resolution(image) or options, image.letters
    fits_imagej = values.dtype == np.uint8 or (values.dtype in (np.uint16, np.float32) and not rgb)
    if imagej is not None and fits_imagej and re.fullmatch("T?Z?C?YXS?", axes) and values.nbytes < CLASSIC_BYTES:
        described = {name: str(value).encode("ascii", "backslashreplace").decode() for name, value in imagej.items()}
        metadata: dict[str, Any] = {**described, "axes": axes, "Info": json.dumps({"torchmm": settings})}
        if named and "C" in axes:
            planes = int(np.prod(values.shape[: axes.index("C")]))
            metadata["Labels"] = [channel.name for channel in image.channels] * planes
        _stream(path, image, values, axes, imagej=True, metadata=metadata, **options)
    elif (was_ome or calibrated or named) and values.ndim > 1 and _fits_ome(image):
        return write_ome(path, image, settings)
    else:
        labels = {"axes": image.axes.replace("S", "S" if rgb else "C")} if image.axes else {}
        metadata = {**(imagej or {}), **labels, "torchmm": settings}
        _stream(path, image, values, image.axes, ome=False, metadata=metadata, **options)
    return None


def write_ome(path: Path, image: Stored, settings: dict[str, Any]) -> list[int]:
    letters = image.letters if _is_rgb(image) else image.letters.replace("S", "C")
    axes = "".join(letter for letter in letters if letter in "TZC") + "YX" + "S" * ("S" in letters)
    values, axes, order = in_order(
        image.values, letters, letters.replace("Q", "") if letters.endswith("SYX") else axes, "OME-TIFF"
    )
    metadata = ome.attributes(image, values.shape[axes.index("C")] if "C" in axes else 1)
    metadata |= {"axes": axes, "Description": json.dumps({"torchmm": settings})}
    tags = {name: value for name, value in image.metadata.get("tiff", {}).items() if name.startswith("resolution")}
    if sizes := image.spacing.to("cm"):
        tags = {"resolution": [1 / sizes[each] for each in "XY"], "resolutionunit": 3} if {*"XY"} <= {*sizes} else {}
    _stream(path, image, values, axes, ome=True, metadata=metadata, **tags)
    if image.channels and image.channels[0].na:
        tifffile.tiffcomment(path, ome.with_objective(str(tifffile.tiffcomment(path)), image.channels[0]).encode())
    return order


def _fits_ome(image: Stored) -> bool:
    letters = image.letters if _is_rgb(image) else image.letters.replace("S", "C")
    return "Q" not in letters and len(set(letters)) == len(letters)


def _is_rgb(image: Stored) -> bool:
    axes, shape = image.axes, image.values.shape
    return (axes.endswith("S") or axes[-3:-2] == "S") and len(shape) >= 3 and shape[axes.index("S")] == 3


def _resolution(image: Stored) -> dict[str, Any]:
    sizes = image.spacing.sizes
    return {"resolution": (1 / sizes["X"], 1 / sizes.get("Y", sizes["X"])), "resolutionunit": 1} if "X" in sizes else {}


def _imagej_scale(image: Stored) -> dict[str, Any]:
    unit = {"µm": "um", "Å": "angstrom", "in": "inch"}.get(image.spacing.unit, image.spacing.unit)
    found = {"unit": unit, "spacing": image.spacing.sizes.get("Z"), "finterval": image.time_step}
    return {name: value for name, value in found.items() if value}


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
