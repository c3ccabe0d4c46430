"""FITS images in physical values, with the header carried from input to output."""

import bz2
import gzip
import io
import json
import math
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchmm.io.calibration import Spacing, convert, positive, symbol
from torchmm.io.lazy import Lazy, Region, blocks
from torchmm.io.raw import raw_array
from torchmm.io.stored import Request, Stored, Unusable, optional

RECORD = 2880  # bytes
DTYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
# Cards that describe the stored numbers, and would be false of the result.
STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|DATAM(IN|AX)"
    r"|EXT(NAME|VER)|INHERIT|TORCHMM"
)
COORDINATES = re.compile(
    r"(WCS[A-Z]+|(CRPIX|CRVAL|CDELT|CTYPE|CUNIT|CROTA)\d|(CD|PC|P[VS])\d_\d+|L(ON|AT)POLE)[A-Z]?"
    r"|[AB]P?_(ORDER|DMAX|\d+_\d+)|(C[PQ](DIS|ERR)|D[PQ]|D2IM(DIS|ERR)?)\d(\..*)?|AXISCORR|LTV\d|LTM\d_\d"
)
# The extensions that world coordinates may refer to, and the cards that do so.
TABLES, REFERENCES = ("WCSDVARR", "D2IMARR", "WCS-TAB"), re.compile(r"(C[PQ]DIS|D2IMDIS)\d|AXISCORR|PS\d_0[A-Z]?")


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
            request = replace(request, lazy=not isinstance(contents, gzip.GzipFile | bz2.BZ2File))
        shape = [primary[f"NAXIS{axis}"] for axis in range(primary["NAXIS"], 0, -1)]
        if shape and all(shape) and request.key is None:
            request.admit(shape, DTYPES[primary["BITPIX"]])
            if request.lazy and math.prod(shape) * abs(primary["BITPIX"]) // 8 > request.path.stat().st_size:
                raise request.cut_short(shape, DTYPES[primary["BITPIX"]])
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as units:
            try:
                unit, notes = _pick(units, request)
                header = unit.header.copy()
                raw = _stored_values(fits, units, unit, request)
            except Exception as error:
                if any(re.search("truncated|not multiple of", str(each.message)) for each in complaints):
                    raise Unusable("is truncated: it ends before its image does") from error
                raise
            if unit is not units[0] and not units[0].header.get("NAXIS"):
                header.extend(units[0].header, unique=True)
            tables = _tables(units, header, replace(request, lazy=False))
    values, valid = _physical(raw, header)
    stored = Stored(values, valid=valid, unit=str(header.get("BUNIT", "")), notes=notes, metadata={"fits": header})
    stored.metadata |= {"fits tables": tables} if tables else {}
    with suppress(TypeError, ValueError, fits.VerifyError):  # a card that is no number says nothing
        stored.spacing = _spacing(header)
    return stored


def _tables(units: Any, header: Any, request: Request) -> list[tuple[Any, np.ndarray]]:
    """The header and the values of each table of distortions or coordinates, if the image needs any."""
    if not any(map(REFERENCES.fullmatch, header)):
        return []
    names = {*TABLES, *(str(header[key]).upper() for key in header if re.fullmatch(r"PS\d_0[A-Z]?", key))}
    found = [unit for unit in units[1:] if unit.name.upper() in names]
    for unit in found:
        request.admit([max(unit.size, 1)], np.uint8)
    return [(unit.header.copy(), np.array(unit.data)) for unit in found]


def _stored_values(fits: Any, units: Any, unit: Any, request: Request) -> Lazy:
    """An image before its scaling. Only one in a file that is packed as a whole is read now."""
    if not request.lazy:
        return Lazy.of(np.asarray(unit.data))
    path, number, dtype = request.path.absolute(), units.index(unit), np.dtype(DTYPES[unit.header["BITPIX"]])
    if not isinstance(unit, fits.CompImageHDU):
        return raw_array(path, unit.fileinfo()["datLoc"], unit.shape, dtype.newbyteorder(">"))

    def fetch(region: Region) -> np.ndarray:
        with warnings.catch_warnings(), fits.open(path, memmap=False, do_not_scale_image_data=True) as again:
            warnings.simplefilter("ignore")  # a damaged tile raises an error as well
            return np.asarray(again[number].section[region])

    return Lazy(tuple(unit.shape), dtype, fetch, int(np.prod(unit.tile_shape)))


def _spacing(header: Any) -> Spacing:
    """The pixel's size, from the world coordinates or else from the cards that PSF models use."""
    unit, sizes = symbol(header.get("CUNIT1") or "deg"), {}
    for axis, letter in enumerate("XYZ"[: header["NAXIS"]], start=1):
        column = [header.get(f"CD{row}_{axis}", 0) for row in (1, 2)]
        if not any(column):
            turn = [header.get(f"PC{row}_{axis}", row == axis) for row in (1, 2, 3)]
            column = [each * header.get(f"CDELT{row}", 1) for row, each in enumerate(turn, start=1)]
        own, size = header.get(f"CUNIT{axis}"), float(np.linalg.norm(column))
        if own or (axis < 3 and size != 1):  # 1 with no unit is what a header says when it does not know
            sizes[letter] = convert(size, own or "deg", unit)
    scale = next(filter(None, (positive(header.get(card)) for card in ("PIXELSCL", "PIXSCALE", "SECPIX"))), None)
    return Spacing.of(unit, **sizes) or Spacing.of("arcsec", Y=scale, X=scale)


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


