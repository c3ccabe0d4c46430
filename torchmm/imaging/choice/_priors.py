"""The priors that go by a name, with their scales taken from a rough image so that no unit is built in."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ...terms import Entropy, FieldOfExperts, Hessian, Huber, RelativeDifference, Roughness, Term, TotalVariation
from .._arrays import on_host
from .._problem import Problem


@dataclass
class Priors:
    """Makes priors for an image whose mean is `level` and whose neighbours differ by about `step`."""

    level: float
    step: float
    bright: float  # a typical value where the light is
    contrast: float  # from dark to bright, without the few brightest things
    skewness: float  # large for a few bright things on a dim ground; taken as 0 in tomography
    is_tomography: bool
    given_eps: float | None
    spacing: tuple[float, ...] | float = 1.0  # over that of the finest axis

    @classmethod
    def for_problem(cls, problem: Problem, eps: float | None = None) -> "Priors":
        x, is_tomography = on_host(problem.start), problem.psf is None
        level = float(x.abs().mean()) or 1.0
        sizes = dict(enumerate(problem.spacing or (1.0,) * (x.ndim - problem.batch_dims), problem.batch_dims))
        axes = [axis for axis in sizes if x.shape[axis] > 1]
        finest = min((sizes[axis] for axis in axes), default=1.0)
        step = float(sum((torch.diff(x, dim=axis) * (finest / sizes[axis])).square().mean() for axis in axes)) ** 0.5
        step = max(step, level * 1e-4)
        # Entropy about this value, the geometric mean over the light, neither adds nor removes flux.
        bright = level * math.exp(float(torch.xlogy(x.abs() / level, x.abs() / level).mean()))
        contrast = float(np.ptp(np.quantile(x.numpy(), [0.01, 0.99]))) or step
        centred = (x - x.mean()) / level
        skewness = 0 if is_tomography else float((centred.pow(3).mean() / centred.square().mean() ** 1.5).nan_to_num())
        is_even = all(sizes[axis] == finest for axis in axes)
        spacing = 1.0 if is_even else tuple(size / finest for size in sizes.values())
        return cls(level, step, bright, contrast, skewness, is_tomography, eps, spacing)

    def eps(self, name: str) -> float | None:
        return None if name == "roughness" else self._scale(name)

    def weight(self, name: str, strength: float) -> float:
        """The weight at which this prior acts on a typical pixel about as strongly as total variation at `strength`."""
        quadratic = 0.5 / self.step
        relative = (self.level / self.step + 2) / (3 if self.is_tomography else 8)
        ratios = {"learned": 0.6, "hessian": 0.25, "tv": 1, "huber": quadratic, "roughness": quadratic, "rdp": relative}
        return _rounded(strength * ratios.get(name, 4))

    def term(self, name: str, weight: float, dims: tuple[int, ...] | None = None) -> Term:
        if name == "roughness":
            return Roughness(weight, self.spacing, dims)
        eps = self._scale(name)
        if name == "entropy":
            return Entropy(weight, eps)
        if name == "rdp":
            # Sparing edges flattens the tops of stars and beads.
            return RelativeDifference(weight, eps, 2 if self.is_tomography else 0, self.spacing, dims)
        kind = {"learned": FieldOfExperts, "hessian": Hessian, "tv": TotalVariation, "huber": Huber}[name]
        return kind(weight, eps, spacing=self.spacing, dims=dims)

    def across_slices(self, name: str, weight: float, support: float) -> list[Term]:
        """For a stack as one problem: the prior within each slice, and total variation from one slice to the next.

        The second is `support` times as strong, and takes over some of the first's work.
        """
        weight /= (1 + support) ** 0.25
        within, strength = self.term(name, weight, (-2, -1)), weight / self.weight(name, 1)
        return [within, TotalVariation(support * strength, self.contrast / 100, dims=0)] if support else [within]

    def _scale(self, name: str) -> float:
        scales = {
            # Twice the scale that it was trained at scores as well, and is more forgiving of a low weight.
            "learned": 2 * self.contrast,
            "hessian": self.step * (0.1 if self.is_tomography else 0.35),
            "tv": self.step * (0.1 if self.is_tomography else 0.35),
            "huber": 2 * self.step,
            "rdp": self.level / 100,
            "entropy": self.bright,
        }
        return self.given_eps or _rounded(scales[name])


def _rounded(number: float) -> float:
    """To four digits, so that what is printed is what was used."""
    return float(f"{number:.4g}")
