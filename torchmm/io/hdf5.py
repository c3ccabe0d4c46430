"""HDF5 datasets, of which only the slices asked for are read."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchmm.io.stored import Request, Stored, Unusable, only_key, optional

EXCHANGE_DATA = "/exchange/data"


def read(request: Request) -> Stored:
    h5py = optional("h5py", "reading HDF5")
    with h5py.File(request.path, "r") as file:
        key = _pick(h5py, file, request.key)
        dataset, folder = file[key], key.rpartition("/")[0]
        _require_readable(h5py, dataset)
        # Data Exchange allows sinogram order, and says so in this attribute.
        names = _attribute(dataset, "axes").split(":")
        swapped = dataset.ndim == 3 and len(names) == 3 and names[0] == "y" and names[1].startswith("theta")
        shape, index = list(dataset.shape or [0] * (dataset.shape is None)), [slice(None)] * dataset.ndim
        if request.rows is not None and dataset.ndim >= 2:
            axis = 0 if swapped else -2
            index[axis], shape[axis] = request.rows, len(range(shape[axis])[request.rows])
        # Rows past the end are the caller's to report: it knows what they were for.
        request.admit(dataset.shape if 0 in shape and dataset.size else shape, dataset.dtype)
        values = np.asarray(dataset[tuple(index)])
        order = (1, 0, 2) if swapped else tuple(range(dataset.ndim))
        return Stored(
            values.transpose(order),
            unit=_attribute(dataset, "units") or _attribute(dataset, "unit"),
            key=key,
            siblings=[f"{folder}/{name}" for name in file[folder or "/"] if f"{folder}/{name}" != key],
            full_shape=tuple(dataset.shape[axis] for axis in order),
        )


def _pick(h5py: Any, file: Any, key: str | None) -> str:
    key = None if key is None else "/" + key.strip("/")
    if isinstance(file.get(key or EXCHANGE_DATA), h5py.Dataset):
        return key or EXCHANGE_DATA
    if isinstance(link := file.get(key or EXCHANGE_DATA, getlink=True), h5py.ExternalLink):
        raise Unusable(f"links to {link.filename}:{link.path}, which is missing or is no dataset")
    found = []

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biuf":
            found.append("/" + name)

    file.visititems(collect)
    return only_key(key, found, "dataset")


def _require_readable(h5py: Any, dataset: Any) -> None:
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        optional("hdf5plugin", "its compression")
    # HDF5 would fill the place of a missing source with zeros.
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        places = (Path(dataset.file.filename).parent / source.file_name, source.file_name)
        if source.file_name != "." and "%" not in source.file_name and not any(map(os.path.exists, places)):
            raise Unusable(f"takes its data from {source.file_name}, which is missing")


def _attribute(dataset: Any, name: str) -> str:
    with suppress(KeyError, IndexError):
        value = np.ravel(dataset.attrs[name])[0]
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    return ""


def write(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    with optional("h5py", "writing HDF5").File(path, "w") as file:
        compression = "gzip" if image.metadata.get("compress") else None
        dataset = file.create_dataset("image", data=image.values, compression=compression)
        dataset.attrs["torchmm"] = json.dumps(settings)
