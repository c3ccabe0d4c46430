"""The OME-XML in a TIFF: sample sizes, channels and optics."""

import html
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchmm.io.calibration import (
    MICROMETRES,
    Channel,
    Spacing,
    airy_units,
    convert,
    immersion_index,
    microscope_mode,
    positive,
    symbol,
)
from torchmm.io.stored import Stored, Unusable

_LEAST_PLANE_BYTES = 32  # a page's tags alone take more, even if it holds three channels
_FEW_PLANES = 10**5  # which cost nothing to list
MODES = {"widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy", "lightsheet": "SPIM"}


def _quantity(attributes: dict[str, str], name: str, usual: str, to: str) -> float | None:
    return convert(attributes.get(name), attributes.get(name + "Unit", usual), to)


def members(xml: str, folder: Path) -> list[Path]:
    """The files that the XML names, for planes or for the rest of itself."""
    names = re.findall(r"""\b(?:FileName|MetadataFile)\s*=\s*(["'])(.*?)\1""", xml)
    return [folder / html.unescape(name) for name in dict.fromkeys(name for _, name in names)]


def admit(xml: str, path: Path) -> None:
    """tifffile lists every plane that the XML declares, before it looks whether any is there."""
    planes = 0.0
    for name, text in re.findall(r"<(?:\w+:)?(Pixels|TiffData|ModuloAlong\w)\b([^>]*)>", xml):
        given = {
            key: positive(value.lstrip("-")) for key, _, value in re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", text)
        }
        if name == "Pixels":
            planes += math.prod(given.get(f"Size{letter}") or 1 for letter in "ZCT")
        else:
            count = max(given.get(key) or 0 for key in ("PlaneCount", "NumPlanes", "Start", "End"))
            planes = max(planes, count / (given.get("Step") or 1))
    size = sum(each.stat().st_size for each in {path, *members(xml, path.parent)} if each.is_file())
    if planes > max(size / _LEAST_PLANE_BYTES, _FEW_PLANES):
        raise Unusable(f"is truncated, or its header is damaged: it declares {planes:.0f} planes in {size} bytes")


def describe(stored: Stored, xml: str, number: int) -> None:
    """Add to `stored` what the XML says of its image of this number."""
    try:
        root = ElementTree.fromstring(xml)
        image = root.findall("{*}Image")[number]
        pixels = image.findall("{*}Pixels")[0]
    except (ElementTree.ParseError, IndexError):
        stored.notes.append("its OME description cannot be read, so its voxel size and channels are unknown")
        return
    unit = symbol(pixels.get("PhysicalSizeXUnit", "µm")) or "µm"
    sizes = {letter: _quantity(pixels.attrib, f"PhysicalSize{letter}", "µm", unit) for letter in "ZYX"}
    stored.spacing = Spacing.of(unit, **sizes) or stored.spacing
    starts = [plane.attrib for plane in pixels.findall("{*}Plane") if plane.get("TheZ") == plane.get("TheC") == "0"]
    times = sorted(_quantity(plane, "DeltaT", "s", "s") or 0 for plane in starts)
    stored.time_step = _quantity(pixels.attrib, "TimeIncrement", "s", "s") or stored.time_step
    for plane in starts[:1]:
        for letter, size in stored.spacing.sizes.items():
            with suppress(KeyError, ValueError):  # a position with no unit is in the stage's own steps
                factor = MICROMETRES[symbol(plane[f"Position{letter}Unit"])] / MICROMETRES[stored.spacing.unit]
                stored.origin[letter] = float(plane[f"Position{letter}"]) * factor / size
    if stored.time_step is None and len(times) > 1:
        stored.time_step = positive(np.median(np.diff(times)))

    settings = next((each.attrib for each in image.findall("{*}ObjectiveSettings")), {})
    lenses = [each.attrib for each in root.findall("{*}Instrument/{*}Objective")]
    lens = next((each for each in lenses if len(lenses) == 1 or each.get("ID") == settings.get("ID")), {})
    index = positive(settings.get("RefractiveIndex")) or immersion_index(lens.get("Immersion"))
    channels = []
    for each in pixels.findall("{*}Channel"):
        emission = _quantity(each.attrib, "EmissionWavelength", "nm", "µm")
        pinhole = _quantity(each.attrib, "PinholeSize", "µm", "µm")
        channels.append(
            Channel(
                name=each.get("Name") or each.get("Fluor", ""),
                mode=microscope_mode(each.get("AcquisitionMode", "") + each.get("IlluminationType", "")),
                na=positive(lens.get("LensNA")),
                immersion_index=index,
                wavelength=emission,
                excitation=_quantity(each.attrib, "ExcitationWavelength", "nm", "µm"),
                pinhole=airy_units(pinhole, lens.get("NominalMagnification"), emission, lens.get("LensNA")),
            )
        )
    stored.channels = channels


def attributes(image: Stored, axes: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """The image's description, as tifffile takes it."""
    found: dict[str, Any] = {}
    channels, planes = (
        shape[axes.index("C")] if "C" in axes else 1,
        [axis for axis, each in enumerate(axes) if each in "TZC"],
    )
    if image.spacing.unit in MICROMETRES:
        for letter, size in image.spacing.sizes.items():
            found |= {f"PhysicalSize{letter}": size, f"PhysicalSize{letter}Unit": image.spacing.unit}
            if letter in image.origin:
                steps = np.indices([shape[axis] for axis in planes] or [1])
                along = steps[planes.index(axes.index("Z"))] if letter == "Z" in axes else 0 * steps[0]
                places = ((image.origin[letter] + along.ravel()) * size).tolist()
                position = {f"Position{letter}": places, f"Position{letter}Unit": [image.spacing.unit] * len(places)}
                found["Plane"] = found.get("Plane", {}) | position
    if image.time_step:
        found |= {"TimeIncrement": image.time_step, "TimeIncrementUnit": "s"}
    if len(image.channels) == channels:
        found["Channel"] = [_channel_attributes(channel) for channel in image.channels]
    return found


def _channel_attributes(channel: Channel) -> dict[str, str | float]:
    found: dict[str, str | float] = {"Name": channel.name, "AcquisitionMode": MODES.get(channel.mode or "", "")}
    for name, value in (("EmissionWavelength", channel.wavelength), ("ExcitationWavelength", channel.excitation)):
        found[name] = round(1000 * (value or 0), 6)  # nanometres are OME's default
    return {name: value for name, value in found.items() if value}


def with_objective(xml: str, channel: Channel) -> str:
    """`xml` from tifffile, which has no way to state the objective, with the channel's added."""
    lens = f'<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="{channel.na}"/></Instrument>'
    index = f' RefractiveIndex="{channel.immersion_index}"' * bool(channel.immersion_index)
    settings = f'<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"{index}/>'
    return xml.replace("<Image ", lens + "<Image ", 1).replace("<Pixels ", settings + "<Pixels ", 1)
