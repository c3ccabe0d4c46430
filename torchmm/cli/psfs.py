"""The PSFs that depend on a file: read from one, averaged from its beads, or modelled on the image's optics."""

import os
from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np

from torchmm.cli import optics
from torchmm.cli.console import Refusal
from torchmm.cli.job import Job, naming_the_source
from torchmm.cli.layout import Layout
from torchmm.io.calibration import MICROMETRES, Spacing
from torchmm.io.stored import Stored, blaming, describe


def apply_optics_flags(flags: Namespace, image: Stored) -> None:
    """Give the image the voxel size of --spacing, and refuse the optics' flags where they would do nothing."""
    if flags.spacing is not None:
        image.spacing = _spacing("--spacing", flags.spacing, image)
    unused = [name for name in optics.MODEL_FLAGS if getattr(flags, name) is not None]
    if unused and not _is_auto(flags.psf):
        raise Refusal(f"--{unused[0].replace('_', '-')} describes the optics for --psf auto, but --psf is {flags.psf}")


def provide_psf(job: Job, image: Stored) -> Stored:
    """The PSF that --psf names, on the image's pixels. The image's values are not read."""
    source = job.flags.psf
    if _is_auto(source):
        return _modelled(job, image)
    beads = source.lower().startswith("beads:") and not os.path.exists(source)
    request = job.request("psf", source[len("beads:") :] if beads else source)
    psf = job.read(replace(request, ndim=min(image.values.squeeze().ndim, 2))).grey()
    if job.flags.psf_spacing is not None:
        psf.spacing = _spacing("--psf-spacing", job.flags.psf_spacing, psf)
        if not image.spacing.to("µm"):
            raise Refusal(f"{job.flags.input}: states no voxel size to resample the PSF to; give --spacing")
    elif psf.spacing and not image.spacing:
        doubt = "states a pixel size and the image does not, so they are taken as equal; --spacing gives the image's"
        job.notes.append(f"{source}: {doubt}")
    job.sources["psf"] = source
    psf = _channels_like(job, psf, image)
    with naming_the_source({}, Namespace(command=f"--psf {source}")):
        psf = _from_beads(job, psf, image) if beads else replace(psf, values=psf.filled(0), valid=None)
        return _turned_like(_resampled(job, psf, image), image)


def voxel_size(job: Job, image: Stored, layout: Layout) -> list[float] | None:
    """Along the axes that are blurred, if all are known and they differ."""
    letters = image.letters.replace("C", "Z").replace("S", "Z") if image.axes in ("CYX", "SYX") else image.letters
    sizes = [image.spacing.sizes.get(letters[axis], 0) for axis in layout.blurred]
    if not min(sizes) > 0 or max(sizes) / min(sizes) < 1.005:
        return None
    job.notes.append(
        f"the prior allows for voxels whose sides are as {' : '.join(f'{s / min(sizes):.3g}' for s in sizes)}"
    )
    return sizes


def _is_auto(source: str) -> bool:
    return source.lower() == "auto" and not os.path.isfile(source)


def _spacing(flag: str, sizes: list[float], stored: Stored) -> Spacing:
    """One size is the pixel's, and leaves the step in depth as the file has it. More go with the last axes of space."""
    letters = [letter for letter in stored.letters if letter in "ZYX"]
    if len(letters) < len(sizes) == 3 == stored.values.ndim:  # its planes may be labelled as channels
        letters = list("ZYX")
    if len(sizes) > len(letters):
        raise Refusal(f"{flag}: has {len(sizes)} sizes, but the axes of space are {', '.join(letters)}")
    given = dict.fromkeys("YX", sizes[0]) if len(sizes) == 1 else dict(zip(letters[::-1], sizes[::-1], strict=False))
    return Spacing(stored.spacing.to("µm") | given, "µm")


def _space(flags: Namespace, image: Stored) -> tuple[Layout, str]:
    """How the image is laid out under a PSF of as many axes as it has, and the letters of those axes."""
    with blaming(flags.input, "cannot be deblurred"):
        layout = Layout.of(image, flags.channel_axis, None)
    letters = "".join(image.letters[axis] for axis in layout.blurred)
    return layout, letters if set(letters) <= set("ZYX") and "X" in image.axes else "ZYX"[-len(letters) :]


def _modelled(job: Job, image: Stored) -> Stored:
    layout, letters = _space(job.flags, image)
    channels = [axis for axis in layout.apart if image.axes[axis : axis + 1] != "T"]
    count = layout.shape[channels[-1]] if channels else 1
    kernels = optics.model(job, image, letters, [layout.shape[axis] for axis in layout.blurred], count)
    job.sources["psf"] = "auto"
    return _stacked(kernels, letters)


