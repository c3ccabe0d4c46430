"""Which of the data count, from --mask and from what the files mark as missing."""

from collections.abc import Callable

import numpy as np

from torchmm.cli.job import Job
from torchmm.io import camera
from torchmm.io.lazy import Array, blocks, mapped, tally
from torchmm.io.stored import FileError, Stored


def read_mask(job: Job, data: Stored, fit: Callable[[str, Array], Array], *more: Array) -> Array | None:
    """Where `data` count: inside --mask, and marked missing neither by their file nor by `more` such flags."""
    source, parts = job.flags.mask, [part for part in (data.valid, *more) if part is not None]
    if parts:
        job.notes.append("masked the pixels that are blank or transparent")
    if source == "finite":
        parts.append(mapped(np.isfinite, data.values))
    elif source not in (None, "none"):
        parts.append(fit("mask", _given(job, job.number_or_file("mask", source, data.values.ndim))))
    elif data.values.dtype.kind == "f":
        valid = np.array(True) if data.valid is None else data.valid
        if bad := tally(mapped(lambda values, valid: ~np.isfinite(values) & valid, data.values, valid)):
            raise FileError(f"{job.flags.input}: has {bad} NaN or infinite values; --mask finite leaves them out")
    return mapped(lambda *flags: np.logical_and.reduce(flags), *parts, like=data.values) if parts else None


def _given(job: Job, mask: Stored) -> Array:
    if mask.metadata.get("fits", {}).get("EXTNAME") == "DQ":
        job.notes.append(f"{job.flags.mask}: a DQ extension marks the bad pixels, so the mask is its inverse")
        return camera.unflagged(mask)
    values = mapped(np.nan_to_num, mask.filled(0))
    top = max(block.max() for block in blocks(values))
    if tally(mapped(lambda part: (part != 0) & (part != top), values)):
        job.notes.append(f"{job.flags.mask}: has several non-zero values; all of them count as true")
    return mapped(lambda part: part != 0, values)
