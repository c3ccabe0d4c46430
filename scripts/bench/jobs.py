"""The whole job: the untuned call, from the array to the image, against the tool that would otherwise be used."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage

import torchmm as mm
from studies import specimens
from studies.common import psnr

from .race import now
from .tables import table

WIDTHS, BACKGROUND, FLAT = (2.5, 1.6, 1.6), 5.0, 5000.0


class Entry(NamedTuple):
    name: str
    seconds: float
    quality: float


def _timed(name: str, call: Callable[[], Any], truth: np.ndarray, device: torch.device) -> Entry:
    start = now(device)
    image = call()
    seconds = now(device) - start
    if isinstance(image, mm.imaging.ImagingResult):
        name, image = f"{name} ({image.prior}, {image.iterations} iterations)", image.x
    return Entry(name, seconds, psnr(image, truth))


def stack(shape: tuple[int, ...], device: torch.device) -> Iterator[Entry]:
    """Richardson-Lucy runs on our operator with the background in its model, and the truth tells it when to stop."""
    psf, inside = mm.psf.gaussian(WIDTHS), (slice(10, -10),) * 3
    scene = 400 * specimens.filaments_and_blobs(tuple(n + 20 for n in shape))
    mean, truth = ndimage.gaussian_filter(scene, WIDTHS)[inside] + BACKGROUND, scene[inside]
    counts = torch.from_numpy(np.random.default_rng(0).poisson(mean)).float().to(device)
    blur = mm.Convolution(psf.to(device), shape)
    x, sensitivity = torch.full_like(counts, float(counts.mean())), blur.T(torch.ones_like(counts))
    seconds, entries = 0.0, list[Entry]()
    while len(entries) < 200 and (len(entries) < 2 or entries[-1].quality > entries[-2].quality):
        start = now(device)
        for _ in range(10):
            x *= blur.T(counts / (blur(x) + BACKGROUND)) / sensitivity
        seconds += now(device) - start
        entries.append(Entry(f"Richardson-Lucy ({10 * len(entries) + 10} iterations)", seconds, psnr(x, truth)))
    yield max(entries, key=lambda entry: entry.quality)
    for prior in ("auto", "hessian"):
        yield _timed(prior, partial(mm.deconvolve, counts, psf, background=BACKGROUND, prior=prior), truth, device)


def slices(size: int, device: torch.device) -> Iterator[Entry]:
    """Eight adjacent slices of a head, projected from a grid twice as fine."""
    fine, angles = specimens.head(16, 2 * size).reshape(8, 2, 2 * size, 2 * size).mean(1), np.arange(180.0)
    lines = mm.Radon(fine.shape[1:], angles, size, pixel_size=0.5)(torch.from_numpy(fine).float()).numpy()
    truth = fine.reshape(8, size, 2, size, 2).mean((2, 4)) * 2 / lines.max()
    counts = np.random.default_rng(0).poisson(FLAT * np.exp(-2 * lines.swapaxes(0, 1) / lines.max())).astype(np.float32)
    try:
        import svmbir
    except ImportError:
        print("svmbir is not installed, so the first row is ours")
    else:
        with tempfile.TemporaryDirectory() as cache:
            options = {"weight_type": "transmission", "verbose": 0, "num_threads": torch.get_num_threads()}
            sinogram = -np.log(counts.clip(0.5) / FLAT)
            recon = partial(svmbir.recon, sinogram, np.deg2rad(angles), svmbir_lib_path=cache, **options)
            first = recon()  # stores its matrix, and shows which way round its image is
            turns = [
                lambda x, k=k, t=t: np.rot90(x.swapaxes(1, 2) if t else x, k, (1, 2)) for k in range(4) for t in (0, 1)
            ]
            turn = max(turns, key=lambda turn: psnr(turn(first), truth))
            yield _timed("svmbir", lambda: turn(recon()), truth, device)
    for prior in ("auto", "tv"):
        call = partial(mm.reconstruct, counts, angles, mode="transmission", flat=FLAT, prior=prior, device=device)
        yield _timed(prior, call, truth, device)


def report(device: torch.device, shape: tuple[int, ...] = (40, 256, 256), size: int = 256) -> str:
    list(stack((12, 24, 24), device)), list(slices(96, device))  # the first calls load code
    jobs = {"×".join(map(str, shape)) + " stack": stack(shape, device), f"eight {size}² slices": slices(size, device)}
    rows = []
    for job, entries in jobs.items():
        peer, *ours = entries
        for name, seconds, quality in (peer, *ours):
            against = f"{seconds / peer.seconds:.2f}", f"{quality - peer.quality:+.2f}"
            rows.append([job, name, f"{seconds:.1f}", f"{quality:.2f}", *against])
    return table(["job", "method", "seconds", "dB", "time over the peer's", "dB over the peer's"], rows)
