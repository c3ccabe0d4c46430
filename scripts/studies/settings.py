"""How good the automatic settings are: against the best on a grid, and against the usual methods at their best.

Every figure is a peak signal-to-noise ratio against the true image, in dB, or a count of operator products.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import restoration, transform

import torchmm as mm
from torchmm.imaging import ImagingResult

from .common import counting, picture, print_table, psnr

PRIORS = ("tv", "huber", "rdp", "entropy", "roughness")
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
]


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


def assess(restore: Callable[..., ImagingResult], kind: type[mm.Operator], truth: np.ndarray, every: bool) -> dict:
    with counting(kind) as automatic:
        result = restore()
    with counting(kind) as given:
        restore(prior=result.prior, weight=result.weight, eps=result.eps)
    quality, own = psnr(result.x, truth), best_on_grid(restore, truth, result)
    row = {
        "prior": result.prior,
        "solves": len(automatic) / len(given),
        "auto": quality,
        "less best weight": quality - own,
    }
    if every:
        others = [best_on_grid(restore, truth, restore(prior=name)) for name in PRIORS if name != result.prior]
        row["less best of any prior"] = quality - max(own, *others)
    return row


def richardson_lucy(counts: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> float:
    """scikit-image's, on a mirrored margin, at the best of iteration counts a quarter apart."""
    margin, scores = len(psf), []
    padded = np.pad(counts, margin, "symmetric").astype(np.float32)
    for iterations in np.unique(np.geomspace(1, 1000, 32).round().astype(int)):
        image = restoration.richardson_lucy(padded, psf, iterations, clip=False)[margin:-margin, margin:-margin]
        scores.append(psnr((image - BACKGROUND).clip(0), truth))
        if np.argmax(scores) < len(scores) - 2:
            break
    return max(scores)


def deblurring(case: tuple, size: int, device: str, every: bool) -> dict:
    name, peak, blur = case
    shape, width = blur.split()
    psf = (mm.psf.motion(float(width), 30) if shape == "motion" else getattr(mm.psf, shape)(float(width))).numpy()
    # The scene goes on past the image's edge, as it does in a camera.
    reach = max(psf.shape) // 2
    scene = peak * picture(name, size + 2 * reach)
    inside = (slice(reach, -reach),) * 2
    mean = signal.fftconvolve(scene, psf, "same")[inside].clip(0) + BACKGROUND
    counts, truth = np.random.default_rng(peak).poisson(mean).astype(np.float32), scene[inside]
    row = assess(
        partial(mm.deconvolve, counts, psf, background=BACKGROUND, device=device), mm.Convolution, truth, every
    )
    label = {"image": name.split()[0], "peak": str(peak), "PSF": blur}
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


def tomography(case: tuple, size: int, device: str, every: bool) -> dict:
    name, views, mode, dose, grid = case
    size |= 1  # at odd sizes scikit-image's axis is ours
    axis = np.linspace(-1, 1, 3 * size)
    fine = picture(name, 3 * size) * (np.hypot(axis, axis[:, None]) < 0.95)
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
    row = assess(partial(mm.reconstruct, counts, angles, mode=mode, device=device, **model), mm.Radon, truth, every)
    label = {"image": name, "views": str(views), "mode": mode, "counts": f"{dose:.0e}", "grid": grid}
    return label | row | {f"less {peer}": row["auto"] - quality for peer, quality in peers.items()}


def _section(measure: Callable[..., dict], cases: list, shrink: int, options: argparse.Namespace) -> None:
    size = options.size // shrink
    print_table(measure(case, size, options.device, options.every_prior) for case in cases[: options.first])


SECTIONS = {
    "deblurring": partial(_section, deblurring, DEBLURRING, 1),
    "hard": partial(_section, deblurring, HARD, 1),
    "tomography": partial(_section, tomography, TOMOGRAPHY, 2),
}
