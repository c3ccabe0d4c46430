"""The flags, each named after the argument of `deconvolve` or `reconstruct` that it sets."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, NoReturn

from torchmm._sizes import read_size
from torchmm._version import __version__
from torchmm.cli.optics_flags import add_optics
from torchmm.io.calibration import MICROMETRES, split_unit, symbol

PRIORS = ("auto", "adaptive", "learned", "hessian", "tv", "huber", "rdp", "entropy", "roughness", "none")
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann", "parzen")
FILES = (
    "A FILE is TIFF, PNG, JPEG, FITS, NumPy, HDF5, NeXus, ND2, CZI, LIF, DeltaVision, MRC, MATLAB, Zarr or text,"
    " or a folder or quoted pattern of images. FILE:KEY picks an array, a series, an extension or a column."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {' '.join(message.splitlines())} (see {self.prog} --help)\n")


def _number(kind: type, *, least: float = -math.inf, above: float = -math.inf, word: str = "") -> Callable[[str], Any]:
    """A flag's type: a finite number in a range, or `word`."""
    wanted = "a whole number" if kind is int else "a number"
    wanted += (
        f" >= {least:g}" * math.isfinite(least) + f" > {above:g}" * math.isfinite(above) + (word and f" or {word}")
    )

    def convert(text: str) -> Any:
        if word and text.lower() == word:
            return word
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (least <= value < math.inf and value > above):
            raise argparse.ArgumentTypeError(f"expected {wanted}, not {text!r}")
        return value

    return convert


def _bin_width(text: str) -> float | str:
    """A number, "auto", or the text itself if it ends in a unit of length."""
    number, unit = split_unit(text)
    width = _number(float, above=0, word="auto")(number if symbol(unit) in MICROMETRES else text)
    return text if symbol(unit) in MICROMETRES else width


def _numbers_or_file(text: str) -> float | list[float] | str:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0]


def _number_or_file(text: str) -> float | str:
    return text if isinstance(found := _numbers_or_file(text), list) else found


def _region(text: str) -> tuple[slice | EllipsisType, ...] | dict[str, slice]:
    parts = [part.strip().rpartition("=") for part in text.split(",")]
    if all(letter for letter, _, _ in parts):
        return {letter: _slices(side) for letter, _, side in parts}
    return tuple(... if "".join(part) == "..." else _slices("".join(part)) for part in parts)


def _channels(text: str) -> list[int | str] | int | str:
    names = [int(part) if part.isdecimal() else part for part in map(str.strip, text.split(","))]
    return names if len(names) > 1 else names[0]


def _slices(text: str) -> slice:
    if text.isdecimal():
        return slice(int(text), int(text) + 1)
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", text):
        raise argparse.ArgumentTypeError(f"expected N, START:STOP or START:STOP:STEP, not {text!r}")
    return slice(*(int(part) if part else None for part in text.split(":")))


