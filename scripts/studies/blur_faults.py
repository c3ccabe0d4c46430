"""Deblurring with a faulty instrument, against the same image without the fault and against Richardson-Lucy.

SciPy blurs the scenes. Richardson-Lucy gets the same faulty input, and is stopped at its best iteration.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal

import torchmm as mm
from torchmm.imaging import ImagingResult

from .common import picture, print_table, psnr

SIGMA, BACKGROUND = 2.0, 2.0
# Scene, and photons at its peak.
SCENES = [("filaments", 1500), ("camera", 300), ("stars", 5000), ("astronaut", 3000), ("galaxies 300 300", 300)]


@dataclass
class Shot:
    image: np.ndarray
    psf: np.ndarray


Fault = Callable[[Shot, np.random.Generator], Shot]


def gaussian(sigma: float, size: int = 25) -> np.ndarray:
    line = signal.windows.gaussian(size, sigma)
    return np.outer(line, line) / line.sum() ** 2


def filaments(size: int, seed: int) -> np.ndarray:
    random, image = np.random.default_rng(seed), np.zeros((size, size))
    for _ in range(size**2 // 1000):
        angles = random.uniform(0, 2 * np.pi) + np.cumsum(random.normal(0, 0.08, 200))
        path = random.uniform(0, size, (2, 1)) + np.cumsum([np.sin(angles), np.cos(angles)], 1) / 2
        image[tuple(path[:, ((path >= 0) & (path < size)).all(0)].astype(int))] = 1
    image = ndimage.gaussian_filter(image, 0.7)
    return image / image.max()


def observe(name: str, peak: float, size: int, seed: int) -> tuple[np.ndarray, Shot]:
    scene = peak * (filaments(size + 24, seed) if name == "filaments" else picture(name, size + 24))
    inside = (slice(12, -12),) * 2
    counts = np.random.default_rng(seed).poisson(ndimage.gaussian_filter(scene, SIGMA)[inside] + BACKGROUND)
    return scene[inside], Shot(counts.astype(np.float32), gaussian(SIGMA))


def widened(factor: float) -> Fault:
    return lambda shot, random: replace(shot, psf=gaussian(factor * SIGMA))


def as_a_bead(shot: Shot, random: np.random.Generator) -> Shot:
    """With photon noise, read noise and the camera's offset."""
    psf = np.pad(shot.psf, 8)
    return replace(shot, psf=random.poisson(5000 * psf / psf.max()) + random.normal(100, 2, psf.shape).round())


def in_the_corner(shot: Shot, random: np.random.Generator) -> Shot:
    return replace(shot, psf=np.fft.ifftshift(shot.psf))


def hot_pixels(shot: Shot, random: np.random.Generator) -> Shot:
    hot = random.random(shot.image.shape) < 0.003
    excess = shot.image.max() * 10 ** random.uniform(-1, 1, hot.shape)
    return replace(shot, image=(shot.image + hot * excess.round()).astype(np.float32))


