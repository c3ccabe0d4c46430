"""MRC maps and tilt series, with the angles that IMOD, SerialEM or the microscope left with them."""

import math
import re
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchmm.io.calibration import Spacing
from torchmm.io.lazy import blocks
from torchmm.io.raw import raw_array
from torchmm.io.stored import Request, Stored, Unusable, optional

HEADER_BYTES = 1024
IMOD_STAMP = 1146047817
_BYTE_ORDERS: tuple[Literal["little", "big"], ...] = ("little", "big")
LABELLED = ("prior", "weight", "eps", "noise", "gain", "center", "converged", "scale", "offset")


def read(request: Request) -> Stored:
    mrcfile = optional("mrcfile", "reading MRC")
    with request.path.open("rb") as contents:  # the library makes room for an extended header of any length
        extended = contents.read(96)[92:]
    if min(int.from_bytes(extended, order) for order in _BYTE_ORDERS) > request.path.stat().st_size:
        raise Unusable("is truncated: it ends before its header does")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # old programs leave out the stamps that the 2014 standard asks for
        with mrcfile.open(request.path, header_only=True, permissive=True) as file:
            header, tilts = file.header, _own_angles(file)
    if request.key is not None:
        if request.key != "angles" or tilts is None:
            raise Unusable(f"has no {request.key!r}; it holds a single array")
        return Stored(tilts, unit="degrees")
    dtype, shape = mrcfile.utils.data_dtype_from_header(header), mrcfile.utils.data_shape_from_header(header)
    stamp, imod_flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, offset=152)
    if dtype == np.int8 and stamp == IMOD_STAMP and not imod_flags & 1:  # IMOD's bytes are unsigned unless it says
        dtype = np.dtype(np.uint8)
    stored = Stored(raw_array(request.path, HEADER_BYTES + int(header.nsymbt), shape, dtype), "TZYX"[-len(shape) :])
    stored.is_bottom_up = True
    if not header.ispg:  # a stack of images, and no volume
        stored.axes = stored.axes.replace("Z", "I")
    # The cell's sides are given along the map's own axes, which the file's may permute.
    cell = [
        float(side) / max(int(header[f"m{name}"]), 1) for name, side in zip("xyz", header.cella.item(), strict=True)
    ]
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    sizes = [cell[axis] for axis in order] if sorted(order) == [0, 1, 2] else cell
    if sizes[:2] != [1, 1]:  # what programs write when they do not know
        stored.spacing = Spacing.of("Å", X=sizes[0], Y=sizes[1], Z=sizes[2] if header.ispg else None)
    starts = [float(at) / size if size else 0.0 for at, size in zip(header.origin.item(), cell, strict=True)]
    starts = starts if any(starts) else [float(header[f"n{name}start"]) for name in "xyz"]
    if order == [0, 1, 2] and np.isfinite(starts).all():
        stored.origin = {letter: at for letter, at in zip("XYZ", starts, strict=True) if at}
    if lists := angle_lists(request.path):
        stored.beside["angles"] = str(lists[0])
    elif tilts is not None:
        stored.beside["angles"] = f"{request.path}:angles"
    return stored


def angle_lists(path: Path) -> list[Path]:
    stem = re.sub(r"_(ali|preali|st)$", "", path.stem)
    names = [name + suffix for suffix in (".tlt", ".rawtlt") for name in (path.stem, stem, path.name)]
    return list(filter(Path.is_file, map(path.with_name, names)))


def _own_angles(file: Any) -> np.ndarray | None:
    """The tilts in the extended header, as Thermo Fisher's software or SerialEM writes them."""
    header, tilts = file.header, np.empty(0)
    if header.exttyp in (b"FEI1", b"FEI2") and file.indexed_extended_header is not None:
        tilts = file.indexed_extended_header["Alpha tilt"]
    elif header.exttyp == b"SERI":
        short = np.dtype(np.int16).newbyteorder(header.mode.dtype.byteorder)
        step, contents = map(int, np.frombuffer(header.tobytes(), short, 2, offset=128))
        if contents & 1 and 0 < step * int(header.nz) <= header.nsymbt:
            tilts = np.ndarray(int(header.nz), short, file.extended_header.tobytes(), strides=[step]) / 100
    return np.array(tilts[: header.nz], float) if len(tilts) >= header.nz and np.ptp(tilts) else None


def write(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    mrcfile, values, letters = optional("mrcfile", "writing MRC"), image.values, image.letters
    if values.ndim > 3:
        letters = "".join(letter for letter, length in zip(letters, values.shape, strict=True) if length > 1)
        values = values.squeeze()
    if values.ndim > 3 or letters.endswith("S"):
        raise Unusable(f"MRC holds one grey volume, but the result has the axes {letters}; write .ome.tif instead")
    shape, sizes = (1,) * (2 - values.ndim) + values.shape, image.spacing.to("Å")
    with mrcfile.new_mmap(path, shape, mrcfile.utils.mode_from_dtype(values.dtype), overwrite=True) as file:
        file.voxel_size = tuple(sizes.get(letter, 0) for letter in letters[::-1].ljust(3))
        starts = [image.origin.get(letter, 0) for letter in letters[::-1].ljust(3)]
        if sizes:
            file.header.origin = tuple(np.multiply(starts, file.voxel_size.item()))
        else:
            file.nstart = tuple(map(round, starts))
        for name in filter(settings.__contains__, LABELLED):
            file.add_label(f"torchmm {name} {settings[name]}"[:80])
        header = file.header.copy()
    low, high, total, squares = math.inf, -math.inf, 0.0, 0.0
    with path.open("r+b") as output:
        output.seek(HEADER_BYTES)
        for block in blocks(values):
            output.write(block.tobytes())
            low, high = min(low, block.min()), max(high, block.max())
            total, squares = total + block.sum(dtype=float), squares + np.square(block, dtype=float).sum()
        header.dmin, header.dmax, header.dmean = low, high, total / values.size
        header.rms = math.sqrt(max(squares / values.size - (total / values.size) ** 2, 0))
        output.seek(0)
        output.write(header.tobytes())