def _stacked(kernels: list[np.ndarray], letters: str) -> Stored:
    """One PSF for each channel, all padded to the size of the largest."""
    if all(np.array_equal(each, kernels[0]) for each in kernels):
        return Stored(kernels[0], letters)
    largest = np.max([each.shape for each in kernels], axis=0)
    padded = [np.pad(each, [(extra, extra) for extra in (largest - each.shape) // 2]) for each in kernels]
    return Stored(np.stack(padded), "C" + letters)


def _from_beads(job: Job, stack: Stored, image: Stored) -> Stored:
    from torchmm.psf._beads import average_beads

    values, axis = stack.filled(np.nanmedian(stack.values) if stack.valid is not None else 0), stack.channel_axis
    # tifffile labels the planes of a plain stack as channels, unless it is told otherwise.
    alike = (
        axis is not None
        and image.channel_axis is not None
        and values.shape[axis] == image.values.shape[image.channel_axis]
    )
    channels = (
        np.moveaxis(values, axis, 0) if axis is not None and (alike or values.squeeze().ndim > 3) else values[None]
    )
    if not np.isfinite(values).all():
        raise ValueError("has NaN or infinite values")
    kernels, flat = [], len(_space(job.flags, image)[1]) == 2
    for number, channel in enumerate(channels):
        beads = average_beads(channel)
        letters, sizes = "ZYX"[-beads.psf.ndim :], stack.spacing.to("µm")
        known = set(letters) <= set(sizes)
        widths = [
            f"{width * (sizes[each] if known else 1):.3g}" for width, each in zip(beads.fwhm, letters, strict=True)
        ]
        found = f"averaged {beads.used} of the {beads.found} beads found" + f" in channel {number}" * (
            len(channels) > 1
        )
        job.notes.append(f"{job.flags.psf}: {found}; their FWHM is {' x '.join(widths)} {'µm' if known else 'voxels'}")
        kernels.append(beads.psf[len(beads.psf) // 2] if flat and beads.psf.ndim == 3 else beads.psf)
    if flat and beads.psf.ndim == 3:
        job.notes.append(f"{job.flags.psf}: took the plane of best focus, as the image is no stack")
    return replace(_stacked(kernels, "ZYX"[-kernels[0].ndim :]), spacing=stack.spacing)


def _resampled(job: Job, psf: Stored, image: Stored) -> Stored:
    from torchmm.psf._resample import SAME_SIZE, resample

    unit = image.spacing.unit
    own, wanted = psf.spacing.to(unit), image.spacing.sizes
    letters = psf.letters.replace("C", "Z") if psf.axes == "CYX" and image.channel_axis is None else psf.letters
    axes = [
        axis for axis, letter in enumerate(letters) if letter in own and letter in wanted and psf.values.shape[axis] > 1
    ]
    if all(abs(own[letters[axis]] / wanted[letters[axis]] - 1) <= SAME_SIZE for axis in axes):
        return psf
    for stored, flag, name in ((psf, "psf_spacing", job.flags.psf), (image, "spacing", job.flags.input)):
        if stored.spacing.unit in MICROMETRES and stored.spacing.sizes.get("X") == 1 and not getattr(job.flags, flag):
            doubt = f"its pixel size of exactly 1 {stored.spacing.unit} may mean unknown, so the PSF was not resampled"
            job.notes.append(f"{name}: {doubt}; --{flag.replace('_', '-')} confirms it")
            return psf
    before, after = ([sizes[letters[axis]] for axis in axes] for sizes in (own, wanted))
    last = range(-len(axes), 0)
    values = np.moveaxis(resample(np.moveaxis(psf.values, axes, last), before, after), last, axes)
    shown = "µm" if unit in MICROMETRES else "arcsec"
    old, new = (" x ".join(f"{each.spacing.to(shown)[letters[axis]]:.4g}" for axis in axes) for each in (psf, image))
    job.notes.append(
        f"{job.flags.psf}: resampled from its pixel size of {old} {shown} to the image's {new} {shown},"
        f" which gives {describe(values.shape)} values"
    )
    return replace(psf, values=values, spacing=image.spacing)


def _channels_like(job: Job, psf: Stored, image: Stored) -> Stored:
    """With its channels in the image's order, if both files give them the same wavelengths or names."""
    axis = psf.channel_axis
    for label in ("wavelength", "name"):
        own, wanted = ([getattr(channel, label) for channel in each.channels] for each in (psf, image))
        is_known = all(own) and len(set(own)) == len(own) == len(wanted) and set(own) == set(wanted)
        if is_known and own != wanted and axis is not None and psf.values.shape[axis] == len(own):
            job.notes.append(f"{job.flags.psf}: its channels were put in the image's order, by their {label}s")
            return psf.viewed(partial(np.take, indices=[own.index(each) for each in wanted], axis=axis))
        if is_known:
            break
    return psf


def _turned_like(psf: Stored, image: Stored) -> Stored:
    """With its axes of space in the image's order, which for a Leica's xzy scan is not the usual one."""
    places = [axis for axis, letter in enumerate(psf.letters) if letter in "ZYX"]
    wanted = [letter for letter in image.axes if letter in "ZYX"]
    if sorted(wanted) != sorted(psf.letters[axis] for axis in places):
        return psf
    sources = [psf.letters.index(letter) for letter in wanted]
    return replace(psf, values=np.moveaxis(psf.values, sources, places))
