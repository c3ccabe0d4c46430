"""Tiny problems on which a fast form is compared with the torch definition, on the machine at hand."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ._cone_geometry import BlockedCone, Cone
from ._forms import Blocked, Form
from ._geometry import Geometry, directions

TOLERANCE = 500  # in units of the dtype's epsilon; a wrong weight is off by far more

# Nothing is square, centred or a power of two, and part of each shadow misses the detector.
_FAN = Geometry(5, 7, 11, 4.3, 1.1, 13.0, 4.0)
BEAMS: dict[str, Geometry | Cone] = {
    "parallel": Geometry(5, 7, 9, 3.6, 1.1),
    "fan": _FAN,
    "cone": Cone(_FAN, 6, 0.7, 9, 3.8),
}
_ANGLES = np.array([44.0, 107.0, 199.0])


def beam_of(geometry: Geometry | Cone) -> str:
    return "cone" if isinstance(geometry, Cone) else "fan" if geometry.is_fan else "parallel"


def discrepancy(
    make: Callable[..., Form],
    geometry: Geometry | Cone,
    like: Tensor,
    widths: Sequence[int] = (1,),
    angles: np.ndarray = _ANGLES,
) -> float:
    """The largest error in either direction, over the largest value. A plane is tried on batches of these widths."""
    cos, sin = directions(angles)
    form, random, errors = make(geometry, cos, sin), np.random.default_rng(0), []
    definition: Form
    shapes: list[tuple[tuple[int, ...], tuple[int, ...]]]
    if isinstance(geometry, Cone):
        definition, fan = BlockedCone(geometry, cos, sin), geometry.fan
        shapes = [((1, fan.pixels, geometry.slices), (1, len(angles) * fan.detectors, geometry.rows))]
    else:
        definition = Blocked(geometry, cos, sin)
        shapes = [((geometry.pixels, width), (len(angles) * geometry.detectors, width)) for width in widths]
    for pair in shapes:
        for direction, shape in zip(("project", "backproject"), pair, strict=True):
            values = torch.from_numpy(random.random(shape))
            expected = getattr(definition, direction)(values)
            found = getattr(form, direction)(values.to(like.dtype).to(like.device)).cpu()
            errors.append((found - expected).abs().max() / expected.max().clamp(min=torch.finfo(like.dtype).tiny))
    return float(torch.stack(errors).max())  # which keeps a NaN
