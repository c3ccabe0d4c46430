"""What a file says of the instrument: the size of its samples, and each channel's name and optics."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

MICROMETRES = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6, "in": 25400.0}
DEGREES = {"mas": 1 / 3.6e6, "arcsec": 1 / 3600, "arcmin": 1 / 60, "deg": 1.0, "rad": 180 / math.pi}
SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
# The first is the one that OME-Zarr uses.
SPELLINGS = {
    "pm": "picometer",
    "Å": "angstrom a \u00e5 \\u00c5 \\u212b \\xc5",
    "nm": "nanometer nanometre",
    "µm": "micrometer micrometre micron um \u03bcm \\u00b5m \\u03bcm \\xb5m",
    "mm": "millimeter millimetre",
    "cm": "centimeter centimetre",
    "m": "meter metre",
    "in": "inch inches",
    "deg": "degree",
    "ns": "nanosecond",
    "µs": "microsecond us",
    "ms": "millisecond msec",
    "s": "second sec",
    "min": "minute",
    "h": "hour hr",
    "d": "day",
}
# Dots to the inch that programs write when they know nothing of the scene.
PRINT_RESOLUTIONS = {1, 3, 72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200}
IMMERSIONS = {"air": 1.0, "dry": 1.0, "water": 1.333, "sil": 1.406, "glyc": 1.46, "oil": 1.518}


def positive(value: object, factor: float = 1.0) -> float | None:
    """A number from a header, times `factor`. None for the blanks, zeros and words that stand for "not known"."""
    try:
        number = float(value) * factor  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def symbol(unit: object) -> str:
    """A unit's usual symbol, however it was spelt; empty if it is none that we know."""
    word, units = str(unit).strip().lower(), (*MICROMETRES, *DEGREES, *SECONDS)
    known = {name: each for each in units for name in (each, *SPELLINGS.get(each, "").split())}
    return known.get(word) or known.get(word.removesuffix("s"), "")


def split_unit(text: str) -> tuple[str, str]:
    """The number and the word after it, as in "65 nm"."""
    number = re.sub(r"[^\d.]*$", "", text)
    return number, text[len(number) :].strip()


def convert(value: object, unit: object, to: str) -> float | None:
    """A positive quantity in the unit `to`, if both units measure the same kind of thing."""
    for table in (MICROMETRES, DEGREES, SECONDS):
        if symbol(unit) in table and to in table:
            return positive(value, table[symbol(unit)] / table[to])
    return None


def is_for_print(size: float, unit: str) -> bool:
    return round(1 / (convert(size, unit, "in") or 1)) in PRINT_RESOLUTIONS


def immersion_index(name: object) -> float | None:
    return next((index for word, index in IMMERSIONS.items() if word in str(name).lower()), None)


def microscope_mode(words: str) -> str | None:
    """The mode that a maker's words describe: one of `psf.microscope`'s, or one that it has no model for."""
    words = words.lower().replace(" ", "").replace("-", "")
    marks = {
        "multiphoton": ("multiphoton", "twophoton", "nonlinear"),
        "STED": ("sted",),
        "transmitted light": ("brightfield", "transmit", "phasecontrast", "dicontrast"),
        "lightsheet": ("lightsheet", "spim"),
        "confocal": ("confocal", "laserscan", "spinningdisk"),
        "widefield": ("widefield", "camera", "tirf", "totalinternal"),
    }
    return next((mode for mode, each in marks.items() if any(mark in words for mark in each)), None)


def airy_units(diameter: float | None, magnification: object, wavelength: float | None, na: object) -> float | None:
    """A pinhole's real diameter over that of the Airy disc, as the objective alone would magnify it."""
    power, aperture = positive(magnification), positive(na)
    return diameter / power / (1.22 * wavelength / aperture) if diameter and power and wavelength and aperture else None


@dataclass(frozen=True)
class Spacing:
    """The distance between samples along those of the axes Z, Y and X for which it is known."""

    sizes: Mapping[str, float] = field(default_factory=dict)
    unit: str = ""  # a key of MICROMETRES or DEGREES

    @classmethod
    def of(cls, unit: object, **sizes: object) -> "Spacing":
        known = {letter: size for letter, value in sizes.items() if (size := positive(value))}
        return cls(known, symbol(unit)) if known and symbol(unit) in {*MICROMETRES, *DEGREES} else cls()

    def to(self, unit: str) -> dict[str, float]:
        """The sizes in `unit`; none if that is an angle and they are lengths, or the reverse."""
        return {letter: size for letter, value in self.sizes.items() if (size := convert(value, self.unit, unit))}

    def __bool__(self) -> bool:
        return bool(self.sizes)


@dataclass(frozen=True)
class Channel:
    """A channel's name and optics, named and measured as `psf.microscope` takes them. None is "not stated"."""

    name: str = ""
    mode: str | None = None
    na: float | None = None
    immersion_index: float | None = None
    wavelength: float | None = None  # of the emission, in micrometres
    excitation: float | None = None
    pinhole: float | None = None  # in Airy units


def is_transmitted(channel: Channel) -> bool:
    """Whether it is a picture by transmitted light, which no fluorescence PSF describes. Many files say so by name."""
    names = r"bright.?field|(?<![a-z])(bf|dic|td|tl|ph\d?|phase|trans(mitted|mission)?|t.?pmt|esid)(?![a-z])"
    is_named = channel.wavelength is None and re.search(names, channel.name, re.I) is not None
    return channel.mode == "transmitted light" or is_named
