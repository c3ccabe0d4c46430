"""NumPy's .npy and .npz, judged by their headers and never unpickled."""

import json
import struct
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torchmm.io.lazy import Lazy, blocks, extent
from torchmm.io.raw import raw_array
from torchmm.io.stored import Request, Stored, Unusable, only_key

ZIP_HEADER = 30  # bytes before a member's name; the last four give the lengths of the name and of what follows it


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return read(file)


def _in_place(file: IO[bytes], path: Path, start: int = 0) -> Lazy:
    """The array in `file`, whose bytes are those of `path` from `start` on."""
    shape, fortran, dtype = _header(file)
    if dtype.hasobject:
        raise Unusable("holds pickled Python objects, which are never loaded; save a plain array of numbers")
    values = raw_array(path, start + file.tell(), shape[::-1] if fortran else shape, dtype)
    return values.transpose(range(len(shape))[::-1]) if fortran else values


def read_npy(request: Request) -> Stored:
    with request.path.open("rb") as file:
        return Stored(_in_place(file, request.path))


def _member(path: Path, archive: zipfile.ZipFile, name: str) -> Lazy:
    def unpack() -> np.ndarray:
        with zipfile.ZipFile(path) as again, again.open(name) as file:
            return npy.read_array(file, allow_pickle=False)

    entry = archive.getinfo(name)
    with path.open("rb") as outer, archive.open(name) as file:
        outer.seek(entry.header_offset + ZIP_HEADER - 4)
        values = _in_place(file, path, entry.header_offset + ZIP_HEADER + sum(struct.unpack("<2H", outer.read(4))))
    if entry.compress_type != zipfile.ZIP_STORED:
        return Lazy.whole(values.shape, values.dtype, unpack)
    # Only a reading of all of it can be held against the archive's checksum.
    return replace(values, fetch=lambda region: unpack() if extent(region) == values.shape else values.fetch(region))


def read_npz(request: Request) -> Stored:
    with zipfile.ZipFile(request.path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise Unusable("is a zip archive with no NumPy array in it; save the data as .npy, TIFF or CSV")
        numeric = []
        for name in names:
            with archive.open(f"{name}.npy") as file:
                shape, _, dtype = _header(file)
            if shape and dtype.kind in "biuf":
                numeric.append(name)
        key = only_key(request.key, numeric if numeric and request.key is None else names)
        values = _member(request.path.absolute(), archive, f"{key}.npy")
        return Stored(values, key=key, siblings=[name for name in numeric if name != key])


def _save(file: IO[bytes], values: np.ndarray | Lazy) -> None:
    header = {"descr": npy.dtype_to_descr(values.dtype), "fortran_order": False, "shape": values.shape}
    npy.write_array_header_1_0(file, header)
    for block in blocks(values):
        file.write(block.tobytes())


def write_npy(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    with path.open("wb") as file:
        _save(file, image.values)


def write_npz(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    compression = zipfile.ZIP_DEFLATED if image.metadata.get("compress") else zipfile.ZIP_STORED
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, values in (("image", image.values), ("torchmm", np.array(json.dumps(settings)))):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                _save(file, values)
