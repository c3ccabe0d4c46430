"""The stage `check`: if an image does not explain its data, warn, and name the likely cause."""

from ._fit import CUT_SHORT, Fit
from ._model import Group, Model
from ._result import ImagingResult


def check(model: Model, group: Group, result: ImagingResult, fit: Fit) -> ImagingResult:
    if fit.is_poor and not group.request.quick:  # a quick look is not meant to explain everything
        if fit.is_cut_short:
            cause = None if result.warnings else CUT_SHORT  # an earlier warning names a likelier cause
        else:
            cause = model.diagnose(group, fit, result.warnings)
        result.warnings += [fit.complaint(cause)] if cause else []
        result.notes += [f"The fit is not perfect: {fit.evidence}. No cause was found."] * (not result.warnings)
    return result
