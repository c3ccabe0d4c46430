"""From measured data to an image, with nothing to tune."""

from ._fit import FitWarning
from ._result import ImagingResult
from .deblur._deconvolve import deconvolve
from .tomography._reconstruct import reconstruct

__all__ = ["FitWarning", "ImagingResult", "deconvolve", "reconstruct"]
