"""What `torchmm tomo` does otherwise for a cone beam: a Nikon scanner's file, and slices that are not detector rows."""

from typing import Any

import numpy as np

from torchmm.cli.job import Job
from torchmm.io.calibration import convert
from torchmm.io.stored import FileError, Request
from torchmm.io.xtekct import NikonScan, beside, read_xtekct


def adopt_nikon(job: Job, request: Request) -> NikonScan | None:
    """If the input is a .xtekct file, or a folder with one, let it speak for the flags that were not given."""
    if (path := beside(request.path)) is None or job.flags.geometry not in (None, "cone"):
        return None
    scan, flags = read_xtekct(path), job.flags
    unit = flags.spacing_unit or scan.unit
    lengths = {"source_distance": scan.source_distance, "detector_distance": scan.detector_distance}
    own: dict[str, Any] = {"geometry": "cone", "spacing": scan.pitch, "spacing_unit": unit}
    own |= {name: convert(length, scan.unit, unit) or length for name, length in lengths.items()}
    # The format has no specification, so the data have the last word on the axis unless they are not to be asked.
    if flags.calibrate == "none":
        own |= {"center": list(scan.center), "tilt": scan.tilt}
    else:
        own["center"] = [scan.center[0], "auto"]
    if scan.white_level is not None and flags.mode in (None, "transmission"):
        own["flat"] = str(scan.white_level)
    if isinstance(flags.center, float | str):
        flags.center = [scan.center[0], flags.center]
    vars(flags).update({name: value for name, value in own.items() if getattr(flags, name) in (None, "auto")})
    job.files.append(path)
    job.notes += [f"{path}: took the geometry from it; lengths are in {unit}", *scan.notes]
    return scan


def nikon_angles(scan: NikonScan, shape: tuple[int, ...], source: str) -> np.ndarray:
    """They also check that the projections are those that the file describes."""
    if shape != (len(scan.angles), *scan.detectors):
        views, (rows, columns) = len(scan.angles), scan.detectors
        found = f"{shape[0]} of {' by '.join(map(str, shape[1:]))}"
        raise FileError(f"{source}: its .xtekct file lists {views} views of {rows} by {columns}, but there are {found}")
    return scan.angles


def voxel_in_bins(arguments: dict[str, Any]) -> float:
    """The side of a voxel, from `reconstruct`'s arguments."""
    given = arguments["pixel_size"]
    if given is None and arguments["geometry"] != "cone":
        return 1.0
    return _resolved(arguments) if given in (None, "auto") else given


def rows_of_slices(arguments: dict[str, Any]) -> dict[int, int]:
    """For each slice of a cone's result, in order, the detector row on which it falls at the axis."""
    from torchmm.imaging.tomography.cone._rig import row_at_axis, slices_seen

    rows, scale = arguments["sinogram"].shape[1], voxel_in_bins(arguments) / _resolved(arguments)
    total = slices_seen(rows, scale)
    return {k: row_at_axis(k, total, rows, scale) for k in range(total)[arguments["slices"] or slice(None)]}


def _resolved(arguments: dict[str, Any]) -> float:
    source, behind = arguments["source_distance"], arguments["detector_distance"]
    return 1.0 if source is None or behind is None else source / (source + behind)
