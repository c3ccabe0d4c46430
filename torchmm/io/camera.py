"""What an image's file says about how it was taken: its encoding, its full well, and its maps of errors and flaws."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchmm._photographs import declared_gamma, gamma_of_profile
from torchmm.io.lazy import Array, mapped
from torchmm.io.stored import Stored, optional

SATURATION_CARDS = ("SATURATE", "SATLEVEL")
# The FITS standard's spectral and polarisation axes, and what other programs call colour or time.
NOT_SPACE = re.compile(
    r"FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VELO|FELO|BETA|STOKES|LAMBDA|TIME|UTC|MJD|RGB|COLOU?R|BAND", re.I
)


@dataclass
class Companions:
    """The keys of the extensions that go with a FITS image."""

    errors: str | None = None
    flaws: str | None = None


def gamma(path: Path) -> str | float | None:
    """How a photograph encodes light; None for any file that does not say that it is one."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    if is_tiff:
        tifffile = optional("tifffile", "reading TIFF")
        try:
            with tifffile.TiffFile(path) as tiff:
                profile = tiff.pages.first.tags.valueof("InterColorProfile")
        except ValueError:  # raw values that begin as a TIFF does
            return None
        return gamma_of_profile(profile) if profile else None
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # no pixel is read
    try:
        with Image.open(path, formats=("PNG", "JPEG", "WEBP")) as picture:
            return declared_gamma(picture)
    except OSError:
        return None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def saturation(header: Any) -> float | None:
    levels = (header.get(card) for card in SATURATION_CARDS)
    return next((float(level) for level in levels if type(level) in (int, float) and level > 0), None)


def unblurred_axes(header: Any, shape: tuple[int, ...]) -> list[int]:
    """The axes of a FITS cube that hold colours, wavelengths, polarisations or times."""
    kinds = {axis: str(header.get(f"CTYPE{len(shape) - axis}", "")).strip() for axis in range(len(shape))}
    long = [axis for axis, length in enumerate(shape) if length > 1]
    if len(long) < 3:  # a spectrum is blurred along its wavelengths
        return []
    named = [axis for axis in long if NOT_SPACE.match(kinds[axis])]
    return named or [axis for axis in long[:1] if shape[axis] == 3 and not kinds[axis]]


def unflagged(flaws: Stored) -> Array:
    """Where a DQ extension finds no fault. In JWST's only the lowest bit rules a pixel out."""
    fatal = 1 if flaws.metadata["fits"].get("TELESCOP") == "JWST" else -1
    return mapped(lambda bits: bits.astype(np.int64) & fatal == 0, flaws.filled(1))


def companions(path: Path, header: Any, shape: tuple[int, ...]) -> Companions:
    """The ERR and DQ extensions of the image whose header and shape these are."""
    if str(header.get("EXTNAME", "")).upper() in ("ERR", "DQ") or not path.is_file():
        return Companions()
    fits, version = optional("astropy.io.fits", "reading FITS"), header.get("EXTVER", 1)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # whatever is wrong with the file was said when the image was read
        with fits.open(file, memmap=False) as units:
            keys = {
                unit.name.upper(): str(number)
                for number, unit in enumerate(units)
                if unit.is_image and unit.ver == version and unit.shape == shape
            }
    return Companions(keys.get("ERR"), keys.get("DQ"))
