"""Rough solves by which a job calibrates itself, or tests why its fit is poor.

They take no account of the user's prior, weight, gain or seed, so passing a result's settings back repeats them.
"""

from dataclasses import replace

from torch import Tensor

from ..terms import Term
from ._problem import Problem
from ._request import Request
from ._solving import trial
from .choice._noise import Noise, measure_noise


class Pilot:
    """For a job whose PSF is `psf`, which is None in tomography."""

    def __init__(self, request: Request, psf: Tensor | None) -> None:
        self.request, self.psf = request, psf

    def noise(self, problem: Problem) -> Noise:
        return measure_noise(problem, self.psf, None)[0]

    def advance(self, problem: Problem, term: Term, weight: float, steps: int) -> Tensor:
        """The image after a fixed number of steps from the start, with `term`: total variation at `weight`.

        It serves small tiles under trial PSFs, which a callback that expects the user's image must not be given.
        """
        unwatched = replace(self.request, callback=None)
        return trial(unwatched, problem, term, problem.start, "tv", weight, "checking with", steps)