def _listed(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """A flag's type: one value, or a list with one for each channel."""
    return lambda text: [convert(part) for part in text.split(",")] if "," in text else convert(text)


def _prior(text: str) -> str:
    if text not in PRIORS:
        raise argparse.ArgumentTypeError(f"invalid choice: {text!r} (choose from {', '.join(PRIORS)})")
    return text


def _gamma(text: str) -> str | float:
    if text.lower() in ("auto", "srgb", "none"):
        return text.lower()
    try:
        return _number(float, above=0)(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"expected auto, srgb, none or an exponent, not {text!r}") from None


def _memory(text: str) -> int | None:
    try:
        return None if text.lower() == "auto" else read_size(text, "memory")
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a size such as 4GiB or 500MB, not {text!r}") from None


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        lower, upper = (float(end) if end else None for end in (":" if text.lower() == "none" else text).split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW:HIGH, LOW:, :HIGH or none, not {text!r}") from None
    return lower, upper


def _add_deblur(add: Callable[..., Any]) -> None:
    add("inputs", nargs="+", metavar="IMAGE", help="a signal, a picture or a stack, as FILE or FILE:KEY; or several")
    add(
        "--psf",
        required=True,
        help="auto (from a microscope's optics), beads:FILE or FILE; or, in pixels, gaussian:SIGMA (or one for each"
        " axis, as gaussian:3,1,1), airy:RADIUS, moffat:FWHM[,BETA], disc:RADIUS or motion:LENGTH[,DEGREES]",
    )
    add(
        "--exposure",
        type=_numbers_or_file,
        metavar="VALUE|FILE",
        help="sensitivity of each pixel; the result is then a rate",
    )
    add(
        "--variance",
        type=_numbers_or_file,
        metavar="VALUE|FILE|none",
        help="of the noise (default: from a FITS file's ERR, else measured)",
    )
    add("--saturation", type=_number(float, above=0), metavar="LEVEL", help="where values clip (default: found)")
    add(
        "--gamma", type=_gamma, metavar="srgb|EXPONENT|none", help="how values encode light (default: as the file says)"
    )
    add(
        "--channel-axis",
        type=_number(int, word="none"),
        metavar="AXIS|none",
        help="the axis of colours or frames, which are not blurred together (default: as the file says)",
    )
    add("--channels", type=_channels, metavar="NAME|N[,...]", help="deblur only these, and copy the others")
    add("--quick", action="store_true", default=None, help="a first look, in a third of the time")


def _add_tomo(add: Callable[..., Any]) -> None:
    add(
        "inputs",
        nargs="+",
        metavar="SINOGRAM",
        help="(views, bins) or (views, slices, bins), as FILE or FILE:KEY; or several",
    )
    add(
        "--mode",
        choices=("emission", "transmission", "linear"),
        help="counts from inside the object, counts through it, or line integrals;"
        " needed unless the scan has flats or --flat is given, or is a cone's",
    )
    add("--method", choices=("mm", "fbp"), help="fbp is filtered backprojection, or FDK for a cone: a picture at once")
    add("--filter", choices=FILTERS, help="of fbp, from the sharpest to the smoothest (default: shepp-logan)")
    add(
        "--angles",
        metavar="FILE|START:STOP[:STEP]",
        help="in degrees, STOP excluded (default: the file's own, else 0:180, or 0:360 for a cone)",
    )
    add("--angle-unit", choices=("degrees", "radians"), help="overrule the unit of the angles")
    add(
        "--flat",
        type=_number_or_file,
        metavar="VALUE|FILE",
        help="raw frames with the beam on and no object (default: the air in view)",
    )
    add("--dark", type=_number_or_file, metavar="VALUE|FILE", help="raw frames with the beam off")
    add(
        "--factors",
        type=_number_or_file,
        metavar="VALUE|FILE",
        help="emission: attenuation and normalisation, which multiply the model",
    )
    add(
        "--center",
        type=_listed(_number(float, word="auto")),
        metavar="auto|[ROW,]BIN",
        help="the bin of the rotation axis, and for a cone the row of the source's orbit"
        " (default: the middle if it fits, else auto; always auto for raw scans)",
    )
    add("--centers", metavar="START:STOP[:STEP]", help="write the middle slice by fbp for each centre, STOP excluded")
    add(
        "--tilt",
        type=_number(float, word="auto"),
        metavar="auto|DEGREES",
        help="the axis's lean over a stack, towards higher bins in later slices (default: auto)",
    )
    add(
        "--size",
        type=_number(int, least=1),
        metavar="PIXELS",
        help="width of the result (default: the bins; more for a half acquisition)",
    )
    add(
        "--pixel-size",
        type=_number(float, above=0, word="auto"),
        metavar="auto|BINS",
        help="width of one pixel (default: 1, or auto for a cone); auto is a bin's width at the axis",
    )
    add("--geometry", choices=("parallel", "fan", "cone"), help="default: parallel, or fan if there are distances")
    unit = "in bins, or in the unit of --spacing"
    add("--source-distance", type=_number(float, above=0), metavar="LENGTH", help=f"source to axis, {unit}")
    add("--detector-distance", type=_number(float, least=0), metavar="LENGTH", help=f"axis to detector, {unit}")
    add("--bin", type=_number(int, least=1), metavar="N", help="average N by N detector pixels, for a quick preview")
    add(
        "--spacing",
        "--pitch",
        type=_bin_width,
        metavar="auto|WIDTH",
        help="a bin's width, as 0.2 or 0.2mm, or auto for the file's: the result is then per unit of length",
    )
    add("--slices", type=_slices, metavar="N|START:STOP", help="use only these slices of a stack, counted from 0")
    add("--view-axis", type=int, choices=(0, 1, 2), help="the axis of the views: 1 for (bins, views)")
    add("--rotation-axis", choices=("vertical", "horizontal"), help="as it lies in each view (default: vertical)")
    add(
        "--hardening",
        type=_listed(_number(float, word="auto")),
        metavar="auto|C2[,C3...]",
        help="correct beam hardening: a line integral p stands for p + C2 p^2 + C3 p^3 + ...",
    )
    add("--delta-beta", type=_number(float, above=0), metavar="RATIO", help="retrieve the phase, by Paganin's filter")
    add("--energy", type=_number(float, above=0), metavar="KEV", help="for that: the beam's (default: the file's)")
    add(
        "--propagation",
        type=_bin_width,
        metavar="LENGTH",
        help="from sample to detector, as 50mm, or in the unit of --spacing, else micrometres (default: the file's)",
    )


def _add_shared(parser: argparse.ArgumentParser, has_channels: bool) -> None:
    each = _listed if has_channels else lambda convert: convert
    add = parser.add_argument
    add(
        "--background",
        type=_numbers_or_file if has_channels else _number_or_file,
        metavar="VALUE|FILE",
        help="known signal added to the data (default: 0)"
        + "; auto finds it, and A,B gives one a channel" * has_channels,
    )
    add("--mask", metavar="FILE|finite", help="non-zero where a measurement counts; finite leaves out NaN and infinity")

    add(
        "--region",
        type=_region,
        metavar="Y=START:STOP,X=...",
        help="solve only this part of the result; or a range for each axis in turn, with ... for those in between",
    )
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="the result: .tif .ome.tif .zarr .mrc .fits .npy .npz .h5 .png .jpg .csv; or a folder for several",
    )
    add("--suffix", metavar=".tif", help="the format of the results in a folder (default: each input's own)")
    add("--resume", action="store_true", help="go on from the last finished tile, slab or file of the same command")
    add("--report", metavar="FILE", help="draw input, result, residual and convergence: .png .pdf .svg")
    add("--dtype", choices=("uint8", "uint16", "uint32", "float32", "float64"), help="type of the stored values")
    add("--compress", action="store_true", help="compress TIFF, npz or HDF5 without loss")
    add("--strict", action="store_true", help="exit with status 3 if there is a reason to distrust the result")

    add = parser.add_argument_group("model (chosen from the data unless given)").add_argument
    add("--prior", type=each(_prior), metavar="|".join(PRIORS), help="what is penalised")
    add("--weight", type=each(_number(float, least=0, word="auto")), help="strength of the prior; more is smoother")
    add("--eps", type=each(_number(float, above=0, word="auto")), help="the prior's scale, in the result's units")
    add("--noise", choices=("auto", "poisson", "gaussian"), help="the data's statistics")
    add("--gain", type=each(_number(float, above=0, word="auto")), help="data units for one photon")
    add(
        "--calibrate",
        metavar="auto|none|NAME[,...]",
        help="correct the instrument's faults that the data reveal: all, none, or those named, from "
        + (
            "outliers, unmeasured, saturated, plane_gains, psf_scale, psf_offset, psf_shift"
            if has_channels
            else "detector_gains, beam, outliers, view_shifts, tilt, sense"
        ),
    )
    add("--bounds", type=_bounds, metavar="LOW:HIGH|none", help="limits of the result's values (default: 0:)")
    add("--seed", type=_number(int, least=0), help="of the data held out to choose the rest (default: 0)")

    add = parser.add_argument_group("solver").add_argument
    add("--device", help="cpu (the default), cuda, cuda:1, ...")
    add("--tol", type=_number(float, least=0), help="stop at this relative residual")
    add("--max-iter", type=_number(int, least=1), metavar="N", help="stop after this many iterations")
    add("--compile", action="store_true", default=None, help="use torch.compile, which pays on long runs")
    add(
        "--memory",
        type=_memory,
        metavar="SIZE",
        help="the most to use, as 4GiB (default: a safe share of what is free)",
    )
    add(
        "--rank-timeout",
        type=_number(float, above=0),
        default=300,
        metavar="SECONDS",
        help="under torchrun, give up on a rank that is silent for this long (default: 300)",
    )
    add(
        "--max-input-gib",
        type=_number(float, above=0),
        default=8,
        metavar="GIB",
        help="hold no more than this of a file at once (default: 8)",
    )


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="torchmm", description="Deblur images and reconstruct tomograms, with nothing to tune.")
    parser.add_argument("--version", action="version", version=f"torchmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{demo,deblur,tomo,check}")

    summary = "deblur a picture and reconstruct a phantom, with no download"
    demo = commands.add_parser("demo", help=summary, description=summary, allow_abbrev=False)
    demo.add_argument("-o", "--output", default="torchmm-demo", metavar="DIR", help="default: torchmm-demo")
    demo.add_argument("--device", help="cpu (the default), cuda, cuda:1, ...")

    for name, summary, add_own in (
        ("deblur", "remove a known blur from an image", _add_deblur),
        ("tomo", "reconstruct slices from their projections", _add_tomo),
    ):
        command = commands.add_parser(name, help=summary, description=summary, epilog=FILES, allow_abbrev=False)
        if name == "deblur":
            add_optics(command)
        command.usage = (
            f"%(prog)s {'IMAGE... --psf PSF' if name == 'deblur' else 'SINOGRAM... --mode MODE'} -o OUT [flags]"
        )
        add_own(command.add_argument)
        _add_shared(command, has_channels=name == "deblur")

    summary = "test and time what runs on this machine, and print it for a bug report"
    check = commands.add_parser("check", help=summary, description=summary, allow_abbrev=False)
    check.add_argument("--device", help="cpu (the default), cuda, cuda:1, ...")
    flags = parser.parse_args(_attach_negative_values(sys.argv[1:] if argv is None else argv))
    if "inputs" in flags:
        flags.input = flags.inputs[0]
    return flags


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """argparse takes the value in `--angles -90:90` or `--background -1e-3` for another flag."""
    words: list[str] = []
    for word in map(str, argv):
        if re.match(r"-\.?\d", word) and words and re.fullmatch(r"--[a-z-]+", words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words
