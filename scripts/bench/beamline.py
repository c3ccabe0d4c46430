"""CT as a beamline meets it: what a measured slice costs, FBP beside algotom's, local scans, and beam hardening."""

import importlib.util
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
import tifffile
import torch
from scipy.io import loadmat

import torchmm as mm
from studies import ellipses
from torchmm.imaging import ImagingResult
from torchmm.operators.projection._projector import Projector

from .problems import data_folder
from .tables import table

DOSE = 2e4
STACKS = (64, 360, 512), (16, 900, 1024)  # slices, views, bins
WIDTHS = 1.5, 3, 10  # of a sample, in detectors


def measured_slices(folder: Path) -> Iterator[tuple[str, tuple, dict[str, Any]]]:
    """Each with the arguments of its untuned call."""
    (rods,) = (folder / "ct_neutron").glob("*.tif")
    yield "neutron rods", (tifffile.imread(rods), np.linspace(0, 360, 459)), {"mode": "transmission", "center": "auto"}
    yield "tooth", (folder / "ct_tooth" / "tooth.h5",), {"slices": 0}
    dendrite = loadmat(folder / "ct_dendrite" / "RealDataDend.mat")
    scan = dendrite["sinoRD"].T, np.degrees(dendrite["anglesRad"].ravel().astype(float))
    yield "dendrites", scan, {"mode": "linear", "center": "auto"}


def counted(call: Callable[[], ImagingResult]) -> tuple[ImagingResult, float]:
    """With its pairs of products. One on a coarse copy counts as much as any other."""
    with mock.patch.object(Projector, "_product", autospec=True, side_effect=Projector._product) as product:
        return call(), product.call_count / 2


def _seconds(call: Callable[[], object], repeats: int = 1) -> float:
    def once() -> float:
        began = time.perf_counter()
        call()
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def slice_costs(folder: Path) -> str:
    rows = []
    for name, scan, settings in measured_slices(folder):

        def solved(method: str = "mm", scan: tuple = scan, settings: dict[str, Any] = settings) -> ImagingResult:
            return mm.reconstruct(*scan, method=method, **settings)

        result, pairs = counted(solved)
        times = _seconds(solved), _seconds(lambda solved=solved: solved("fbp"), 2)
        rows.append([name, str(result.x.shape[-1]), f"{pairs:.0f}", *(f"{each:.2g}" for each in times)])
    return table(["a measured slice", "side", "pairs", "seconds", "seconds by FBP"], rows)


def _write_scan(path: Path, slices: int, views: int, bins: int) -> None:
    """Data Exchange, from a detector with uneven gains that the flats miss in part."""
    random, angles = np.random.default_rng(0), np.arange(views) * 180 / views
    lines = ellipses.lines(ellipses.scaled(ellipses.BODY, bins / 64), angles, bins, bins / 2 + 3.2)
    beam = DOSE * random.normal(1, 0.03, (slices, bins))
    light = beam * random.normal(1, 0.005, beam.shape) * np.exp(-lines[:, None] * np.linspace(1, 0.7, slices)[:, None])
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = (random.poisson(light) + 100).astype("u2"), angles
        file["exchange/data_white"] = (random.poisson(beam, (10, *beam.shape)) + 100).astype("u2")
        file["exchange/data_dark"] = np.full((10, *beam.shape), 100, "u2")


def _by_algotom(source: Path, out: Path, center: float) -> None:
    """It is given the centre, and removes no rings."""
    from algotom.rec.reconstruction import fbp_reconstruction

    with h5py.File(source) as file:
        data, angles = file["exchange/data"][()], np.radians(file["exchange/theta"][()])
        flat, dark = (file[f"exchange/data_{name}"][()].mean(0, np.float32) for name in ("white", "dark"))
    volume = fbp_reconstruction((data - dark) / (flat - dark), center, angles, gpu=False, ncore=torch.get_num_threads())
    tifffile.imwrite(out, np.moveaxis(volume, 1, 0), photometric="minisblack")


def file_to_file() -> str:
    if not importlib.util.find_spec("algotom"):
        return "algotom is not installed"
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "scan.h5"), Path(folder, "volume.tif")
        for slices, views, bins in STACKS:
            _write_scan(source, slices, views, bins)
            peer = _seconds(lambda bins=bins: _by_algotom(source, out, bins / 2 + 3.2), 2)
            own = _seconds(lambda: mm.reconstruct(source, method="fbp", out=out), 2)
            rows.append([f"{slices} × {views} × {bins}", f"{own:.2f}", f"{peer:.2f}", f"{own / peer:.2f}"])
    return table(["slices × views × bins", "FBP, seconds", "algotom, seconds", "ratio"], rows)


def _solved(light: np.ndarray, angles: np.ndarray, **settings: Any) -> np.ndarray:
    return mm.reconstruct(light, angles, mode="transmission", flat=DOSE, **settings).x.numpy()


def local_scans(bins: int = 128, draws: int = 4) -> str:
    """Errors inside the field, over the true image's norm there."""
    rows, angles = [], np.arange(180.0)
    for widths in WIDTHS:
        errors = []
        for random in map(np.random.default_rng, range(100, 100 + draws)):
            shapes = ellipses.rock(bins, widths, random)
            light = random.poisson(DOSE * np.exp(-ellipses.lines(shapes, angles, bins))).astype(np.float32)
            images = _solved(light, angles), ellipses.padded_fbp(-np.log(light / DOSE), angles, bins)
            errors.append([ellipses.error(each, ellipses.truth(shapes, bins), bins / 2) for each in images])
        own, padded = np.transpose(errors)
        rows.append([f"{widths:g}", *(f"{each:.2f}" for each in (own.mean(), padded.mean(), (own / padded).max()))])
    return table(["a local scan, detectors wide", "error", "edge-padded FBP", "the worst ratio"], rows)


def cupping(bins: int = 128) -> str:
    rows, angles, radius = [], np.arange(180.0), 0.4 * bins
    for depth in (1, 3):
        lines = ellipses.lines([(0, 0, radius, radius, depth / (2 * radius))], angles, bins)
        light = np.random.default_rng(0).poisson(DOSE * ellipses.hardened(lines)).astype(np.float32)
        plain, mended = (ellipses.cupping(_solved(light, angles, hardening=each), radius) for each in (None, "auto"))
        rows.append([str(depth), f"{plain:.1%}", f"{mended:.1%}", f"{abs(mended / plain):.2f}"])
    return table(["a cylinder's line integral", "cupping", 'with `hardening="auto"`', "ratio"], rows)


def report() -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mm.FitWarning)
        folder = data_folder()
        costs = "set TORCHMM_DATA for the measured slices" if folder is None else slice_costs(folder)
        return "\n\n".join([costs, file_to_file(), local_scans(), cupping()])
