"""The one likeliest reason why an image does not explain its blurred data, and what mends it."""

from ..._messages import argument
from .. import _policy as policy
from .._fit import Cause, Fit
from .._request import Request
from ._frames import Frames


def likely_cause(frames: Frames, request: Request, fit: Fit) -> Cause | None:
    """Of those that calibration has not ruled out."""
    if not request.calibrate:
        advice = "Calibration is off, so a fault of the camera or the PSF stays; " + argument("calibrate", "auto")
        return Cause("poor_fit", advice + " looks for it.")
    if request.weight is not None and (request.prior != "adaptive" or request.weight > 1):
        return Cause("poor_fit", "The weight may be too large; " + argument("weight", "auto") + " chooses one.")
    if frames.gamma is None and frames.type_limit == 255 and frames.data.ndim == 3:
        advice = "An 8-bit picture is seldom linear in the light; " + argument("gamma", "srgb") + " decodes it."
        return Cause("poor_fit", advice)
    is_gross = fit.excess > policy.GROSS * policy.POOR_MISFIT or fit.structure > policy.GROSS**2 * policy.POOR_STRUCTURE
    if not is_gross or fit.error < policy.GROSS**2 * policy.SLIGHT_ERROR:
        return None
    advice = "The PSF probably differs from the instrument's; " + argument("psf", "beads:FILE")
    return Cause("psf_wrong", advice + " measures it from beads or stars.")
