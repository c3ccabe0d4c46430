"""Rows whose curvature is bounded by that of a logarithm: what they hand to the line search."""

import torch
from torch import Tensor

from .._vectors import column, dot, indicator
from ..linesearch import Line, Sample, secant_ratio


def log_line(slack: Tensor, delta: Tensor, strength: Tensor) -> Line:
    """−Σ strength·log(slack + α·delta). A row whose slack is infinite drops out."""
    rate = delta / slack
    stiffness, behind, ahead = _split(strength * rate, rate)
    nearness, one = nearest(rate), rate.new_ones(())

    def sample(step: Tensor | None, both_ways: bool) -> Sample:
        if step is None:
            return Sample(None, behind.sum(-1), ahead.sum(-1), nearness)
        shrink = torch.addcmul(one, rate, column(step)).reciprocal_()
        rise = step * dot(stiffness, shrink)
        if both_ways:
            walked = rate * column(step)
            shrink = shrink * secant_ratio(walked * shrink, walked.log1p()).sqrt_()
        shrink = shrink.mul_(shrink)
        return Sample(rise, dot(behind, shrink), dot(ahead, shrink), nearness / (one - step * nearness))

    return sample


def entropy_line(x: Tensor, delta: Tensor, weight: Tensor) -> Line:
    """weight·Σ u log u at u = x + α·delta."""
    rate = delta / x
    _, behind, ahead = _split(delta, rate)
    nearness = nearest(rate)

    def sample(step: Tensor | None, both_ways: bool) -> Sample:
        if step is None:
            return Sample(None, weight * behind.sum(-1), weight * ahead.sum(-1), nearness)
        walked = rate * column(step)
        log_growth = walked.log1p()
        factor = secant_ratio(-walked, -log_growth) if both_ways else (walked + 1).reciprocal_()
        return Sample(
            weight * dot(delta, log_growth),
            weight * dot(behind, factor),
            weight * dot(ahead, factor),
            nearness / (1 - step * nearness),
        )

    return sample


def nearest(rate: Tensor) -> Tensor:
    """The inverse of the step at which the first row, changing at these relative rates, reaches zero."""
    return rate.amin(-1).clamp(max=0).abs()


def rising_and_falling(rows: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of `rows` where the rate is >= 0 and where it is < 0."""
    falling = indicator("lt", rate, 0).mul_(rows)
    return (rows - falling).sum(-1), falling.sum(-1)


def _split(factor: Tensor, rate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    whole = factor * rate
    behind = torch.relu(rate).mul_(factor)
    return whole, behind, whole - behind
