"""From measured data to an image, with nothing to tune."""

from ._deconvolve import deconvolve
from ._reconstruct import reconstruct
from ._result import ImagingResult

__all__ = ["ImagingResult", "deconvolve", "reconstruct"]
