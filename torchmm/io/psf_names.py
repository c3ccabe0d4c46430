"""What a PSF that is given as text names: the microscope's optics, beads, a file or a shape."""

import os
import re
from typing import NamedTuple

from torchmm._messages import InputError
from torchmm.io import reading

SHAPES = {
    "gaussian": ("SIGMA[,SIGMA[,SIGMA]]", 3),
    "airy": ("RADIUS[,RADIUS]", 2),
    "motion": ("LENGTH[,DEGREES]", 2),
    "moffat": ("FWHM[,BETA]", 2),
    "disc": ("RADIUS[,RADIUS]", 2),
}


class PsfName(NamedTuple):
    kind: str  # "auto", "beads", "file" or one of SHAPES
    source: str = ""  # the file
    numbers: tuple[float, ...] = ()


def parse(psf: str | os.PathLike[str]) -> PsfName:
    """A file of that name wins over any other meaning. One that is named must be there."""
    text = os.fspath(psf)
    word, _, rest = text.partition(":")
    kind = "file" if os.path.exists(text) and not (text.lower() == "auto" and os.path.isdir(text)) else word.lower()
    if kind == "auto" and not rest:
        return PsfName(kind)
    if kind in SHAPES:
        return PsfName(kind, numbers=_numbers(kind, rest))
    if kind != "file" and re.fullmatch(r"[a-z]{2,}:[\d.,]+", text.lower()) and not os.path.isfile(word):
        raise InputError(f"no such file; the built-in PSFs are {', '.join(SHAPES)}", "psf")
    name = PsfName("beads", rest) if kind == "beads" and rest else PsfName("file", text)
    reading.locate(name.source)
    return name


def _numbers(shape: str, text: str) -> tuple[float, ...]:
    form, most = SHAPES[shape]
    try:
        numbers = tuple(float(part) for part in re.split("[,:]", text))
    except ValueError:
        numbers = ()
    if not 1 <= len(numbers) <= most:
        raise InputError(f"expected {shape}:{form}", "psf")
    return numbers
