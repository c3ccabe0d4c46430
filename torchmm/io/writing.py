"""Write a result whole or not at all, never over an input, and say whatever the format did to its numbers."""

import functools
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmm._messages import Finding, argument, bad
from torchmm.io import fits, hdf5, mrc, numpy_files, ome_zarr, pictures, reading, text, tiff_writing
from torchmm.io.lazy import Lazy, Region, blocks, extremes
from torchmm.io.stored import FORMAT_VERSION, GIB, FileError, Request, Stored, Unusable, blaming

Data = np.ndarray | Lazy | None
Writer = Callable[[Path, Stored, dict[str, Any]], list[int] | None]  # it gives the order of the axes, if that changed
WRITERS: dict[str, Writer] = {
    **dict.fromkeys((".tif", ".tiff"), tiff_writing.write),
    **dict.fromkeys((".ome.tif", ".ome.tiff"), tiff_writing.write_ome),
    ".zarr": ome_zarr.write,
    **dict.fromkeys((".mrc", ".rec"), mrc.write),
    ".png": pictures.write_png,
    **dict.fromkeys((".jpg", ".jpeg"), pictures.write_jpeg),
    **dict.fromkeys((".fits", ".fit", ".fts", ".fits.gz", ".fit.gz"), fits.write),
    ".npy": numpy_files.write_npy,
    ".npz": numpy_files.write_npz,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5.write),
    **dict.fromkeys((".txt", ".csv"), text.write),
}
STORED_TYPES = ("uint8", "uint16", "uint32", "float32", "float64")
# The types that a format is limited to. The last is its usual one.
DTYPES: dict[Writer, tuple[str, ...]] = {
    mrc.write: ("uint16", "float32"),
    pictures.write_png: ("uint8", "uint16"),
    pictures.write_jpeg: ("uint8",),
}

# Viewers show the first row of these on top. The others are read as plain arrays, and keep the order of their rows.
TOP_DOWN = (tiff_writing.write, tiff_writing.write_ome, ome_zarr.write, pictures.write_png, pictures.write_jpeg)
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
OVERSHOOT = 0.05  # of a type's range; what is clipped beyond that is a peak, and no mere noise


def require_figure(path: Path) -> Path:
    if not path.name.lower().endswith(FIGURE_SUFFIXES):
        raise FileError(f"{path}: a report's name must end in one of {' '.join(FIGURE_SUFFIXES)}")
    return path


def require_separate(path: Path, others: Iterable[Path], role: str) -> None:
    """Refuse to write to a file that is one of `others`, under any name or link."""
    target = Path(os.path.normcase(os.path.realpath(path)))
    for other in others:
        source = Path(os.path.normcase(os.path.realpath(other)))
        linked = os.path.exists(path) and os.path.exists(other) and os.path.samefile(path, other)
        # Replacing a folder takes with it the links that lie in it, though not what they lead to.
        place = Path(os.path.normcase(os.path.realpath(other.parent)))
        is_inside = ome_zarr.is_zarr(target) and (source.is_relative_to(target) or place.is_relative_to(target))
        if linked or target.is_relative_to(source) or is_inside:
            raise FileError(f"{path}: is also {role}{f' ({other})' * (other != path)}; choose another name")


