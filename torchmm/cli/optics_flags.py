"""The flags that describe a microscope, each named after the argument of `psf.microscope` that it sets."""

import argparse
import re

from torchmm.io.calibration import IMMERSIONS, convert, immersion_index, positive, split_unit

MOST_OBLONG = 150  # a voxel whose sides differ by more comes of mixed units


def _lengths(text: str) -> list[float]:
    """A length with no unit has that of the last, or else micrometres."""
    parts = [split_unit(part) for part in text.split(",")]
    values = [convert(number, unit or parts[-1][1] or "µm", "µm") for number, unit in parts]
    if None in values:
        raise argparse.ArgumentTypeError(
            f"expected sizes in micrometres or with a unit, as 0.3,0.1,0.1 or 65nm, not {text!r}"
        )
    return [value for value in values if value]


def _voxel(text: str) -> list[float]:
    sizes = _lengths(text)
    if max(sizes) > MOST_OBLONG * min(sizes):
        raise argparse.ArgumentTypeError(f"{text!r} is {' x '.join(f'{s:g}' for s in sizes)} µm; give each its unit")
    return sizes


def _wavelengths(text: str) -> list[float] | float:
    """With no unit they stay as they are, for the library tells nanometres from micrometres."""
    values = _lengths(text)
    return values if len(values) > 1 else values[0]


def _above_zero(text: str) -> float:
    if (value := positive(text)) is None:
        raise argparse.ArgumentTypeError(f"expected a number > 0, not {text!r}")
    return value


def _from_zero(text: str) -> float:
    return 0.0 if re.fullmatch(r"0*\.?0+", text) else _above_zero(text)


def _index(text: str) -> float:
    if (value := positive(text) or immersion_index(text)) is None:
        raise argparse.ArgumentTypeError(f"expected a refractive index or one of {', '.join(IMMERSIONS)}, not {text!r}")
    return value


def add_optics(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("optics (from the file unless given; lengths in micrometres)").add_argument
    add("--spacing", type=_voxel, metavar="[Z,]Y,X", help="the image's voxel size")
    add("--psf-spacing", type=_voxel, metavar="[Z,]Y,X", help="that of a PSF or bead file, which is then resampled")
    add("--mode", choices=("widefield", "confocal", "lightsheet"), help="the kind of microscope")
    add("--na", type=_above_zero, help="the objective's numerical aperture")
    add("--wavelength", type=_wavelengths, metavar="NM[,NM...]", help="of the emission; one, or one for each channel")
    add("--excitation", type=_wavelengths, metavar="NM[,NM...]", help="for a confocal or a light sheet")
    add("--immersion-index", "--immersion", type=_index, metavar="INDEX", help="a number, or air, water, glycerol, oil")
    add("--sample-index", type=_index, metavar="INDEX", help="of the mounting medium (default: the immersion's)")
    add("--depth", type=_from_zero, help="under the coverslip, for the aberration of --sample-index (default: 0)")
    add("--pinhole", type=_from_zero, metavar="AIRY", help="a confocal's, in Airy units")
    add("--sheet-thickness", type=_above_zero, metavar="FWHM", help="of a light sheet")
