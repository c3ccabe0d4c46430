"""Write a result whole or not at all, never over an input, and say whatever the format did to its numbers."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmm.io import fits, hdf5, numpy_files, pictures, text, tiff
from torchmm.io.stored import FORMAT_VERSION, GIB, FileError, Stored, Unusable, blaming

Writer = Callable[[Path, Stored, dict[str, Any]], None]
WRITERS: dict[str, Writer] = {
    **dict.fromkeys((".tif", ".tiff"), tiff.write),
    ".png": pictures.write_png,
    **dict.fromkeys((".jpg", ".jpeg"), pictures.write_jpeg),
    **dict.fromkeys((".fits", ".fit", ".fts", ".fits.gz", ".fit.gz"), fits.write),
    ".npy": numpy_files.write_npy,
    ".npz": numpy_files.write_npz,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5.write),
    **dict.fromkeys((".txt", ".csv"), text.write),
}
INTEGER_FORMATS: dict[Writer, tuple[str, ...]] = {
    pictures.write_png: ("uint8", "uint16"),
    pictures.write_jpeg: ("uint8",),
}


def require_separate(path: Path, others: Iterable[Path], role: str) -> None:
    """Refuse to write to a file that is one of `others`, under any name or link."""
    for other in others:
        linked = os.path.exists(path) and os.path.exists(other) and os.path.samefile(path, other)
        if linked or os.path.normcase(os.path.realpath(path)) == os.path.normcase(os.path.realpath(other)):
            raise FileError(f"{path}: is also {role}{f' ({other})' * (other != path)}; choose another name")


@contextmanager
def atomically(path: Path, *, rehearsal: bool = False) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once it is complete. A rehearsal only proves that it could."""
    with blaming(path, "cannot be written"):
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise Unusable(f"there is no folder {path.parent}")
        if target.exists() and not target.is_file():
            raise Unusable("is a folder, not a file" if target.is_dir() else "is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise Unusable("is read-only")
        scratch = target.with_name(f".torchmm-{secrets.token_hex(6)}{path.suffix}")
        scratch.touch(exist_ok=False)
        try:
            yield scratch
            if not rehearsal:
                with scratch.open("r+b") as file:
                    os.fsync(file.fileno())
                if target.exists():
                    shutil.copymode(target, scratch)
                scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


@dataclass(frozen=True)
class Output:
    """Where a result goes, and as what type of number."""

    path: Path
    dtype: str | None = None
    compress: bool = False

    def writer(self) -> Writer:
        """The function for this extension, if it can store the type asked for."""
        for suffix, write in WRITERS.items():
            if self.path.name.lower().endswith(suffix):
                if self.dtype and self.dtype not in INTEGER_FORMATS.get(write, (self.dtype,)):
                    raise FileError(f"{self.path}: {suffix} cannot hold {self.dtype}; write .tif instead")
                return write
        if self.path.is_dir():
            raise FileError(f"{self.path}: is a folder, not a file")
        raise FileError(f"{self.path}: the name must end in one of {' '.join(WRITERS)}")

    def rehearse(self, like: Stored, shape: tuple[int, ...], data: np.ndarray | None) -> None:
        """Fail now, on a miniature, if a result of this shape could not be written after the long work."""
        small = tuple(min(length, 5) for length in shape)
        alpha = like.alpha
        if alpha is not None:
            alpha = alpha[(slice(5),) * alpha.ndim]
        self._write(replace(like, values=np.ones(small, np.float32), alpha=alpha), {}, data, rehearsal=True)
        needed = int(np.prod(shape)) * self._dtype(np.dtype(np.float32), data).itemsize
        free = shutil.disk_usage(Path(os.path.realpath(self.path)).parent).free
        if needed > free and not self.compress:
            raise FileError(f"{self.path}: needs {needed / GIB:.3g} GiB, but its disk has {free / GIB:.3g} GiB free")

    def write(self, image: Stored, settings: dict[str, Any], data: np.ndarray | None = None) -> list[str]:
        """Write `image` and say what was done to its values. `data` is the input, if it has the same units."""
        return [f"{self.path}: {note}" for note in self._write(image, settings, data, rehearsal=False)]

    def _write(self, image: Stored, settings: dict[str, Any], data: np.ndarray | None, rehearsal: bool) -> list[str]:
        write = self.writer()
        values, conversion, notes = _convert(image.values, self._dtype(image.values.dtype, data), data)
        if write is pictures.write_jpeg:
            notes.append("JPEG compression alters the values further")
        if image.alpha is not None:
            notes.append(
                f"the alpha channel is {'copied from the input' if write is pictures.write_png else 'left out'}"
            )
        image = replace(image, values=values, metadata={**image.metadata, "compress": self.compress})
        with atomically(self.path, rehearsal=rehearsal) as scratch:
            write(scratch, image, {"format_version": FORMAT_VERSION, **settings, **conversion})
        return notes

    def _dtype(self, computed: np.dtype, data: np.ndarray | None) -> np.dtype:
        if self.dtype is None and (allowed := INTEGER_FORMATS.get(self.writer())):
            return np.dtype(allowed[0] if data is not None and data.dtype == np.uint8 else allowed[-1])
        return np.dtype(self.dtype or computed)


class _Converted(NamedTuple):
    values: np.ndarray
    settings: dict[str, float]  # what the file records of the conversion
    notes: list[str]


def _convert(values: np.ndarray, dtype: np.dtype, data: np.ndarray | None) -> _Converted:
    """`values` as `dtype`: rounded if the data were whole numbers in its range, and stretched over it otherwise."""
    if dtype.kind == "f":
        return _Converted(values.astype(dtype, copy=False), {}, [])
    top, values = np.iinfo(dtype).max, values.astype(np.float64)
    low, high = min(float(values.min()), 0.0), float(values.max())
    if data is not None and data.dtype.kind in "iu" and data.min() >= 0 and data.max() <= top:
        rounded = np.rint(values)
        note = f"rounded to {dtype.name}, in the input's units"
        if clipped := int(np.count_nonzero((rounded < 0) | (rounded > top))):
            note += f"; clipped {clipped} values to 0..{top} from {low:.6g}..{high:.6g} (a float .tif keeps them)"
        return _Converted(rounded.clip(0, top).astype(dtype), {"clipped": clipped}, [note])
    scale = (high - low) / top or 1.0
    note = f"rescaled to {dtype.name}: value = {scale!r} * stored{f' - {-low!r}' * (low < 0)}"
    return _Converted(np.rint((values - low) / scale).astype(dtype), {"scale": scale, "offset": low}, [note])
