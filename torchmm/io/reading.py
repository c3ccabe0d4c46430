"""From `FILE` or `FILE:KEY` to an array. A file's first bytes say what it is; its extension may lie."""

import math
import numbers
import os
import re
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from torchmm._memory import LEAST_ROOM, Budget
from torchmm._messages import bad
from torchmm.io import (
    deltavision,
    fits,
    folders,
    foreign,
    leica,
    matlab,
    mrc,
    nexus,
    nikon,
    numpy_files,
    ome_zarr,
    pictures,
    text,
    tiff,
    xtekct,
    zeiss,
)
from torchmm.io.calibration import Spacing
from torchmm.io.lazy import BLOCK_VALUES, Lazy, Region, tally
from torchmm.io.stored import GIB, FileError, Request, Stored, Unusable, blaming

READERS: dict[str, Callable[[Request], Stored]] = {
    "TIFF": tiff.read,
    "picture": pictures.read,
    "FITS": fits.read,
    "npy": numpy_files.read_npy,
    "npz": numpy_files.read_npz,
    "HDF5": nexus.read,
    "ND2": nikon.read,
    "CZI": zeiss.read,
    "LIF": leica.read,
    "DeltaVision": deltavision.read,
    "MRC": mrc.read,
    "MATLAB": matlab.read,
    "MATLAB 7.3": matlab.read_hdf5,
    "Zarr": ome_zarr.read,
    "folder": lambda request: folders.read(request, _member),
    "text": text.read,
}
SIGNATURES = {
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM....\0\0\0\0|RIFF....WEBP",
    "FITS": rb"SIMPLE  =",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK(\x03\x04|\x05\x06)",
    "ND2": rb"\xda\xce\xbe\x0a",
    "CZI": rb"ZISRAWFILE",
    "LIF": rb"\x70\0\0\0....\x2a....<\0",
    "MATLAB 7.3": rb"MATLAB 7\.3 MAT",
    "MATLAB": rb"MATLAB \d\.\d MAT",
}
# These have no mark at their start, so they are tried only on what is neither HDF5 nor text.
INNER_SIGNATURES = {"DeltaVision": rb".{96}(\xa0\xc0|\xc0\xa0)", "MRC": rb".{208}MAP[ \0]"}
# The oldest kinds of these have no mark at all.
UNMARKED = {".mat": "MATLAB", ".nd2": "ND2", **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali", ".rec"), "MRC")}
BINARY_SUFFIXES = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".fits", ".fit", ".npy", ".npz", ".h5", ".hdf5"}
BINARY_SUFFIXES |= {".nxs", ".czi", ".lif", ".dv", *UNMARKED}
UNKNOWN = "is not a TIFF, PNG, JPEG, FITS, NumPy, HDF5, ND2, CZI, LIF, DeltaVision, MRC, MATLAB or text file"
DAMAGED = "is truncated or damaged"


