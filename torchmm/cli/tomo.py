"""`torchmm tomo`: from a scan to its slices, alone or as one of torchrun's ranks."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from torchmm.cli import console, record
from torchmm.cli.job import Ending, Job, exit_status, save_figure, short_name
from torchmm.cli.ranks import join_ranks
from torchmm.cli.scan import Scan
from torchmm.cli.scan_files import with_voxel_size
from torchmm.io import fits
from torchmm.io.stored import Stored, describe


def run(flags: Namespace) -> int:
    with join_ranks(flags.device, flags.rank_timeout) as ranks:
        job = Job(flags, leads=ranks.rank == 0)
        scan = Scan(job)
        stack = scan.stored.values.ndim == 3
        # A sinogram's pixel size and sky coordinates say nothing about its slices.
        header = {name: value for name, value in scan.stored.metadata.items() if name == "fits"}
        output = Stored(np.empty(0), "ZYX"[not stack :], metadata=fits.without(header, unit=True, coordinates=True))
        output = with_voxel_size(output, scan.stored, flags)
        size = flags.size or scan.shape[-1]
        if job.leads:
            job.output.rehearse(output, (scan.slices, size, size)[not stack :], None)
        shared = f", on {ranks.size} ranks" * (ranks.size > 1)
        job.notes.append(f"reconstructing {describe(scan.stored.values.shape)} values as {scan.mode} data{shared}")

        from torchmm.imaging import reconstruct
        from torchmm.imaging.tomography._axis import MIDDLE_IF_IT_FITS

        if scan.arguments["center"] is None and flags.calibrate != "none":
            scan.arguments["center"] = MIDDLE_IF_IT_FITS
        share, result = ranks.share(scan.slices), None
        with console.stop_requests() as stop:
            ranks.spread(stop)
            ranks.exchange(None)  # nobody starts the long work until everybody has read the files
            if share:
                slices = share if stack and ranks.size > 1 else None
                result = job.solve(reconstruct, stop, slices=slices, **scan.arguments)
            ending = _worst(ranks.exchange(None if result is None else Ending.of(result)))
            image = ranks.gather(None if result is None else result.x, scan.slices)
            if job.leads:
                with ranks.undisturbed:
                    job.finish(result, ending, replace(output, values=image.cpu().numpy()), None, mode=scan.mode)
    if job.leads and job.report is not None:
        save_figure(job.report, _report(flags, scan, result))
    return exit_status(ending, flags.strict)


def _worst(endings: list[Ending | None]) -> Ending:
    solved = [ending for ending in endings if ending is not None]
    worst = max(solved, key=lambda ending: (ending.reason == "stopped", not ending.converged))
    warnings = list(dict.fromkeys(warning for ending in solved for warning in ending.warnings))
    return replace(worst, iterations=max(ending.iterations for ending in solved), warnings=warnings)


def _report(flags: Namespace, scan: Scan, result: Any) -> Any:
    from torchmm.plot import Panel, figure

    data, mask, title = scan.stored.values, scan.arguments["mask"], short_name(flags.input)
    image, prediction = result.x.cpu().numpy(), result.prediction.cpu().numpy()
    if data.ndim == 3:
        middle = len(image) // 2  # of rank 0's share, which starts at the first slice
        data, prediction, image = data[:, middle], prediction[:, middle], image[middle]
        mask = None if mask is None else mask[:, middle]
        title += f", slice {range(scan.shape[1])[flags.slices or slice(None)][middle]}"
    data = data if mask is None else np.where(mask, data, np.nan)
    residual = Panel("input - model", data - prediction, signed=True, sinogram=True)
    return figure(
        title,
        [Panel("input", data, sinogram=True), Panel("result", image), residual],
        result.history,
        caption=record.caption(result),
    )
