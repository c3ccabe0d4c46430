"""Draw the pictures of the README and docs/method.md."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchmm as mm
from torchmm.imaging.phantoms import scene, shepp_logan
from torchmm.linesearch import Options, majorant, sampled, search
from torchmm.terms._binding import Setting

IMAGES = Path(__file__).parents[1] / "docs" / "images"


@np.errstate(all="ignore")
def majorants() -> Figure:
    slack, delta, strength = torch.tensor([[0.25, 2.0, 1.5], [1.0, -1.0, -0.3], [0.25, 0.15, 2.0]])
    slope, line = np.float64(-1.5), mm.Poisson(strength)._bind(Setting(slack, 0)).line(slack, delta)

    def f(steps: np.ndarray | np.float64) -> np.ndarray:
        walked = steps[..., None] * (delta / slack).numpy()
        return slope * steps + (strength.numpy() * (walked - np.log1p(walked))).sum(-1)

    figure = Figure((6.5, 3.8), layout="constrained")
    axis, steps = figure.subplots(), np.linspace(0, 1.9995, 2000)
    axis.plot(steps, f(steps), "k", linewidth=2, label="f")
    start = np.float64(0)
    for number in (1, 2):
        sample, ahead = sampled([line], start), steps[steps >= start]
        axis.plot(ahead, f(start) + majorant(sample, slope + sample.rise, ahead - start), label=f"majorant {number}")
        axis.plot(start, f(start), "ko")
        start = search([line], slope, None, Options(number), torch.finfo(slack.dtype).eps)
        axis.axvline(start, color=f"C{number - 1}", linestyle=":")
    axis.plot(start, f(start), "ko")
    axis.axvline(2, color="grey", linewidth=3, label="wall")
    axis.set(xlabel="step α", ylim=(-0.95, 0.15))
    axis.legend(loc="lower left")
    return figure


def showcase() -> Figure:
    torch.manual_seed(0)
    psf, angles = mm.psf.gaussian(2.0), torch.arange(180.0)
    blurred = torch.poisson(mm.Convolution(psf, (256, 256))(300 * scene(256).float()))
    sinogram = torch.poisson(10 * mm.Radon((192, 192), angles, 192)(shepp_logan(192).float()))
    panels = {
        "blurred photon counts": (blurred, 300),
        "mm.deconvolve(counts, psf)": (mm.deconvolve(blurred, psf).x, 300),
        "emission sinogram": (sinogram, None),
        "mm.reconstruct(sinogram, angles)": (mm.reconstruct(sinogram, angles).x, 6),
    }
    figure = Figure((12, 3.3), layout="constrained")
    for axis, (title, (image, white)) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axis.imshow(image, cmap="gray", vmin=0, vmax=white, aspect=image.shape[1] / image.shape[0])
        axis.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    for draw in (majorants, showcase):
        draw().savefig(IMAGES / f"{draw.__name__}.png", dpi=90)