def locate(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split `FILE:KEY` after the longest part that names something, so that drives, names and keys may hold colons."""
    source = os.path.expanduser(os.fspath(source))
    ends = [len(source), *(i for i in reversed(range(len(source))) if source[i] == ":")]
    for exists in (os.path.isfile, os.path.isdir, folders.matches):
        for end in ends:
            if exists(source[:end]):
                return Path(source[:end]), source[end + 1 :] or None
    missing = "no file matches this pattern" if "*" in source else "no such file"
    raise FileError(f"{source}: {'is not a regular file' if os.path.exists(source) else missing}")


def request_for(source: str | os.PathLike[str], max_input_gib: float = 8, memory: object = None) -> Request:
    """A reader sees the limit that the job is planned for, though never one too small to read an ordinary file."""
    if isinstance(max_input_gib, bool) or not isinstance(max_input_gib, numbers.Real) or not float(max_input_gib) > 0:
        raise bad("max_input_gib", f"must be a number > 0, not {max_input_gib!r}")
    budget = Budget.of(memory)
    room = math.inf if budget.limit is None else max(budget.most(), LEAST_ROOM)
    return Request(*locate(source), float(max_input_gib) * GIB, room=room)


def identify(path: Path) -> str:
    """The key in `READERS` for this file."""
    if path.is_dir() or xtekct.beside(path) or (not path.exists() and folders.matches(str(path))):
        return "Zarr" if ome_zarr.is_zarr(path) else "folder"
    with path.open("rb") as file:
        start = file.read(4104)
    if not start:
        raise Unusable("is empty")
    for name, signature in SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return name
    if any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "HDF5"
    if re.match(rb"\x1f\x8b\x08|BZh\d", start):
        with fits.unpacked(path) as contents:
            if re.match(SIGNATURES["FITS"], inside := contents.read(400)):
                return "FITS"
        raise Unusable(foreign.advice(path, inside) or "is compressed and is not FITS; unpack it first")
    if text.is_text(start):
        if advice := foreign.advice(path, start, by_name=False):
            raise Unusable(advice)
        return "text"
    marked = (name for name, signature in INNER_SIGNATURES.items() if re.match(signature, start, re.DOTALL))
    if kind := next(marked, UNMARKED.get(path.suffix.lower())):
        return kind
    raise Unusable(foreign.advice(path, start) or UNKNOWN)


def _opened(request: Request) -> Stored:
    """What the format's reader gives, with every failure, now or in a later reading, as a `FileError`."""
    with blaming(request.path, DAMAGED):
        kind = identify(request.path)
        if request.key is not None and kind in ("picture", "npy", "DeltaVision"):
            raise Unusable(f"holds a single array, so it takes no key ({request.key!r})")
        try:
            stored = READERS[kind](request)
        except Unusable as error:
            if kind == "text" and (suffix := request.path.suffix.lower()) in BINARY_SUFFIXES:
                raise Unusable(f"is not a {suffix} file, nor a table of numbers ({error})") from error
            raise
        replace(request, lazy=True).admit(stored.values.shape, stored.values.dtype)
    for name in (each.name for each in fields(stored)):
        if isinstance(values := getattr(stored, name), Lazy):
            values = _blamed(values, request.path)
            # A result may be put in a folder of images.
            setattr(stored, name, values if kind == "folder" else while_unchanged(values, request.path))
    stored.format = kind if kind == "folder" else stored.format or kind
    return stored


def _blamed(values: Lazy, path: Path) -> Lazy:
    def fetch(region: Region) -> np.ndarray:
        with blaming(path, DAMAGED):
            return values.fetch(region)

    return replace(values, fetch=fetch)


def while_unchanged(values: Lazy, path: Path) -> Lazy:
    """In a file that has been written again, the values would be sought where they no longer are."""

    def stamp() -> tuple[int, int]:
        with blaming(path, DAMAGED):
            return (found := place.stat()).st_size, found.st_mtime_ns

    def fetch(region: Region) -> np.ndarray:
        if stamp() != opened:
            raise FileError(f"{path}: is truncated or rewritten: it has changed since it was opened; read it again")
        return values.fetch(region)

    place = path.absolute()
    opened = stamp()
    return replace(values, fetch=fetch)


def _member(request: Request) -> Stored:
    stored = _opened(request)
    return stored.grey() if stored.format == "picture" else stored


def _arranged(request: Request) -> Stored[Lazy]:
    stored = _opened(request).viewed(Lazy.of)
    if request.sideways and stored.values.ndim >= 2 and not stored.axes.endswith("S"):
        stored = stored.viewed(lambda values: values.swapaxes(-1, -2))
        sizes = {{"X": "Y", "Y": "X"}.get(letter, letter): size for letter, size in stored.spacing.sizes.items()}
        stored.spacing = Spacing(sizes, stored.spacing.unit)
    stored.full_shape = stored.values.shape
    if request.rows is not None and stored.values.ndim >= 2:
        stored = stored.viewed(lambda values: values[..., request.rows, :])
    if len(stored.channels) != (stored.values.shape[stored.axes.index("C")] if "C" in stored.axes else 1):
        stored.channels = ()
    stored.notes = [f"{request.path}: " + note for note in stored.notes]
    stored.warnings = [warning.after(f"{request.path}: ") for warning in stored.warnings]
    return stored


def open_lazily(request: Request) -> Stored[Lazy]:
    """The array that `request` names, left in its file. The limit applies to what the format must decode at once."""
    return _left(_arranged(request), request)


def _left(stored: Stored[Lazy], request: Request) -> Stored[Lazy]:
    with blaming(request.path, DAMAGED):
        request.admit([stored.values.grain], stored.values.dtype)
    if 0 < stored.values.grain < stored.values.size:
        np.asarray(stored.values[(-1,) * stored.values.ndim])  # a truncated file fails now, not hours later
    return stored


def read(request: Request) -> Stored[np.ndarray]:
    """The array that `request` names, in memory, with its numbers as they are stored."""
    return _loaded(_arranged(request), request)


def at_hand(stored: Stored[Lazy], request: Request) -> Stored[Lazy]:
    """Ready for many readings: a small array is loaded, and `valid` is None if all of it is."""
    if stored.values.size <= BLOCK_VALUES:
        return _loaded(stored, request).viewed(Lazy.of)
    if stored.valid is None or stored.gaps:
        return stored
    blank = stored.valid.size - tally(stored.valid)
    notes = stored.notes + _blanks(stored, request, blank)
    return replace(stored, valid=stored.valid if blank else None, notes=notes)


def _loaded(stored: Stored[Lazy], request: Request) -> Stored[np.ndarray]:
    values = stored.values
    with blaming(request.path, DAMAGED):
        # Rows past the end are the caller's to report: it knows what they were for.
        if values.size:
            request.admit(values.shape if values.size >= values.grain else [values.grain], values.dtype)
        loaded = stored.load()
    if values.size < values.grain:  # or the slices would keep all the rest in memory
        loaded = loaded.viewed(np.copy)
    if loaded.valid is not None:
        loaded.notes += _blanks(stored, request, loaded.valid.size - tally(loaded.valid))
    return loaded


def _blanks(stored: Stored, request: Request, count: int) -> list[str]:
    return [f"{request.path}: {count} pixels are blank (BLANK or NaN)"] * (stored.format == "FITS" and count > 0)
