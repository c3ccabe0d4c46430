"""The stage `check`: if an image does not explain its data, warn, and name the likely cause."""

from ._fit import CUT_SHORT, Fit
from ._model import Group, Model
from ._result import ImagingResult


def check(model: Model, group: Group, result: ImagingResult, fit: Fit) -> ImagingResult:
    if fit.is_poor:
        if fit.is_cut_short:
            cause = None if result.warnings else CUT_SHORT  # an earlier warning names a likelier cause
        else:
            cause = model.diagnose(group, fit, result.warnings)
        result.warnings += [fit.complaint(cause)] if cause else []
    return result
