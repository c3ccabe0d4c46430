"""The untuned cone-beam call beside mbirtorch's one-line call, on low-dose data simulated on a finer grid."""

import contextlib
import importlib.util
import io
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

import torchmm as mm

from .projectors import BEHIND, SOURCE, VOXEL
from .tables import table

DOSE, DEPTH, FINER = 1000, 2.5, 2  # photons in air; the largest line integral; samples along each side of a voxel
SOONER, BETTER = 2, 1  # the targets, as a ratio and in dB


class Scan(NamedTuple):
    truth: np.ndarray
    counts: np.ndarray
    angles: np.ndarray
    source: float
    behind: float


def _phantom(side: int) -> torch.Tensor:
    """A shell that holds thirty ellipsoids of other sizes and densities."""
    random, places = np.random.default_rng(0), (torch.arange(side) + 0.5) * 2 / side - 1

    def inside(middle: Sequence[float], axes: Sequence[float]) -> torch.Tensor:
        z, y, x = (((places - at) / length) ** 2 for at, length in zip(middle, axes, strict=True))
        return z[:, None, None] + y[:, None] + x <= 1

    volume = 2.0 * inside((0, 0, 0), (0.8, 0.85, 0.7)) - 1.0 * inside((0, 0, 0), (0.74, 0.79, 0.64))
    for _ in range(30):
        volume[inside(random.uniform(-0.4, 0.4, 3), random.uniform(0.03, 0.18, 3))] = random.uniform(0.2, 2)
    return volume


def simulate(side: int) -> Scan:
    """The volume and the detector are both finer, and each pixel sums the light on its parts."""
    angles, source, behind, fine = np.arange(side) * 360 / side, SOURCE * side, BEHIND * side, _phantom(FINER * side)
    cone = mm.ConeBeam(fine.shape, angles, FINER * source, FINER * behind, fine.shape[1:], pixel_size=VOXEL)
    lines = cone(fine)
    scale = DEPTH / float(lines.max())
    light = torch.nn.functional.avg_pool2d(torch.exp(-scale * lines), FINER)
    truth = torch.nn.functional.avg_pool3d(fine[None], FINER)[0] * scale * FINER
    counts = np.random.default_rng(0).poisson(DOSE * light.numpy()).astype(np.float32)
    return Scan(truth.numpy(), counts, angles, source, behind)


def ours(scan: Scan) -> np.ndarray:
    distances = {"source_distance": scan.source, "detector_distance": scan.behind}
    return mm.reconstruct(
        scan.counts, scan.angles, mode="transmission", flat=DOSE, geometry="cone", **distances
    ).x.numpy()


def peer(scan: Scan) -> np.ndarray:
    import mbirtorch

    lines = -np.log(scan.counts.clip(0.5) / DOSE)
    geometry = np.deg2rad(scan.angles), scan.source + scan.behind, scan.source
    with contextlib.redirect_stdout(io.StringIO()):
        volume, _ = mbirtorch.recon_simple_cone(lines, *geometry, mbirtorch.gen_weights(lines, "transmission"))
    return np.moveaxis(np.asarray(volume), -1, 0)


def _psnr(volume: np.ndarray, truth: np.ndarray) -> float:
    """In the best of its orientations, so that no convention counts against it."""
    turned = (np.rot90(one, turns, (1, 2)) for one in (volume, volume[:, ::-1]) for turns in range(4))
    error = min(np.mean((one[::step] - truth) ** 2) for one in turned for step in (1, -1))
    return float(10 * np.log10(truth.max() ** 2 / error))


def _race(call: Callable[[Scan], np.ndarray], scan: Scan) -> tuple[float, float, float]:
    """The second of two calls, since both programs compile on the first."""
    call(scan)
    start, busy = time.perf_counter(), time.process_time()
    volume = call(scan)
    return time.perf_counter() - start, time.process_time() - busy, _psnr(volume, scan.truth)


def report(sides: Sequence[int] = (128, 256)) -> str:
    if not importlib.util.find_spec("mbirtorch"):
        return "mbirtorch is not installed"
    columns = []
    for side in sides:
        scan = simulate(side)
        own, other = _race(ours, scan), _race(peer, scan)
        columns.append([*own, *other, other[0] / own[0], own[2] - other[2]])
    labels = [f"{name}: {unit}" for name in ("torchmm", "mbirtorch") for unit in ("seconds", "CPU seconds", "PSNR")]
    labels += [f"times as fast (at least {SOONER})", f"dB better (at least {BETTER})"]
    rows = [[label, *(f"{value:.2f}" for value in values)] for label, *values in zip(labels, *columns, strict=True)]
    return table(["the untuned call", *(f"side {side}" for side in sides)], rows)
