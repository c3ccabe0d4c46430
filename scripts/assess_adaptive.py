"""Whether the adaptive prior can be trusted: flat noise, and the flux in apertures. And a figure of where it loses."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

import torchmm as mm
from scoreboard import peers, problems
from studies.common import print_table

SKY, PITCH, RADIUS = 20.0, 24, 6
SIGNIFICANCES = (4, 8, 20, 100, 1000)  # a source's flux over its standard error


def gaussian(ndim: int, width: float = 1.5) -> np.ndarray:
    psf = np.exp(-0.5 * np.square(np.indices([13] * ndim) - 6).sum(0) / width**2)
    return psf / psf.sum()


def richardson_lucy(counts: np.ndarray, psf: np.ndarray, background: float, steps: int = 50) -> np.ndarray:
    """On a mirrored margin, with the background in its model."""
    reach = len(psf) // 2
    padded = np.pad(counts, reach, "symmetric")
    x, seen = np.full(padded.shape, counts.mean()), signal.fftconvolve(np.ones(padded.shape), psf, "same")
    for _ in range(steps):
        x = x * signal.fftconvolve(padded / (signal.fftconvolve(x, psf, "same") + background), psf, "same") / seen
    return x[(slice(reach, -reach),) * counts.ndim]


def flat_noise(ndim: int, level: float, seed: int) -> list[float]:
    """The result's standard deviation and its highest peak, over the data's; and its mean over the true one."""
    counts = np.random.default_rng(seed).poisson(level, {2: (96, 96), 3: (24, 40, 40)}[ndim]).astype("f4")
    x = mm.deconvolve(counts, gaussian(ndim)).x.numpy()
    return [x.std() / counts.std(), (x.max() - level) / (counts.max() - level), x.mean() / level]


def aperture_fluxes(ndim: int, significance: float, seed: int, is_sky_given: bool = True) -> list[float]:
    """The mean flux of a grid of like sources over the true one: ours, and after 50 steps of Richardson-Lucy.

    Each is less that of the empty apertures between them.
    """
    psf, scene = gaussian(ndim), np.zeros({2: (192, 192), 3: (24, 96, 96)}[ndim])
    scene[(slice(PITCH // 2, None, PITCH),) * ndim] = 1
    variance = SKY / np.square(psf).sum()
    flux = significance**2 / 2 + significance * np.sqrt(significance**2 / 4 + variance)
    mean = signal.fftconvolve(flux * ndimage.gaussian_filter(scene, 0.7), psf, "same").clip(0) + SKY
    counts, background = np.random.default_rng(seed).poisson(mean).astype("f4"), SKY * is_sky_given
    distances = ndimage.distance_transform_edt(scene == 0)
    inside, empty = distances <= RADIUS, distances > 1.5 * RADIUS
    images = mm.deconvolve(counts, psf, background=background).x.numpy(), richardson_lucy(counts, psf, background)
    return [float((x[inside] - x[empty].mean()).sum() / (flux * scene.sum())) for x in images]


def flat_rows() -> Iterator[dict]:
    for ndim, level in itertools.product((2, 3), (3, 100, 10_000)):
        found = zip(("deviation", "highest peak", "mean"), flat_noise(ndim, level, 0), strict=True)
        yield {"axes": str(ndim), "photons": str(level), **dict(found)}


def flux_rows() -> Iterator[dict]:
    for significance in SIGNIFICANCES:
        row = {"standard errors": str(significance)}
        for name, ndim, is_sky_given in (("2-D", 2, True), ("2-D, sky not given", 2, False), ("3-D", 3, True)):
            row[name] = "{:.2f} ({:.2f})".format(*aperture_fluxes(ndim, significance, 0, is_sky_given))
        yield row


def draw_losses(path: Path) -> None:
    """The three of 64 planes on which it is furthest behind Richardson-Lucy at its best, or least ahead."""
    import matplotlib.pyplot as plt

    rows = []
    for one in (problems.blurred(index, 0) for index in range(64)):
        x, (best, steps, _) = (
            mm.deconvolve(one.counts, one.psf, background=one.background).x,
            peers.richardson_lucy(one),
        )
        rows.append((peers.psnr(x, one.truth) - best, one, x.numpy(), steps))
    figure, axes = plt.subplots(3, 4, figsize=(8, 6.5), layout="constrained")
    for panels, (gain, one, x, steps) in zip(axes, sorted(rows, key=lambda row: row[0]), strict=False):
        images = one.truth, one.counts - one.background, richardson_lucy(one.counts, one.psf, one.background, steps), x
        titles = (
            one.family,
            f"{one.counts.max():.0f} photons",
            f"Richardson-Lucy, {steps} steps",
            f"adaptive, {gain:+.1f} dB",
        )
        for panel, image, title in zip(panels, images, titles, strict=True):
            panel.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(one.truth, 0.999))
            panel.set_title(title, fontsize=9)
            panel.axis("off")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="draw the figure of its losses there, and print nothing")
    if (given := parser.parse_args()).figure:
        draw_losses(given.figure)
    else:
        print_table(flat_rows())
        print_table(flux_rows())
