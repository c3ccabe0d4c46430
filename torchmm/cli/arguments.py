"""The flags, each named after the argument of `deconvolve` or `reconstruct` that it sets."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from torchmm._version import __version__

FILES = (
    "A FILE is TIFF, PNG, JPEG, FITS, NumPy, HDF5 or text. FILE:KEY picks an array from npz or HDF5,"
    " an extension from FITS, or a column from text."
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


def _slices(text: str) -> slice:
    if text.isdecimal():
        return slice(int(text), int(text) + 1)
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", text):
        raise argparse.ArgumentTypeError(f"expected N, START:STOP or START:STOP:STEP, not {text!r}")
    return slice(*(int(part) if part else None for part in text.split(":")))


def _add_deblur(add: Callable[..., Any]) -> None:
    add("input", metavar="IMAGE", help="a signal, a picture or a stack, as FILE or FILE:KEY")
    add(
        "--psf",
        required=True,
        help="FILE, gaussian:SIGMA (or one for each axis, as gaussian:3,1,1), airy:RADIUS or motion:LENGTH[,DEGREES];"
        " in pixels",
    )
    add("--exposure", metavar="VALUE|FILE", help="sensitivity of each pixel; the result is then a rate")
    add(
        "--channel-axis",
        type=_number(int, word="none"),
        metavar="AXIS|none",
        help="the axis of colours or frames, which are not blurred together (default: as the file says)",
    )


def _add_tomo(add: Callable[..., Any]) -> None:
    add("input", metavar="SINOGRAM", help="(views, bins) or (views, slices, bins), as FILE or FILE:KEY")
    add(
        "--mode",
        choices=("emission", "transmission", "linear"),
        help="counts from inside the object, counts through it, or line integrals;"
        " needed unless the file is Data Exchange or --flat is given",
    )
    add("--angles", metavar="FILE|START:STOP", help="in degrees, STOP excluded (default: the file's own, else 0:180)")
    add("--angle-unit", choices=("degrees", "radians"), help="overrule the unit of the angles")
    add("--flat", metavar="VALUE|FILE", help="raw frames with the beam on and no object")
    add("--dark", metavar="VALUE|FILE", help="raw frames with the beam off")
    add(
        "--center",
        type=_number(float, word="auto"),
        metavar="auto|BIN",
        help="the bin of the rotation axis (default: auto for Data Exchange, else the middle)",
    )
    add("--size", type=_number(int, least=1), metavar="PIXELS", help="width of the result (default: the bins)")
    add("--pixel-size", type=_number(float, above=0), metavar="BINS", help="width of one pixel (default: 1)")
    add("--source-distance", type=_number(float, above=0), metavar="BINS", help="fan beam: source to axis")
    add("--detector-distance", type=_number(float, least=0), metavar="BINS", help="fan beam: axis to detector")
    add("--slices", type=_slices, metavar="N|START:STOP", help="use only these slices of a stack, counted from 0")
    add("--view-axis", type=int, choices=(0, 1), default=0, help="1 for (bins, views) or (slices, views, bins)")
    add(
        "--rank-timeout",
        type=_number(float, above=0),
        default=300,
        metavar="SECONDS",
        help="under torchrun, give up on a rank that is silent for this long (default: 300)",
    )


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--background", metavar="VALUE|FILE", help="known signal added to the data (default: 0)")
    add("--mask", metavar="FILE|finite", help="non-zero where a measurement counts; finite leaves out NaN and infinity")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="OUT", help="the result: .tif .fits .npy .npz .h5 .png .jpg .csv")
    add("--report", metavar="FILE", help="draw input, result, residual and convergence: .png .pdf .svg")
    add("--dtype", choices=("uint8", "uint16", "uint32", "float32", "float64"), help="type of the stored values")
    add("--compress", action="store_true", help="compress TIFF, npz or HDF5 without loss")

    add = parser.add_argument_group("model (chosen from the data unless given)").add_argument
    add("--prior", choices=("auto", "tv", "huber", "rdp", "entropy", "roughness", "none"), help="what is penalised")
    add("--weight", type=_number(float, least=0, word="auto"), help="strength of the prior; more is smoother")
    add("--eps", type=_number(float, above=0, word="auto"), help="the prior's scale, in the result's units")
    add("--noise", choices=("auto", "poisson", "gaussian"), help="the data's statistics")
    add("--gain", type=_number(float, above=0, word="auto"), help="data units for one photon")
    add("--seed", type=_number(int, least=0), help="of the data held out to choose the rest (default: 0)")

    add = parser.add_argument_group("solver").add_argument
    add("--device", help="cpu (the default), cuda, cuda:1, ...")
    add("--tol", type=_number(float, least=0), help="stop at this relative residual")
    add("--max-iter", type=_number(int, least=1), metavar="N", help="stop after this many iterations")
    add("--compile", action="store_true", default=None, help="use torch.compile, which pays on long runs")
    add(
        "--max-input-gib",
        type=_number(float, above=0),
        default=8,
        metavar="GIB",
        help="refuse a file that declares a larger array (default: 8)",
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
        command.usage = f"%(prog)s {'IMAGE --psf PSF' if name == 'deblur' else 'SINOGRAM --mode MODE'} -o OUT [flags]"
        add_own(command.add_argument)
        _add_shared(command)

    summary = "test and time what runs on this machine, and print it for a bug report"
    check = commands.add_parser("check", help=summary, description=summary, allow_abbrev=False)
    check.add_argument("--device", help="cpu (the default), cuda, cuda:1, ...")
    return parser.parse_args(_attach_negative_values(sys.argv[1:] if argv is None else argv))


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """argparse takes the value in `--angles -90:90` or `--background -1e-3` for another flag."""
    words: list[str] = []
    for word in map(str, argv):
        if re.match(r"-\.?\d", word) and words and re.fullmatch(r"--[a-z-]+", words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words
