"""A better start for deblurring, from a few of Richardson and Lucy's steps with momentum.

Each costs a fraction of an iteration with a prior, and gathers blurred light faster. They end when a few values that
they leave out are no longer met any better. That depends on the data alone, so the settings still decide the image.
"""

import torch
from torch import Tensor

from ._arrays import counted
from ._problem import Problem

_MOST_STEPS = 24
_PITCHES = (7, 11, 13, 17)  # of the values left out: the first that divides no side spreads them over every line
_DAMPING = 0.03  # of the mean sensitivity: a pixel that is seen less, far out in the margin, hardly moves


def start_for(problem: Problem) -> Tensor:
    return problem.start if problem.psf is None else head_start(problem)


def head_start(problem: Problem) -> Tensor:
    """Each problem of a batch ends on its own."""
    x = before = problem.start
    if problem.noise != "poisson" or problem.censored is not None:
        return x
    operator, data, dims = problem.operator, problem.data, tuple(range(problem.batch_dims, x.ndim))
    pitch = next((p for p in _PITCHES if all(data.shape[axis] % p for axis in dims)), _PITCHES[0])

    def left_out(values: Tensor) -> Tensor:
        return values.flatten(problem.batch_dims)[..., ::pitch]

    fitted = counted(data.new_ones(data.shape), problem.mask).contiguous()
    scored, counts = left_out(fitted).clone(), left_out(data)
    left_out(fitted).zero_()
    sensitivity = operator.T(fitted).clamp(min=0)
    reach = (sensitivity + _DAMPING * sensitivity.mean(dims, keepdim=True)).reciprocal_().nan_to_num_(0, 0, 0)
    tiny = torch.finfo(x.dtype).tiny
    floor, dark = x.mean(dims, keepdim=True) / 1e4 + tiny, data.mean(dims, keepdim=True) / 1e3 + tiny
    running, last = torch.ones_like(floor, dtype=torch.bool), None
    for step in range(_MOST_STEPS):
        ahead = (x / before.clamp(min=floor)).sub_(1).mul_(step / (step + 3)).add_(1).mul_(x)
        mean = problem.predict(ahead).clamp_(min=dark)
        now = left_out(mean)
        if last is not None:
            running &= (scored * (last - now + counts * (now / last).log())).sum(-1).view_as(running) > 0
            if not running.any():
                break
        moved = operator.T((data / mean).sub_(1).mul_(fitted)).mul_(reach).add_(1).mul_(ahead).clamp_(min=floor)
        before, x, last = x, moved if running.all() else torch.where(running, moved, x), now
    return x
