"""Nikon's ND2. Each stage position is a series."""

import math
import warnings
from typing import Any

import numpy as np

from torchmm.io import gaps
from torchmm.io.calibration import Channel, Spacing, airy_units, microscope_mode, positive
from torchmm.io.lazy import Lazy, Region, extent
from torchmm.io.stored import Request, Stored, Unusable, first_series, optional

IN_A_FRAME = "CYXS"


def read(request: Request) -> Stored:
    library = optional("nd2", "reading ND2")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a file that failed to open and so was never closed
        with library.ND2File(request.path.absolute()) as file:
            sizes, dtype = dict(file.sizes), np.dtype(file.dtype)
            shape = tuple(length for letter, length in sizes.items() if letter in IN_A_FRAME)
            loops = {letter: length for letter, length in sizes.items() if letter not in IN_A_FRAME}
            planned = math.prod(loops.values())
            if not (taken := [number for number in _taken(file, request, shape) if number < planned]):
                raise Unusable("is truncated: it holds none of its frames")
            for letter in list(loops)[:1]:  # an acquisition that was stopped ends with the last round that it began
                loops[letter] = sizes[letter] = taken[-1] // (planned // loops[letter]) + 1
            channels, spacing, time_step = _channels(file), _spacing(file), _time_step(file, loops, taken)

    def frame(number: int) -> Lazy:
        def fetch(region: Region) -> np.ndarray:
            if number not in present:
                return np.zeros(extent(region), dtype)
            with file:  # closing it lets go of the library's memory map
                return file.read_frame(number).reshape(shape)[region].copy()

        return Lazy(shape, dtype, fetch, int(np.prod(shape)))

    present, counts = set(taken), list(loops.values())
    stored = Stored(Lazy.grid(counts, frame(0), frame))
    if len(taken) < math.prod(counts):
        corners = np.pad(np.transpose(np.unravel_index(taken, counts)), [(0, 0), (0, len(shape))])
        valid = gaps.in_boxes(stored.values.shape, corners, [1] * len(counts) + list(shape))
        gaps.mark(stored, valid, f"it holds only {len(taken)} of its {planned} frames")
    number, notes = first_series(request.key, [""] * sizes.get("P", 1), "position")
    notes += [f"its acquisition was stopped after {len(taken)} of {planned} frames"] * (math.prod(counts) < planned)
    stored = stored.viewed(lambda values: values[tuple(number if letter == "P" else slice(None) for letter in sizes)])
    stored.axes, stored.notes, stored.key = "".join(sizes).replace("P", ""), notes, str(number)
    if sizes.get("S", 1) >= 3:  # blue is stored first
        stored = stored.viewed(lambda values: values[..., 2::-1])
    stored.siblings = [str(other) for other in range(sizes.get("P", 1)) if other != number]
    stored.channels, stored.spacing, stored.time_step = channels, spacing, time_step
    return stored


def _taken(file: Any, request: Request, shape: tuple[int, ...]) -> list[int]:
    """The numbers of the frames that are there. The library gives zeros for the others."""
    if (offsets := getattr(file._rdr, "_frame_offsets", None)) is None:
        return list(range(min(file.attributes.sequenceCount, request.path.stat().st_size)))
    length = 1 if file.attributes.compressionType else math.prod(shape) * file.dtype.itemsize
    return sorted(number for number, offset in offsets.items() if offset + length <= request.path.stat().st_size)


def _described(file: Any) -> list[Any]:
    return getattr(file.metadata, "channels", None) or []  # the oldest files have no such record


def _spacing(file: Any) -> Spacing:
    for channel in _described(file):
        sizes = zip("XYZ", channel.volume.axesCalibration, channel.volume.axesCalibrated, strict=True)
        return Spacing.of("µm", **{letter: size for letter, size, known in sizes if known and letter in file.sizes})
    return Spacing()


def _time_step(file: Any, loops: dict[str, int], taken: list[int]) -> float | None:
    """The mean step by the frames' own times, since the period asked for is 0 for "as fast as possible"."""
    if loops.get("T", 1) == 1 or file.is_legacy:
        return None
    times = np.unravel_index(taken, list(loops.values()))[list(loops).index("T")]
    start, end = (file.frame_metadata(taken[at]).channels[0].time.relativeTimeMs for at in (0, times.argmax()))
    return positive((end - start) / max(times.max() - times[0], 1), 1e-3)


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
