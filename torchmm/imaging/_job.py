"""What `run` asks of a user's input, be it an image or a scan."""

from typing import Any, Protocol

from torch import Tensor

from ._fit import Fit
from ._pilot import Pilot
from ._problem import Problem


class Job(Protocol):
    """A user's input. `image` and `prediction` have channels or slices first, and are filled in part by part."""

    image: Tensor
    prediction: Tensor
    parts: list[Any]
    notes: list[str]
    warnings: list[str]  # reasons to distrust the image
    calibration: dict[str, Any]  # what was corrected, by name
    noise: str
    psf: Tensor | None  # None for tomography

    def calibrate(self, pilot: Pilot) -> None:
        """Estimate the instrument's faults, once and before any setting is chosen. Later problems allow for them."""

    def problem(self, part: Any) -> Problem:
        """The problem of one of `parts`."""

    def sample(self) -> Problem:
        """A problem of modest size that stands for the whole input, on which to choose settings."""

    def record(self, problem: Problem, x: Tensor) -> None:
        """Write x and its prediction to their places."""

    def diagnose(self, fit: Fit, pilot: Pilot) -> str:
        """The likely cause of a poor fit and what to do about it, in a sentence or two; "" if a warning says it."""
