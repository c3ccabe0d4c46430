"""What the imaging calls return: an optimizer's result, and the settings that led to it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._messages import Finding
from ..io.results import Provenance
from ..solve import Result
from ..terms import Term


@dataclass(kw_only=True)
class ImagingResult(Result):
    """A `Result` whose `x` is the image. Passing `prior` to `center` back as arguments gives the same image.

    With `out`, `x` is an `io.Image` that reads the file, and `prediction` is None unless the result is small.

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
        warnings: reasons to distrust the image, in sentences. Each has a `code` and its `advice`, and was also raised
            as a `FitWarning`.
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
    warnings: list[Finding] = field(default_factory=list)
    _provenance: Provenance | None = field(default=None, repr=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Results pickled by earlier versions have no calibration, and no warnings or plain strings."""
        self.__dict__.update({"calibration": {}, "warnings": [], "_provenance": None, **state})
        self.warnings = [
            each if isinstance(each, Finding) else Finding.worded(each, "unknown", "") for each in self.warnings
        ]


def outcome(results: Sequence[Result], like: Tensor) -> dict[str, Any]:
    """How several solves ended, as one."""
    if not results:
        return {"loss": like.new_zeros(0), "converged": True, "reason": "tolerance", "iterations": 0, "history": []}
    worst = max(results, key=lambda result: (result.reason == "stopped", not result.converged))
    losses = [result.loss.reshape(-1).to(results[0].loss.device) for result in results]
    return {
        "loss": worst.loss if len(results) == 1 else torch.cat(losses),
        "converged": worst.converged,
        "reason": worst.reason,
        "iterations": sum(result.iterations for result in results),
        "history": [status for result in results for status in result.history],
        "gap": worst.gap,
    }
