"""The commands on files far larger than their memory budget, by the peak resident memory of a fresh process."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import torchmm as mm
from torchmm._sizes import read_size

from .tables import table

GIB = 2**30
PATCH = 256  # the side of the simulated field, which is repeated with fresh noise
SETTINGS = ["--prior", "tv", "--weight", "0.01", "--eps", "5", "--gain", "1", "--calibrate", "none"]
CASES = ("stack", "scan", "tiles", "budget", "seams")


class Cost(NamedTuple):
    peak: int  # bytes
    seconds: float  # of the processor
    said: str


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the section 'large'").add_argument
    add("--large", nargs="+", choices=CASES, default=CASES)
    add("--stack", nargs=3, type=int, default=(60, 2048, 2048), metavar=("Z", "Y", "X"))
    add("--stack-memory", default="4GiB")
    add("--scan", nargs=3, type=int, default=(720, 2048, 512), metavar=("VIEWS", "SLICES", "BINS"))
    add("--scan-memory", default="1GiB")
    add("--tile-side", type=int, default=2048, help="the height of the image that is made ten times as long")
    add("--tile-memory", default="1GiB")
    add("--max-iter", help="cap each solve: the peak is reached within ten iterations")
    add("--given", action="store_true", help="give the settings and skip calibration, which saves their time")
    add("--scratch", type=Path, help="a folder with room for 8 GB")


def command(words: Iterable[object]) -> Cost:
    # A forked child inherits its parent's peak, so a small process stands between them.
    relay = (
        "import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:]); _, status, used = os.wait4(child.pid, 0)"
    )
    relay += "; print(status, used.ru_maxrss, used.ru_utime + used.ru_stime)"
    line = [sys.executable, "-c", relay, sys.executable, "-m", "torchmm", *map(str, words)]
    said, _, last = subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True).stdout.strip().rpartition("\n")
    status, peak, seconds = last.split()
    if int(status):
        raise RuntimeError(f"torchmm {' '.join(line[6:])} failed")
    return Cost(int(peak) * (1 if sys.platform == "darwin" else 1024), float(seconds), said)


def write(path: Path, shape: tuple[int, ...], dtype: str, planes: Iterable[np.ndarray]) -> Path:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": shape})
        for plane in planes:
            file.write(plane.astype(dtype).tobytes())
    return path


def blurred(path: Path, shape: tuple[int, ...], psf: np.ndarray) -> Path:
    """Counts of blobs, as 16-bit integers."""
    rng = np.random.default_rng(0)
    scene = 20 + 600 * (ndimage.gaussian_filter(rng.normal(size=(*shape[:-2], PATCH, PATCH)), 3, mode="wrap") > 0.02)
    mean = signal.fftconvolve(np.pad(scene, [(k // 2, k // 2) for k in psf.shape], "wrap"), psf, "valid")
    rows, columns = (np.arange(length) % PATCH for length in shape[-2:])
    planes = (rng.poisson(plane[rows][:, columns]) for plane in mean.reshape(-1, PATCH, PATCH))
    return write(path, shape, "<u2", planes)


def scanned(path: Path, shape: tuple[int, int, int]) -> Path:
    """Counts through a rod with a denser core off its axis, as 32-bit floats, under a flat of 10,000."""
    (views, slices, bins), rng = shape, np.random.default_rng(0)
    places = np.linspace(-1, 1, bins)

    def view(turn: float) -> np.ndarray:
        rod, core = (np.sqrt((r**2 - (places - at) ** 2).clip(0)) for r, at in ((0.8, 0), (0.2, 0.4 * np.cos(turn))))
        mean = (1e4 * np.exp(-rod - 2 * core)).astype(np.float32)
        return mean + np.sqrt(mean) * rng.standard_normal((slices, bins), np.float32)

    return write(path, shape, "<f4", map(view, np.linspace(0, np.pi, views, endpoint=False)))


def seams() -> str:
    """Tiles against the whole image, with the same settings. The samples go on beyond the field."""
    rng, rows, both = np.random.default_rng(0), [], ("adaptive", "tv")
    widefield, gaussian = mm.psf.microscope(1.4, 0.52, (0.3, 0.13, 0.13)).numpy(), mm.psf.gaussian(2.0).numpy()
    plane = ndimage.gaussian_filter(rng.normal(size=np.add((128, 400), gaussian.shape) - 1), 3)
    field = ndimage.gaussian_filter(rng.normal(size=np.add((6, 64, 300), widefield.shape) - 1), 2)
    in_stack = (np.abs(np.arange(len(field)) - (len(field) - 1) / 2) < 3)[:, None, None]
    for label, scene, psf, memory, priors in (
        (
            "a picture under a Gaussian",
            20 + 600 * (plane > 0.03),
            gaussian,
            "6MiB",
            ("adaptive", "tv", "hessian", "learned"),
        ),
        ("6 widefield planes that hold the sample", 5 + 600 * (field > 0.04) * in_stack, widefield, "90MiB", both),
        ("the same, in a thick and sparse sample", 5 + 3000 * (field > 0.11), widefield, "90MiB", both),
        ("the same, in a thick and dense sample", 20 + 600 * (field > 0.04), widefield, "90MiB", both),
    ):
        counts = rng.poisson(signal.fftconvolve(scene, psf, "valid")).astype(np.uint16)
        for prior in priors:
            whole = mm.deconvolve(counts, psf, prior=prior, calibrate=False)
            tiled = mm.deconvolve(counts, psf, prior=prior, calibrate=False, weight=whole.weight, memory=memory)
            rows.append([label, prior, f"{float((tiled.x - whole.x).norm() / whole.x.norm()):.2%}"])
    return table(["image", "prior", "tiled less whole"], rows)


def report(flags: argparse.Namespace) -> None:
    common = ["--max-iter", flags.max_iter] * bool(flags.max_iter) + SETTINGS * flags.given
    rows = []

    def measure(label: str, source: Path, memory: str, *words: object) -> Cost:
        output = source.with_name("result.tif")
        cost, size = command([words[0], source, *words[1:], "--memory", memory, "-o", output]), source.stat().st_size
        pieces = next((line for line in cost.said.splitlines() if "overlapping tiles" in line), "")
        share = cost.peak / read_size(memory, "memory")
        rows.append(
            [
                label,
                f"{size / 1e9:.2f}",
                memory,
                f"{cost.peak / GIB:.2f}",
                f"{share:.0%}",
                f"{cost.seconds:.0f}",
                pieces,
            ]
        )
        for path in (source, output):
            os.remove(path)
        return cost

    with tempfile.TemporaryDirectory(dir=flags.scratch) as name:
        source, kernel = Path(name, "input.npy"), Path(name, "psf.npy")
        if "stack" in flags.large:
            np.save(kernel, psf := mm.psf.microscope(1.4, 0.52, (0.25, 0.1, 0.1)).numpy())
            label = f"widefield stack {tuple(flags.stack)}, PSF {psf.shape}"
            measure(
                label, blurred(source, tuple(flags.stack), psf), flags.stack_memory, "deblur", "--psf", kernel, *common
            )
        if "scan" in flags.large:
            words = ["tomo", "--flat", 10000, *common]
            measure(f"scan {tuple(flags.scan)}", scanned(source, tuple(flags.scan)), flags.scan_memory, *words)
        if "tiles" in flags.large:
            np.save(kernel, psf := mm.psf.gaussian(2.0).numpy())
            # Given settings, or the search's fixed cost would flatter the ratio.
            words, side = ["deblur", "--psf", kernel, *common, *SETTINGS], flags.tile_side
            one, ten = (
                measure(f"image {shape}", blurred(source, shape, psf), flags.tile_memory, *words)
                for shape in ((side, side), (side, 10 * side))
            )
            untiled = measure(f"image {(side, side)}", blurred(source, (side, side), psf), "16GiB", *words)
        if "budget" in flags.large:
            words = ["--max-iter", 10, "--report", Path(name, "report.png")]
            confocal = mm.psf.microscope(1.4, 0.52, (0.25, 0.1, 0.1), mode="confocal")
            for shape, psf in (((7400, 7400), mm.psf.gaussian(2).numpy()), ((20, 1100, 1100), confocal.numpy())):
                np.save(kernel, psf)
                measure(f"image {shape}", blurred(source, shape, psf), "1GiB", "deblur", "--psf", kernel, *words)
            measure("scan (180, 500, 256)", scanned(source, (180, 500, 256)), "1GiB", "tomo", "--flat", 10000, *words)
    if "seams" in flags.large:
        print(seams(), end="\n\n")
    print(table(["input", "GB", "--memory", "peak, GiB", "of the budget", "CPU seconds", ""], rows), end="\n\n")
    if "tiles" in flags.large:
        print(
            f"ten times the image: {ten.seconds / one.seconds:.1f} times as long,"
            f" {ten.peak / one.peak:.2f} times the memory"
        )
        print(f"tiled against untiled: {one.seconds / untiled.seconds:.2f} times as long\n")
