"""Each projector as a user's program gets it on a device: which form runs, whether it is right, and how fast it is."""

import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._cone import ConeBeam
from ._cone_geometry import BlockedCone
from ._forms import Blocked
from ._geometry import directions
from ._panel import Readout
from ._projector import FanBeam, Projector, Radon

_FORMS = {
    "Swept": "compiled CPU loop",
    "Compiled": "compiled CPU loop",
    "CompiledCone": "compiled CPU loop",
    "Launched": "Triton kernels",
    "Stored": "stored weights",
    "Blocked": "torch, in blocks",
    "BlockedCone": "torch, in blocks",
}


class Checkup(NamedTuple):
    form: str
    error: float  # the largest in either direction, over the largest value
    problem: str  # that was timed
    seconds: float  # for a projection and a backprojection


def check_projector(beam: str, device: torch.device) -> Checkup:
    """In float32. Even the smaller problem is large enough to get the forms that are kept for large ones."""
    small, large = (
        _projector(beam, *size) for size in ([(24, 12), (96, 96)] if beam == "cone" else [(96, 12), (256, 360)])
    )
    random = np.random.default_rng(0)
    x, y = (torch.from_numpy(random.random(shape)) for shape in (small.input_shape, small.output_shape))
    found = small(x.float().to(device)), small.T(y.float().to(device))
    pairs = zip(found, _by_definition(small, x, y), strict=True)
    error = torch.stack([(one.cpu() - expected).abs().max() / expected.max() for one, expected in pairs]).max()

    ones, times = torch.ones(large.input_shape, dtype=torch.float32, device=device), []
    for _ in range(3):  # the first also sets up
        start = time.perf_counter()
        large.T(large(ones)).sum().item()
        times.append(time.perf_counter() - start)
    kinds = (type(getattr(kept, "form", kept)).__name__ for kept in large._cache.values())
    problem = f"{' x '.join(map(str, large.input_shape))}, {large.output_shape[0]} views"
    return Checkup(next(_FORMS[kind] for kind in kinds if kind in _FORMS), float(error), problem, min(times))


def _projector(beam: str, side: int, views: int) -> Projector:
    angles = np.arange(views) * 360 / views + 1
    if beam == "parallel":
        return Radon((side, side), angles, side)
    if beam == "fan":
        return FanBeam((side, side), angles, 3 * side, 1.5 * side, side, pixel_size=2 / 3)
    return ConeBeam((side, side, side), angles, 3 * side, 1.5 * side, (side, side), pixel_size=2 / 3)


def _by_definition(projector: Projector, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    angles = directions(projector._angles)
    if not isinstance(projector, ConeBeam):
        plane = Blocked(projector._geometry, *angles)
        return plane.project(x.view(-1, 1)).view_as(y), plane.backproject(y.view(-1, 1)).view_as(x)
    cone, readout = BlockedCone(projector._cone, *angles), Readout(projector._panel, x)
    views = readout.read(cone.project(x.flatten(1).T[None]).view(y.mT.shape))
    return views, cone.backproject(readout.spread(y).flatten(0, 1)[None]).mT.reshape(x.shape)
