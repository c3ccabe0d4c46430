"""The detector's gains, solved for beside a rough image.

The line integrals are A x + effect · r, with one r for each column and a Gaussian prior on it. Given x, r has a closed
form, so it is eliminated and the solver sees a plain quadratic in A x. Nothing here knows the geometry: the views are
the data's last axis but one, and every other axis runs over the detector.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._backends.vocabulary import Entry, log, sqrt
from ....linesearch import Line, parabola
from ....terms import LeastSquares, TotalVariation
from ....terms._formulas import Local
from ....terms._half_quadratic import Potential
from ....terms._least_squares import LeastSquaresBinding
from ..._arrays import on_host
from ..._minimizing import trial
from ..._problem import Problem
from ..._request import Request
from ...choice._priors import Priors
from ._stripes import believable, is_unmirrored, off_the_walls

_STEPS = 10  # of each solve: the gains settle long before the image's detail does
_STIFFNESS = 3.0  # times the noise's gradient, so that flat regions come out flat and leave every ring to the gains
_EDGE = 5.0  # times eps, which makes it half a typical step: larger steps cost little more than this one
# A prior on pixels counts a tube's wall once for each pixel round it, though it is one event. So that it cannot
# outvote the prior on the gains, that one is made this many times narrower at first.
_CAUTION = 12.0


def _spared_edges(squares: Entry, eps: Entry) -> Potential:
    length = sqrt(squares + eps * eps)
    damping = 1 + squares / ((length + eps) * (_EDGE * eps))
    stiffness = 1 / (length * damping)
    softening = -stiffness / length * (1 / length + 1 / (damping * (_EDGE * eps)))
    return Potential(log(damping) * (_EDGE * eps), stiffness, softening)


class _EdgeSparing(TotalVariation):
    """Total variation under a logarithm. Plain total variation would hand a round object's contrast to the gains."""

    _potential = staticmethod(_spared_edges)


class _StripedBinding(LeastSquaresBinding):
    term: "Striped"
    fused = False

    def evaluate(self, u: Tensor) -> Local:
        error = u - self.data
        gradient = self.hessian(u, error)
        return Local(0.5 * self.backend.read((error * gradient).sum(-1))[0], gradient)

    def line(self, u: Tensor, delta: Tensor, kept: Tensor | None = None) -> Line:
        return parabola(*self.backend.read((delta * self.hessian(u, delta)).sum(-1).clamp(min=0)))

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        return self.term.gradient_at(delta.reshape(*delta.shape[:-1], *self.output_shape)).reshape(delta.shape)


class Striped(LeastSquares):
    """The least of ½ Σ weights·(u + effect·r − data)² + ½ Σ (r/spreads)² over r."""

    _binding = _StripedBinding
    data: Tensor
    weights: Tensor

    def __init__(self, data: Tensor, operator: Any, weights: Tensor, effect: Tensor, spreads: Tensor) -> None:
        super().__init__(data, operator, weights)
        self.leverage = weights * effect
        self.doubt = spreads.square() / (1 + spreads.square() * (self.leverage * effect).sum(-2, keepdim=True))

    def offsets(self, error: Tensor) -> Tensor:
        """The best r, where u − data is `error`."""
        return -(self.leverage * error).sum(-2, keepdim=True) * self.doubt

    def gradient_at(self, error: Tensor) -> Tensor:
        return (self.weights * error).addcmul_(self.leverage, self.offsets(error))

    def value(self, u: Tensor) -> Tensor:
        return 0.5 * (u - self.data) * self.gradient_at(u - self.data)


def solve_gains(
    problem: Problem,
    weights: Tensor,
    spreads: np.ndarray,
    is_relative: bool,
    center: float | np.ndarray,
    request: Request,
) -> np.ndarray:
    """Each column's offset or, if `is_relative`, its gain less one.

    `problem` holds line integrals whose variance is 1/`weights`. `spreads` are the offsets' likely sizes.
    `center` is the column on which the axis falls. A cone beam has rows of `spreads`, and a `center` for each.
    """
    x = problem.start
    signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], weights.shape)).to(weights)
    noise = on_host(problem.operator.T(signs * weights.sqrt()))
    light = on_host(x).abs()
    weight = _STIFFNESS * float(((noise.square() * light).sum() / light.sum()).sqrt().nan_to_num(1))
    prior = _EdgeSparing(weight, Priors.for_problem(problem).eps("tv") or 1.0)

    def solve(spreads: np.ndarray, caution: float) -> np.ndarray:
        nonlocal x
        effect = problem.operator(x).clamp(min=0) if is_relative else torch.ones_like(weights[..., :1, :])
        striped = partial(Striped, problem.data, problem.operator, weights, effect)
        likely = torch.from_numpy(spreads).to(weights).unsqueeze(-2)
        cautious = replace(problem, term=striped(likely / caution))
        x = trial(request, cautious, [prior], x, "finding the detector's gains", _STEPS)
        return on_host(striped(likely).offsets(problem.operator(x) - problem.data)).squeeze(-2).numpy()

    unmirrored, believed = (np.vectorize(f, signature="(n),(),(n)->(n)") for f in (is_unmirrored, believable))
    offsets, seen = solve(spreads, _CAUTION), on_host(weights.sum(-2)).numpy() > 0
    spreads = np.maximum(spreads, 2 * np.abs(offsets) * unmirrored(offsets, center, seen))  # long tails
    offsets = solve(spreads, _CAUTION)
    profile = on_host(problem.operator(x).mean(-2)).numpy()
    # Caution leaves broad rings in. What a solve without it adds is kept, as far as no round object explains it.
    offsets = offsets + believed(solve(spreads, 1) - offsets, center, seen)
    each_row = np.vectorize(off_the_walls, signature="(n),(n),(n),(),()->(n)")
    return each_row(offsets, spreads, profile, is_relative, center)
