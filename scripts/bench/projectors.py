"""The cost of a pair for the cone and fan beams, beside RTK's, mbirtorch's and our own parallel beam's."""

import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

import torchmm as mm

from .race import seconds_per_call
from .tables import table

SOURCE, BEHIND, VOXEL = 3.0, 1.5, 2 / 3  # the distances are in detector widths; a voxel's shadow is one bin at the axis
PEER_VIEWS = 32  # the peers' cost is in proportion to the views, and a full scan would take them minutes
OVER_PEERS, CONE_OVER_PARALLEL, FAN_OVER_PARALLEL = 2, 6, 3  # the targets

Pair = Callable[[], Any]


class Rtk(NamedTuple):
    """Joseph's projector and the voxel-driven backprojector, which are its defaults, in `ConeBeam`'s conventions."""

    angles: np.ndarray
    source: float
    behind: float
    detectors: tuple[int, int]
    center: tuple[float, float]
    pixel_size: float
    tilt: float = 0.0

    def project(self, volume: np.ndarray) -> np.ndarray:
        views = np.zeros((len(self.angles), *self.detectors), np.float32)
        return self._run("JosephForwardProjectionImageFilter", self._views(views), self._volume(volume))

    def backproject(self, views: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        volume = self._volume(np.zeros(shape, np.float32))
        return self._run("BackProjectionImageFilter", volume, self._views(views)).swapaxes(0, 1)

    def _volume(self, values: np.ndarray) -> Any:
        values = values.swapaxes(0, 1)  # RTK turns about the middle axis
        return self._image(values, self.pixel_size, [(1 - n) / 2 * self.pixel_size for n in values.shape[::-1]])

    def _views(self, values: np.ndarray) -> Any:
        return self._image(values, 1.0, [-self.center[1], -self.center[0], 0.0])

    def _image(self, values: np.ndarray, spacing: float, origin: list[float]) -> Any:
        import itk

        image = itk.image_from_array(np.ascontiguousarray(values, np.float32))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin(origin)
        return image

    def _run(self, name: str, target: Any, source: Any) -> np.ndarray:
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
        for angle in self.angles.tolist():
            geometry.AddProjection(self.source, self.source + self.behind, angle, 0.0, 0.0, 0.0, self.tilt)
        product = getattr(itk.RTK, name)[type(target), type(source)].New()
        product.SetInput(0, target)
        product.SetInput(1, source)
        product.SetGeometry(geometry)
        product.Update()
        return itk.array_from_image(product.GetOutput())


def _turn(views: int) -> np.ndarray:
    return np.arange(views) * 360 / views


def _rtk(side: int) -> Pair:
    peer = Rtk(_turn(PEER_VIEWS), SOURCE * side, BEHIND * side, (side, side), ((side - 1) / 2,) * 2, VOXEL)
    volume = np.ones((side,) * 3, np.float32)
    return lambda: peer.backproject(peer.project(volume), volume.shape)


def _mbirtorch(side: int) -> Pair:
    """With its defaults, it leaves out the volume's corners, a fifth of the work."""
    import mbirtorch

    shape, distances = (PEER_VIEWS, side, side), ((SOURCE + BEHIND) * side, SOURCE * side)
    model = mbirtorch.ConeBeamModel(shape, np.deg2rad(_turn(PEER_VIEWS)), *distances)
    model.set_params(verbose=0)
    assert tuple(model.get_params("recon_shape")) == (side,) * 3
    volume = torch.ones((side,) * 3)
    return lambda: model.back_project(model.forward_project(volume, output_sharded=True), output_sharded=True)


PEERS = {"RTK": ("itk", _rtk), "mbirtorch": ("mbirtorch", _mbirtorch)}


def _cost(operator: mm.Operator, shape: Sequence[int], device: torch.device, calls: int = 1) -> float:
    """Nanoseconds for each voxel and view."""
    x = torch.ones(tuple(shape), device=device)
    seconds = seconds_per_call(lambda: operator.T(operator(x)), device, calls, 3)
    return 1e9 * seconds / x.numel() / operator.output_shape[0]


def _cones(side: int, device: torch.device) -> dict[str, float]:
    shape, distances = (side,) * 3, (SOURCE * side, BEHIND * side)

    def cone(views: int, voxel: float = VOXEL, tilt: float = 0) -> float:
        detectors = (round(side * voxel / VOXEL),) * 2
        return _cost(mm.ConeBeam(shape, _turn(views), *distances, detectors, None, voxel, tilt), shape, device)

    costs = {
        "parallel beam": _cost(mm.Radon(shape[1:], _turn(side) / 2, side), shape, device),
        "cone beam": cone(side),
        "cone beam, tilted": cone(side, tilt=1),
        "cone beam, shadows of 1.5 bins": cone(side, voxel=1),
        f"cone beam, {PEER_VIEWS} views": cone(PEER_VIEWS),
    }
    for name, (module, build) in PEERS.items():
        if device.type == "cpu" and importlib.util.find_spec(module):
            costs[f"{name}, {PEER_VIEWS} views"] = (
                1e9 * seconds_per_call(build(side), device, 1, 2) / side**3 / PEER_VIEWS
            )
    return costs


def _fans(side: int, device: torch.device) -> dict[str, float]:
    """The fan beam's cost over the parallel beam's."""
    uneven, ratios = np.sort(np.random.default_rng(0).uniform(0, 360, 360)), {}
    scans = {"centred": (_turn(360), None), "off centre": (_turn(360), side / 2 + 1.3), "uneven angles": (uneven, None)}
    for name, (angles, center) in scans.items():
        fan = mm.FanBeam((side, side), angles, SOURCE * side, BEHIND * side, side, center, VOXEL)
        parallel = mm.Radon((side, side), angles / 2, side, center)
        for slices in (1, 16):
            one, other = (_cost(beam, (slices, side, side), device, max(8 // slices, 1)) for beam in (fan, parallel))
            ratios[f"fan over parallel (at most {FAN_OVER_PARALLEL}): {name}, batch of {slices}"] = one / other
    return ratios


def report(device: torch.device, sides: Sequence[int] = (128, 256)) -> str:
    columns = []
    for side in sides:
        costs = _cones(side, device)
        ratios = {f"cone over parallel (at most {CONE_OVER_PARALLEL})": costs["cone beam"] / costs["parallel beam"]}
        if peers := [cost for name, cost in costs.items() if name.startswith(tuple(PEERS))]:
            label = f"the faster peer over cone (at least {OVER_PEERS})"
            ratios[label] = min(peers) / costs[f"cone beam, {PEER_VIEWS} views"]
        columns.append(
            {f"{name}: ns a voxel and view": cost for name, cost in costs.items()} | ratios | _fans(side, device)
        )
    rows = [[label, *(f"{column[label]:.2f}" for column in columns)] for label in columns[0]]
    missing = "".join(
        f"\n\n{name} is not installed" for name, (module, _) in PEERS.items() if not importlib.util.find_spec(module)
    )
    return table(["a pair", *(f"side {side}" for side in sides)], rows) + missing
