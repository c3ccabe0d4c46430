"""`FieldOfExperts` against Richardson-Lucy at its best iteration and the other priors, each at its best weight.

Figures are peak signal-to-noise ratios in dB. No scene here was trained on, and SciPy or scikit-image makes the data.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from quality import picture, print_table, psnr
from scipy import ndimage
from skimage import transform
from torch import Tensor

import torchmm as mm

# Scene, photons at its peak, the PSF's width.
BLURRED = [
    ("camera", 30, 2),
    ("camera", 500, 2),
    ("astronaut", 2000, 2),
    ("brick", 700, 2),
    ("gravel", 1500, 1.5),
    ("page", 5000, 1.2),
    ("galaxies 300 300", 2000, 2),
    ("stars", 200, 1.2),
    ("filaments", 150, 2),
    ("filaments", 3000, 1.5),
    ("filaments", 400, (2.5, 1.6, 1.6)),
    ("filaments and blobs", 400, (2.5, 1.6, 1.6)),
]
SCANNED = [("astronaut", 30, 3e4), ("camera", 90, 2e3)]  # scene, views, counts in a bin of the flat
BACKGROUND, MARGIN, ITERATIONS = 2.0, 8, 100


class Case(NamedTuple):
    name: str
    truth: np.ndarray
    data: mm.Term
    start: Tensor
    noise: float

    @property
    def bright(self) -> float:
        return float(self.start.quantile(0.99))

    def score(self, x: Tensor) -> float:
        """Light from outside the frame, which no method here models, spoils a blurred image's edge."""
        inside = (slice(4, -4),) * x.ndim if isinstance(self.data, mm.Poisson) else ...
        return psnr(x[inside], self.truth[inside])

    def solve(self, prior: mm.Term, iterations: int = ITERATIONS) -> float:
        return self.score(mm.minimize(self.start, [self.data, prior], bounds=(0, None), max_iter=iterations).x)


def fibres(shape: tuple[int, ...], with_blobs: bool) -> np.ndarray:
    random, image = np.random.default_rng(2), np.zeros(shape)
    for _ in range(14 if len(shape) == 2 else 30):
        place, heading = random.uniform(0, shape), random.normal(size=len(shape))
        for _ in range(200):
            heading = heading / np.linalg.norm(heading) + 0.08 * random.normal(size=len(shape))
            place = place + heading / 2
            if ((place >= 0) & (place < shape)).all():
                image[tuple(place.astype(int))] = 1
    for _ in range(12 * with_blobs):
        distance = np.linalg.norm(np.indices(shape).T - random.uniform(0, shape), axis=-1).T
        image += 0.2 * (distance < random.uniform(2, 5))
    image = ndimage.gaussian_filter(image, 0.7 if len(shape) == 2 else 0.9)
    return image / image.max()


def blurred(name: str, peak: float, width: float | tuple[float, ...]) -> Case:
    shape = tuple(n + 2 * MARGIN for n in ((20, 36, 36) if isinstance(width, tuple) else (112, 112)))
    scene = peak * (fibres(shape, "blobs" in name) if "filaments" in name else picture(name, shape[0]))
    frame = (slice(MARGIN, -MARGIN),) * len(shape)
    mean = ndimage.gaussian_filter(scene, width)[frame] + BACKGROUND
    counts, psf = torch.from_numpy(np.random.default_rng(0).poisson(mean)).float(), mm.psf.gaussian(width)
    blur, label = mm.Convolution(psf, counts.shape), f"{name.rstrip(' 0123456789')}, {len(shape)}-D, peak {peak}"
    start, noise = blur.T(counts - BACKGROUND).clamp(min=0), float(psf.norm() / counts.mean().sqrt())
    return Case(label, scene[frame], mm.Poisson(counts, blur, BACKGROUND), start, noise)


def scanned(name: str, views: int, blank: float) -> Case:
    axis, angles = np.linspace(-1, 1, 97), np.arange(views) * 180 / views
    truth = picture(name, 97) * (np.hypot(axis, axis[:, None]) < 0.95)
    truth *= 2 / transform.radon(truth, angles).max()
    counts = np.random.default_rng(0).poisson(blank * np.exp(-transform.radon(truth, angles).T))
    data = mm.Transmission(torch.from_numpy(counts).float(), mm.Radon(truth.shape, angles, 97), blank)
    start = mm.minimize(torch.zeros(truth.shape), [data], bounds=(0, None), max_iter=3).x
    return Case(f"{name}, CT, {views} views, flat {blank:.0f}", truth, data, start, float(views * counts.mean()) ** 0.5)


def cases() -> Iterator[Case]:
    yield from (blurred(*row) for row in BLURRED)
    yield from (scanned(*row) for row in SCANNED)


def richardson_lucy(case: Case) -> float:
    """With the background in its model."""
    if not isinstance(case.data, mm.Poisson):
        return np.nan
    blur, x, scores = case.data.operator, torch.ones_like(case.start), [-np.inf]
    while len(scores) < min(2000, 1.2 * np.argmax(scores) + 10):
        x = x * blur.T(case.data.counts / (blur(x) + BACKGROUND))
        scores.append(case.score(x))
    return max(scores)


def best_weight(case: Case, prior: Callable[[float], mm.Term], first: float, factor: float = 2) -> tuple[float, float]:
    """The best score and its weight, among weights a factor apart."""
    scores = {0: case.solve(prior(first))}
    while True:
        top = max(scores, key=scores.__getitem__)
        if not (missing := [n for n in (top - 1, top + 1) if n not in scores and abs(n) < 9]):
            return scores[top], first * factor**top
        scores[missing[0]] = case.solve(prior(first * factor ** missing[0]))


def rivals(case: Case) -> dict[str, float]:
    eps, gamma = case.bright / 100, 0 if isinstance(case.data, mm.Poisson) else 2
    priors = {
        "TV": lambda weight: mm.TotalVariation(weight, eps),
        "RDP": lambda weight: mm.RelativeDifference(2 * weight, eps, gamma),
        "Hessian": lambda weight: mm.Hessian(weight, eps),
    }
    scores = {name: best_weight(case, prior, case.noise / 8)[0] for name, prior in priors.items()}
    return {"Richardson-Lucy": richardson_lucy(case)} | scores


def learned(case: Case, filters: str | None = None) -> dict[str, float]:
    def prior(weight: float) -> mm.Term:
        return mm.FieldOfExperts(weight, case.bright, filters)

    score, weight = best_weight(case, prior, case.noise, 2**0.5)
    return {"learned": score, "weight/noise": weight / case.noise, "at weight = noise": case.solve(prior(case.noise))}


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_table({"scene": case.name} | rivals(case) | learned(case) for case in cases())
