"""Rows whose curvature is bounded by that of a logarithm: what they hand to the line search.

Along a line each row changes at a relative rate. Those that rise are behind the step, and those that fall are ahead.
"""

from .._backends.vocabulary import Entry, larger, log1p, peak, total
from ..linesearch import Sample, secant_ratio


def rates(delta: Entry, slack: Entry) -> list[Entry]:
    """Each row's rate at α = 0, and the fastest fall. A row whose slack is infinite drops out."""
    rate = delta / slack
    return [rate, peak(-rate)]


def logarithms(first_rate: Entry, fastest: Entry, strength: Entry, step: Entry | None, both_ways: bool) -> Sample:
    """−Σ strength·log(slack + α·delta)."""
    if step is None:
        return _sample(None, strength * first_rate, first_rate, fastest, 0)
    walked = step * first_rate
    rate = first_rate / (1 + walked)
    push = strength * rate
    bound = push * secant_ratio(step * rate, log1p(walked)) if both_ways else push
    return _sample(total(push * walked), bound, rate, fastest, step)


def entropies(rate: Entry, fastest: Entry, delta: Entry, weight: Entry, step: Entry | None, both_ways: bool) -> Sample:
    """weight·Σ u log u at u = x + α·delta."""
    if step is None:
        return _sample(None, delta, rate, fastest, 0, weight)
    walked = step * rate
    bound = delta * secant_ratio(-walked, -log1p(walked)) if both_ways else delta / (1 + walked)
    return _sample(weight * total(delta * log1p(walked)), bound, rate, fastest, step, weight)


def log_hessian(slack: Entry, delta: Entry, strength: Entry) -> Entry:
    return delta / slack * (strength / slack)


def _sample(rise: Entry | None, push: Entry, rate: Entry, fastest: Entry, step: Entry, weight: Entry = 1) -> Sample:
    """The nearness is infinite at a step that is past the wall."""
    rising, nearness = larger(rate, 0), fastest / larger(1 - fastest * step, 0.0)
    return Sample(rise, weight * total(push * rising), weight * total(push * (rate - rising)), nearness)
