"""The stage `validate` for tomography: check the arguments, and make the model of the scan's beam."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..._checks import one_of, positive_number, whole_number
from ..._memory import require_memory
from ..._messages import argument, bad
from ...io.lazy import Lazy
from .. import _policy as policy
from .._arrays import open_data, read_device
from .._call import Call
from .._inputs import is_word
from .._model import Model
from .._request import Request, is_auto, listed_corrections, read_request, with_settings
from ._axis import MIDDLE_IF_IT_FITS
from ._centers import TrialCenters, read_centers
from ._fbp import FILTERS, USUAL_FILTER
from ._lengths import in_bins
from ._load import ScanInputs
from ._model import Tomography
from ._phase import Lengths, read_phase, retrieved
from ._read_ahead import with_read_ahead
from ._scanner import chosen_slices, is_cone, read_scanner
from ._sinograms import Sinograms, read_sinograms
from ._stack import Stack
from ._survey import Survey
from .calibration._hardening import read_hardening
from .cone._layout import read_layout
from .cone._model import Cone

CORRECTIONS = ("detector_gains", "beam", "outliers", "view_shifts", "tilt", "sense", "hardening")


def validate(call: Call, inputs: ScanInputs) -> Model:
    given, notes = inputs.values, list[str]()
    mode = one_of(given["mode"], "mode", ("emission", "transmission", "linear"))
    request = in_bins(_with_method(read_request(call, CORRECTIONS), call), spacing := given["spacing"] or 1.0)
    is_named = given["hardening"] is None and "hardening" in (listed_corrections(call.calibrate) or ())
    given["hardening"] = read_hardening("auto" if is_named else given["hardening"], mode)
    data, like = open_data(given["sinogram"], "sinogram")
    if isinstance(call.sinogram, Tensor):  # binning takes it off its device
        like = like.to(call.sinogram.device)
    if data.ndim not in (2, 3):
        raise bad("sinogram", f"must be (views, bins) or (views, slices, bins), not of shape {data.shape}")
    distances, slices = (given["source_distance"], given["detector_distance"]), given["slices"]
    has_cone, tilt = (
        is_cone(given["geometry"], data.shape, *distances),
        _tilt(given["tilt"], data, "tilt" in request.calibrate),
    )
    pixel_size = "auto" if has_cone and call.pixel_size is None else call.pixel_size
    scanner = read_scanner(given["angles"], data.shape, pixel_size, *distances, notes, spacing)
    scanner.binning, device = inputs.binning, read_device(call.device, like)
    fringes = read_phase(given, inputs.optics, scanner, notes)
    centers = None if call.centers is None else read_centers(call.centers, scanner)
    if has_cone:
        layout = read_layout(scanner, data.shape[1], call.size, given["center"], tilt, slices, bool(request.calibrate))
        chosen: range | None = layout.chosen
    else:
        size = None if call.size is None else whole_number(call.size, "size")
        center = _center("auto" if centers and given["center"] is None else given["center"], scanner.bins)
        chosen = _chosen(slices, data)
    if centers is not None and chosen is not None:
        chosen = _middle(chosen)
    # Before the checks, which read it all: a solve holds one slice at least, and a caller gets all that are chosen.
    least = len(chosen) if chosen and not request.is_streamed and call.region is None else 1
    require_memory(least * like.itemsize * len(data) * scanner.bins, like.device, f"sinogram of shape {data.shape}")
    data, held = (data, 0) if fringes else with_read_ahead(data, request.budget)
    scan = read_sinograms(data, like, given, request, notes)
    if fringes:
        scan, held = _without_fringes(scan, fringes, request)
    survey = Survey(scan, scanner, request.calibrate, notes, held)
    model: Tomography
    if has_cone:
        assert chosen is not None
        model = Cone(survey, layout._replace(chosen=chosen), inputs, request, device)
    else:
        if not scan.has_flat:
            survey.require_air()
        model = Stack(survey, chosen, size, center, tilt, inputs, request, device)
    return model if centers is None else TrialCenters(model, centers)


def _with_method(request: Request, call: Call) -> Request:
    if one_of(call.method, "method", ("mm", "fbp")) == "mm" and call.centers is None:
        if call.filter is not None:
            raise bad("filter", "is only for " + argument("method", "fbp"))
        return with_settings(request, call.prior, call.weight, call.eps, call.gain)
    for name in ("prior", "weight", "eps"):
        if not (is_auto(value := getattr(call, name)) or value is None or is_word(value, "none")):
            raise bad(
                name, "was given, but filtered backprojection has no prior; " + argument("filter") + " smooths it"
            )
    filter = one_of(USUAL_FILTER if call.filter is None else call.filter, "filter", tuple(FILTERS))
    bounds = request.bounds if "bounds" in call.options else (None, None)
    return replace(with_settings(request, None, None, None, call.gain), filter=filter, bounds=bounds)


def _middle(chosen: range) -> range:
    if not chosen:
        raise bad("slices", "picks none of the slices, so there is none on which to try the centres")
    return chosen[len(chosen) // 2 :][:1]


def _without_fringes(scan: Sinograms, lengths: Lengths, request: Request) -> tuple[Sinograms, int]:
    """With the bytes that are held of it."""
    assert scan.blank is not None
    data, background, blank = (each.swapaxes(0, 1) for each in (scan.data, scan.background, scan.blank))
    data = retrieved(data, background, blank, None if scan.mask is None else scan.mask.swapaxes(0, 1), lengths)
    if data.nbytes <= request.budget.room() // policy.READ_AHEAD:
        return replace(scan, data=Lazy.of(np.asarray(data)).swapaxes(0, 1)), data.nbytes
    data, held = with_read_ahead(data, request.budget)
    return replace(scan, data=data.swapaxes(0, 1)), held


def _center(center: Any, bins: int) -> float | str:
    if center is None or is_auto(center) or center is MIDDLE_IF_IT_FITS:
        return (bins - 1) / 2 if center is None else center
    try:
        position = positive_number(center, "center", zero_allowed=True)
    except ValueError:
        position = bins
    if position > bins - 1:
        raise bad("center", f"must be 'auto', None or a bin from 0 to {bins - 1}, not {center!r}")
    return position


def _tilt(tilt: Any, data: Lazy, calibrates: bool) -> float | None:
    """None if it is to be found."""
    if tilt is None or is_auto(tilt):
        return None if calibrates or is_auto(tilt) else 0.0
    try:
        degrees = float(tilt)
    except (TypeError, ValueError, RuntimeError):
        degrees = math.nan
    if not abs(degrees) < 90:
        raise bad("tilt", f"must be 'auto', None or degrees between -90 and 90, not {tilt!r}")
    if degrees and data.ndim == 2:
        raise bad("tilt", f"is for a stack (views, slices, bins), but the sinogram is {data.shape}")
    return degrees


def _chosen(slices: Any, data: Lazy) -> range | None:
    if data.ndim == 2:
        if slices is not None:
            raise bad("slices", f"is for a stack (views, slices, bins), but the sinogram is {data.shape}")
        return None
    return chosen_slices(slices, data.shape[1])
