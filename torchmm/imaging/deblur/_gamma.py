"""Photographs store encoded values, but a lens blurs light: decode before the solve, and encode again after it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import positive_number
from ..._messages import bad
from ..._photographs import declared_gamma
from ...io.lazy import Lazy, extremes
from .._request import is_auto

_COMPRESSION = 0.01  # of white, in encoded values: about twice the error of a JPEG of quality 75


@dataclass
class Gamma:
    """A power law or, if `exponent` is None, sRGB's curve. Both leave 0 and `white` where they are."""

    exponent: float | None
    white: float

    def decode(self, values: Tensor) -> Tensor:
        level = values.abs() / self.white
        if self.exponent is None:
            light = torch.where(level <= 0.04045, level / 12.92, ((level + 0.055) / 1.055) ** 2.4)
        else:
            light = level**self.exponent
        return light.copysign(values) * self.white

    def encode(self, values: Tensor) -> Tensor:
        light = values.abs() / self.white
        if self.exponent is None:
            level = torch.where(light <= 0.0031308, light * 12.92, 1.055 * light ** (1 / 2.4) - 0.055)
        else:
            level = light ** (1 / self.exponent)
        return level.copysign(values) * self.white

    def tolerance(self, light: Tensor) -> Tensor:
        """How far compression may have moved values. It smooths the noise away too, so the data cannot show that."""
        return self.decode(self.encode(light.abs()) + _COMPRESSION * self.white) - light.abs()

    def __str__(self) -> str:
        return "sRGB" if self.exponent is None else f"gamma {self.exponent:g}"


def read_gamma(gamma: Any, image: Any, data: Lazy) -> Gamma | None:
    """`data` is `image` with zero where it is masked."""
    if is_auto(gamma):
        gamma = declared_gamma(image) if hasattr(image, "getbands") else None  # one of Pillow's pictures
    if gamma is None:
        return None
    white = largest_integer(image) or next((top for top in (1, 255) if extremes(data)[1] <= 1.5 * top), 65535)
    if not isinstance(gamma, str):
        return None if (exponent := positive_number(gamma, "gamma")) == 1 else Gamma(exponent, white)
    if gamma.lower() != "srgb":
        raise bad("gamma", f"must be 'auto', 'srgb', a number or None, not {gamma!r}")
    return Gamma(None, white)


def largest_integer(image: Any) -> int | None:
    """The largest value of the image's type, if that is an integer of 8 or 16 bits, as cameras give."""
    kind = np.asarray(image).dtype if hasattr(image, "getbands") else getattr(image, "dtype", None)
    name = str(getattr(kind, "name", kind)).removeprefix("torch.")
    return int(np.iinfo(name).max) if name in ("uint8", "uint16", "int16") else None
