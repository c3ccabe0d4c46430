"""NumPy's .npy and .npz, judged by their headers and never unpickled."""

import json
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torchmm.io.stored import Request, Stored, Unusable, only_key


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _load(file: IO[bytes], request: Request) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise Unusable("holds pickled Python objects, which are never loaded; save a plain array of numbers")
    request.admit(shape, dtype)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npy(request: Request) -> Stored:
    with request.path.open("rb") as file:
        return Stored(_load(file, request))


def read_npz(request: Request) -> Stored:
    with zipfile.ZipFile(request.path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise Unusable("is a zip archive with no NumPy array in it; save the data as .npy, TIFF or CSV")
        numeric = []
        for name in names:
            with archive.open(f"{name}.npy") as file:
                shape, dtype = _header(file)
            if shape and dtype.kind in "biuf":
                numeric.append(name)
        key = only_key(request.key, numeric if numeric and request.key is None else names)
        with archive.open(f"{key}.npy") as file:
            return Stored(_load(file, request), key=key, siblings=[name for name in numeric if name != key])


def write_npy(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    with path.open("wb") as file:
        np.save(file, image.values)


def write_npz(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    with path.open("wb") as file:
        save = np.savez_compressed if image.metadata.get("compress") else np.savez
        save(file, image=image.values, torchmm=json.dumps(settings))
