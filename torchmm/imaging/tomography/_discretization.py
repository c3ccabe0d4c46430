"""What pixels cannot represent. It shows where a view bends sharply, as at the object's outline."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool1d, pad

from ...operators import Operator
from .._arrays import counted
from .._problem import Problem
from ._fbp import fill_gaps
from ._scanner import Scanner
from ._sinograms import Selection

_WITHIN_PIXELS = 0.25  # of the second difference: the most by which a kink misses the chord across it
_AT_A_WALL = 0.5  # likewise where a prior keeps the image from ringing, as it would to fit a curved wall
_NONLINEAR = 0.003  # of the largest line integral; no scanner is perfectly linear
_VIEWS = 5  # that are averaged to see a bend through the noise


def model_error(projector: Operator, scanner: Scanner, beyond: Tensor | None, problem: Problem, x: Tensor) -> Tensor:
    """How far the data may be from the prediction when nothing is wrong. At a high dose that is more than the noise.

    `beyond` has the line integrals of a coarse grid outside the field, which misses the detail of what it holds.
    """
    lines = projector(x)
    error = _AT_A_WALL * _bends(lines, scanner) + _NONLINEAR * lines.abs().amax((-2, -1), keepdim=True)
    if beyond is not None:
        error += _WITHIN_PIXELS * beyond.diff(dim=-2).square().mean((-2, -1), keepdim=True).sqrt()
    if len(projector.input_shape) == 3:  # a cone's voxels miss the detail along the axis too
        error += _WITHIN_PIXELS * _bends(lines.transpose(-3, -1), scanner).transpose(-3, -1)
    if problem.blank is not None:
        return error * problem.blank * torch.exp(-lines)
    return error if problem.factors is None else error * problem.factors


def outline_pedestal(scan: Selection, scanner: Scanner, gain: Tensor) -> Tensor:
    """Counts to add to both data and model, which widens the noise by the error that uneven factors amplify.

    Attenuation leaves the rays that graze the object by far the best measured, and they are those that pixels describe
    worst. Taken at their word, they roughen its outline. Even factors give no pedestal.
    """
    assert scan.factors is not None
    factors = counted(scan.factors, scan.mask)
    lines = fill_gaps((scan.data - scan.background) / scan.factors, scan.mask)
    lines = avg_pool2d(lines[None], (_VIEWS, 1), 1, (_VIEWS // 2, 0), count_include_pad=False)[0]
    light = counted(lines.clamp(min=0), scan.mask)
    usual = ((light * factors).sum((-2, -1), keepdim=True) / light.sum((-2, -1), keepdim=True)).nan_to_num(0)
    noise = (6 / _VIEWS * gain * counted(lines * factors + scan.background, scan.mask).clamp(min=0)).sqrt()
    error = _WITHIN_PIXELS * (_bends(lines, scanner) * factors - noise).clamp(min=0)
    return error * (error / gain) * (1 - (usual / factors).square()).nan_to_num(0, 0, 0).clamp(min=0)


def _bends(lines: Tensor, scanner: Scanner) -> Tensor:
    """The largest second difference within a pixel of each bin."""
    step, views = max(1, round(scanner.pixel_size / scanner.resolved)), lines.reshape(-1, 1, lines.shape[-1])
    padded = pad(views, [step, step], "replicate")
    bends = (padded[..., : -2 * step] - 2 * views + padded[..., 2 * step :]).abs()
    return max_pool1d(bends, 2 * step + 1, 1, step).view(lines.shape)