def cosmic_rays(shot: Shot, random: np.random.Generator) -> Shot:
    image = shot.image.copy()
    for _ in range(image.size // 1500):
        angle, steps = random.uniform(0, np.pi), np.arange(random.integers(3, 10))
        track = random.integers(len(image), size=(2, 1)) + np.outer([np.sin(angle), np.cos(angle)], steps)
        image[tuple(track.round().astype(int) % len(image))] += (shot.image.max() * random.uniform(0.5, 3)).round()
    return replace(shot, image=image)


def saturated(shot: Shot, random: np.random.Generator) -> Shot:
    """The brightest 0.5% of the pixels."""
    return replace(shot, image=shot.image.clip(max=np.quantile(shot.image, 0.995, method="lower")))


def three_at_once(shot: Shot, random: np.random.Generator) -> Shot:
    return hot_pixels(as_a_bead(widened(1.2)(shot, random), random), random)


FAULTS: dict[str, Fault] = {
    "PSF 10% too wide": widened(1.1),
    "PSF 20% too wide": widened(1.2),
    "PSF 30% too wide": widened(1.3),
    "PSF on an offset": as_a_bead,
    "PSF in the corner": in_the_corner,
    "hot pixels": hot_pixels,
    "cosmic rays": cosmic_rays,
    "saturation": saturated,
    "20% too wide, offset, hot pixels": three_at_once,
}


def richardson_lucy(shot: Shot, truth: np.ndarray) -> float:
    """On a mirrored margin. Written out, since scikit-image's cannot be scored as it goes."""
    psf, margin = shot.psf / shot.psf.sum(), len(shot.psf) // 2
    data = np.pad((shot.image - BACKGROUND).clip(0), margin, "symmetric")
    seen = signal.fftconvolve(np.ones(data.shape), psf[::-1, ::-1], "same").clip(1e-9)
    x, scores = np.full(data.shape, data.mean()), [-np.inf]
    while len(scores) < min(500, np.argmax(scores) + 10):
        ratio = data / signal.fftconvolve(x, psf, "same").clip(1e-9)
        x = x * signal.fftconvolve(ratio, psf[::-1, ::-1], "same") / seen
        scores.append(psnr(x[margin:-margin, margin:-margin], truth))
    return max(scores)


def restore(shot: Shot, device: str, calibrate: str | bool = "auto") -> tuple[ImagingResult, float]:
    """The result, and the processor's time for it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mm.FitWarning)
        began = time.process_time()
        result = mm.deconvolve(shot.image, shot.psf, background=BACKGROUND, calibrate=calibrate, device=device)
        return result, time.process_time() - began


def shots(options: argparse.Namespace) -> Iterator[tuple[str, int, np.ndarray, Shot]]:
    for name, peak in SCENES[: options.first]:
        for seed in range(options.seeds):
            yield f"{name.split()[0]} {peak}", seed, *observe(name, peak, options.size, seed)


def clean_rows(options: argparse.Namespace) -> Iterator[dict]:
    restore(observe("camera", 300, 32, 0)[1], options.device)  # compiles the loops, off the clock
    for label, _, truth, shot in shots(options):
        (result, seconds), (plain, fewer) = restore(shot, options.device), restore(shot, options.device, False)
        yield {
            "scene": label,
            "calibrated": ", ".join(result.calibration) or "nothing",
            "less uncalibrated": psnr(result.x, truth) - psnr(plain.x, truth),
            "time ratio": seconds / fewer,
            "misfit": result.misfit,
            "warns": float(bool(result.warnings)),
        }


def fault_rows(options: argparse.Namespace) -> Iterator[dict]:
    cases = [(label, seed, truth, shot) for label, seed, truth, shot in shots(options)]
    clean = [psnr(restore(shot, options.device)[0].x, truth) for _, _, truth, shot in cases]
    for name, fault in FAULTS.items():
        losses, leads, silent = [], [], 0
        for (_, seed, truth, shot), best in zip(cases, clean, strict=True):
            faulty = fault(shot, np.random.default_rng(seed))
            result = restore(faulty, options.device)[0]
            score = psnr(result.x, truth)
            losses.append(score - best)
            leads.append(score - richardson_lucy(faulty, truth))
            silent += score < psnr(faulty.image - BACKGROUND, truth) and not result.warnings
        yield {
            "fault": name,
            "less no fault": np.mean(losses),
            "worst": f"{min(losses):.2f} ({cases[np.argmin(losses)][0]})",
            "within 1.5 dB": f"{sum(loss >= -1.5 for loss in losses)} of {len(cases)}",
            "less Richardson-Lucy": np.mean(leads),
            "least": f"{min(leads):.2f} ({cases[np.argmin(leads)][0]})",
            "worse than input, unwarned": str(silent),
        }


SECTIONS = {
    "blur-clean": lambda options: print_table(clean_rows(options)),
    "blur-faults": lambda options: print_table(fault_rows(options)),
}
