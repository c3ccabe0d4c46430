"""The two ends of the network, as formulas. It sees only ratios to the noise, and gives only weights."""

import math

from torch import Tensor

from ..._backends.grid import Grid
from ..._backends.vocabulary import Entry, larger, same, sqrt
from ...terms._weight_maps import filters, filters_by_order

ANCHORS = 3  # the images that x can be held to: zero, the draft, and the last round's
LOWEST, HIGHEST = -16.0, 5.0  # of a weight's logarithm, in units of the likelihood's curvature
_CENTRED = math.exp(0.8)  # brings the usual logarithm near zero
_SURE = {2: (150, 150, 150), 3: (100, 30, 30)}  # standard deviations, by the axes and the round; from trials
_QUIET = 3e-4  # of the noise's variance: smaller squares are all alike
_POOLED = 0.1  # of its order's mean square is added to each square, which would else dip at every change of sign


def feature_count(ndim: int) -> int:
    return len(filters(ndim)) + 11


def output_count(ndim: int) -> int:
    return len(filters(ndim)) + ANCHORS


def features(
    grid: Grid, x: Entry, pilot: Entry, draft: Entry, precision: Entry, residual: Entry, coverage: Entry
) -> list[Entry]:
    """First the sizes of x's responses and of x. All but the last are still to be taken as logarithms."""

    def squares(image: Entry) -> list[list[Entry]]:
        orders = filters_by_order(len(grid.axes))
        return [[_square(grid.filtered(image, taps) * precision) for taps in order] for order in orders]

    sizes = [one + _POOLED * _mean(order) for order in squares(x) for one in order] + [_square(x * precision)]
    for image in (pilot, draft):
        sizes += [*map(_mean, squares(image)[:2]), _square(image * precision)]
    signed = [residual, 4 * ((x - draft) * precision), 4 * ((pilot - x) * precision)]
    return [*(_CENTRED * sqrt(sqrt(size + _QUIET)) for size in sizes), *map(_compressed, signed), 2 * coverage - 1]


def limit(logarithms: Tensor, seen: Tensor, round_: int) -> None:
    """Lower the weights of what stands far above the noise, to one over its square.

    No prior should charge more than that for what is surely there. The network meets few such points, and so would
    take a percent of the light from a very bright star.
    """
    filters_and_zero = len(logarithms) - ANCHORS + 1
    squares = (seen[:filters_and_zero] - math.log(_CENTRED)).mul_(-4)  # less the logarithm of each
    most = squares.add_((squares + math.log(_SURE[logarithms.ndim - 2][round_] ** 2)).clamp_(min=0), alpha=2)
    logarithms[:filters_and_zero].clamp_(max=most)
    logarithms[filters_and_zero].clamp_(max=most[-1])


def weight_maps(outputs: list[Entry], curvature: Entry, strength: Entry, draft: Entry, x: Entry) -> list[Entry]:
    """Those of `WeightMaps`. The pulls towards the anchors add up to one. That to x only damps the solve."""
    *weights, to_x = outputs
    *weights, to_zero, to_draft = (strength * each for each in weights)
    hold = to_zero + to_draft + to_x
    return [*(same(each * curvature) for each in (*weights, hold)), to_draft / hold * draft + to_x / hold * x]


def _square(value: Entry) -> Entry:
    return value * value


def _mean(values: list[Entry]) -> Entry:
    return sum(values) * (1 / len(values))


def _compressed(value: Entry) -> Entry:
    return (1 + larger(value, 0)) / (1 + larger(-value, 0))
