"""From measured data to an image, with nothing to tune. `_pipeline.py` names the stages, and is the place to start."""

from ._deconvolve import deconvolve
from ._fit import FitWarning
from ._reconstruct import reconstruct
from ._result import ImagingResult

__all__ = ["FitWarning", "ImagingResult", "deconvolve", "reconstruct"]
