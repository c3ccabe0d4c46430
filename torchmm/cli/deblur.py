"""`torchmm deblur`: from an image file and a PSF to a file of the same shape."""

import os
import re
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from torchmm.cli import batch, camera, console, record
from torchmm.cli.job import Job, exit_status, naming_the_source, short_name
from torchmm.cli.layout import MOST_CHANNELS, Layout
from torchmm.cli.masks import read_mask
from torchmm.cli.psfs import apply_optics_flags, provide_psf, voxel_size
from torchmm.cli.ranks import Alone
from torchmm.cli.store import Glimpse
from torchmm.io import fits
from torchmm.io.lazy import Array, Lazy
from torchmm.io.stored import Stored, blaming, describe

PSF_FORMS = {
    "gaussian": ("SIGMA[,SIGMA[,SIGMA]]", 3),
    "airy": ("RADIUS[,RADIUS]", 2),
    "motion": ("LENGTH[,DEGREES]", 2),
    "moffat": ("FWHM[,BETA]", 2),
    "disc": ("RADIUS[,RADIUS]", 2),
}


@dataclass
class BuiltInPsf:
    """A PSF given as NAME:NUMBER,NUMBER."""

    name: str
    numbers: list[float]

    @classmethod
    def parse(cls, text: str) -> "BuiltInPsf | None":
        name, _, rest = text.lower().partition(":")
        if name not in PSF_FORMS or os.path.isfile(text):
            if re.fullmatch(r"[a-z]{2,}:[\d.,]+", text.lower()) and not os.path.isfile(text.partition(":")[0]):
                raise console.Refusal(f"--psf {text}: no such file; the built-in PSFs are {', '.join(PSF_FORMS)}")
            return None
        form, most = PSF_FORMS[name]
        try:
            numbers = [float(part) for part in re.split("[,:]", rest)]
        except ValueError:
            numbers = []
        if not 1 <= len(numbers) <= most:
            raise console.Refusal(f"--psf {text}: expected {name}:{form}")
        return cls(name, numbers)

    @property
    def ndim(self) -> int | None:
        """The most axes that it can have; None if it follows the image."""
        return 2 if self.name != "gaussian" else len(self.numbers) if len(self.numbers) > 1 else None

    def build(self, ndim: int) -> np.ndarray:
        import torch

        from torchmm import psf

        if self.name == "motion":
            return psf.motion(self.numbers[0], sum(self.numbers[1:]), ndim=ndim, dtype=torch.float64).cpu().numpy()
        if self.name == "moffat":
            fwhm, beta = [*self.numbers, 2.5][:2]
            return psf.moffat(fwhm, beta, ndim=ndim, dtype=torch.float64).cpu().numpy()
        widths = self.numbers if len(self.numbers) > 1 else self.numbers[0]
        return getattr(psf, self.name)(widths, ndim=ndim, dtype=torch.float64).cpu().numpy()


def run(flags: Namespace) -> int:
    BuiltInPsf.parse(flags.psf)
    return batch.run(flags, _deblur)


def _deblur(flags: Namespace, ranks: Alone) -> int:
    job = Job(flags, ranks)
    built_in = BuiltInPsf.parse(flags.psf)
    image = job.open(job.request("image", flags.input))
    apply_optics_flags(flags, image)
    if built_in:
        psf_ndim = built_in.ndim
    else:
        stored_psf = provide_psf(job, image)
        psf_ndim = _blurred_axes(stored_psf, image)
    channel_axis = camera.channel_axis(job, image, is_volume=bool(built_in) and psf_ndim == 3)
    with blaming(flags.input, "cannot be deblurred"):
        layout = Layout.of(image, channel_axis, psf_ndim)
    job.notes += layout.notes

    def spread(name: str, values: Array) -> Array:
        with blaming(job.sources.get(name), "does not fit the image"):
            return layout.spread(Lazy.of(values) if isinstance(image.values, Lazy) else values)

    maps = camera.read_maps(job, image, layout)
    mask = read_mask(
        job, image, spread, *(spread(name, each.valid) for name, each in maps.items() if each.valid is not None)
    )
    arguments: dict[str, Any] = {
        name: layout.fold(spread(name, each.filled(0))) if each.values.ndim else float(each.values)
        for name, each in maps.items()
    }
    arguments |= camera.per_channel(job, layout) | ({"background": "auto"} if flags.background == "auto" else {})
    arguments |= camera.encoding(job, image, is_linear="exposure" in maps or "variance" in maps)
    output = _like(image, layout, same_units=flags.exposure is None)
    data = image.values if flags.exposure is None else None
    if job.leads:
        job.output.rehearse(output, layout.shape, data)

    if built_in:
        with naming_the_source({}, Namespace(command=f"--psf {flags.psf}")):
            psf = built_in.build(len(layout.blurred))
        job.sources["psf"] = flags.psf
    else:
        with blaming(flags.psf, "does not fit the image"):
            psf = layout.fold_psf(stored_psf)
    shared = f", on {ranks.size} ranks" * (ranks.size > 1)
    job.notes.append(f"deblurring {describe(layout.shape)} values with a PSF of {describe(psf.shape)}{shared}")

    from torchmm.imaging import deconvolve

    arguments.update(mask=None if mask is None else layout.fold(mask), channel_axis=0 if layout.apart else None)
    arguments.update(spacing=voxel_size(job, image, layout))
    with job.working() as stop:
        result = job.solve(deconvolve, stop, image=layout.fold(image.values), psf=psf, **arguments)
        ending = job.finish(result, output, layout.unfold, data)
    job.draw(
        lambda: _report(flags, image, layout, mask, result),
        lambda glimpse: _report_on_a_tile(flags, image, layout, mask, result, glimpse),
    )
    return exit_status(ending, flags.strict)