@contextmanager
def atomically(path: Path, *, rehearsal: bool = False, workshop: Path | None = None) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once it is complete. A rehearsal only proves that it could."""
    with blaming(path, "cannot be written"):
        target, is_store = Path(os.path.realpath(path)), path.suffix.lower() == ".zarr"
        if not target.parent.is_dir():
            raise Unusable(f"there is no folder {path.parent}")
        if is_store and target.exists() and not ome_zarr.is_zarr(target):
            raise Unusable("exists, and is not a Zarr folder that could be replaced")
        if not is_store and target.exists() and not target.is_file():
            raise Unusable("is a folder, not a file" if target.is_dir() else "is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise Unusable("is read-only")
        scratch = (workshop or target.parent) / f".torchmm-{secrets.token_hex(6)}{path.suffix}"
        scratch.mkdir() if is_store else scratch.touch(exist_ok=False)
        try:
            yield scratch
            if not rehearsal:
                _put_in_place(scratch, target)
        finally:
            shutil.rmtree(scratch, ignore_errors=True) if is_store else scratch.unlink(missing_ok=True)


def _put_in_place(scratch: Path, target: Path) -> None:
    for each in filter(Path.is_file, scratch.rglob("*") if scratch.is_dir() else [scratch]):
        with each.open("r+b") as file:
            os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, scratch)
    if not target.is_dir():
        scratch.replace(target)
        return
    old = target.rename(scratch.with_suffix(".old"))  # no system replaces a full folder in one step
    try:
        scratch.rename(target)
    finally:
        shutil.rmtree(old) if target.exists() else old.rename(target)


class Written(NamedTuple):
    values: Lazy  # read back from the file, with the axes and the units of those that were given
    notes: list[str]
    warnings: list[Finding]


@dataclass(frozen=True)
class Destination:
    """Where a result goes, and as what type of number."""

    path: Path
    dtype: str | None = None
    compress: bool = False
    workshop: Path | None = None  # the folder for the scratch file, if not the output's own

    def writer(self) -> Writer:
        """The function for this extension, if it can store the type asked for."""
        if self.dtype not in (None, *STORED_TYPES):
            raise bad("dtype", f"must be one of {', '.join(STORED_TYPES)}, not {self.dtype!r}")
        for suffix, write in sorted(WRITERS.items(), key=lambda item: -len(item[0])):
            if self.path.name.lower().endswith(suffix):
                if self.dtype and self.dtype not in DTYPES.get(write, (self.dtype,)):
                    raise FileError(f"{self.path}: {suffix} cannot hold {self.dtype}; write .tif instead")
                return write
        if self.path.is_dir():
            raise FileError(f"{self.path}: is a folder, not a file")
        raise FileError(f"{self.path}: the name must end in one of {' '.join(WRITERS)}")

    @property
    def holds_floats(self) -> bool:
        return self._dtype(np.dtype(np.float32), None).kind == "f"

    def rehearse(self, like: Stored, shape: tuple[int, ...], data: Data) -> None:
        """Fail now, on a miniature, if a result of this shape could not be written after the long work."""
        small = tuple(min(length, 5) for length in shape)
        alpha = like.alpha
        if alpha is not None:
            alpha = alpha[(slice(5),) * alpha.ndim]
        self._write(replace(like, values=np.ones(small, np.float32), alpha=alpha), {}, data, rehearsal=True)
        needed = int(math.prod(shape)) * self._dtype(np.dtype(np.float32), data).itemsize
        free = shutil.disk_usage(Path(os.path.realpath(self.path)).parent).free
        if needed > free and not self.compress:
            raise FileError(f"{self.path}: needs {needed / GIB:.3g} GiB, but its disk has {free / GIB:.3g} GiB free")

    def write(self, image: Stored, settings: dict[str, Any], data: Data = None) -> Written:
        """Write `image` and say what was done to its values. `data` is the input, if it has the same units."""
        return self._write(image, settings, data, rehearsal=False)

    def _write(self, image: Stored, settings: dict[str, Any], data: Data, rehearsal: bool) -> Written:
        write, given, name = self.writer(), Lazy.of(image.values), f"{self.path}: "
        values, conversion, notes, warnings = _convert(given, self._dtype(given.dtype, data), data)
        if write is pictures.write_jpeg:
            notes.append("JPEG compression alters the values further")
        if image.alpha is not None:
            notes.append(
                f"the alpha channel is {'copied from the input' if write is pictures.write_png else 'left out'}"
            )
        stored = replace(image, values=values, valid=None, metadata={**image.metadata, "compress": self.compress})
        if "Q" in image.letters and "T" in image.axes:  # the two may come to share an axis
            stored.time_step = None
        if is_flipped := image.is_bottom_up and write in TOP_DOWN and "Y" in image.letters:
            stored = stored.flipped()
            notes.append("the rows are reversed, as the input stores the bottom one first and this format the top one")
        warnings = [warning.after(name) for warning in warnings]
        settings = {"format_version": FORMAT_VERSION, **settings, **conversion}
        settings |= {"warnings": settings.get("warnings", []) + warnings} if warnings else {}
        with atomically(self.path, rehearsal=rehearsal, workshop=self.workshop) as scratch:
            order = write(scratch, stored, settings) or list(range(given.ndim))
        if rehearsal:
            return Written(given, [], [])
        back = _read_back(self.path.absolute(), given.shape, given.dtype, order, conversion)
        back = replace(stored, values=back).flipped().values if is_flipped else back
        return Written(back, [name + note for note in notes], warnings)

    def _dtype(self, computed: np.dtype, data: Data) -> np.dtype:
        if self.dtype is None and (allowed := DTYPES.get(self.writer())):
            return np.dtype(
                "uint8" if data is not None and data.dtype == np.uint8 and "uint8" in allowed else allowed[-1]
            )
        return np.dtype(self.dtype or computed)


def _read_back(path: Path, shape: Sequence[int], dtype: np.dtype, order: list[int], units: dict[str, float]) -> Lazy:
    @functools.cache
    def opened() -> Lazy:
        values = reading.open_lazily(Request(path, "image" if path.suffix.lower() == ".npz" else None)).values
        values = values.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist())
        return values.map(lambda part: part * units["scale"] + units["offset"]) if "scale" in units else values

    def fetch(region: Region) -> np.ndarray:
        return np.asarray(opened().fetch(region), dtype)

    return reading.while_unchanged(Lazy(tuple(shape), dtype, fetch), path)


class _Converted(NamedTuple):
    values: Lazy
    settings: dict[str, float]  # what the file records of the conversion
    notes: list[str]
    warnings: list[Finding]


def _convert(values: Lazy, dtype: np.dtype, data: Data) -> _Converted:
    """`values` as `dtype`: rounded if the data were whole numbers in its range, and stretched over it otherwise."""
    if dtype.kind == "f" or values.dtype == dtype:
        return _Converted(values.astype(dtype), {}, [], [])
    top, (low, high) = np.iinfo(dtype).max, extremes(values)
    low = min(low, 0.0)
    if data is not None and data.dtype.kind in "iu" and all(0 <= end <= top for end in extremes(data)):
        rounded = values.map(lambda part: np.rint(part.astype(np.float64)))
        note, warnings = f"rounded to {dtype.name}, in the input's units", []
        if clipped := sum(int(np.count_nonzero((block < 0) | (block > top))) for block in blocks(rounded)):
            note += f"; clipped {clipped} values to 0..{top} from {low:.6g}..{high:.6g} (a float .tif keeps them)"
        if max(-low, high - top) > OVERSHOOT * top:
            lost = (
                f"{dtype.name} cannot hold values from {low:.6g} to {high:.6g}, so the peaks lost some of their flux."
            )
            warnings.append(Finding.of("clipped", lost, "Write a .tif with " + argument("dtype", "float32") + "."))
        whole = rounded.map(lambda part: part.clip(0, top).astype(dtype))
        return _Converted(whole, {"clipped": clipped}, [note], warnings)
    scale = (high - low) / top or 1.0
    note = f"rescaled to {dtype.name}: value = {scale!r} * stored{f' - {-low!r}' * (low < 0)}"
    stretched = values.map(lambda part: np.rint((part.astype(np.float64) - low) / scale).astype(dtype))
    return _Converted(stretched, {"scale": scale, "offset": low}, [note], [])
