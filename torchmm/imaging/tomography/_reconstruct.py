"""Tomography. The slices of a stack share one projector and one set of settings, and are solved in batches."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._checks import one_of, positive_number, whole_number
from ...terms import Term
from .._arguments import open_data, read_device
from .._memory import require_memory
from .._request import is_auto, read_request
from .._result import ImagingResult
from .._run import announced, restore
from ._axis import MIDDLE_IF_IT_FITS
from ._job import Tomography
from ._lengths import in_bins
from ._scan import Maps, read_scan
from ._scanner import chosen_slices, is_cone, read_scanner
from ._slabs import with_read_ahead
from ._survey import Survey
from .cone._job import TOLERANCE, ConeScan
from .cone._layout import read_layout


def reconstruct(
    sinogram: Any,
    angles: Any,
    *,
    mode: str = "emission",
    size: int | Sequence[int] | None = None,
    center: float | str | Sequence[float | str] | None = None,
    flat: Any = None,
    dark: Any = 0,
    background: Any = 0,
    prior: str | Term | None = "auto",
    weight: float | str | None = "auto",
    eps: float | str | None = "auto",
    noise: str = "auto",
    gain: float | str = "auto",
    mask: Any = None,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    pixel_size: float | str | None = None,
    slices: slice | range | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    factors: Any = None,
    tilt: float | str | None = None,
    calibrate: bool | str = "auto",
    spacing: float | None = None,
    memory: int | str | None = None,
    geometry: str | None = None,
    **options: Any,
) -> ImagingResult:
    """Estimate an image x >= 0, or a stack of them, from projections. Lengths are in detector bins.

    Args:
        sinogram: (views, bins), or (views, slices, bins).
        angles: of the views, in degrees, in any order.
        mode: "emission" for counts factors · A x + background; "transmission" for counts (flat − dark) exp(−A x) +
            dark + background; "linear" for line integrals.
        size: the image's side; by default the number of bins. It crops or widens the field.
        center: the bin of the rotation axis, "auto" to find it, or None for the detector's middle.
        flat: frames without the object, for transmission: a number, one frame, a stack that is averaged, or one frame
            for each view. It may be left out if there is air beside the object.
        dark: frames without the beam: a number, one frame, or a stack that is averaged.
        background: a number or a map of randoms or scatter, in the sinogram's units.
        prior: "learned", "hessian", "tv", "huber", "rdp", "entropy", "roughness", a term, None, or "auto" to choose
            on held-out views. The first two let the slices of a stack support each other, if they are alike.
        weight: the prior's, or "auto" to choose on held-out views. Given alone, it is that of "tv".
        eps: the prior's scale, in the image's units; "auto" takes it from the data.
        noise: "poisson", "gaussian", or "auto": Gaussian for line integrals and for emission with negative values.
        gain: the sinogram's units for each photon. It affects only the choice of prior and weight.
        mask: true where a measurement counts.
        source_distance: from the source to the axis. With `detector_distance`, it selects the fan beam.
        detector_distance: from the axis to the detector.
        pixel_size: the side of the image's pixels: 1 by default, or "auto" for a bin's width at a fan's axis.
        slices: the part of a stack to solve. Automatic settings still come from the whole stack.
        seed: of the choice of held-out views.
        device: where to solve. The result is on the sinogram's device.
        factors: for emission, what multiplies each projection: attenuation and normalisation.
        tilt: the axis's lean over a stack, in degrees: it moves by tan(tilt) bins a slice, and `center` is its place
            halfway up. "auto" finds it, as None does unless `calibrate` is False.
        calibrate: "auto" corrects the faults that the data reveal: the detector's gains, the beam, outliers and the
            tilt. False takes the instrument exactly as given.
        spacing: a bin's width, in any unit. The two distances are then in that unit, and the image, `eps` and `bounds`
            are per that unit.
        memory: the most that the process may hold, in bytes or as "4GiB"; by default a safe share of what is free.
            A stack is solved in slabs that fit.
        geometry: "parallel", "fan" or "cone"; by default a fan if there are distances. A cone takes (views, detector
            rows, detector columns). Its `pixel_size` is "auto" by default, its `size` may be (slices, side, side), and
            its `center` may be (row, column) and is found unless `calibrate` is False.
        options: those of `minimize`, such as `tol`, `max_iter`, `bounds`, `callback` and `progress`.

    Returns:
        An `ImagingResult` whose `x` is (size, size) or (slices, size, size).
    """
    request = read_request(prior, weight, eps, noise, gain, seed, options, calibrate, memory)
    one_of(mode, "mode", ("emission", "transmission", "linear"))
    spacing = 1.0 if spacing is None else positive_number(spacing, "spacing")
    request, ranks = in_bins(request, spacing), 1 if request.store is None else request.store.size
    data, notes = open_data(sinogram, "sinogram", request.budget, ranks > 1), list[str]()
    if data.ndim not in (2, 3):
        raise ValueError(f"sinogram must be (views, bins) or (views, slices, bins), not of shape {tuple(data.shape)}")
    cone = is_cone(geometry, tuple(data.shape), source_distance, detector_distance)
    pixel_size, tilt = "auto" if cone and pixel_size is None else pixel_size, _tilt(tilt, data, request.calibrate)
    scanner = read_scanner(angles, tuple(data.shape), pixel_size, source_distance, detector_distance, notes, spacing)
    if cone:
        layout = read_layout(scanner, data.shape[1], size, center, tilt, slices, request.calibrate)
        chosen: range | None = layout.chosen
        if request.options.get("tol") is None:
            request.options["tol"] = TOLERANCE
    else:
        side = scanner.bins if size is None else whole_number(size, "size")
        column, chosen = _center(center, scanner.bins), _chosen(slices, data)
    # Before the checks, which read it all: a solve holds one slice at least, and a caller gets all that are chosen.
    slice_bytes = data.itemsize * data.shape[0] * data.shape[-1]
    least = len(chosen) if chosen and request.store is None else 1
    require_memory(least * slice_bytes, data.device, f"sinogram of shape {tuple(data.shape)}")
    data, held = with_read_ahead(data, request.budget, ranks)
    held = held or data.nbytes * (data is not sinogram)
    scan = read_scan(data, sinogram, mode, Maps(flat, dark, background, factors, mask), request, notes)

    survey = Survey(scan, scanner, request.calibrate, notes)
    lacks_flat, where = mode == "transmission" and flat is None, read_device(device, data)
    job: Tomography | ConeScan
    if cone:
        job = ConeScan(survey, layout, lacks_flat, where, request, spacing, held)
    else:
        if lacks_flat:
            survey.require_air()
        job = Tomography(survey, survey.axis(column, tilt), side, chosen, where, request, spacing, held)
    result = restore(job, request, job.ledger())
    job.canvas.close(result.reason == "stopped", job.unsolved)
    result.notes += job.report_corrections()
    result.eps = result.eps and float(f"{result.eps / spacing:.15g}")
    result.center = job.center if isinstance(job, ConeScan) else job.axis.center
    result.x = job.image[0] if data.ndim == 2 else job.image
    result.prediction = job.prediction[0] if data.ndim == 2 else job.prediction.transpose(0, 1)
    return announced(result)


def _center(center: Any, bins: int) -> float | str:
    if center is None or is_auto(center) or center is MIDDLE_IF_IT_FITS:
        return (bins - 1) / 2 if center is None else center
    try:
        position = positive_number(center, "center", zero_allowed=True)
    except ValueError:
        position = bins
    if position > bins - 1:
        raise ValueError(f"center must be 'auto', None or a bin from 0 to {bins - 1}, not {center!r}")
    return position


def _tilt(tilt: Any, data: Tensor, calibrates: bool) -> float | None:
    """None if it is to be found."""
    if tilt is None or is_auto(tilt):
        return None if calibrates or is_auto(tilt) else 0.0
    try:
        degrees = float(tilt)
    except (TypeError, ValueError, RuntimeError):
        degrees = math.nan
    if not abs(degrees) < 90:
        raise ValueError(f"tilt must be 'auto', None or degrees between -90 and 90, not {tilt!r}")
    if degrees and data.ndim == 2:
        raise ValueError(f"tilt is for a stack (views, slices, bins), but the sinogram is {tuple(data.shape)}")
    return degrees


def _chosen(slices: Any, data: Tensor) -> range | None:
    if data.ndim == 2:
        if slices is not None:
            raise ValueError(f"slices is for a stack (views, slices, bins), but the sinogram is {tuple(data.shape)}")
        return None
    return chosen_slices(slices, data.shape[1])
