"""Launching the Triton kernels, each of which must first give the torch code's numbers on the user's own device."""

import contextlib
import functools
import importlib.util
import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._messages import InputError
from .._devices import cast_like
from ._cone_geometry import Cone
from ._geometry import Geometry
from ._trial import BEAMS, TOLERANCE, beam_of, discrepancy


class Tiling(NamedTuple):
    """What one program fills, and with how many warps. A thread gets four lanes, to share a weight's cost."""

    items: int
    lanes: int
    warps: int


PLANE_TILINGS = Tiling(128, 1, 4), Tiling(128, 4, 4), Tiling(64, 8, 4), Tiling(16, 32, 4)
CONE_TILING = Tiling(1, 128, 1)


class Launched:
    """A `Form` for a `Geometry`, and a `ConeForm` for a `Cone`."""

    def __init__(self, geometry: Geometry | Cone, cos: Tensor, sin: Tensor, like: Tensor) -> None:
        self.cone = cone = geometry if isinstance(geometry, Cone) else None
        self.fan = fan = geometry.fan if isinstance(geometry, Cone) else geometry
        self.views, self.rays = len(cos), len(cos) * fan.detectors
        if max(self.rays, fan.pixels) >= 2**31 - 2**10:
            raise InputError(f"{self.rays} rays or {fan.pixels} pixels are more than one projector can index")
        spread = 1 / fan.source_distance
        # Half a pixel, and a little more near the source, where a pixel's ray differs from that of the bin's edge.
        margin = 0.5 / (1 - fan.pixel_size / 2 / (fan.source_distance - fan.radius))
        numbers = [fan.center + 0.5, fan.pixel_size, spread, 1 + fan.detector_distance * spread, margin]
        numbers += [cone.center + 0.5, cone.bottom] if cone else []
        self.numbers = cast_like(torch.tensor(numbers, dtype=torch.float64, device="cpu"), like)
        self.angles = cast_like(torch.cat([cos, sin]), like)

    def project(self, images: Tensor) -> Tensor:
        return self._product(images, transposed=False)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._product(sinograms, transposed=True)

    def _product(self, values: Tensor, transposed: bool) -> Tensor:
        cone, items = self.cone, self.fan.pixels if transposed else self.rays
        if cone is None:
            lanes = values.shape[1]
            tiling = next(one for one in PLANE_TILINGS if one.lanes >= lanes)
            result = values.new_empty(items, tiling.lanes)
            self._launch(
                values if lanes == tiling.lanes else pad(values, (0, tiling.lanes - lanes)), result, tiling, transposed
            )
            return result[:, :lanes]
        results = values.new_empty(len(values), items, cone.slices if transposed else cone.rows)
        for source, result in zip(values, results, strict=True):
            self._launch(source, result, CONE_TILING, transposed)
        return results

    def _launch(self, source: Tensor, result: Tensor, tiling: Tiling, transposed: bool) -> None:
        from . import _triton

        fan, cone, source = self.fan, self.cone, source.resolve_neg().contiguous()
        slices, levels, axial_taps = 1, 1, 1
        if cone is not None:
            slices, levels, (least, most) = cone.slices, cone.rows, cone.heights
            axial_taps = min(math.ceil(most) + 1, levels) if transposed else min(math.ceil(1 / least) + 1, slices)
        kernel, arrays = (_triton.backproject, (result, source)) if transposed else (_triton.project, (source, result))
        sizes = self.views, fan.rows, fan.columns, fan.detectors, slices, levels, fan.taps, axial_taps
        grid = math.ceil(len(result) / tiling.items), math.ceil(result.shape[1] / tiling.lanes)
        constants = {"FAN": fan.is_fan, "CONE": cone is not None, "ITEMS": tiling.items, "LANES": tiling.lanes}
        with torch.cuda.device(result.device) if result.is_cuda else contextlib.nullcontext():
            kernel[grid](*arrays, self.angles, self.numbers, *sizes, **constants, num_warps=tiling.warps)


def has_kernels(like: Tensor, geometry: Geometry | Cone) -> bool:
    """Whether `Launched` is to serve this beam."""
    return type(like) is Tensor and is_offered(like.device) and _passes(beam_of(geometry), like.dtype, like.device)


def is_offered(device: torch.device) -> bool:
    return device.type == "cuda" and _has_triton()


def kernel_error(beam: str, dtype: torch.dtype, device: torch.device) -> float:
    """The `discrepancy` of all the builds of this beam's two kernels."""
    like = torch.empty(0, dtype=dtype, device=device)
    return discrepancy(functools.partial(Launched, like=like), BEAMS[beam], like, [one.lanes for one in PLANE_TILINGS])


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _passes(beam: str, dtype: torch.dtype, device: torch.device) -> bool:
    try:
        error = kernel_error(beam, dtype, device)
        if error <= TOLERANCE * torch.finfo(dtype).eps:
            return True
        cause = f"differ from the torch code by {error:.2g}"
    except torch.OutOfMemoryError:  # which says nothing of the kernels
        raise
    except Exception as failure:  # a compiler, a driver or a header may be missing, each with errors of its own
        cause = f"cannot be run ({type(failure).__name__}: {' '.join(str(failure).split())[:200]})"
    warnings.warn(
        f"the Triton kernels for a {beam} beam {cause}, so slower torch code is used on {device}; "
        f"please report what `torchmm check --device {device}` prints",
        stacklevel=2,
    )
    return False
