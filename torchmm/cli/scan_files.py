"""What a scan's file settles beyond its arrays: which axis holds the views, and how large a voxel of the result is."""

from argparse import Namespace
from dataclasses import replace

from torchmm.cli.job import Job
from torchmm.io import reading, scans
from torchmm.io.calibration import MICROMETRES, Spacing
from torchmm.io.stored import FileError, Request, Stored, blaming


def find_view_axis(job: Job, request: Request) -> None:
    """MATLAB users keep their views along any axis. If the file's own angles fit just one, set --view-axis to it."""
    with blaming(request.path, reading.DAMAGED):
        if job.flags.view_axis or job.flags.angles or not reading.identify(request.path).startswith("MATLAB"):
            return
    scan = reading.open_lazily(request)
    if source := scan.beside.get("angles"):
        views = len(scans.read_angles(job.request("angles", source), job.flags.angle_unit).values)
        if scan.values.shape[0] != views and scan.values.shape.count(views) == 1 and scan.values.ndim <= 3:
            job.flags.view_axis = scan.values.shape.index(views)
            job.notes.append(
                f"{request.path}: its {views} angles fit axis {job.flags.view_axis}, so that holds the views"
            )


def with_voxel_size(output: Stored, scan: Stored, flags: Namespace, voxel: float) -> Stored:
    """A voxel is `voxel` bins wide. Except in a cone beam, it is as high as the detector rows that it stands for."""
    unit = flags.spacing_unit or scan.spacing.unit
    if unit not in MICROMETRES:
        return output
    detector = [letter for axis, letter in enumerate("ZYX"[-scan.values.ndim :]) if axis != flags.view_axis]
    *heights, width = (scan.spacing.to(unit).get(letter) for letter in detector)
    if flags.spacing_unit:  # the pixels keep their shape, or are square
        heights = [flags.spacing * (height / width if height and width else 1) for height in heights]
        width = flags.spacing
    binning, step = flags.bin or 1, (flags.slices or slice(None)).step or 1
    pixel = width and width * binning * voxel
    height = pixel if flags.geometry == "cone" else heights[0] * binning if heights and heights[0] else None
    height = height and height * step
    return replace(output, spacing=Spacing.of(unit, Z=height, Y=pixel, X=pixel))


def bin_width(job: Job, scan: Stored) -> float | None:
    """--spacing, which may leave it to the file."""
    if job.flags.spacing != "auto":
        return job.flags.spacing
    letter = "Y" if job.flags.view_axis == scan.values.ndim - 1 else "X"
    if scan.spacing.unit not in MICROMETRES or not (width := scan.spacing.sizes.get(letter)):
        raise FileError(f"{job.flags.input}: does not say how wide a bin is; give the width as --spacing WIDTH")
    job.notes.append(f"a bin is {width:g} {scan.spacing.unit} wide, so the result's values are per {scan.spacing.unit}")
    return width
