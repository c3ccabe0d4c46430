"""HDF5 datasets, of which only the regions asked for are read."""

import glob
import itertools
import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchmm.io import gaps
from torchmm.io.calibration import Spacing
from torchmm.io.lazy import Lazy, Region, regions
from torchmm.io.stored import Request, Stored, Unusable, only_key, optional

EXCHANGE_DATA = "/exchange/data"
VOXEL_SIZE = "element_size_um"  # as Fiji's HDF5 plugin names it


def read(request: Request) -> Stored:
    h5py = optional("h5py", "reading HDF5")
    with h5py.File(request.path, "r") as file:
        key = _pick(h5py, file, request.key)
        stored, folder = dataset_at(file, key), key.rpartition("/")[0]
        stored.siblings = [f"{folder}/{name}" for name in file[folder or "/"] if f"{folder}/{name}" != key]
        return stored


def dataset_at(file: Any, key: str) -> Stored:
    """A dataset of an open file, which is opened again for each region that is read."""
    h5py, dataset, path = optional("h5py", "reading HDF5"), file[key], os.path.abspath(file.filename)
    _require_readable(h5py, dataset)

    def fetch(region: Region) -> np.ndarray:
        with h5py.File(path, "r") as again:
            return np.asarray(again[key][region])

    shape = (0,) if dataset.shape is None else dataset.shape
    grain = math.prod(map(min, dataset.chunks, shape)) if dataset.chunks else 1
    stored = Stored(Lazy(shape, dataset.dtype.newbyteorder("="), fetch, grain), key=key)
    if stored.values.size and shape:
        _mark_unwritten(stored, dataset)
    stored.unit = attribute(dataset, "units") or attribute(dataset, "unit")
    # Data Exchange allows sinogram order, and says so in this attribute.
    names = attribute(dataset, "axes").split(":")
    if len(shape) == len(names) == 3 and names[0] == "y" and names[1].startswith("theta"):
        stored = stored.viewed(lambda values: values.swapaxes(0, 1))
    sizes = np.ravel(dataset.attrs.get(VOXEL_SIZE, []))
    stored.spacing = Spacing.of("µm", **dict(zip("XYZ", sizes[::-1], strict=False)))
    return stored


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


def _mark_unwritten(stored: Stored, dataset: Any) -> None:
    """HDF5 gives its fill value for all that was never written, as after a scan that was cut short."""
    shape, corners = dataset.shape, list[tuple[int, ...]]()
    if dataset.is_virtual:
        boxes = [box for source in dataset.virtual_sources() for box in _boxes_of(dataset, source)]
        valid = gaps.in_boxes(shape, [box[0] for box in boxes], np.reshape([box[1] for box in boxes], (-1, len(shape))))
        gaps.mark(stored, valid, "parts of its virtual dataset have no source")
    elif dataset.chunks and not _is_complete(dataset):
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        gaps.mark_chunks(stored, dataset.chunks, corners)
    elif not _is_complete(dataset):
        gaps.mark(stored, gaps.in_boxes(shape, [], shape), "its dataset was never written")


def _is_complete(dataset: Any) -> bool:
    if dataset.chunks:
        return dataset.id.get_num_chunks() >= gaps.count_chunks(dataset.shape, dataset.chunks)
    return dataset.is_virtual or bool(dataset.external) or dataset.id.get_storage_size() > 0


def _boxes_of(dataset: Any, source: Any) -> list[tuple[Any, Any]]:
    """The corners and sizes of what one source of a virtual dataset fills."""
    h5py, path = optional("h5py", "reading HDF5"), Path(dataset.file.filename)
    if not (places := [path] if source.file_name == "." else _places(path, source.file_name)):
        raise Unusable(f"takes its data from {source.file_name}, which is missing")
    space = source.vspace
    is_regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    slab = space.get_regular_hyperslab() if is_regular else None
    if slab and h5py.h5s.UNLIMITED in (*slab[2], *slab[3]):  # it is as long as its sources are
        return [([0] * dataset.ndim, dataset.shape)]
    with h5py.File(places[0], "r") as file:
        found = file.get(source.dset_name)
        if not isinstance(found, h5py.Dataset) or found.size < space.get_select_npoints() or not _is_complete(found):
            raise Unusable(f"takes its data from {source.file_name}:{source.dset_name}, which is missing or incomplete")
    if slab is None:
        first, last = space.get_select_bounds()
        return [(first, np.subtract(last, first) + 1)]
    # Along each axis: one run, or several if other sources come in between.
    runs = [
        [(start, count * block)] if count == 1 or step == block else [(start + i * step, block) for i in range(count)]
        for start, step, count, block in zip(*slab, strict=True)
    ]
    return [([run[0] for run in box], [run[1] for run in box]) for box in itertools.product(*runs)]


def linked_files(path: Path) -> list[Path]:
    """Those that the file's external links, virtual datasets and external storage name."""
    h5py, names, seen = optional("h5py", "reading HDF5"), list[str](), set()
    with h5py.File(path, "r") as file:
        waiting = [file]
        while waiting:
            group = waiting.pop()
            for name in group:
                link = group.get(name, getlink=True)
                if isinstance(link, h5py.ExternalLink):
                    names.append(link.filename)
                elif isinstance(link, h5py.HardLink) and (item := group[name]) not in seen:
                    if isinstance(item, h5py.Group):
                        seen.add(item)
                        waiting.append(item)
                    elif isinstance(item, h5py.Dataset):
                        names += [each.file_name for each in item.virtual_sources()] if item.is_virtual else []
                        names += [each[0] for each in item.external or ()]
    return [place for name in dict.fromkeys(names) if name != "." for place in _places(path, name)]


def _places(file: Path, name: str) -> list[Path]:
    """Wherever the library may find a file that is named in another. %b stands for a number."""
    prefixes = (os.environ.get(f"HDF5_{kind}_PREFIX", "") for kind in ("EXT", "VDS", "EXTFILE"))
    folders = [each.replace("${ORIGIN}", str(file.parent)) for prefix in prefixes for each in prefix.split(os.pathsep)]
    folders = [*filter(None, folders), str(file.parent), "", str(file.resolve().parent)]
    places = dict.fromkeys(os.path.join(folder, each) for each in (name, os.path.basename(name)) for folder in folders)
    return [Path(found) for place in places for found in glob.glob(glob.escape(place).replace("%b", "*"))]


def attribute(dataset: Any, name: str) -> str:
    with suppress(KeyError, IndexError):
        value = np.ravel(dataset.attrs[name])[0]
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    return ""


def write(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    with optional("h5py", "writing HDF5").File(path, "w") as file:
        compression = "gzip" if image.metadata.get("compress") else None
        shape, sizes = image.values.shape, image.spacing.to("µm")
        # Chunks that lie within a plane are complete before the writing moves on, so none is packed twice.
        chunks = (*[1] * len(shape[:-2]), *(min(length, 256) for length in shape[-2:])) if compression else None
        dataset = file.create_dataset("image", shape, image.values.dtype, chunks=chunks, compression=compression)
        for region in regions(shape):
            dataset[region] = np.asarray(image.values[region])
        if sizes:
            dataset.attrs[VOXEL_SIZE] = [sizes.get(letter, 0) for letter in "ZYX"]
        dataset.attrs["torchmm"] = json.dumps(settings)
