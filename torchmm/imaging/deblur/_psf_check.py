"""Whether the data rule the PSF out, and whether a turned or a narrower one would do.

Under a right PSF, or one that is too narrow, some image explains the data: as Richardson and Lucy's steps go on, the
residuals of neighbours cease to be alike. Under one that is too wide no image is sharp enough, and they stay so. A PSF
is changed only if they stay clearly alike, and the change puts an end to that. A soft scene can be met under a
PSF that is too wide, but only by spikes: that shows in a race on held-out photons.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import correlate
from torch import Tensor

from .._arrays import counted, on_host
from .._noise import Noise
from .._problem import Problem
from ..adaptive import Pilot
from ..choice._holdout import hold_out_noise
from ..choice._search import is_clear
from ._psf import Kernel

_FIRST_LOOK, _FIRST_VERDICT, _MOST_STEPS = 4, 32, 128  # looks come at each doubling of the steps
_CHANCE = 3.0  # standard errors above zero, where a fit that has taken up some of the noise lies as far below
_STUCK = 0.55  # of the likeness is left after twice the steps; under a right PSF it falls far faster
_CURED, _EASED = 0.1, 0.85  # of the likeness is left: by a PSF that will do, and by a step towards one
_STRIDE, _NARROWEST = 0.92, 0.4
_LEAP, _CERTAIN = 0.85, 4.5  # in a race: from one PSF to the next, and the standard errors by which the first must lose
_BRIGHTEST = 1e4  # photons
_RACE_STEPS = (2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64)
_SLIGHT = 0.01  # of the light: the cleanest data would show every flaw, and take too long to be met


class Verdict(NamedTuple):
    scale: float = 1.0
    turn: str | None = None  # how to turn the PSF, if that explains the data


def check_psf(kernel: Kernel, problem_with: Callable[[Kernel], Problem], noise: Noise, effort: float) -> Verdict:
    """`problem_with` gives one small tile's problem. A right PSF costs at most `effort`, in steps times unknowns."""
    problem = problem_with(kernel)
    most = min(effort / math.prod(problem.operator.input_shape), _MOST_STEPS)
    if most < _FIRST_VERDICT or kernel.values.min() < 0:
        return Verdict()
    chance = _CHANCE / math.sqrt(max(problem.data.numel() * len(problem.spatial_axes), 1))
    pilot, steps, before = Pilot(problem, noise), _FIRST_LOOK, math.inf
    while (given := _likeness(pilot, noise, steps)) > chance and (steps < _FIRST_VERDICT or given < _STUCK * before):
        if 2 * steps > most:
            return Verdict(_raced(kernel, problem_with, noise))
        steps, before = 2 * steps, given
    if not given > chance:
        return Verdict(_raced(kernel, problem_with, noise) if steps > 2 * _FIRST_LOOK else 1.0)

    def left_by(other: Kernel) -> float:
        return _likeness(Pilot(problem_with(other), noise), noise, steps)

    enough = max(chance, _CURED * given)
    turns = {name: left_by(other) for name, other in _turns(kernel) if _differ(other, kernel)}
    if min(turns.values(), default=math.inf) <= enough:
        return Verdict(turn=min(turns, key=turns.__getitem__))
    scale, left = 1.0, given
    while left > enough:
        scale, before = scale * _STRIDE, left
        if scale < _NARROWEST or not (left := left_by(kernel.scaled(scale))) < _EASED * before:
            return Verdict()
    # The widest PSF that the data allow is still a little too wide. The root of the likeness is about linear in that.
    beyond = math.sqrt(max(left, 0)) / (math.sqrt(before) - math.sqrt(max(left, 0)))
    return Verdict(round(scale * _STRIDE ** min(max(beyond, 0.5), 2), 3))


def _raced(kernel: Kernel, problem_with: Callable[[Kernel], Problem], noise: Noise) -> float:
    """The scale of a narrower PSF that meets held-out photons far better, each PSF at its own best step; or 1."""
    given = problem_with(kernel)
    # Where the steps converge slowly, the narrower PSF would win by its speed alone.
    is_slow = given.noise != "poisson" or given.response is not None or given.data.max() > _BRIGHTEST * noise.gain
    if is_slow or kernel.values.ndim != 2:
        return 1.0
    holdout = hold_out_noise(given, noise, np.random.default_rng(0), 0.5)

    def misfits(scale: float) -> tuple[Tensor, Tensor]:
        problem = problem_with(kernel if scale == 1 else kernel.scaled(scale))
        own = replace(holdout, fitted=replace(problem, data=holdout.fitted.data, mask=holdout.fitted.mask))
        pilot = Pilot(own.fitted, noise)
        best = own.misfits(pilot.after(_RACE_STEPS[0]))
        for steps in _RACE_STEPS[1:]:
            if (found := own.misfits(pilot.after(steps)))[0].sum() > best[0].sum():
                break
            best = found
        return best

    scale, (held, holes), doubt = 1.0, misfits(1), _CERTAIN
    while scale * _LEAP > _NARROWEST:
        new_held, new_holes = misfits(scale * _LEAP)
        # Both halves of a value share the artefacts of compression, which a narrow PSF can fit. The holes do not.
        if not is_clear(held - new_held, doubt) or new_holes.sum() > holes.sum():
            break
        scale, held, holes, doubt = scale * _LEAP, new_held, new_holes, _CHANCE
    return round(scale, 3)


def _likeness(pilot: Pilot, noise: Noise, steps: int) -> float:
    """The mean product of neighbouring residuals, in standard deviations, after these steps."""
    problem = pilot.problem
    mean = on_host(problem.predict(pilot.after(steps)))
    light, data = (mean - on_host(problem.background)).abs(), on_host(problem.data)
    # One stray count where almost none is expected is no sign of a wrong PSF.
    variance = noise.variance(mean).maximum(noise.variance(data) / 4) + (_SLIGHT * (light + light.max() / 10)).square()
    residual = counted((data - mean) / variance.sqrt(), problem.mask).nan_to_num_(0, 0, 0)

    def product(axis: int) -> Tensor:
        pairs = residual.shape[axis] - 1
        return (residual.narrow(axis, 0, pairs) * residual.narrow(axis, 1, pairs)).sum() / residual.numel()

    return float(np.mean([float(product(axis)) for axis in problem.spatial_axes] or [0]))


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
