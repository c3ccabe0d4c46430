"""A folder or a pattern of images as one stack, with the flats, darks and angles that lie beside them."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchmm._messages import argument
from torchmm.io import xtekct
from torchmm.io.calibration import Spacing
from torchmm.io.lazy import Lazy
from torchmm.io.stored import FileError, Request, Stored, Unusable, describe

IMAGE = re.compile(r".*\.(tiff?|png|jpe?g|bmp|webp|fits?(\.gz)?|fts|npy|mrc|dv|nd2|czi)", re.I)
# Darks come first, for names such as "flat_dark".
ROLES = {
    "dark": re.compile(r"dark|(?<![a-z])(df|dc|di)(?![a-z])", re.I),
    "flat": re.compile(r"flat|white|open_?beam|(?<![a-z])(ff|ob|io|ref(hst|erence)?s?|bright(field)?)(?![a-z])", re.I),
}
VIEWS = re.compile(r"proj.*|views?|radio.*|tomo|raw|data|images|frames|sample", re.I)
ANGLES = re.compile(r".*\.(rawtlt|tlt|ang)|.*(angle|theta|tilt).*\.(txt|csv|tsv|dat|npy)", re.I)
NUMBER = re.compile(r"((?:^[-+])?\d+(?:\.\d+)?)")


@dataclass
class Contents:
    """The files of a stack by their roles, in order, and the images that were left out."""

    files: dict[str, list[Path]]
    skipped: list[Path]


def matches(pattern: str) -> list[Path]:
    return [Path(name) for name in glob.glob(pattern) if os.path.isfile(name)] if re.search(r"[*?[]", pattern) else []


def _listing(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def _images(paths: Iterable[Path]) -> list[Path]:
    return [path for path in paths if IMAGE.fullmatch(path.name) and not ANGLES.fullmatch(path.name) and path.is_file()]


def _series(paths: list[Path]) -> dict[str, list[Path]]:
    """The files whose names differ only in their numbers, by the pattern of those names. The largest comes first."""
    found = defaultdict(list)
    for path in paths:
        found[re.sub(r"[-+]?\d+(\.\d+)?", "*", path.name)].append(path)
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def _numbered(paths: list[Path]) -> list[tuple[list[str | float], Path]]:
    """In natural order, each with its name's words and numbers."""
    names = [str(path.with_suffix("")).lower() for path in paths]
    # Once the start that they share is gone, a hyphen that is left is a sign, and a point is a decimal one.
    shared = re.sub(r"\d+$", "", os.path.commonprefix(names))
    splits = [NUMBER.split(name.removeprefix(shared)) for name in names]
    keys = [[float(part) if i % 2 else part for i, part in enumerate(split)] for split in splits]
    return sorted(zip(keys, paths, strict=True))


def _role(name: str) -> str:
    return next((role for role, pattern in ROLES.items() if pattern.search(name)), "views")


def _by_role(paths: list[Path], title: str = "") -> dict[str, list[Path]]:
    found = defaultdict(list)
    for path in paths:
        found[_role(path.name.removeprefix(title))].append(path)
    return found


def _title(paths: list[Path]) -> str:
    """The words that every series starts with. They name the sample, be it a white mouse, and not a role."""
    names = [name for name, members in _series(paths).items() if len(members) > 1]
    return re.sub(r"[a-zA-Z]+$", "", os.path.commonprefix(names).partition("*")[0])


def contents(source: Path) -> Contents:
    is_pattern = not source.is_dir()
    if (settings := xtekct.beside(source)) and (views := xtekct.read_xtekct(settings).files):
        return Contents({"views": views}, [])
    if settings == source:
        raise Unusable("has no projections beside it, numbered after the scan's name")
    if source.suffix == ".unfinished":
        raise Unusable("is an unfinished result; run its command again to complete it")
    given = matches(str(source)) if is_pattern else _images(_listing(source))
    folder = given[0].parent if is_pattern else source
    inner = [path for path in _listing(folder) if path.is_dir()]
    if not is_pattern and len(_by_role(given)["views"]) < 2:
        filled = [path for path in inner if _role(path.name) == "views" and len(_images(_listing(path))) > 1]
        filled = [path for path in filled if VIEWS.fullmatch(path.name)] or filled
        if len(filled) == 1:
            folder, given = filled[0], _images(_listing(filled[0]))
    if not given:
        raise Unusable("is a folder with no images in it" + "; name one of its folders" * bool(inner))
    given = _images(given) or given
    views, skipped = _main_series(_by_role(given, _title(given))["views"] or given, strict=not is_pattern)

    files, taken = defaultdict(list, views=views), set(views)
    places = [folder]
    if folder != source and not is_pattern:
        places.append(source)
    elif VIEWS.fullmatch(folder.absolute().name):
        places.append(Path(os.path.normpath(folder / "..")))
    for place in places:
        listing = _listing(place)
        roles = _by_role(_images(listing), _title(views))
        for role in ROLES:
            nested = [path for path in listing if path.is_dir() and _role(path.name) == role]
            found = roles[role] + [path for each in nested for path in _images(_listing(each))]
            files[role] = files[role] or [path for path in found if path not in taken]
        lists = [path for path in listing if ANGLES.fullmatch(path.name) and path.is_file()]
        files["angles"] = files["angles"] or lists
    skipped = [path for path in skipped if not any(path in files[role] for role in ROLES)]
    return Contents({role: [path for _, path in _numbered(paths)] for role, paths in files.items() if paths}, skipped)


