"""`FieldOfExperts` against Richardson-Lucy at its best iteration and the other priors, each at its best weight.

Figures are peak signal-to-noise ratios in dB. No scene here was trained on, and SciPy or scikit-image makes the data.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from skimage import transform
from torch import Tensor

import torchmm as mm
from quality import picture, print_table, psnr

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
        edge = 4 if isinstance(self.data, mm.Poisson) else 0
        inside = tuple(slice(edge, n - edge) for n in self.truth.shape)
        return psnr(x[inside], self.truth[inside])

    def solution(self, prior: mm.Term) -> Tensor:
        return mm.minimize(self.start, [self.data, prior], bounds=(0, None), max_iter=ITERATIONS).x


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


def best_weight(case: Case, prior: Callable[[float], mm.Term], first: float) -> tuple[float, float]:
    """The best score and its weight, among weights a factor of 2 apart."""
    scores = {0: case.score(case.solution(prior(first)))}
    while True:
        top = max(scores, key=scores.__getitem__)
        if not (missing := [n for n in (top - 1, top + 1) if n not in scores and abs(n) < 9]):
            return scores[top], first * 2.0**top
        scores[missing[0]] = case.score(case.solution(prior(first * 2.0 ** missing[0])))


def priors(case: Case, scale: float) -> dict[str, Callable[[float], mm.Term]]:
    eps, gamma = scale / 100, 0 if isinstance(case.data, mm.Poisson) else 2
    return {
        "TV": lambda weight: mm.TotalVariation(weight / 8, eps),
        "RDP": lambda weight: mm.RelativeDifference(weight / 4, eps, gamma),
        "Hessian": lambda weight: mm.Hessian(weight / 8, eps),
        "learned": lambda weight: mm.FieldOfExperts(weight, scale),
    }


def sharpness(case: Case) -> dict[str, str | float]:
    row: dict[str, str | float] = {"scene": case.name, "Richardson-Lucy": richardson_lucy(case)}
    for name, prior in priors(case, case.bright).items():
        row[name], weight = best_weight(case, prior, case.noise)
    return row | {"weight/noise": weight / case.noise}


def trust(beacon: float) -> Iterator[dict[str, str | float]]:
    """Filaments, faint sources and empty sky, beside a source `beacon` times as bright as those. It is not scored."""
    sky, flux, places = 10, 600, [(row, column) for row in range(12, 96, 14) for column in (48, 62)]
    scene = np.zeros((96, 112))
    scene[tuple(np.transpose(places))], scene[48, 103] = flux, beacon * flux
    scene = sky + ndimage.gaussian_filter(scene, 1.0)
    scene[:, :36] += 150 * fibres((96, 36), with_blobs=False)
    mean, psf = ndimage.gaussian_filter(scene, 1.5) + BACKGROUND, mm.psf.gaussian(1.5)
    counts, blur = torch.from_numpy(np.random.default_rng(0).poisson(mean)).float(), mm.Convolution(psf, scene.shape)
    start, noise = blur.T(counts - BACKGROUND).clamp(min=0), float(psf.norm() / counts.median().sqrt())
    case = Case("", scene[:, :92], mm.Poisson(counts, blur, BACKGROUND), start, noise)
    for name, prior in priors(case, float(start[:, :92].quantile(0.99))).items():
        score, weight = best_weight(case, prior, noise)
        x = case.solution(prior(weight)).numpy()
        empty = x[:, 72:88]
        found = np.mean([(x[r - 5 : r + 6, c - 5 : c + 6] - empty.mean()).sum() for r, c in places])
        yield {
            "beacon": f"{beacon:g}",
            "prior": name,
            "dB": score,
            "faint flux": found / flux,
            "noise left": empty.std() / float(counts[:, 72:88].std()),
        }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_table(map(sharpness, cases()))
    print_table(row for beacon in (0, 1e4) for row in trust(beacon))
