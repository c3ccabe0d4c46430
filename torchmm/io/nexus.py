"""NeXus scans: NXtomo, and the beamline files that come close to it. Frames are sorted by their `image_key`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from torchmm.io import hdf5
from torchmm.io.calibration import Spacing, convert
from torchmm.io.stored import Request, Stored, Unusable, only_key, optional

IMAGE_KEYS = {"views": 0, "flat": 1, "dark": 2}
ANGLE_NAMES = (r"/rotation_angle$", r"theta|angle|omega|(?<![a-z])(rot|phi)")  # the standard's, then the usual ones
DEEPEST = 8  # links may form circles


def read(request: Request) -> Stored:
    """A NeXus scan's views, or the part that the key ends with. Any other HDF5 is read as it is."""
    h5py = optional("h5py", "reading HDF5")
    with h5py.File(request.path, "r") as file:
        key, role = request.key, "views"
        if key and key not in file and (found := re.fullmatch(r"(?:(.+):)?(flat|dark|angles)", key)):
            key, role = found[1], found[2]
        entries = [name for name in file if _is_entry(h5py, file.get(name), name)]
        if key is not None:
            entries = [name for name in entries if name == key.strip("/").partition("/")[0]]
        elif hdf5.EXCHANGE_DATA in file:
            entries = []
        items = {path: item for name in entries for path, item in walk(h5py, file[name], f"/{name}").items()}
        frames = _frames(h5py, items, key)
        if frames is None:
            return hdf5.read(request)
        entry = "/" + frames.split("/")[1] + "/"
        datasets = {path: item for path, item in items.items() if path.startswith(entry) and hasattr(item, "shape")}
        return _part(request, file, datasets, frames, role)


def _is_entry(h5py: Any, item: Any, name: str) -> bool:
    return isinstance(item, h5py.Group) and (hdf5.attribute(item, "NX_class") == "NXentry" or name.startswith("entry"))


def walk(h5py: Any, group: Any, path: str) -> dict[str, Any]:
    """Every dataset by its path, through links too. A broken link stands for itself."""
    found = {}
    for name in group:
        item = group.get(name)
        if not isinstance(item, h5py.Group):
            found[f"{path}/{name}"] = group.get(name, getlink=True) if item is None else item
        elif path.count("/") < DEEPEST:
            found |= walk(h5py, item, f"{path}/{name}")
    return found


def _frames(h5py: Any, items: dict[str, Any], key: str | None) -> str | None:
    """The path of the detector's frames."""
    stacks = {path: item for path, item in items.items() if len(getattr(item, "shape", None) or ()) == 3}
    if key is not None:
        return next((path for path in stacks if path == "/" + key.strip("/")), None)
    keyed = [path.removesuffix("image_key") + "data" for path in items if path.endswith("/image_key")]
    paths = [path for path in keyed if path in stacks] or [path for path in stacks if path.endswith("/data")]
    if not paths:
        for path in (*keyed, *(path for path in items if path.endswith("/data"))):
            if isinstance(link := items.get(path), h5py.ExternalLink):
                raise Unusable(f"links to {link.filename}:{link.path}, which is missing or damaged")
    distinct = {stacks[path]: path for path in reversed(paths or list(stacks))}
    return only_key(None, sorted(distinct.values()), "scan") if distinct else None


def _nearest(datasets: dict[str, Any], frames: str, pattern: str, sizes: tuple[int, ...]) -> list[str]:
    """The datasets of such a name and size, with those beside the frames first."""
    paths = [path for path, item in datasets.items() if item.size in sizes and item.dtype.kind in "iuf"]
    beside = [path.rpartition("/")[0] + "/" for path, item in datasets.items() if item == datasets[frames]]
    paths = [path for path in paths if re.search(pattern, path, re.I)]
    return sorted(paths, key=lambda path: (path.endswith("_set"), not path.startswith(tuple(beside))))


def _varies(angles: np.ndarray) -> bool:
    """Flats and darks may have NaN for an angle."""
    return len(np.unique(angles[np.isfinite(angles)])) > 1


def _part(request: Request, file: Any, datasets: dict[str, Any], frames: str, role: str) -> Stored:
    stored, count = hdf5.dataset_at(file, frames), len(datasets[frames])
    request.admit([count, 8], np.int64)  # for the lists of frames
    # The second is the first with the extra views that were taken for alignment marked as -1.
    keys = [_nearest(datasets, frames, f"/{name}$", (count,)) for name in ("image_key_control", "image_key")]
    kinds = np.ravel(datasets[(keys[0] + keys[1])[0]]) if any(keys) else np.zeros(count, int)
    if not any(keys) and any(path == frames.rpartition("/")[0] + "/image_key" for path in datasets):
        raise Unusable(f"has {count} frames, but its image_key has another length; the scan may have been cut short")
    numbers = {name: np.flatnonzero(kinds == value).tolist() for name, value in IMAGE_KEYS.items()}
    views = numbers["views"]
    turning = (path for name in ANGLE_NAMES for path in _nearest(datasets, frames, name, (count, len(views))))
    angles = next((path for path in turning if _varies(np.ravel(datasets[path]))), None)
    if role == "angles" and angles is not None:
        listed = hdf5.dataset_at(file, angles)
        values = np.ravel(listed.values)
        return replace(listed, values=values[views] if len(values) == count else values, format="NeXus")
    if not numbers.get(role):
        raise Unusable(f"has no {role} for {frames}")
    if not any(keys) and angles is None:
        return hdf5.read(replace(request, key=frames))
    stored = stored.viewed(lambda values: values.frames(numbers[role]))
    stored.format = "NeXus" if any(keys) else "HDF5"
    sizes: dict[str, float | None] = {}
    for letter in "YX":
        # The sample's is the camera's pixel as the lens shows it there.
        for path in sorted(
            _nearest(datasets, frames, f"/{letter}_pixel_size$", (1,)), key=lambda path: "/sample/" not in path
        ):
            size = hdf5.dataset_at(file, path)
            sizes[letter] = sizes.get(letter) or convert(np.ravel(size.values)[0], size.unit, "µm")
    stored.spacing = Spacing.of("µm", **sizes) or stored.spacing
    if role == "flat":
        stored.metadata = {**stored.metadata, "views_before": np.searchsorted(views, numbers[role]).tolist()}
    if role == "views":
        present = {"flat": numbers["flat"], "dark": numbers["dark"], "angles": angles}
        stored.beside = {name: f"{request.path}:{frames}:{name}" for name in present if present[name]}
        found = f"{len(views)} views, {len(numbers['flat'])} flats and {len(numbers['dark'])} darks"
        stored.notes.append(f"{frames} holds {found}" + f"; the angles are {angles}" * bool(angles))
    return stored