def _physical(raw: Lazy, header: Any) -> tuple[Lazy, Lazy | None]:
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    valid = raw.map(lambda part: ~np.isnan(part)) if raw.dtype.kind == "f" else None
    if valid is None and isinstance(blank, int):
        valid = raw.map(lambda part: part != blank)
    if raw.dtype.kind == "i" and scale == 1 and zero == 2 ** (8 * raw.dtype.itemsize - 1):
        unsigned = np.dtype(f"u{raw.dtype.itemsize}")
        values = raw.map(lambda part: part.view(unsigned) ^ unsigned.type(zero))
    elif scale != 1 or zero != 0:
        dtype = np.promote_types(raw.dtype, np.float32)
        values = raw.map(lambda part: (part.astype(np.float64) * scale + zero).astype(dtype))
    else:
        values = raw
    return values, valid


def without(metadata: dict[str, Any], *, unit: bool, coordinates: bool) -> dict[str, Any]:
    """`metadata` less the FITS cards that no longer hold for the result."""
    if "fits" not in metadata:
        return metadata
    header = metadata["fits"].copy()
    for keyword in set(header):
        if (unit and keyword == "BUNIT") or (coordinates and COORDINATES.fullmatch(keyword)):
            header.remove(keyword, remove_all=True, ignore_missing=True)
    return {**metadata, "fits": header} | ({"fits tables": []} if coordinates else {})


def shifted(metadata: dict[str, Any], starts: list[int]) -> dict[str, Any]:
    """`metadata` for the part of its image that begins at these indices, so that its pixels keep their coordinates."""
    if "fits" not in metadata or not any(starts):
        return metadata
    header = metadata["fits"].copy()
    for axis, start in enumerate(starts[::-1], start=1):
        systems = {
            found[1] for key in header if (found := re.fullmatch(rf"C(?:TYPE|RVAL|RPIX|DELT){axis}([A-Z]?)", key))
        }
        for keyword in (*(f"CRPIX{axis}{system}" for system in systems), f"LTV{axis}") if start else ():
            header[keyword] = header.get(keyword, 0) - start
    tables = [(cards.copy(), values) for cards, values in metadata.get("fits tables", [])]
    for cards, _ in tables:
        for axis, start in enumerate(starts[::-1][: cards["NAXIS"]] if cards["XTENSION"] == "IMAGE" else (), start=1):
            cards[f"CRVAL{axis}"] = cards.get(f"CRVAL{axis}", 0) - start
    return {**metadata, "fits": header, "fits tables": tables}


def write(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    fits = optional("astropy.io.fits", "writing FITS")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the input's own non-standard cards
        unit = fits.PrimaryHDU(np.zeros((1,) * image.values.ndim, image.values.dtype))
        for card in image.metadata.get("fits", fits.Header()).cards:
            if not STORAGE.fullmatch(card.keyword):
                unit.header.append(_mended(fits, card), end=True)
        if "fits" not in image.metadata:
            unit.header.update(_scale_cards(image))
        # JSON escapes whatever is not ASCII, which is all that a header may hold.
        unit.header["TORCHMM"] = json.dumps(settings)
        with gzip.open(path, "wb") if path.suffix.lower() == ".gz" else path.open("wb") as file:
            unit.verify("silentfix+ignore")
            _stream(file, unit.header.copy(), image.values)
            for cards, values in image.metadata.get("fits tables", []):
                kind, contents = fits.ImageHDU if cards["XTENSION"] == "IMAGE" else fits.BinTableHDU, io.BytesIO()
                fits.HDUList([fits.PrimaryHDU(), kind(values, cards)]).writeto(contents, "silentfix+ignore")
                file.write(contents.getvalue()[RECORD:])


def _scale_cards(image: Stored) -> dict[str, float | str]:
    unit = {"µm": "um", "Å": "Angstrom"}.get(image.spacing.unit, image.spacing.unit)
    cards: dict[str, float | str] = {}
    for axis, letter in enumerate(image.letters[::-1], start=1):
        if size := image.time_step if letter == "T" else image.spacing.sizes.get(letter):
            cards |= {f"CDELT{axis}": size, f"CUNIT{axis}": "s" if letter == "T" else unit}
            cards |= {f"CRPIX{axis}": 1 - image.origin[letter]} if letter in image.origin else {}
    return cards


def _stream(file: IO[bytes] | gzip.GzipFile, header: Any, values: np.ndarray | Lazy) -> None:
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(values.shape[::-1], start=1)})
    file.write(header.tostring().encode("ascii", "replace"))
    for block in blocks(values):
        if zero := header.get("BZERO"):  # FITS stores unsigned numbers as signed ones
            block = block ^ block.dtype.type(zero)
        file.write(block.astype(block.dtype.newbyteorder(">")).tobytes())
    file.write(bytes(-values.nbytes % RECORD))


def _mended(fits: Any, card: Any) -> Any:
    """The card, or its text as a comment if it breaks the standard beyond repair."""
    try:
        card.verify("silentfix+exception")
    except (fits.VerifyError, ValueError):
        return fits.Card("COMMENT", re.sub(r"[^ -~]", "?", card._image or card.keyword).rstrip())
    return card
