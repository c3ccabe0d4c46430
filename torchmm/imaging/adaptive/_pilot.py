"""Richardson and Lucy's steps with momentum, from the data's local mean. They need nothing but the data."""

import torch
from torch import Tensor

from ..._backends.vocabulary import Entry, larger, same, sqrt
from .._arrays import counted
from .._noise import Noise
from .._passes import Passes
from .._problem import Problem

_DAMPING = 1e-3  # of the highest sensitivity: a sample that is seen less, far out in the margin, hardly moves
_PEDESTAL = 3  # standard deviations that are added to data with Gaussian noise, so that few are negative
_CLEANEST = 0.005  # of the light: the least noise that is reckoned with, as a few dozen steps can use no cleaner data
_DARKEST = 0.1  # of a photon, or of the noise: the least light that is reckoned with


class Pilot:
    """Its images have the unknown's shape. `deviation` is the noise's; the rest are as in `Evidence`."""

    def __init__(self, problem: Problem, noise: Noise) -> None:
        self.problem, self.steps, self.run = problem, 0, Passes(problem.data)
        data, background, is_poisson = problem.data, problem.background, problem.noise == "poisson"
        self.axes, self.seen = tuple(range(problem.batch_dims, data.ndim)), counted(torch.ones_like(data), problem.mask)
        sensitivity = problem.operator.T(self.seen).clamp_(min=0)
        self.damping = _DAMPING * float(sensitivity.max()) or 1.0
        self.reach = (sensitivity + self.damping).reciprocal_()
        corner = background[(slice(None),) * problem.batch_dims + (slice(1),) * len(self.axes)]
        behind = corner if bool((background == corner).all()) else self._around(background)
        response: Tensor | float = 1.0
        if problem.response is not None:
            response = self._around(problem.response).clamp_(min=_DAMPING * float(problem.response.max()) or 1.0)
        self.dark = _DARKEST * (noise.gain if is_poisson else noise.deviation_at(0.0))
        # Squares of the data's units could leave the dtype's range.
        line = [noise.slope / self.dark, noise.intercept / self.dark**2, noise.floor / self.dark**2]
        self.above, self.precision, self.curvature, self.coverage, self.deviation = self.run(
            _surveyed, self._around(data), behind, response, sensitivity, self.dark, line, is_poisson
        )
        self.ahead: Tensor = self.above
        self.floor: Tensor | None = None
        self.pedestal = background.contiguous() if is_poisson else _PEDESTAL / _DARKEST * self.dark
        self.counts = data if is_poisson else (data - background).add_(self.pedestal).clamp_(min=0).mul_(self.seen)

    def after(self, steps: int) -> Tensor:
        """The image once this many steps have been taken in all."""
        operator = self.problem.operator
        while self.steps < steps:
            (ratio,) = self.run(_ratio, self.counts, operator(self.ahead), self.pedestal, self.dark / 100)
            momentum, self.steps = self.steps / (self.steps + 3), self.steps + 1
            self.above, self.ahead = self.run(
                _advanced, self.above, self.ahead, operator.T(ratio), self.reach, self.damping, momentum
            )
        return self.above if self.floor is None else self.above + self.floor

    def stay_above(self, floor: Tensor) -> None:
        """From now on."""
        self.floor, self.pedestal = floor, self.problem.operator(floor).clamp_(min=0).add_(self.pedestal)
        self.above, self.ahead = ((image - floor).clamp_(min=image / 100) for image in (self.above, self.ahead))

    def _around(self, values: Tensor) -> Tensor:
        """Their mean over the measurements that see each sample."""
        values = values * self.seen
        usual = values.sum(self.axes, keepdim=True) / self.seen.sum(self.axes, keepdim=True).clamp(min=1)
        return self.problem.operator.T(values).add_(self.damping * usual).mul_(self.reach)


def _surveyed(
    level: Entry, behind: Entry, response: Entry, sensitivity: Entry, dark: Entry, line: list[Entry], is_poisson: bool
) -> list[Entry]:
    slope, intercept, floor = line
    lit = larger(level, 0) + dark if is_poisson else level
    deviation = dark * sqrt(larger(larger(slope * (lit / dark) + intercept, floor), 1))
    deviation = larger(deviation, _CLEANEST * (level - behind))
    start = larger(level - behind, _DARKEST * deviation) / response
    curvature = response / lit * response if is_poisson else same(response * response)
    return [start, response / deviation, curvature, same(sensitivity / response), deviation]


def _ratio(counts: Entry, blurred: Entry, pedestal: Entry, least: Entry) -> list[Entry]:
    return [counts / larger(blurred + pedestal, least)]


def _advanced(x: Entry, ahead: Entry, back: Entry, reach: Entry, damping: Entry, momentum: Entry) -> list[Entry]:
    new = ahead * ((larger(back, 0) + damping) * reach)
    return [new, larger(new + momentum * (new - x), 0.2 * new)]
