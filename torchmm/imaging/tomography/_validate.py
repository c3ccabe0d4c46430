"""The stage `validate` for tomography: check the arguments, and make the model of the scan's beam."""

import math
from typing import Any

from torch import Tensor

from ..._checks import one_of, positive_number, whole_number
from ..._memory import require_memory
from ..._messages import bad
from ...io.lazy import Lazy
from .. import _policy as policy
from .._arrays import open_data, read_device
from .._call import Call
from .._request import is_auto, read_request, with_settings
from ._axis import MIDDLE_IF_IT_FITS
from ._lengths import in_bins
from ._load import ScanInputs
from ._model import Tomography
from ._read_ahead import with_read_ahead
from ._scanner import chosen_slices, is_cone, read_scanner
from ._sinograms import read_sinograms
from ._stack import Stack
from ._survey import Survey
from .cone._layout import read_layout
from .cone._model import Cone


def validate(call: Call, inputs: ScanInputs) -> Tomography:
    given, notes = inputs.values, list[str]()
    request = with_settings(read_request(call), call.prior, call.weight, call.eps, call.gain)
    request = in_bins(request, spacing := given["spacing"] or 1.0)
    mode = one_of(given["mode"], "mode", ("emission", "transmission", "linear"))
    data, like = open_data(given["sinogram"], "sinogram")
    if isinstance(call.sinogram, Tensor):  # binning takes it off its device
        like = like.to(call.sinogram.device)
    if data.ndim not in (2, 3):
        raise bad("sinogram", f"must be (views, bins) or (views, slices, bins), not of shape {data.shape}")
    distances, slices = (given["source_distance"], given["detector_distance"]), given["slices"]
    has_cone, tilt = is_cone(given["geometry"], data.shape, *distances), _tilt(given["tilt"], data, request.calibrate)
    pixel_size = "auto" if has_cone and call.pixel_size is None else call.pixel_size
    scanner = read_scanner(given["angles"], data.shape, pixel_size, *distances, notes, spacing)
    scanner.binning, device = inputs.binning, read_device(call.device, like)
    if has_cone:
        layout = read_layout(scanner, data.shape[1], call.size, given["center"], tilt, slices, request.calibrate)
        chosen: range | None = layout.chosen
        if request.options.get("tol") is None:
            request.options["tol"] = policy.CONE_TOLERANCE
    else:
        size = scanner.bins if call.size is None else whole_number(call.size, "size")
        center, chosen = _center(given["center"], scanner.bins), _chosen(slices, data)
    # Before the checks, which read it all: a solve holds one slice at least, and a caller gets all that are chosen.
    least = len(chosen) if chosen and not request.is_streamed and call.region is None else 1
    require_memory(least * like.itemsize * len(data) * scanner.bins, like.device, f"sinogram of shape {data.shape}")
    data, held = with_read_ahead(data, request.budget)
    survey = Survey(read_sinograms(data, like, given, request, notes), scanner, request.calibrate, notes, held)
    lacks_flat = mode == "transmission" and given["flat"] is None
    if has_cone:
        return Cone(survey, layout, lacks_flat, inputs, request, device)
    if lacks_flat:
        survey.require_air()
    return Stack(survey, chosen, size, center, tilt, inputs, request, device)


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