def _main_series(paths: list[Path], strict: bool) -> tuple[list[Path], list[Path]]:
    """The stack's files, and the strays among them, such as an earlier result."""
    series = _series(paths)
    names = list(series)
    several = [name for name in names if len(series[name]) > 1]
    if strict and len(several) > 1:
        if 4 * len(series[names[1]]) > len(series[names[0]]):
            raise Unusable(f"holds more than one series; give a pattern, such as FOLDER/{names[0]} or {names[1]}")
        several = several[:1]
    kept = {path for name in several or names for path in series[name]}
    return [path for path in paths if path in kept], [path for path in paths if path not in kept]


def read(request: Request, read_file: Callable[[Request], Stored]) -> Stored:
    found, role = contents(request.path), request.key or "views"
    if role not in found.files or role == "angles":
        raise Unusable(f"has no {role!r} images; a folder's keys are flat and dark")
    paths = found.files[role]

    def member(number: int) -> Stored:
        return read_file(replace(request, path=paths[number], key=None))

    first = member(0)
    like = Lazy.of(first.values)

    def part(number: int) -> Lazy:
        values = (own := member(number)).values if number else like
        if number and own.gaps:
            raise FileError(f"{paths[number]}: {own.gaps}")
        if values.shape != like.shape or not np.can_cast(values.dtype, like.dtype):
            found, usual = (f"{describe(each.shape)} values of {each.dtype.name}" for each in (values, like))
            raise FileError(f"{paths[number]}: holds {found}, but {paths[0].name} holds {usual}")
        return values

    def valid(number: int) -> Lazy:
        found = member(number).valid
        return Lazy.of(np.array(True)).broadcast(like.shape) if found is None else Lazy.of(found)

    stored = replace(first, valid=None, alpha=None, key=None, siblings=[], beside={})
    if first.valid is not None and (role == "views" or like.ndim != 3):
        stored.valid = Lazy.grid([len(paths)], Lazy.of(first.valid), valid)
    stored.values, stored.axes = Lazy.grid([len(paths)], like, part), first.axes and "I" + first.axes
    if role != "views" and like.ndim == 3:  # each file is a stack of frames already
        frames = Lazy.grid([len(paths) * len(like)], like[0], lambda i: part(i // len(like))[i % len(like)])
        stored.values, stored.axes = frames, first.axes
    stored.notes = [f"stacked {len(paths)} files, from {paths[0].name} to {paths[-1].name}", *first.notes]
    if role == "views":
        stored.notes += _doubts(found)
        if settings := xtekct.beside(request.path):
            scan = xtekct.read_xtekct(settings)
            stored.spacing = Spacing.of(scan.unit, Y=scan.pitch, X=scan.pitch)
        stored.beside = {name: f"{request.path}:{name}" for name in ROLES if name in found.files}
        if len(lists := found.files.get("angles", [])) == 1:
            stored.beside["angles"] = str(lists[0])
    return stored


def _doubts(found: Contents) -> list[str]:
    notes = []
    if found.skipped:
        notes.append(f"left out {len(found.skipped)} that are named otherwise, such as {found.skipped[0].name}")
    if len(lists := found.files.get("angles", [])) > 1:
        listed = ", ".join(path.name for path in lists)
        notes.append(f"has several lists of angles ({listed}); " + argument("angles") + " picks one")
    numbered = _numbered(found.files["views"])
    if len(numbered) > 3 and all(len(key) == 3 for key, _ in numbered):
        steps = np.diff([float(key[1]) for key, _ in numbered])
        if (gaps := np.flatnonzero(steps > 1.5 * np.median(steps))).size:
            notes.append(f"its numbering jumps after {numbered[gaps[0]][1].name}; a file may be missing")
    return notes
