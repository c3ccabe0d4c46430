"""Nikon's ND2. Each stage position is a series."""

import warnings
from typing import Any

import numpy as np

from torchmm.io.calibration import Channel, Spacing, airy_units, microscope_mode, positive
from torchmm.io.lazy import Lazy, Region
from torchmm.io.stored import Request, Stored, first_series, optional

IN_A_FRAME = "CYXS"


def read(request: Request) -> Stored:
    library = optional("nd2", "reading ND2")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a file that failed to open and so was never closed
        with library.ND2File(request.path.absolute()) as file:
            sizes, dtype = dict(file.sizes), np.dtype(file.dtype)
            channels, spacing, time_step = _channels(file), _spacing(file), _time_step(file)
    shape = tuple(length for letter, length in sizes.items() if letter in IN_A_FRAME)

    def frame(number: int) -> Lazy:
        def fetch(region: Region) -> np.ndarray:
            with file:  # closing it lets go of the library's memory map
                return file.read_frame(number).reshape(shape)[region].copy()

        return Lazy(shape, dtype, fetch, int(np.prod(shape)))

    values = Lazy.grid([length for letter, length in sizes.items() if letter not in IN_A_FRAME], frame(0), frame)
    number, notes = first_series(request.key, [""] * sizes.get("P", 1), "position")
    values = values[tuple(number if letter == "P" else slice(None) for letter in sizes)]
    stored = Stored(values, "".join(sizes).replace("P", ""), notes=notes, key=str(number))
    stored.siblings = [str(other) for other in range(sizes.get("P", 1)) if other != number]
    stored.channels, stored.spacing, stored.time_step = channels, spacing, time_step
    return stored


def _described(file: Any) -> list[Any]:
    return getattr(file.metadata, "channels", None) or []  # the oldest files have no such record


def _spacing(file: Any) -> Spacing:
    for channel in _described(file):
        sizes = zip("XYZ", channel.volume.axesCalibration, channel.volume.axesCalibrated, strict=True)
        return Spacing.of("µm", **{letter: size for letter, size, known in sizes if known and letter in file.sizes})
    return Spacing()


def _time_step(file: Any) -> float | None:
    """The mean step by the frames' own times, since the period asked for is 0 for "as fast as possible"."""
    if (count := file.sizes.get("T", 1)) == 1 or file.is_legacy:
        return None
    last = next(number for number, place in enumerate(file.loop_indices) if place.get("T") == count - 1)
    start, end = (file.frame_metadata(number).channels[0].time.relativeTimeMs for number in (0, last))
    return positive((end - start) / (count - 1), 1e-3)


def _channels(file: Any) -> list[Channel]:
    channels = []
    for each in _described(file):
        lens, emission = each.microscope, positive(each.channel.emissionLambdaNm, 1e-3)
        na = positive(lens.objectiveNumericalAperture)
        channels.append(
            Channel(
                name=each.channel.name,
                mode=microscope_mode(" ".join(lens.modalityFlags)),
                na=na,
                immersion_index=positive(lens.immersionRefractiveIndex),
                wavelength=emission,
                excitation=positive(each.channel.excitationLambdaNm, 1e-3),
                pinhole=airy_units(positive(lens.pinholeDiameterUm), lens.objectiveMagnification, emission, na),
            )
        )
    return channels