def _blurred_axes(psf: Stored, image: Stored) -> int:
    """How many axes the PSF blurs, at most."""
    ndim = max(psf.values.squeeze().ndim, min(psf.values.ndim, 2))
    if psf.channel_axis is None or image.channel_axis is None or ndim < 3:
        return ndim
    channels = psf.values.shape[psf.channel_axis]
    if not psf.format and psf.axes.startswith("C"):  # made here, so its channels are no guess
        return ndim - 1
    named = "C" in psf.axes or psf.axes == image.axes == "YXS"
    return ndim - (named and 1 < channels == image.values.shape[image.channel_axis] <= MOST_CHANNELS)


def _like(image: Stored, layout: Layout, same_units: bool) -> Stored:
    """The input's description, as it applies to the result."""
    axes = image.axes
    if not layout.apart:
        axes = re.sub("[CS]", "Z", axes) if axes in ("CYX", "SYX") else axes
    elif len(layout.apart) == 1 and len(layout.blurred) == 2 and image.channel_axis is None and "Z" not in axes:
        axis, letters = layout.apart[0], dict(zip(layout.blurred, "YX", strict=True))
        if layout.shape[axis] == 3 and "T" not in axes:
            letters[axis] = "S" if axis == len(layout.shape) - 1 else "C"
            axes = "".join(letters.get(each, "Q") for each in range(len(layout.shape)))
    return replace(image, axes=axes, metadata=fits.without(image.metadata, unit=not same_units, coordinates=False))


def _report(flags: Namespace, image: Stored, layout: Layout, mask: Array | None, result: Any) -> Any:
    data = layout.fold(np.asarray(image.values) if mask is None else np.where(mask, image.values, np.nan))
    arrays, where = [data, result.x.cpu().numpy(), data - result.prediction.cpu().numpy()], ""
    if layout.apart and len(data) == 3 and data.ndim == 3:
        arrays = [np.moveaxis(each, 0, -1) for each in arrays]
    else:
        # The plane with the most contrast is the one in focus.
        leading = data.shape[: max(data.ndim - 2, bool(layout.apart))]
        index = np.unravel_index(np.ma.masked_invalid(data.reshape(*leading, -1)).var(-1).argmax(), leading)
        arrays, where = [each[index] for each in arrays], f", plane {', '.join(map(str, index))}" * bool(index)
    return _figure(flags, image, arrays, where, result)


def _report_on_a_tile(
    flags: Namespace, image: Stored, layout: Layout, mask: Array | None, result: Any, glimpse: Glimpse
) -> Any:
    place = glimpse.place if layout.apart else glimpse.place[1:]
    data = np.asarray(layout.fold(image.values)[place])
    data = data if mask is None else np.where(layout.fold(mask)[place], data, np.nan)
    where = ", ".join(f"{each.start}:{each.stop}" if isinstance(each, slice) else str(each) for each in place)
    return _figure(flags, image, [data, glimpse.image, data - glimpse.prediction], f" [{where}]", result)


def _figure(flags: Namespace, image: Stored, arrays: list[np.ndarray], where: str, result: Any) -> Any:
    from torchmm.plot import Panel, figure

    panels = [Panel("input", arrays[0]), Panel("result", arrays[1]), Panel("input - model", arrays[2], signed=True)]
    origin: Literal["upper", "lower"] = "lower" if "fits" in image.metadata else "upper"
    return figure(short_name(flags.input) + where, panels, result.history, origin, record.caption(result))
