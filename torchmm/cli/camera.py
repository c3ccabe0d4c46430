"""The arguments of `deconvolve` that describe the camera, from the flags or else from the image's file."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchmm.cli import console
from torchmm.cli.job import PER_CHANNEL, Job
from torchmm.cli.layout import Layout
from torchmm.io import camera, reading
from torchmm.io.lazy import Array, mapped, tally
from torchmm.io.stored import Stored, blaming


def channel_axis(job: Job, image: Stored, is_volume: bool) -> int | str | None:
    """--channel-axis, or else a FITS cube's axis of colours or wavelengths, unless the PSF `is_volume`."""
    if job.flags.channel_axis is not None or "fits" not in image.metadata or is_volume:
        return job.flags.channel_axis
    axes = camera.unblurred_axes(image.metadata["fits"], image.values.shape)
    if len(axes) > 1:  # only time points can be kept apart beside the channels
        image.axes = "".join("T" if axis in axes[:-1] else "Q" for axis in range(image.values.ndim))
    for axis in axes:
        job.notes.append(f"took axis {axis} as colour, wavelength or time; --channel-axis none blurs along it too")
    return axes[-1] if axes else None


def read_maps(job: Job, image: Stored, layout: Layout) -> dict[str, Stored]:
    """The background, exposure and variance that are known: each a number, a map, or one number for each channel."""
    maps = {} if (variance := _read_companions(job, image)) is None else {"variance": Stored(variance)}
    for name, word in (("background", "auto"), ("exposure", None), ("variance", "none")):
        if (source := getattr(job.flags, name)) in (None, word):
            continue
        try:
            found = Stored(np.array([float(part) for part in source.split(",")]).squeeze())
        except ValueError:
            found = None
        is_list = found is not None and found.values.ndim == 1
        maps[name] = found if found and is_list else job.number_or_file(name, source, image.values.squeeze().ndim)
        values = maps[name].values
        if is_list or (values.squeeze().ndim == 1 and len(layout.blurred) > 1 and layout.apart):
            levels = np.array(for_channels(name, np.ravel(values).tolist(), layout))
            maps[name] = Stored(np.broadcast_to(levels.reshape(layout.placed(layout.apart)), layout.shape))
    return maps


def _read_companions(job: Job, image: Stored) -> Array | None:
    """Leave out the pixels that a FITS file's DQ extension flags, and return the variance from its ERR."""
    if "fits" not in image.metadata:
        return None
    flags, header, path = job.flags, image.metadata["fits"], reading.locate(job.flags.input)[0]
    with blaming(path, "cannot be read"):
        found = camera.companions(path, header, image.values.shape)

    def extension(key: str) -> Stored:
        return job.open(replace(job.request("image", flags.input), key=key))

    if found.flaws and flags.mask in (None, "finite"):
        good = camera.unflagged(extension(found.flaws))
        if (flagged := good.size - tally(good)) > good.size / 2:
            job.notes.append("ignored the DQ extension, which flags most of the pixels")
        elif flagged:
            job.notes.append(f"left out the {flagged} pixels that DQ flags; --mask none keeps them")
            image.valid = good if image.valid is None else mapped(np.logical_and, image.valid, good)
    if not found.errors or flags.variance or flags.noise == "poisson" or flags.gamma not in (None, "auto", "none"):
        return None
    variance = mapped(lambda errors: np.square(errors, dtype=np.float64), extension(found.errors).filled(0))
    if tally(mapped(lambda part: part > 0, variance)) < variance.size / 2:
        job.notes.append("ignored the ERR extension, which is mostly empty")
        return None
    job.notes.append("took the noise from the ERR extension; --variance none ignores it")
    return variance


def encoding(job: Job, image: Stored, is_linear: bool) -> dict[str, Any]:
    """`gamma` and `saturation`. `is_linear` says that other arguments take the data as light already."""
    flags = job.flags
    gamma, saturation = None if flags.gamma in ("auto", "none") else flags.gamma, flags.saturation
    if flags.gamma in (None, "auto") and not is_linear:
        with blaming(flags.input, "cannot be read"):
            gamma = camera.gamma(reading.locate(flags.input)[0])
        job.notes += ["the file is a photograph; --gamma none takes its values as linear"] * (gamma is not None)
    if saturation is None and flags.calibrate != "none" and "fits" in image.metadata:
        saturation = camera.saturation(image.metadata["fits"])
        if saturation and tally(mapped(lambda part: part >= saturation, image.values)) > image.values.size / 2:
            saturation = None  # the card is in other units than the values
    return {"gamma": gamma, "saturation": saturation}


def per_channel(job: Job, layout: Layout) -> dict[str, Any]:
    """The settings that were given as lists."""
    lists = {name: value for name in PER_CHANNEL if isinstance(value := getattr(job.flags, name), list)}
    return {name: for_channels(name, values, layout) for name, values in lists.items()}


def for_channels(name: str, values: list[Any], layout: Layout) -> list[Any]:
    """One value for each of the solver's channels, which are the file's channels at each of its time points."""
    lengths = [layout.shape[axis] for axis in layout.apart]
    if len(values) == np.prod(lengths):
        return values
    if len(values) not in lengths:
        given = f"--{name} {','.join(str(value).removesuffix('.0') for value in values)}"
        if not lengths:
            raise console.Refusal(f"{given}: the image has one channel; write a decimal point, not a comma")
        raise console.Refusal(f"{given}: has {len(values)} values, but the image has {lengths[-1]} channels")
    axis = max(axis for axis, length in enumerate(lengths) if length == len(values))
    return [values[index[axis]] for index in np.ndindex(*lengths)]
