"""The sizes of the image's samples and of the PSF's."""

from typing import Any, NamedTuple

import numpy as np

from ...psf._resample import SAME_SIZE, resample
from .._arguments import on_host, read_numbers


class Spacing(NamedTuple):
    image: tuple[float, ...]
    psf: tuple[float, ...]

    def on_image(self, psf: np.ndarray, notes: list[str]) -> np.ndarray:
        """The PSF on the image's samples."""
        sizes = zip(psf.shape, self.psf, self.image, strict=True)
        own = [old if n > 1 and abs(old / new - 1) > SAME_SIZE else new for n, old, new in sizes]
        if tuple(own) == self.image:
            return psf
        old, new = (" x ".join(f"{size:.4g}" for size in each) for each in (self.psf, self.image))
        if (note := f"The PSF was resampled from its spacing of {old} to the image's, {new}.") not in notes:
            notes.append(note)
        return resample(psf, own, self.image)


def read_spacing(spacing: Any, psf_spacing: Any, axes: int) -> Spacing:
    if spacing is None and psf_spacing is not None:
        raise ValueError("psf_spacing was given, so spacing is needed too: the size of the image's samples")
    image = _sizes(1 if spacing is None else spacing, "spacing", axes)
    return Spacing(image, image if psf_spacing is None else _sizes(psf_spacing, "psf_spacing", axes))


def _sizes(value: Any, name: str, axes: int) -> tuple[float, ...]:
    sizes = on_host(read_numbers(value, name))
    if sizes.ndim > 1 or sizes.numel() not in (1, axes):
        raise ValueError(f"{name} must be one size, or one for each of the {axes} axes to deblur, not {value!r}")
    if not (sizes.isfinite() & (sizes > 0)).all():
        raise ValueError(f"{name} must be finite and above zero, not {value!r}")
    return tuple(sizes.expand(axes).tolist())
