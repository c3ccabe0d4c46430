"""Try other PSFs against the given one, on held-out data and under one fixed prior.

A narrower PSF always meets the fitted data better, since it leaves the image more freedom. While the PSF is no wider
than the true one, that freedom goes into fitting noise and the held-out data get no closer. Once it is too wide, no
image can be sharp enough, and most of what narrowing gains on the fitted data it gains on the held-out data too.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import correlate
from torch import Tensor

from .._arrays import counted, on_host
from .._minimizing import trial
from .._noise import measure_noise
from .._problem import Problem
from .._request import Request
from ..choice._holdout import hold_out_noise
from ..choice._priors import Priors
from ..choice._search import is_clear, lowest_point, noise_gradient
from ._psf import Kernel

_STRIDE = 0.95
NARROWEST = 0.5
_FAR = 0.7
# Shares of the gain on fitted data: narrowing a right PSF loses about the first on held-out data, and seldom gains more
# than the second.
_USUAL, _REAL = 0.15, 0.1
_DOUBT = 2.0  # standard errors
_HINT = 1.5  # are enough where the share must be large too
_PLAINLY = 0.85
_GLANCE, _LOOK = 20, 60  # iterations
_STIFFEST, _SOFTEST = 0.9, 0.15  # the prior's gradient over the noise's
_OF_EDGES = 1.5  # the most that deblurring raises the variance of a scene of edges
_SOFTER = 2
_DOSE = 0.5  # of the photons are fitted; the evidence is only as good as the held-out rest


class _Score(NamedTuple):
    fitted: float
    held: Tensor  # for each value
    holes: Tensor
    sharpening: float  # the image's variance over the start's

    def beats(self, other: "_Score", doubt: float = _DOUBT) -> bool:
        """A gain that lies in a few bright pixels is never many standard errors, so a very large one counts too."""
        return is_clear(other.held - self.held, doubt) or bool(self.held.sum() < _PLAINLY * other.held.sum())

    def real_share(self, other: "_Score") -> float:
        """How much of this one's gain over `other` on the fitted data shows on the held-out data too."""
        gain = other.fitted - self.fitted
        return float((other.held - self.held).sum()) / gain if gain > 0 else 0.0


