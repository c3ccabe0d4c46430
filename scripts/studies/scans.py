"""Tomography on faulty scanners: against the same scan without the fault, and against stripe removal with FBP.

Errors are relative to the true image's norm. The data come from formulas or from scikit-image, on a finer grid.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import transform

import torchmm as mm
from studies.common import picture, print_table

FINE = 3
# Ellipses (x, y, a, b, value), in units of half the image.
ELLIPSES = {
    "ellipses": [
        (0, 0, 0.72, 0.62, 1),
        (-0.3, 0.1, 0.16, 0.22, -0.7),
        (0.3, -0.15, 0.14, 0.1, 0.6),
        (0, 0.35, 0.07, 0.07, 1.2),
        (0.42, 0.2, 0.05, 0.05, -1),
    ],
    # A capillary and a fibre, both on the axis, and two grains.
    "tube": [
        (0, 0, 0.7, 0.7, 1),
        (0, 0, 0.64, 0.64, -0.8),
        (0, 0, 0.03, 0.03, 2),
        (0.3, 0.2, 0.1, 0.14, 0.7),
        (-0.2, -0.3, 0.06, 0.06, 1),
    ],
}
# Object, mode, counts in a bin of the flat (or of the brightest bin), and the largest line integral.
SCANS = [
    ("ellipses", "transmission", 2e5, 0.14),
    ("shepp_logan", "transmission", 2e4, 1.5),
    ("camera", "transmission", 3e3, 2.0),
    ("tube", "transmission", 5e4, 0.7),
    ("ellipses", "emission", 2e3, 1.0),
    ("shepp_logan", "linear", 1e4, 1.0),
]
FAULTS = [
    "gains",
    "dead and hot columns",
    "level",
    "drift",
    "tilt",
    "zingers",
    "blank views",
    "gains + drift + zingers",
    "dead and hot columns + level + blank views",
]


@cache
def scene(name: str, size: int, views: int) -> tuple[np.ndarray, np.ndarray]:
    """The true image and its line integrals over a half turn."""
    angles, axis = np.arange(views) * 180 / views, (np.arange(FINE * size) + 0.5) * 2 / (FINE * size) - 1
    if name in ELLIPSES:
        fine, lines, turn = np.zeros((len(axis),) * 2), np.zeros((views, len(axis))), np.radians(angles)[:, None]
        for x, y, a, b, value in ELLIPSES[name]:
            fine += value * (((axis - x) / a) ** 2 + ((-axis[:, None] - y) / b) ** 2 <= 1)
            width, along = (a * np.cos(turn)) ** 2 + (b * np.sin(turn)) ** 2, axis - x * np.cos(turn) - y * np.sin(turn)
            lines += size * value * a * b * np.sqrt((width - along**2).clip(0)) / width
    else:
        margin = len(axis) // 12
        fine = np.pad(picture(name, len(axis) - 2 * margin), margin) * (np.hypot(axis, axis[:, None]) < 0.83)
        lines = transform.radon(fine, angles).T / FINE
    return transform.downscale_local_mean(fine, FINE), lines.reshape(views, size, FINE).mean(2)


@dataclass
class Scan:
    data: np.ndarray
    truth: np.ndarray
    mode: str
    dose: float

    @property
    def angles(self) -> np.ndarray:
        return np.arange(len(self.data)) * 180 / len(self.data)

    def reconstruct(self, **settings: Any) -> mm.imaging.ImagingResult:
        flat = {"flat": self.dose} if self.mode == "transmission" else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mm.FitWarning)
            return mm.reconstruct(self.data, self.angles, mode=self.mode, **flat, **settings)

    def error(self, image: Any) -> float:
        return float(np.linalg.norm(np.asarray(image) - self.truth) / np.linalg.norm(self.truth))


def simulate(case: tuple, size: int, seed: int, faults: str = "") -> Scan:
    """Faults are sized by the object's contrast, so that each spoils a weak sample about as much as a strong one."""
    name, mode, dose, depth = case
    size |= 1  # at odd sizes scikit-image's axis is ours
    truth, lines = scene(name, size, round(1.5 * size))
    scale = (dose if mode == "emission" else depth) / lines.max()
    mean = scale * lines if mode == "emission" else dose * np.exp(-scale * lines)
    random, named, (views, bins) = np.random.default_rng([seed, 1]), faults.split(" + "), lines.shape
    if "gains" in named:
        mean = mean * (1 + 0.02 * depth * random.standard_normal(bins))
    if "level" in named and mode != "emission":  # there it only scales the image
        mean = mean * (1.1 if seed % 2 == 0 else 0.9)
    if "drift" in named:
        drift = np.linspace(0.1, -0.1, views) + 0.01 * random.standard_normal(views)
        mean = mean * (1 + drift[:, None])
    if "tilt" in named and mode != "emission":
        mean = mean * (1 + 0.03 * np.linspace(-1, 1, bins))
    counts = np.random.default_rng(seed).poisson(mean).astype(np.float32)
    if "dead and hot columns" in named:
        dead, hot, strong = random.choice(np.arange(bins // 6, bins - bins // 6), 3, replace=False)
        counts[:, dead], counts[:, hot], counts[:, strong] = 0, 3 * dose, np.round(1.3 * counts[:, strong])
    if "zingers" in named:
        hit = random.random(counts.shape) < 0.003
        counts[hit] += np.round(dose * random.uniform(0.3, 3, hit.sum()))
    if "blank views" in named:
        first, second, third = random.choice(views, 3, replace=False)
        counts[[first, second]] = 0
        counts[third] = 0 if mode == "emission" else random.poisson(dose, bins)
    return Scan(-np.log(counts.clip(0.5) / dose) if mode == "linear" else counts, scale * truth, mode, dose)


def filtered_backprojection(scan: Scan) -> float:
    """The least error of scikit-image's filters and of any smoothing after, clipped at zero."""
    lines = -np.log(scan.data.clip(0.5) / scan.dose) if scan.mode == "transmission" else scan.data
    image = transform.iradon(lines.T, scan.angles)
    return min(scan.error(ndimage.gaussian_filter(image, width).clip(0)) for width in np.arange(0, 3, 0.25))


def destriped(scan: Scan) -> Scan:
    """By algotom's `remove_all_stripe`, with its windows scaled to a small detector."""
    from algotom.prep.removal import remove_all_stripe

    bins = scan.data.shape[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return replace(
            scan, data=remove_all_stripe(scan.data.copy(), 3, max(11, bins // 8) | 1, max(5, bins // 20) | 1)
        )


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def faults(options: argparse.Namespace) -> None:
    size = options.size // 2
    runs = [(case, seed) for case in SCANS[: options.first] for seed in range(options.seeds)]
    clean = {}

    def clean_rows() -> Iterator[dict]:
        for case in SCANS[: options.first]:
            lost, cost, warned = [], [], 0
            for seed in range(options.seeds):
                scan = simulate(case, size, seed)
                scan.reconstruct(calibrate=False, max_iter=1, device=options.device)  # compiles the loops
                plain, before = timed(lambda scan=scan: scan.reconstruct(calibrate=False, device=options.device))
                result, after = timed(lambda scan=scan: scan.reconstruct(device=options.device))
                clean[case, seed] = scan.error(plain.x)
                lost.append(20 * np.log10(scan.error(result.x) / clean[case, seed]))
                cost.append(after / before)
                warned += bool(result.warnings)
            label = {"object": case[0], "mode": case[1], "counts": f"{case[2]:.0e}", "error": f"{clean[case, 0]:.3f}"}
            yield label | {"most dB lost": max(lost), "CPU time": np.mean(cost), "warned": str(warned)}

    def fault_rows() -> Iterator[dict]:
        for fault in FAULTS:
            ours, peers, off, silent = [], [], [], 0
            for case, seed in runs:
                scan = simulate(case, size, seed, fault)
                result = scan.reconstruct(center="auto", device=options.device)
                error = scan.error(result.x)
                ours.append(error / clean[case, seed])
                peers.append(error / filtered_backprojection(destriped(scan)))
                off.append(abs(result.center - (scan.data.shape[1] - 1) / 2))
                silent += error > filtered_backprojection(scan) and not result.warnings
            yield {
                "fault": fault,
                "over clean: median": np.median(ours),
                "worst": max(ours),
                "over algotom: median": np.median(peers),
                "worst ": max(peers),
                "centre: worst": max(off),
                "worse than FBP in silence": str(silent),
            }

    print_table(clean_rows())
    print_table(fault_rows())


SECTIONS = {"scans": faults}
