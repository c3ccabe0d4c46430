"""What the imaging calls return: an optimizer's result, and the settings that led to it."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..solve import Result
from ..terms import Term


@dataclass(kw_only=True)
class ImagingResult(Result):
    """A `Result` whose `x` is the image. Passing `prior` to `center` back as arguments gives the same image.

    Attributes:
        prior: the prior's name, the term that was passed, or None.
        weight: the prior's weight; None unless the prior is a name.
        eps: the prior's scale, in the image's units; None where it has none.
        noise: "poisson" or "gaussian".
        gain: data units for each photon; 1 for Gaussian noise.
        center: the bin of the rotation axis, or a cone's (row, column) if a row was given; None for deconvolution.
        prediction: the data that the image explains, in the input's shape and units.
        notes: what was assumed, in short sentences.
        calibration: what was corrected in the instrument, by name; only what was.
        misfit: the residual's size over the noise's; near 1 for a good model, and NaN if the solve was stopped.
        warnings: reasons to distrust the image, in sentences. Each was also raised as a `FitWarning`.
    """

    prior: str | Term | None
    weight: float | None
    eps: float | None
    noise: str
    gain: float
    center: float | tuple[float, float] | None
    prediction: Tensor = field(repr=False)
    notes: list[str]
    calibration: dict[str, Any] = field(default_factory=dict)
    misfit: float = math.nan
    warnings: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Results pickled by earlier versions have no calibration and no warnings."""
        self.__dict__.update({"calibration": {}, "warnings": [], **state})
