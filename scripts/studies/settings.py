"""How good the automatic settings are: against the best on a grid, and against the usual methods at their best.

Every figure is a peak signal-to-noise ratio against the true image, in dB, or a count.
"""

import argparse
import os
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import transform

import torchmm as mm
from torchmm.imaging import ImagingResult

from .common import counting, picture, print_table, psnr
from .specimens import DRAWN, tooth

PRIORS = ("learned", "hessian", "tv", "huber", "rdp", "entropy", "roughness")
BACKGROUND = 1.0

# Image, photons at its peak, PSF.
DEBLURRING = [
    ("camera", 30, "gaussian 2"),
    ("camera", 500, "gaussian 2"),
    ("camera", 5000, "gaussian 1.5"),
    ("astronaut", 2000, "gaussian 2"),
    ("coins", 300, "gaussian 2"),
    ("moon", 50, "gaussian 2"),
    ("text", 1000, "motion 9"),
    ("galaxies 300 300", 100, "gaussian 2"),
    ("galaxies 300 300", 2000, "gaussian 2"),
    ("stars", 1000, "gaussian 2"),
]
# Mostly fine texture and narrow PSFs, where no prior gains much.
HARD = [
    ("chelsea", 100, "gaussian 1.5"),
    ("coffee", 3000, "airy 4"),
    ("rocket", 200, "motion 7"),
    ("brick", 700, "gaussian 2"),
    ("page", 5000, "gaussian 1.2"),
    ("immunohistochemistry", 40, "gaussian 2.5"),
    ("gravel", 1500, "gaussian 1.5"),
    ("galaxies 560 420", 30, "gaussian 1.5"),
    ("galaxies 20 150", 4000, "airy 4"),
    ("stars", 200, "gaussian 1.2"),
]
MICROSCOPY = [
    ("filaments", 150, "gaussian 2"),
    ("filaments", 3000, "gaussian 1.5"),
    ("cells", 300, "gaussian 2"),
    ("cell", 100, "airy 4"),
    ("filaments", 400, "gaussian 2.5 1.6 1.6"),
    ("filaments and blobs", 400, "gaussian 2.5 1.6 1.6"),
    ("cells", 100, "gaussian 2 1.3 1.3"),
]
# Image, views, mode, the counts in all (emission) or in one bin of the flat (transmission), and what projects it:
# scikit-image on the grid that is solved on, or `Radon` on one three times as fine.
TOMOGRAPHY = [
    ("shepp_logan", 180, "emission", 1e5, "same"),
    ("shepp_logan", 180, "emission", 2e6, "same"),
    ("shepp_logan", 45, "emission", 2e7, "same"),
    ("camera", 120, "emission", 5e6, "same"),
    ("shepp_logan", 180, "transmission", 1e3, "same"),
    ("astronaut", 90, "transmission", 3e4, "same"),
    ("shepp_logan", 180, "emission", 2e6, "finer"),
    ("shepp_logan", 45, "emission", 2e7, "finer"),
    ("astronaut", 90, "transmission", 3e4, "finer"),
    ("astronaut", 30, "transmission", 3e4, "same"),
    ("cells", 90, "transmission", 2e3, "same"),
]
if "TORCHMM_DATA" in os.environ:
    TOMOGRAPHY += [("tooth", 90, "transmission", 1e3, "same"), ("tooth", 30, "transmission", 3e4, "same")]


def best_on_grid(restore: Callable[..., ImagingResult], truth: np.ndarray, start: ImagingResult) -> float:
    """Weights a factor of 2 apart, from the start's outwards for as long as the image gains."""
    best = first = psnr(start.x, truth)
    for factor in (0.5, 2):
        weight, last = start.weight, first
        for _ in range(10):
            weight *= factor
            now = psnr(restore(prior=start.prior, weight=weight).x, truth)
            best = max(best, now)
            if now < last + 0.01:
                break
            last = now
    return best


def assess(
    restore: Callable[..., ImagingResult], kind: type[mm.Operator], truth: np.ndarray, every: bool, quick: bool
) -> dict:
    with counting(kind) as automatic:
        result = restore()
    quality = psnr(result.x, truth)
    row = {"prior": result.prior, "iterations": str(result.iterations), "auto": quality}
    if quick:
        return row
    with counting(kind) as given:
        converged = restore(prior=result.prior, weight=result.weight, eps=result.eps, tol=1e-5)
    row["solves"] = len(automatic) / len(given)
    own = best_on_grid(restore, truth, result)
    row["less best weight"] = quality - own
    row["less converged"] = quality - psnr(converged.x, truth)
    if every:
        others = [best_on_grid(restore, truth, restore(prior=name)) for name in PRIORS if name != result.prior]
        row["less best of any prior"] = quality - max(own, *others)
    return row


