"""The priors that go by a name, with their scales taken from a rough image so that no unit is built in."""

import math
from dataclasses import dataclass

import torch

from ...terms import Entropy, Huber, RelativeDifference, Roughness, Term, TotalVariation
from .._arguments import on_host
from .._problem import Problem

PRIORS = ("tv", "huber", "rdp", "entropy", "roughness")


@dataclass
class Priors:
    """Makes priors for an image whose mean is `level` and whose neighbours differ by about `step`."""

    level: float
    step: float
    bright: float  # a typical value where the light is
    skewness: float  # large for a few bright things on a dim ground; taken as 0 in tomography
    is_tomography: bool
    given_eps: float | None

    @classmethod
    def for_problem(cls, problem: Problem, is_tomography: bool, eps: float | None) -> "Priors":
        x = on_host(problem.start)
        level = float(x.abs().mean()) or 1.0
        axes = [axis for axis in range(problem.batch_dims, x.ndim) if x.shape[axis] > 1]
        step = float(sum(torch.diff(x, dim=axis).square().mean() for axis in axes)) ** 0.5
        # Entropy about this value, the geometric mean over the light, neither adds nor removes flux.
        bright = level * math.exp(float(torch.xlogy(x.abs() / level, x.abs() / level).mean()))
        centred = (x - x.mean()) / level
        skewness = 0 if is_tomography else float((centred.pow(3).mean() / centred.square().mean() ** 1.5).nan_to_num())
        return cls(level, max(step, level * 1e-4), bright, skewness, is_tomography, eps)

    def eps(self, name: str) -> float | None:
        if name == "roughness":
            return None
        scales = {
            "tv": self.step * (0.1 if self.is_tomography else 0.35),
            "huber": 2 * self.step,
            "rdp": self.level / 100,
            "entropy": self.bright,
        }
        return self.given_eps or _rounded(scales[name])

    def weight(self, name: str, pull: float) -> float:
        """The weight at which this prior pulls on a typical pixel about as hard as total variation at `pull`."""
        quadratic = 0.5 / self.step
        relative = (self.level / self.step + 2) / (3 if self.is_tomography else 8)
        ratios = {"tv": 1, "huber": quadratic, "roughness": quadratic, "rdp": relative}
        return _rounded(pull * ratios.get(name, 4))

    def term(self, name: str, weight: float) -> Term:
        eps = self.eps(name)
        if eps is None:
            return Roughness(weight)
        if name == "rdp":
            # Sparing edges flattens the tops of stars and beads.
            return RelativeDifference(weight, eps, gamma=2 if self.is_tomography else 0)
        return {"tv": TotalVariation, "huber": Huber, "entropy": Entropy}[name](weight, eps)


def _rounded(number: float) -> float:
    """To four digits, so that what is printed is what was used."""
    return float(f"{number:.4g}")