class PsfTrials:
    """Other PSFs against `kernel`. `problem_with` gives the problem of one small tile, under any kernel."""

    def __init__(self, kernel: Kernel, problem_with: Callable[[Kernel], Problem], request: Request) -> None:
        # The user's settings have no part in this, and a callback that expects the user's image must not see it.
        self.kernel, self.problem_with, self.request = kernel, problem_with, replace(request, callback=None)
        problem, random = problem_with(kernel), np.random.default_rng(0)
        noise = measure_noise(problem)[0]
        gradient = noise_gradient(problem, noise, random)
        natural = _natural_weight(problem, kernel, noise.variance) / gradient
        # Very clean data are thinned: they would take long to solve, and show every flaw but the one in question.
        thinning = max(1.0, _SOFTEST / natural) if natural > 0 else 1.0
        self.holdout = hold_out_noise(problem, noise, random, _DOSE / thinning**2)
        self.natural = gradient * thinning * max(natural, _SOFTEST)
        self.weight = min(self.natural, gradient * thinning * _STIFFEST)
        self.priors = Priors.for_problem(problem)
        self.scores: dict[tuple[float, int, float], _Score] = {}

    def is_too_wide(self) -> bool:
        """A glance clears most PSFs, and only the rest get a longer look."""
        if not self._gains_by_narrowing(_GLANCE):
            return False
        # Lines and points are far higher than they look when blurred, so their natural weight is lower.
        sharpening = self._scaled(1, _GLANCE).sharpening
        self.weight = min(self.weight, self.natural / min(sharpening, (sharpening / _OF_EDGES) ** 2))
        if not self._gains_by_narrowing(_GLANCE):
            return False
        while self._gains_by_narrowing(_LOOK):
            # A narrower PSF also makes up for a prior that is too stiff, but then a softer prior does so better.
            # A draw goes to the narrower PSF, since one that is too wide does more harm.
            if not self._scaled(1, _LOOK, _SOFTER).beats(self._scaled(_STRIDE, _LOOK), doubt=1):
                return True
            self.weight /= _SOFTER
        return False

    def best_scale(self) -> float:
        """The width from which narrowing does what it does to a right PSF; `NARROWEST` if it never stops helping."""
        scores, best = list[_Score](), NARROWEST
        while (scale := _STRIDE ** len(scores)) > NARROWEST:
            scores.append(self._scaled(scale, _LOOK))
            totals = [float(score.held.sum()) + _USUAL * score.fitted for score in scores]
            if len(totals) > 2 and totals[-1] > totals[-2]:
                best = round(_STRIDE ** lowest_point(totals).position, 3)
                break
        # Both copies of a value share the artefacts of compression, which a narrow PSF can fit. The holes do not:
        # they must never be clearly against the change, and must be for a large one.
        gain = scores[0].holes - scores[int(np.argmin(totals))].holes
        return 1.0 if is_clear(-gain, _DOUBT if best > _FAR else 0) else best

    def better_turn(self, scale: float, every: bool) -> str | None:
        """How to turn the PSF so that it beats the given one at `scale`. Without `every`, only a half turn is tried.

        A half turn passes the same frequencies, so it alone can be wrong without making the PSF seem too wide.
        """
        steps = _LOOK if every else _GLANCE
        turns = itertools.islice(_turns(self.kernel), None if every else 1)
        scores = {name: self._score(kernel, steps) for name, kernel in turns if _differ(kernel, self.kernel)}
        best = min(scores, key=lambda name: float(scores[name].held.sum()), default=None)
        return best if best and scores[best].beats(self._scaled(scale, steps), 2 * _DOUBT) else None

    def is_too_narrow(self) -> bool:
        room = [n // 4 for n in self.kernel.values.shape]
        values = torch.nn.functional.pad(self.kernel.values, [n for n in reversed(room) for _ in range(2)])
        origin, core = (np.add(at, room).tolist() for at in (self.kernel.origin, self.kernel.core))
        return self._score(Kernel(values, origin, core).scaled(1.2), _LOOK).beats(self._scaled(1, _LOOK))

    def _gains_by_narrowing(self, steps: int) -> bool:
        given, narrower = self._scaled(1, steps), self._scaled(_STRIDE, steps)
        return narrower.beats(given, _HINT) and narrower.real_share(given) > _REAL

    def _scaled(self, scale: float, steps: int, softer: float = 1) -> _Score:
        if (key := (scale, steps, self.weight / softer)) not in self.scores:
            self.scores[key] = self._score(self.kernel if scale == 1 else self.kernel.scaled(scale), steps, softer)
        return self.scores[key]

    def _score(self, kernel: Kernel, steps: int, softer: float = 1) -> _Score:
        fitted, weight = self.holdout.fitted, self.weight / softer
        fitted = replace(self.problem_with(kernel), data=fitted.data, mask=fitted.mask)
        x = trial(self.request, fitted, [self.priors.term("tv", weight)], fitted.start, "checking the PSF", steps)
        held, holes = replace(self.holdout, fitted=fitted).misfits(x)
        own, _ = replace(self.holdout, fitted=fitted, data=on_host(fitted.data)).misfits(x)
        after, before = (on_host(fitted.window(image)).var() for image in (x, fitted.start))
        return _Score(float(own.sum()), held, holes, float((after / before).nan_to_num(1, 1).clamp(min=1)))


def _natural_weight(problem: Problem, kernel: Kernel, variance: Callable[[Tensor], Tensor]) -> float:
    """The weight at which total variation is the likelihood of the scene's edges: one over their typical height."""
    x = on_host(problem.window(problem.start))
    axes = [axis for axis in range(problem.batch_dims, x.ndim) if x.shape[axis] > 1]
    slopes = sum((torch.diff(x, dim=a, append=x.narrow(a, -1, 1)).square() for a in axes), torch.zeros_like(x)).sqrt()
    psf = kernel.values.double()
    flattening = min(float(psf.movedim(a, 0).reshape(n, -1).sum(1).square().sum()) for a, n in enumerate(psf.shape))
    height = float(slopes.square().sum() / slopes.sum()) / flattening
    # The likelihood is in the data's units, not the noise's.
    mean = on_host(problem.predict(problem.start))
    unit = variance(mean) / (mean if problem.noise == "poisson" else 1)
    weight = 1.7 * float((counted(unit.nan_to_num(0, 0, 0), problem.mask) * slopes).sum() / slopes.sum())
    return weight / height if 0 < height < math.inf else 0.0


def _turns(kernel: Kernel) -> Iterator[tuple[str, Kernel]]:
    """The half turn first. Each comes with the NumPy that makes it."""
    axes = tuple(range(kernel.values.ndim))
    yield "turned by half a turn, as numpy.flip(psf) does", kernel.turned(axes)
    if len(axes) > 1:
        for axis in axes:
            yield f"mirrored, as numpy.flip(psf, {axis - len(axes)}) does", kernel.turned((axis,))
        yield "transposed, as numpy.swapaxes(psf, -2, -1) does", kernel.turned((), True)
        for turns, axis in ((1, axes[-1]), (-1, axes[-2])):
            yield f"turned by a quarter, as numpy.rot90(psf, {turns}, (-2, -1)) does", kernel.turned((axis,), True)


def _differ(one: Kernel, other: Kernel) -> bool:
    """Whether two kernels differ by more than a shift."""
    first, second = (kernel.values.double().numpy() for kernel in (one, other))
    return bool(correlate(first, second).max() < 0.97 * np.square(first).sum())
