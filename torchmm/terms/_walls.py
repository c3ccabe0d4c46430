"""Rows whose curvature is bounded by that of a logarithm: what they hand to the line search.

Along a line each row changes at a relative `rate`. Those that rise are behind the step, and those that fall are ahead.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._backends.vocabulary import Entry, larger, log1p, peak, total
from .._scalars import Later, Scalar
from ..linesearch import Line, Sample, secant_ratio


def log_line(run: Callable[..., Any], u: Tensor, offset: Tensor, delta: Tensor, strength: Tensor) -> Line:
    """−Σ strength·log(u + offset + α·delta). A row whose offset is infinite drops out."""
    rate, first = run(_logarithms, u, offset, delta, strength)
    return _line(first, lambda step, both_ways: run(_logarithms_further, rate, strength, step, both_ways), 1)


def entropy_line(run: Callable[..., Any], x: Tensor, delta: Tensor, weight: Scalar) -> Line:
    """weight·Σ u log u at u = x + α·delta."""
    rate, first = run(_entropies, x, delta)
    return _line(first, lambda step, both_ways: run(_entropies_further, rate, delta, step, both_ways), weight)


def log_hessian(u: Entry, offset: Entry, delta: Entry, strength: Entry) -> Entry:
    return delta / (u + offset) * (strength / (u + offset))


def _line(first: Later[list[Scalar]], further: Callable[[Scalar, bool], Later[list[Scalar]]], weight: Scalar) -> Line:
    def sample(step: Scalar | None, both_ways: bool) -> Later[Sample]:
        totals = None if step is None else further(step, both_ways)

        def read() -> Sample:
            behind, ahead, nearness = first()
            if totals is None:
                return Sample(None, weight * behind, weight * ahead, nearness)
            behind, ahead, rise = totals()
            return Sample(weight * rise, weight * behind, weight * ahead, nearness / (1 - step * nearness))

        return read

    return sample


def _behind_and_ahead(push: Entry, rate: Entry) -> list[Entry]:
    rising = larger(rate, 0)
    return [total(push * rising), total(push * (rate - rising))]


def _logarithms(u: Entry, offset: Entry, delta: Entry, strength: Entry) -> Entry:
    rate = delta / (u + offset)
    return rate, _behind_and_ahead(strength * rate, rate), peak(-rate)


def _logarithms_further(first_rate: Entry, strength: Entry, step: Entry, both_ways: bool) -> Entry:
    walked = step * first_rate
    rate = first_rate / (1 + walked)
    push = strength * rate
    bound = push * secant_ratio(step * rate, log1p(walked)) if both_ways else push
    return _behind_and_ahead(bound, rate), total(push * walked)


def _entropies(x: Entry, delta: Entry) -> Entry:
    rate = delta / x
    return rate, _behind_and_ahead(delta, rate), peak(-rate)


def _entropies_further(rate: Entry, delta: Entry, step: Entry, both_ways: bool) -> Entry:
    walked = step * rate
    bound = delta * secant_ratio(-walked, -log1p(walked)) if both_ways else delta / (1 + walked)
    return _behind_and_ahead(bound, rate), total(delta * log1p(walked))
