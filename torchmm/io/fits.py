"""FITS images in physical values, with the header carried from input to output."""

import bz2
import gzip
import json
import re
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchmm.io.stored import Request, Stored, Unusable, optional

DTYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
# Cards that describe the stored numbers, and would be false of the result.
STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|DATAM(IN|AX)"
    r"|EXT(NAME|VER)|INHERIT|TORCHMM"
)
COORDINATES = re.compile(r"(WCS[A-Z]+|(CRPIX|CRVAL|CDELT|CTYPE|CUNIT|CROTA)\d|(CD|PC|PV)\d_\d+|L(ON|AT)POLE)[A-Z]?")


def unpacked(path: Path) -> IO[bytes] | gzip.GzipFile:
    """The file's contents, through gzip or bzip2 if it is packed with one."""
    with path.open("rb") as file:
        start = file.read(3)
    return gzip.open(path) if start[:2] == b"\x1f\x8b" else bz2.open(path) if start == b"BZh" else path.open("rb")


def read(request: Request) -> Stored:
    fits = optional("astropy.io.fits", "reading FITS")
    with warnings.catch_warnings(record=True) as complaints, request.path.open("rb") as file:
        warnings.simplefilter("always")
        with unpacked(request.path) as contents:  # fits.open would first unpack its way past the image
            primary = fits.Header.fromfile(contents)
        shape = [primary[f"NAXIS{axis}"] for axis in range(primary["NAXIS"], 0, -1)]
        if shape and all(shape) and request.key is None:
            request.admit(shape, DTYPES[primary["BITPIX"]])
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as units:
            try:
                unit, notes = _pick(units, request)
                header = unit.header.copy()
                raw = np.asarray(unit.data)
            except Exception as error:
                if any(re.search("truncated|not multiple of", str(each.message)) for each in complaints):
                    raise Unusable("is truncated: it ends before its image does") from error
                raise
            if unit is not units[0] and not units[0].header.get("NAXIS"):
                header.extend(units[0].header, unique=True)
    values, valid = _physical(raw.astype(raw.dtype.newbyteorder("="), copy=False), header)
    if valid is not None:
        notes.append(f"{valid.size - np.count_nonzero(valid)} pixels are blank (BLANK or NaN)")
    return Stored(values, valid=valid, unit=str(header.get("BUNIT", "")), notes=notes, metadata={"fits": header})


def _pick(units: Any, request: Request) -> tuple[Any, list[str]]:
    """The image named by the key (NAME, NAME,VERSION or a number); else the one called SCI, else the first."""
    images: dict[str, Any] = {}
    wanted = (request.key or "SCI").upper()
    for number, unit in enumerate(units):
        if not (unit.is_image and unit.shape and all(unit.shape)):
            continue
        chosen = wanted in (str(number), unit.name.upper(), f"{unit.name.upper()},{unit.ver}")
        if chosen or (request.key is None and not images):
            request.admit(unit.shape, DTYPES[unit.header["BITPIX"]])
        images[f"{number} ({unit.name})" if unit.name else str(number)] = unit
        if chosen or (request.key is None and number == 0):
            return unit, [f"read extension {list(images)[-1]}"] * (number > 0 and request.key is None)
    if not images:
        raise Unusable("holds no image (tables are not read)")
    if request.key is not None:
        raise Unusable(f"has no image {request.key!r}; it holds {', '.join(images)}")
    name, unit = next(iter(images.items()))
    return unit, [f"read extension {name}" + "; FILE:NAME or FILE:NUMBER picks another" * (len(images) > 1)]


def _physical(raw: np.ndarray, header: Any) -> tuple[np.ndarray, np.ndarray | None]:
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    valid = raw != blank if raw.dtype.kind != "f" and isinstance(blank, int) else ~np.isnan(raw)
    if raw.dtype.kind == "i" and scale == 1 and zero == 2 ** (8 * raw.itemsize - 1):
        unsigned = np.dtype(f"u{raw.itemsize}")
        values = raw.view(unsigned) ^ unsigned.type(zero)
    elif scale != 1 or zero != 0:
        values = (raw.astype(np.float64) * scale + zero).astype(np.promote_types(raw.dtype, np.float32))
    else:
        values = raw
    return values, None if valid.all() else valid


def without(metadata: dict[str, Any], *, unit: bool, coordinates: bool) -> dict[str, Any]:
    """`metadata` less the FITS cards that no longer hold for the result."""
    if "fits" not in metadata:
        return metadata
    header = metadata["fits"].copy()
    for keyword in set(header):
        if (unit and keyword == "BUNIT") or (coordinates and COORDINATES.fullmatch(keyword)):
            header.remove(keyword, remove_all=True)
    return {**metadata, "fits": header}


def write(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    fits = optional("astropy.io.fits", "writing FITS")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the input's own non-standard cards
        unit = fits.PrimaryHDU(image.values)
        for card in image.metadata.get("fits", fits.Header()).cards:
            if not STORAGE.fullmatch(card.keyword):
                unit.header.append(_mended(fits, card), end=True)
        # JSON escapes whatever is not ASCII, which is all that a header may hold.
        unit.header["TORCHMM"] = json.dumps(settings)
        with gzip.open(path, "wb") if path.suffix.lower() == ".gz" else path.open("wb") as file:
            unit.writeto(file, output_verify="silentfix+ignore")


def _mended(fits: Any, card: Any) -> Any:
    """The card, or its text as a comment if it breaks the standard beyond repair."""
    try:
        card.verify("silentfix+exception")
    except (fits.VerifyError, ValueError):
        return fits.Card("COMMENT", re.sub(r"[^ -~]", "?", card._image or card.keyword).rstrip())
    return card
