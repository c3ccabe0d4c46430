"""MATLAB's .mat files, up to version 7 and the HDF5 of version 7.3. Arrays have the shape that MATLAB shows."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchmm.io import hdf5
from torchmm.io.lazy import Lazy
from torchmm.io.stored import Request, Stored, Unusable, only_key, optional

CLASSES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
ROLES = {
    "flat": r"flats?(_?fields?)?|whites?",
    "dark": r"darks?(_?fields?)?",
    "angles": r"(theta|angles?)(_?(deg|rad)[a-z]*)?",
    "data": r"sino.*|proj.*|data|im(g|age)?",
}


def read(request: Request) -> Stored:
    from scipy.io import loadmat, whosmat

    def variable(name: str, **options: bool) -> Any:
        return loadmat(request.path, appendmat=False, variable_names=[name], **options)[name]

    def later(name: str, dtype: str) -> Callable[[], np.ndarray]:
        def load() -> np.ndarray:
            values = variable(name)
            request.admit(values.shape, values.dtype)  # the header does not tell complex from real
            return values.astype(dtype, copy=False)

        return load

    _require_complete(request)
    arrays: dict[str, Lazy] = {}
    for name, shape, kind in whosmat(request.path, appendmat=False):
        if kind in CLASSES:
            arrays[name] = Lazy.whole(shape, CLASSES[kind], later(name, CLASSES[kind]))
        elif kind == "struct" and request.key not in arrays:
            request.admit([request.path.stat().st_size], np.uint8)
            arrays.update(_fields(name, variable(name, simplify_cells=True)))
    return _pick(request, arrays)


def _require_complete(request: Request) -> None:
    """SciPy would list the variables before the cut as if they were all."""
    with request.path.open("rb") as file:
        header, size, end = file.read(128), request.path.stat().st_size, 128
        while header.startswith(b"MATLAB") and end < size:
            file.seek(end + 4)
            end += 8 + int.from_bytes(file.read(4), "little" if header.endswith(b"IM") else "big")
    if end > size and header.startswith(b"MATLAB"):
        raise Unusable("is truncated: it ends before its last variable does")


def _fields(name: str, value: Any) -> Iterator[tuple[str, Lazy]]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _fields(f"{name}.{field}", inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield name, Lazy.of(value)


def read_hdf5(request: Request) -> Stored:
    if (request.key or "").startswith("/"):
        return replace(hdf5.read(request), format="HDF5")
    h5py, arrays = optional("h5py", "reading MATLAB 7.3"), {}
    with h5py.File(request.path, "r") as file:

        def collect(name: str, item: Any) -> None:
            numeric = isinstance(item, h5py.Dataset) and hdf5.attribute(item, "MATLAB_class") in ("", *CLASSES)
            if numeric and not name.startswith("#") and "MATLAB_empty" not in item.attrs:
                values = hdf5.dataset_at(file, name).values
                arrays[name.replace("/", ".")] = values.transpose(range(values.ndim)[::-1])

        file.visititems(collect)
    return _pick(request, arrays)


def _pick(request: Request, arrays: dict[str, Lazy]) -> Stored:
    """The array that the key names; or the only table among lists and numbers; or the one that is named like data."""
    names = [name for name, values in arrays.items() if values.size]
    named = {role: [n for n in names if re.fullmatch(ROLES[role], n.rpartition(".")[2], re.I)] for role in ROLES}
    key = request.key and request.key.replace("/", ".")
    if key is None:
        lists = [name for name in names if arrays[name].size > 1]
        tables = [name for name in lists if arrays[name].squeeze().ndim > 1]
        tables = [name for name in tables if name not in named["flat"] + named["dark"]] or tables
        likely = (named["angles"], lists) if request.ndim == 1 else (tables, set(tables) & set(named["data"]))
        key = next((min(choices) for choices in likely if len(choices) == 1), None)
        names = (tables if request.ndim > 1 else lists) or lists or names
    key = only_key(key, names, "variable")
    stored = Stored(arrays[key], key=key, format="MATLAB", siblings=[name for name in arrays if name != key])
    for role in ("flat", "dark", "angles"):
        if len(named[role]) == 1 and named[role] != [key]:
            stored.beside[role] = f"{request.path}:{named[role][0]}"
    if request.key is None and len(arrays) > 1:
        stored.notes.append(f"read the variable {key}; FILE:NAME picks another")
    return stored
