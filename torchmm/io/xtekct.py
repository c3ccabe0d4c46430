"""The geometry of a Nikon (X-Tek) scan, from the `.xtekct` file beside its projections.

Nikon publishes no specification. The keys, and the signs of the angles and of the axis, are as the Core Imaging Library
reads them. Here they are put in `ConeBeam`'s terms, for projections that are used as stored, top row first.
"""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from torchmm.io.stored import Unusable, blaming
from torchmm.io.text import _decode

_LARGEST = 2**20  # bytes; a real file has about two thousand
_MOST_VIEWS = 10**6


class NikonScan(NamedTuple):
    source_distance: float  # this and the next two are in `unit`
    detector_distance: float
    pitch: float
    unit: str
    detectors: tuple[int, int]  # rows and columns
    angles: np.ndarray  # in degrees
    center: tuple[float, float]  # the row and column, in bins
    tilt: float  # in degrees
    calibrated: bool  # false where the file leaves the axis to be found from the data
    white_level: float | None  # the projections' value in air
    files: list[Path]  # the projections that are there, in order, and no more than there are angles
    notes: list[str]


def beside(path: Path) -> Path | None:
    """The .xtekct file that a path names: itself, or the only one in that folder."""
    found = [each for each in (path.iterdir() if path.is_dir() else [path]) if each.suffix.lower() == ".xtekct"]
    return found[0] if len(found) == 1 and found[0].is_file() else None


def read_xtekct(path: Path) -> NikonScan:
    with blaming(path, "is not a Nikon .xtekct file"):
        with path.open("rb") as file:
            raw = file.read(_LARGEST + 1)
        if len(raw) > _LARGEST:
            raise Unusable("is too large to be a Nikon .xtekct file")
        return _scan(_Settings(_decode(raw)), path)


class _Settings:
    """The keys of the [XTekCT] section, in any case."""

    def __init__(self, text: str) -> None:
        self.values: dict[str, set[str]] = {}
        section = ""
        for line in re.split(r"[\r\n]+", text):
            key, equals, value = (part.strip(" \t\0\x1a\ufeff\xa0") for part in line.partition("="))
            if heading := re.fullmatch(r"\[(.*)\]", key):
                section = heading[1].strip().lower()
            elif section == "xtekct" and equals and value:
                self.values.setdefault(key.lower(), set()).add(value)
        if not self.values:
            raise Unusable("has no [XTekCT] section with settings, so it is not a Nikon .xtekct file")

    def text(self, key: str) -> str:
        first, *others = sorted(self.values.get(key.lower(), {""}))
        if others:
            raise Unusable(f"gives {key} twice, as {first!r} and as {others[0]!r}")
        return first

    def number(self, key: str, default: float | None = None) -> float:
        if not (text := self.text(key)):
            if default is None:
                raise Unusable(f"does not give {key}")
            return default
        # Some locales write a decimal comma.
        if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text[:100]) or len(text) > 100:
            raise Unusable(f"gives {key} as {text[:100]!r}, which is not a number")
        return float(text.replace(",", "."))

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise Unusable(f"gives {key} as {value:g}, but it must be above zero")
        return value

    def count(self, key: str) -> int:
        if (value := self.positive(key)) % 1 or value > _MOST_VIEWS:
            raise Unusable(f"gives {key} as {value:g}, but it must be a whole number up to {_MOST_VIEWS:,}")
        return int(value)


def _scan(settings: _Settings, path: Path) -> NikonScan:
    source, focus = settings.positive("SrcToObject"), settings.positive("SrcToDetector")
    if focus < source:
        raise Unusable(f"puts the detector (SrcToDetector {focus:g}) before the axis (SrcToObject {source:g})")
    pitch, height = settings.positive("DetectorPixelSizeX"), settings.positive("DetectorPixelSizeY")
    if not math.isclose(pitch, height, rel_tol=1e-4):
        raise Unusable(f"has pixels of {pitch:g} by {height:g}, but a cone beam's must be square")
    rows, columns, views = map(settings.count, ("DetectorPixelsY", "DetectorPixelsX", "Projections"))
    if not (step := settings.number("AngularStep")):
        raise Unusable("gives AngularStep as 0, so the sample did not turn")
    angles = -(settings.number("InitialAngle", 0) + step * np.arange(views))

    # Older files give the axis by its two ends on the detector, and newer ones by its shift and roll at the sample.
    top, bottom = settings.number("CentreOfRotationTop", 0), settings.number("CentreOfRotationBottom", 0)
    shift = settings.number("ObjectOffsetX", 0) * focus / source or (top + bottom) / 2
    tilt = settings.number("ObjectRoll", 0) or math.degrees(math.atan2(bottom - top, rows * pitch))
    across, along = settings.number("DetectorOffsetX", 0), settings.number("DetectorOffsetY", 0)
    center = (rows - 1) / 2 + along / pitch, (columns - 1) / 2 + (shift - across) / pitch

    notes = []
    if across or along:
        notes.append(f"{path}: the detector is offset, in a direction that the format leaves open; check the centre")
    if lean := settings.number("ObjectTilt", 0):
        notes.append(f"{path}: the axis leans {lean:g} degrees along the beam (ObjectTilt), which is not modelled")
    white, unit = settings.number("WhiteLevel", 0), settings.text("Units") or "mm"
    return NikonScan(
        source_distance=source,
        detector_distance=focus - source,
        pitch=pitch,
        unit=unit,
        detectors=(rows, columns),
        angles=angles,
        center=center,
        tilt=tilt,
        calibrated=bool(shift or tilt),
        white_level=white if white > 0 else None,
        files=_projections(settings, path)[:views],  # a scan may end with its first view again
        notes=notes,
    )


def _projections(settings: _Settings, path: Path) -> list[Path]:
    """They are numbered after the scan's name. A folder that is named is sought beside the file, as scans get moved."""
    named = PureWindowsPath(settings.text("InputFolderName")).name
    for folder in (path.parent / named, path.parent):
        present = list(folder.iterdir()) if folder.is_dir() else []
        for name in (settings.text("Name") or path.stem, path.stem):
            pattern = re.compile(re.escape(name + (settings.text("InputSeparator") or "_")) + r"(\d+)\.tiff?", re.I)
            if found := sorted((int(match[1]), file) for file in present if (match := pattern.fullmatch(file.name))):
                return [file for _, file in found]
    return []
