"""Deblurring. The unknown is larger than the image by the PSF's reach, so nothing is assumed beyond the edge."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch

from ...terms import Term
from .._arguments import read_device
from .._canvas import Piece
from .._request import Request, read_request
from .._result import ImagingResult
from .._run import announced, restore
from ._channels import alike, each_channel, merged
from ._frames import Frames, one_or_each
from ._job import Deblurring
from ._tiles import lay_out


def deconvolve(
    image: Any,
    psf: Any,
    *,
    noise: str = "auto",
    background: Any = 0,
    prior: str | Term | Sequence[str] | None = "auto",
    weight: Any = "auto",
    eps: Any = "auto",
    gain: Any = "auto",
    mask: Any = None,
    channel_axis: int | None = None,
    exposure: Any = None,
    variance: Any = None,
    saturation: float | None = None,
    gamma: str | float | None = "auto",
    spacing: Any = None,
    psf_spacing: Any = None,
    calibrate: str | bool = "auto",
    seed: int = 0,
    device: torch.device | str | None = None,
    memory: int | str | None = None,
    **options: Any,
) -> ImagingResult:
    """Estimate x >= 0 from image ≈ psf * (exposure · x) + background, in one to three dimensions.

    Args:
        image: an array or tensor, in any units.
        psf: at any scale, with its origin at index `size // 2`. With a channel axis too, one PSF for each channel.
        noise: "poisson", "gaussian", or "auto": Poisson unless the image has negative values.
        background: in the image's units: a number, one for each channel, a map, or "auto" for the level of the
            darkest parts. The result does not include it.
        prior: "learned", "hessian", "tv", "huber", "rdp", "entropy", "roughness", a term, None, or "auto" to choose
            on held-out data.
        weight: the prior's, or "auto" to choose on held-out data. Given alone, it is that of "tv".
        eps: the prior's scale, in the result's units; "auto" takes it from the image.
        gain: the image's units for each photon. It affects only the choice of prior and weight.
        mask: true where a measurement counts.
        channel_axis: an axis of colours, frames or planes, which are restored apart. `prior`, `weight`, `eps` and
            `gain` may then have one value for each.
        exposure: a map that multiplies the scene before the blur.
        variance: the noise's, as a number or a map. The noise is then Gaussian.
        saturation: the level from which a value is only a lower bound, if calibration cannot be left to find it.
        gamma: how the values encode light: "srgb", an exponent or None. "auto" takes arrays as linear, and decodes
            a Pillow picture that is a JPEG or has an sRGB or ICC tag.
        spacing: the size of the image's samples, slowest axis first and without the channels'. Priors use the ratios.
        psf_spacing: that of the PSF's, in the same unit. The PSF is resampled if it differs.
        calibrate: "auto" corrects the faults that the data reveal; False takes the instrument exactly as given.
        seed: of the split into fitted and held-out data.
        device: where to solve. The result is on the image's device.
        memory: the most that the process may hold, in bytes or as "4GiB"; by default a safe share of what is free.
            An image that needs more is solved in overlapping tiles.
        options: those of `minimize`, such as `tol`, `max_iter`, `bounds`, `callback` and `progress`.

    Returns:
        An `ImagingResult` whose `x` has the image's shape.
    """
    maps = {"background": background, "mask": mask, "exposure": exposure, "variance": variance}
    maps |= {"spacing": spacing, "psf_spacing": psf_spacing}
    common = read_request("auto", "auto", "auto", noise, "auto", seed, options, calibrate, memory)
    frames = Frames(image, psf, common, channel_axis=channel_axis, gamma=gamma, saturation=saturation, **maps)
    given = {"prior": prior, "weight": weight, "eps": eps, "gain": gain}
    settings = list(zip(*(each_channel(name, value, len(frames.data)) for name, value in given.items()), strict=True))
    requests = [read_request(p, w, e, noise, g, seed, options, calibrate) for p, w, e, g in settings]
    solver = read_device(device, frames.data)
    canvas, most = lay_out(frames, common, solver)
    jobs = [Deblurring(frames, channels, solver, canvas, most) for channels in alike(frames)]

    def unsolved(piece: Piece) -> tuple[torch.Tensor, torch.Tensor]:
        image, prediction = frames.unsolved((piece.rows, *canvas.tiles[piece.tile].solved))
        return frames.encoded(image), frames.encoded(prediction)

    result = merged(list(_runs(jobs, requests)), frames)
    canvas.close(result.reason == "stopped", unsolved)
    result.x, result.prediction = frames.as_given(canvas.image), frames.as_given(canvas.prediction)
    result.calibration = dict(frames.calibration)
    _report_calibration(jobs, result)
    return announced(result)


def _runs(jobs: list[Deblurring], requests: list[Request]) -> Iterator[tuple[list[int], ImagingResult]]:
    """One run for the channels of each job that were given the same settings, until the user stops one."""
    for job in jobs:
        waiting = job.channels
        while waiting:
            request = requests[waiting[0]]
            job.only([channel for channel in waiting if requests[channel] == request])
            channels, result = [c for family in job.wanted for c in family], restore(job, request, job.ledger())
            if (tiles := len(job.canvas.tiles)) > 1 and result.loss.numel() == tiles * len(channels):
                result.loss = result.loss.reshape((tiles,) if job.frames.channel_axis is None else (-1, tiles)).sum(-1)
            yield channels, result
            if result.reason == "stopped":
                return
            waiting = [channel for channel in waiting if channel not in channels]


def _report_calibration(jobs: list[Deblurring], result: ImagingResult) -> None:
    scales = {channel: known.scale for job in jobs for channel, known in job.known.items()}
    if min(scales.values()) < 1:
        result.calibration["psf_scale"] = one_or_each([scales[channel] for channel in sorted(scales)])
    if outliers := sum(job.tally["outliers"] for job in jobs):
        result.calibration["outliers"] = outliers
        result.notes.append(f"{outliers} outlier(s), such as hot pixels or cosmic rays, were left out.")
    if saturated := sum(job.tally["saturated"] for job in jobs):
        result.calibration["saturated"] = saturated
        result.notes.append(f"{saturated} saturated pixel(s) were taken as lower bounds.")
