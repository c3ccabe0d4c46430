"""`torchmm tomo`: from a scan to its slices, alone or as one of torchrun's ranks."""

from argparse import Namespace
from typing import Any

import numpy as np

from torchmm.cli import batch, record
from torchmm.cli.job import Job, exit_status, short_name
from torchmm.cli.ranks import Alone
from torchmm.cli.scan import Scan
from torchmm.cli.scan_files import bin_width, with_voxel_size
from torchmm.cli.store import Glimpse
from torchmm.io import fits
from torchmm.io.stored import Stored, describe


def run(flags: Namespace) -> int:
    return batch.run(flags, _reconstruct)


def _reconstruct(flags: Namespace, ranks: Alone) -> int:
    job = Job(flags, ranks)
    scan = Scan(job)
    stack = scan.stored.values.ndim == 3
    # A sinogram's pixel size and sky coordinates say nothing about its slices.
    header = {name: value for name, value in scan.stored.metadata.items() if name == "fits"}
    output = Stored(np.empty(0), "ZYX"[not stack :], metadata=fits.without(header, unit=True, coordinates=True))
    output = with_voxel_size(output, scan.stored, flags)
    spacing = bin_width(job, scan.stored)
    size = flags.size or scan.shape[-1]
    if job.leads:
        job.output.rehearse(output, (scan.slices, size, size)[not stack :], None)
    shared = f", on {ranks.size} ranks" * (ranks.size > 1)
    job.notes.append(f"reconstructing {describe(scan.stored.values.shape)} values as {scan.mode} data{shared}")

    from torchmm.imaging import reconstruct
    from torchmm.imaging.tomography._axis import MIDDLE_IF_IT_FITS

    if scan.arguments["center"] is None and flags.calibrate != "none":
        scan.arguments["center"] = MIDDLE_IF_IT_FITS
    with job.working() as stop:
        result = job.solve(reconstruct, stop, spacing=spacing, **scan.arguments)
        known = {"mode": scan.mode} | ({} if spacing is None else {"spacing": spacing})
        ending = job.finish(result, output, lambda slices: slices if stack else slices[0], None, **known)
    job.draw(lambda: _report(flags, scan, result, _middle(result)), lambda one: _report(flags, scan, result, one))
    return exit_status(ending, flags.strict)


def _middle(result: Any) -> Glimpse:
    image, prediction = result.x.cpu().numpy(), result.prediction.cpu().numpy()
    if image.ndim == 2:
        return Glimpse((0,), image, prediction)
    return Glimpse((len(image) // 2,), image[len(image) // 2], prediction[:, len(image) // 2])


def _report(flags: Namespace, scan: Scan, result: Any, shown: Glimpse) -> Any:
    from torchmm.plot import Panel, figure

    data, mask, title = scan.stored.values, scan.arguments["mask"], short_name(flags.input)
    if data.ndim == 3:
        data, mask = data[:, shown.place[0]], None if mask is None else mask[:, shown.place[0]]
        title += f", slice {range(scan.shape[1])[flags.slices or slice(None)][shown.place[0]]}"
    data = np.asarray(data) if mask is None else np.where(mask, data, np.nan)
    residual = Panel("input - model", data - shown.prediction, signed=True, sinogram=True)
    return figure(
        title,
        [Panel("input", data, sinogram=True), Panel("result", shown.image), residual],
        result.history,
        caption=record.caption(result),
    )
