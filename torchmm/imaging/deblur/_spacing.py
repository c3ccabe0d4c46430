"""The sizes of the image's samples and of the PSF's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._messages import bad
from ...io import calibration
from ...io.stored import Stored
from ...psf._resample import SAME_SIZE, resample
from .._arrays import on_host, read_numbers


class Spacing(NamedTuple):
    image: tuple[float, ...]
    psf: tuple[float, ...]
    unit: str = ""

    def on_image(self, psf: np.ndarray, notes: list[str]) -> np.ndarray:
        """The PSF on the image's samples."""
        sizes = zip(psf.shape, self.psf, self.image, strict=True)
        own = [old if n > 1 and abs(old / new - 1) > SAME_SIZE else new for n, old, new in sizes]
        if tuple(own) == self.image:
            return psf
        old, new = (" x ".join(f"{size:.4g}" for size in each) for each in (self.psf, self.image))
        unit = self.unit and f" {self.unit}"
        if (note := f"The PSF was resampled from its pixel size of {old}{unit} to the image's, {new}.") not in notes:
            notes.append(note)
        return resample(psf, own, self.image)


def read_spacing(spacing: Any, psf_spacing: Any, axes: int, unit: str = "") -> Spacing:
    if spacing is None and psf_spacing is not None:
        raise bad("psf_spacing", "was given, so spacing is needed too: the size of the image's samples")
    image = _sizes(1 if spacing is None else spacing, "spacing", axes)
    return Spacing(image, image if psf_spacing is None else _sizes(psf_spacing, "psf_spacing", axes), unit)


def with_spacing(stored: Stored, given: Any, name: str) -> Stored:
    """In micrometres. One size is the pixel's, and leaves the step in depth as it is. More go with the last axes."""
    if given is None:
        return stored
    letters = [letter for letter in stored.letters if letter in "ZYX"]
    if isinstance(given, Mapping):
        letters, given = [str(letter).upper() for letter in given], list(given.values())
    elif np.size(given) == 1:
        letters, given = list("YX"), [float(np.ravel(given)[0])] * 2 if not isinstance(given, str) else given
    elif len(letters) < len(given) == 3 == stored.values.ndim:  # its planes may be labelled as channels
        letters = list("ZYX")
    if not isinstance(given, str) and (len(given) > len(letters) or set(letters) - set("ZYX")):
        raise bad(name, f"has {len(given)} sizes, but the axes of space are {', '.join(letters)}")
    sizes = dict(zip(letters[::-1], _sizes(given, name, len(given))[::-1], strict=False))
    return replace(stored, spacing=calibration.Spacing(stored.spacing.to("µm") | sizes, "µm"))


def _sizes(value: Any, name: str, axes: int) -> tuple[float, ...]:
    sizes = on_host(read_numbers(value, name))
    if sizes.ndim > 1 or sizes.numel() not in (1, axes):
        raise bad(name, f"must be one size, or one for each of the {axes} axes to deblur, not {value!r}")
    if not (sizes.isfinite() & (sizes > 0)).all():
        raise bad(name, f"must be finite and above zero, not {value!r}")
    return tuple(sizes.expand(axes).tolist())