def richardson_lucy(counts: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> float:
    """scikit-image's iteration, on a mirrored margin, stopped at its best. That function cannot be watched."""
    margins = [(n if psf.ndim == 2 else n // 2,) * 2 for n in psf.shape]
    padded, inside = np.pad(counts, margins, "symmetric"), tuple(slice(n, -n) for n, _ in margins)
    x, psf, scores = np.full_like(padded, 0.5), psf.astype(np.float32), [-np.inf]
    while len(scores) < min(1000, 1.25 * np.argmax(scores) + 5):
        x *= signal.fftconvolve(padded / (signal.fftconvolve(x, psf, "same") + 1e-12), np.flip(psf), "same")
        scores.append(psnr((x[inside] - BACKGROUND).clip(0), truth))
    return max(scores)


def deblurring(case: tuple, size: int, device: str, every: bool, quick: bool = False) -> dict:
    name, peak, blur = case
    kind, *widths = blur.split()
    width = tuple(map(float, widths)) if len(widths) > 1 else float(widths[0])
    psf = (mm.psf.motion(width, 30) if kind == "motion" else getattr(mm.psf, kind)(width)).numpy()
    # The scene goes on past the image's edge, as it does in a camera.
    reach, shape = max(psf.shape) // 2, (size, size) if psf.ndim == 2 else (size // 6, size // 3, size // 3)
    whole = tuple(n + 2 * reach for n in shape)
    scene = peak * (DRAWN[name](whole) if name in DRAWN else picture(name, whole[0]))
    inside = (slice(reach, -reach),) * psf.ndim
    mean = signal.fftconvolve(scene, psf, "same")[inside].clip(0) + BACKGROUND
    counts, truth = np.random.default_rng(peak).poisson(mean).astype(np.float32), scene[inside]
    restore = partial(mm.deconvolve, counts, psf, background=BACKGROUND, device=device)
    row = assess(restore, mm.Convolution, truth, every, quick)
    label = {"image": name.rstrip(" 0123456789"), "peak": str(peak), "PSF": blur}
    return label | row | {"less Richardson-Lucy": row["auto"] - richardson_lucy(counts, psf, truth)}


def filtered_backprojection(lines: np.ndarray, angles: np.ndarray, truth: np.ndarray) -> float:
    """scikit-image's, clipped at zero, with the best of its filters and the best Gaussian smoothing after."""
    filters = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    images = [transform.iradon(lines.T, angles, filter_name=name) for name in filters]
    return max(psnr(ndimage.gaussian_filter(x, s).clip(0), truth) for x in images for s in np.arange(0, 4, 0.2))


def mlem(counts: np.ndarray, background: float, angles: np.ndarray, truth: np.ndarray) -> float:
    """At its best iteration."""
    projector, measured = mm.Radon(truth.shape, angles, counts.shape[1]), torch.from_numpy(counts)
    x, sensitivity, scores = torch.ones(truth.shape), projector.T(torch.ones_like(measured)), [-np.inf]
    while len(scores) < min(1000, np.argmax(scores) + 20):
        x *= projector.T(measured / (projector(x) + background)) / sensitivity
        scores.append(psnr(x, truth))
    return max(scores)


def tomography(case: tuple, size: int, device: str, every: bool, quick: bool = False) -> dict:
    name, views, mode, dose, grid = case
    size |= 1  # at odd sizes scikit-image's axis is ours
    axis = np.linspace(-1, 1, 3 * size)
    if name in DRAWN:
        fine = ndimage.zoom(DRAWN[name]((size, size)), 3).clip(0)
    else:
        fine = tooth(3 * size) if name == "tooth" else picture(name, 3 * size)
    fine *= np.hypot(axis, axis[:, None]) < 0.95
    angles = np.arange(views) * 180 / views
    truth = transform.downscale_local_mean(fine, 3)
    if grid == "same":
        lines = transform.radon(truth, angles).T
    else:
        lines = mm.Radon(fine.shape, angles, size, pixel_size=1 / 3)(torch.from_numpy(fine)).numpy()
    scale = dose / lines.sum() if mode == "emission" else 2 / lines.max()
    lines, truth = scale * lines, scale * truth
    random, background = np.random.default_rng(views), 0.1 * lines.mean()
    if mode == "emission":
        counts, model = random.poisson(lines + background).astype(np.float32), {"background": background}
        lines, peers = counts - background, {"MLEM": mlem(counts, background, angles, truth)}
    else:
        counts, model = random.poisson(dose * np.exp(-lines)).astype(np.float32), {"flat": dose}
        lines, peers = -np.log(counts.clip(0.5) / dose), {"MLEM": np.nan}
    peers["FBP"] = filtered_backprojection(lines, angles, truth)
    restore = partial(mm.reconstruct, counts, angles, mode=mode, device=device, **model)
    row, peers["tv"] = assess(restore, mm.Radon, truth, every, quick), psnr(restore(prior="tv").x, truth)
    label = {"image": name, "views": str(views), "mode": mode, "counts": f"{dose:.0e}", "grid": grid}
    return label | row | {f"less {peer}": row["auto"] - quality for peer, quality in peers.items()}


def _section(measure: Callable[..., dict], cases: list, shrink: int, options: argparse.Namespace) -> None:
    size = options.size // shrink
    print_table(
        measure(case, size, options.device, options.every_prior, options.quick) for case in cases[: options.first]
    )


SECTIONS = {
    "deblurring": partial(_section, deblurring, DEBLURRING, 1),
    "hard": partial(_section, deblurring, HARD, 1),
    "microscopy": partial(_section, deblurring, MICROSCOPY, 1),
    "tomography": partial(_section, tomography, TOMOGRAPHY, 2),
}
