"""ImageJ's description in a TIFF: sizes, origin, channels and the scale of the values, as ImageJ itself takes them."""

import json
import math
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from torchmm._messages import Finding
from torchmm.io.calibration import MICROMETRES, Channel, Spacing, convert, is_for_print, symbol
from torchmm.io.stored import Stored

_KEPT = ("unit", "yunit", "zunit", "spacing", "finterval", "tunit", "fps", "mode")
_LENGTHS = ("unit", "yunit", "zunit", "spacing")
# The numbers of ImageJ's calibration functions: a straight line and the polynomials come first.
_QUARTIC, _EXPONENTIAL, _POWER, _NONE = 3, 4, 5, 20


def describe(stored: Stored, described: dict[str, Any], pixel: tuple[float, float], tag_unit: str) -> None:
    """`pixel` has the width and the height that the resolution tags give, in their `tag_unit`."""
    stored.metadata["tiff"]["imagej"] = {name: described[name] for name in _KEPT if name in described}
    if unit := symbol(described.get("unit")):
        # Micro-Manager's tags are per centimetre, though its description says microns.
        x, y = (size * (1e4 if (tag_unit, unit) == ("cm", "µm") else 1) for size in pixel)
        height = convert(y, described.get("yunit", unit), unit)
        depth = convert(abs(_number(described.get("spacing"))), described.get("zunit", unit), unit)
        stored.spacing = (
            Spacing() if unit == "in" and is_for_print(x, unit) else Spacing.of(unit, Z=depth, Y=height, X=x)
        )
    stored.origin = {letter: -at for letter in "ZYX" if (at := _number(described.get(f"{letter.lower()}origin")))}
    stored.time_step = convert(described.get("finterval"), described.get("tunit", "s"), "s")
    count, labels = stored.values.shape[stored.axes.index("C")] if "C" in stored.axes else 0, described.get("Labels")
    if isinstance(labels, list) and count and labels == labels[:count] * (len(labels) // count):
        stored.channels = [Channel(str(label)) for label in labels[:count]]
    with suppress(ValueError, LookupError, TypeError):
        stored.channels = [Channel(**each) for each in json.loads(described["Info"])["channels"]]
    if described.get("cf", _NONE) != _NONE and stored.values.dtype in (np.uint8, np.uint16) and "S" not in stored.axes:
        _calibrate(stored, described)


def _number(value: object) -> float:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else 0.0


def _calibrate(stored: Stored, described: dict[str, Any]) -> None:
    """ImageJ shows and measures a function of the stored values. That is how it keeps signed 16-bit ones, too."""
    kind, terms = described["cf"], [_number(described.get(f"c{power}")) for power in range(_QUARTIC + 2)]
    levels = np.arange(np.iinfo(stored.values.dtype).max + 1.0)
    if kind not in range(_POWER + 1) or not any(terms[1:]):
        advice = "Convert it to 32 bits in ImageJ, which applies the calibration."
        found = "has an ImageJ calibration of its values that is not read, so the stored ones were used."
        stored.warnings.append(Finding.of("value_scale", found, advice))
        return
    with np.errstate(all="ignore"):
        if kind <= _QUARTIC:
            table = np.polynomial.polynomial.polyval(levels, terms[: int(kind) + 2])
        else:
            table = terms[0] * (np.exp(terms[1] * levels) if kind == _EXPONENTIAL else levels ** terms[1])
        table = table.astype(np.int16 if np.array_equal(table, levels - 2**15) else np.float32)
    stored.values, stored.unit = stored.values.map(table.__getitem__), str(described.get("vunit", ""))
    stored.notes.append("its values are those that ImageJ shows, by the calibration in the file")


def description(image: Stored, axes: str, shape: tuple[int, ...], settings: dict[str, Any]) -> dict[str, Any]:
    """The options with which tifffile writes ImageJ's form of an image that has these `axes`."""
    options = dict(image.metadata.get("tiff", {}))
    described, _ = dict(options.pop("imagej", {})), options.pop("ome", None)
    if image.spacing.unit in MICROMETRES:
        # Bio-Formats takes the step in depth as micrometres, whatever the unit is said to be.
        unit = "µm" if "Z" in image.spacing.sizes else image.spacing.unit
        sizes, spelt = image.spacing.to(unit), {"µm": "um", "Å": "angstrom", "in": "inch"}.get(unit, unit)
        described = {name: value for name, value in described.items() if name not in _LENGTHS} | {"unit": spelt}
        described |= {"spacing": float(f"{sizes['Z']:.12g}")} if "Z" in sizes else {}
        if "X" in sizes:
            options = {"resolution": (1 / sizes["X"], 1 / sizes.get("Y", sizes["X"])), "resolutionunit": 1}
    if image.time_step:
        described = {name: value for name, value in described.items() if name != "tunit"} | {
            "finterval": image.time_step
        }
    described |= {f"{letter.lower()}origin": -at for letter, at in image.origin.items()}
    metadata: dict[str, Any] = {
        name: str(value).encode("ascii", "backslashreplace").decode() for name, value in described.items()
    }
    info: dict[str, Any] = {"torchmm": settings}
    if any(channel.name or channel.wavelength for channel in image.channels):
        info["channels"] = [asdict(channel) for channel in image.channels]  # ImageJ has no place for the optics
        if "C" in axes:
            metadata["Labels"] = [channel.name for channel in image.channels] * math.prod(shape[: axes.index("C")])
    return {**options, "imagej": True, "metadata": {**metadata, "axes": axes, "Info": json.dumps(info)}}
