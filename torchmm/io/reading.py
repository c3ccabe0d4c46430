"""From `FILE` or `FILE:KEY` to an array. A file's first bytes say what it is; its extension may lie."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from torchmm.io import fits, hdf5, numpy_files, pictures, text, tiff
from torchmm.io.stored import FileError, Request, Stored, Unusable, blaming

READERS: dict[str, Callable[[Request], Stored]] = {
    "TIFF": tiff.read,
    "picture": pictures.read,
    "FITS": fits.read,
    "npy": numpy_files.read_npy,
    "npz": numpy_files.read_npz,
    "HDF5": hdf5.read,
    "text": text.read,
}
SIGNATURES = {
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM....\0\0\0\0|RIFF....WEBP",
    "FITS": rb"SIMPLE  =",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK(\x03\x04|\x05\x06)",
}
BINARY_SUFFIXES = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".fits", ".fit", ".npy", ".npz", ".h5", ".hdf5"}
UNKNOWN = "is not a TIFF, PNG, JPEG, FITS, NumPy, HDF5 or text file"


def locate(source: str) -> tuple[Path, str | None]:
    """Split `FILE:KEY` after the longest part that names a file, so that drives, names and keys may hold colons."""
    source = os.path.expanduser(source)
    ends = [len(source), *(i for i in reversed(range(len(source))) if source[i] == ":")]
    for end in ends:
        if os.path.isfile(source[:end]):
            return Path(source[:end]), source[end + 1 :] or None
    if os.path.isdir(source):
        raise FileError(f"{source}: is a folder, not a file")
    raise FileError(f"{source}: {'is not a regular file' if os.path.exists(source) else 'no such file'}")


def identify(path: Path) -> str:
    """The key in `READERS` for this file."""
    with path.open("rb") as file:
        start = file.read(4104)
    if not start:
        raise Unusable("is empty")
    for name, signature in SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return name
    if any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "HDF5"
    if re.match(rb"\x1f\x8b|BZh\d", start):
        with fits.unpacked(path) as contents:
            if re.match(SIGNATURES["FITS"], contents.read(80)):
                return "FITS"
        raise Unusable("is compressed and is not FITS; unpack it first")
    if not text.is_text(start):
        raise Unusable(UNKNOWN)
    return "text"


def read(request: Request) -> Stored:
    """The array that `request` names, with its numbers as they are stored."""
    with blaming(request.path, "is truncated or damaged"):
        kind = identify(request.path)
        if request.key is not None and kind in ("picture", "npy"):
            raise Unusable(f"holds a single array, so it takes no key ({request.key!r})")
        try:
            stored = READERS[kind](request)
        except Unusable as error:
            if kind == "text" and (suffix := request.path.suffix.lower()) in BINARY_SUFFIXES:
                raise Unusable(f"is not a {suffix} file, nor a table of numbers ({error})") from error
            raise
    if stored.full_shape is None:
        stored.full_shape = stored.values.shape
        if request.rows is not None and stored.values.ndim >= 2:
            stored.values = stored.values[..., request.rows, :].copy()
            stored.valid = None if stored.valid is None else stored.valid[..., request.rows, :]
    stored.notes = [f"{request.path}: {note}" for note in stored.notes]
    return stored
