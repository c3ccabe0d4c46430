"""Standard least-squares problems in float64, F = the sum of squared residuals, and a judge of "converged".

- All 35 of J. J. Moré, B. S. Garbow and K. E. Hillstrom, "Testing unconstrained optimization software",
  ACM TOMS 7 (1981) 17-41. The paper cuts its minima to six digits; here they carry enough to judge 1e-6.
- 21 of NIST's Statistical Reference Datasets for nonlinear regression (https://www.itl.nist.gov/div898/strd/nls/),
  from both starts. Their data and certified values, in standard.json, are in the public domain.
"""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, cos, exp, sin
from torch.nn.functional import pad

DATA = json.loads(Path(__file__).with_suffix(".json").read_text())
# Stands for a minimum of zero, where a relative error means nothing. The least other minimum here is 2e-11.
ZERO = 1e-14


class SumOfSquares(NamedTuple):
    residuals: Callable[[Tensor], Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        return self.residuals(x).square().sum()


class Standard(NamedTuple):
    name: str
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    minimum: float
    local_minima: tuple[float, ...] = ()


def is_solved(problem: Standard, value: float) -> bool:
    """Whether F = value is within 1e-6, relatively, of the least F or of a known local minimum."""
    minima = (problem.minimum, *problem.local_minima)
    return any(abs(value - least) <= (1e-6 * least if least > ZERO else ZERO) for least in minima)


def lowest_near(problem: Standard, x: Tensor) -> float:
    """The lowest F that L-BFGS-B or a trust region method on the residuals reaches from x."""
    assert isinstance(problem.loss, SumOfSquares)
    residuals = problem.loss.residuals
    fit = scipy.optimize.least_squares(
        lambda flat: residuals(torch.tensor(flat)).numpy(), x.numpy(), x_scale="jac", max_nfev=100
    )
    return min(2 * fit.cost, polished(problem.loss, x, maxfun=300))


def polished(
    loss: Callable[[Tensor], Tensor],
    x: Tensor,
    bounds: scipy.optimize.Bounds | Sequence[tuple[float | None, float | None]] | None = None,
    maxfun: int = 5000,
) -> float:
    """The lowest finite F that L-BFGS-B meets from x with both tolerances at zero (infinity if it meets none).

    The loss gets float64 tensors of x's shape; the bounds are SciPy's, on the flattened x.
    """
    lowest, start_size = math.inf, 0.0

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest, start_size
        point = torch.tensor(flat).reshape(x.shape).requires_grad_()
        with torch.enable_grad():
            value = loss(point)
        if value.isfinite():
            lowest = min(lowest, value.item())
            (gradient,) = torch.autograd.grad(value, point)
            if gradient.isfinite().all():
                start_size = start_size or abs(value.item())
                return value.item(), gradient.flatten().numpy()
        # L-BFGS-B gives up at infinity, but backs away from a finite value above the start's.
        return 2 * start_size, np.zeros_like(flat)

    start = x.detach().double().cpu().flatten().numpy()
    options = {"ftol": 0, "gtol": 0, "maxfun": maxfun, "maxiter": maxfun, "maxls": 50}
    scipy.optimize.minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return lowest


def _vector(values: Sequence[float] | Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


def _upto(m: int) -> Tensor:
    return torch.arange(1, m + 1, dtype=torch.float64)


def _join(*parts: Tensor) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts])


def _rational(b: Tensor, x: Tensor) -> Tensor:
    degree = len(b) // 2
    powers = x[:, None] ** torch.arange(degree + 1)
    return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])


MODELS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2]),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - torch.atan(b[2] / (x - b[3])) / math.pi,
}


def _misfit(name: str) -> Callable[[Tensor], Tensor]:
    x, y = (_vector(DATA["nist"][name][column]) for column in "xy")
    return lambda b: MODELS[name](b, x) - y


def _rosenbrock(x: Tensor) -> Tensor:
    return _join(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


def _freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return _join(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def _helical_valley(x: Tensor) -> Tensor:
    turns = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return _join(10 * (x[2] - 10 * turns), 10 * (x[:2].norm() - 1), x[2])


def _bard(x: Tensor) -> Tensor:
    u = _upto(15)
    return x[0] + u / ((16 - u) * x[1] + u.minimum(16 - u) * x[2]) - _vector(DATA["mgh"]["Bard"])


def _gaussian(x: Tensor) -> Tensor:
    return x[0] * exp(-x[1] * ((8 - _upto(15)) / 2 - x[2]) ** 2 / 2) - _vector(DATA["mgh"]["Gaussian"])


def _gulf(x: Tensor) -> Tensor:
    t = _upto(99) / 100
    return exp(-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]) - t


def _box(x: Tensor) -> Tensor:
    t = _upto(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def _powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.reshape(-1, 4).T
    return _join(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


def _wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    return _join(10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5)


def _brown_dennis(x: Tensor) -> Tensor:
    t = _upto(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def _biggs(x: Tensor) -> Tensor:
    t = _upto(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def _osborne2(x: Tensor) -> Tensor:
    t = (_upto(65) - 1) / 10
    peaks = exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return x[0] * exp(-t * x[4]) + peaks - _vector(DATA["mgh"]["Osborne2"])


def _watson(x: Tensor) -> Tensor:
    powers = (_upto(29)[:, None] / 29) ** torch.arange(len(x))
    slope = powers[:, :-1] @ (_upto(len(x) - 1) * x[1:])
    return _join(slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def _penalty2(x: Tensor) -> Tensor:
    i = _upto(len(x))
    grown = exp(x / 10)
    error = grown - exp(i / 10)
    small = _join(error[1:] + error[:-1], grown[1:] - math.exp(-0.1))
    return _join(x[0] - 0.2, 1e-5**0.5 * small, i.flip(0) @ x**2 - 1)


def _variably_dimensioned(x: Tensor) -> Tensor:
    total = _upto(len(x)) @ (x - 1)
    return _join(x - 1, total, total**2)


def _boundary_value(x: Tensor) -> Tensor:
    h, padded = 1 / (len(x) + 1), pad(x, (1, 1))
    return 2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * _upto(len(x)) + 1) ** 3 / 2


def _integral_equation(x: Tensor) -> Tensor:
    h = 1 / (len(x) + 1)
    t = h * _upto(len(x))
    kernel = t.minimum(t[:, None]) * (1 - t.maximum(t[:, None]))
    return x + h * kernel @ (x + t + 1) ** 3 / 2


def _broyden_banded(x: Tensor) -> Tensor:
    band = x.new_ones(len(x), len(x)).tril(1).triu(-5).fill_diagonal_(0)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def _chebyquad(x: Tensor) -> Tensor:
    polynomials = [torch.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = _vector([0 if i % 2 else 1 / (1 - i**2) for i in range(1, len(x) + 1)])
    return torch.stack(polynomials[1:]).mean(1) - integrals


def _mgh(
    name: str, residuals: Callable[[Tensor], Tensor], start: Sequence[float] | Tensor, minimum: float = 0, *local: float
) -> Standard:
    return Standard(name, SumOfSquares(residuals), _vector(start), float(minimum), local)


def _from_nist(name: str, dataset: str, start: Sequence[float]) -> Standard:
    return _mgh(name, _misfit(dataset), start, DATA["nist"][dataset]["minimum"])


_I = _upto(10)  # The problems of free size have 10 variables where they can, and the linear ones 20 residuals.
_PARABOLA = _I / 11 * (_I / 11 - 1)

MGH = [
    _mgh("Rosenbrock", _rosenbrock, [-1.2, 1]),
    _mgh("FreudensteinRoth", _freudenstein_roth, [0.5, -2], 0, 48.9842537),
    _mgh("PowellBadlyScaled", lambda x: _join(1e4 * x.prod() - 1, exp(-x).sum() - 1.0001), [0, 1]),
    _mgh("BrownBadlyScaled", lambda x: _join(x[0] - 1e6, x[1] - 2e-6, x.prod() - 2), [1, 1]),
    _mgh("Beale", lambda x: _vector([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** _upto(3)), [1, 1]),
    _mgh("JennrichSampson", lambda x: 2 + 2 * _I - exp(_I * x[0]) - exp(_I * x[1]), [0.3, 0.4], 124.362182),
    _mgh("HelicalValley", _helical_valley, [-1, 0, 0]),
    _mgh("Bard", _bard, [1, 1, 1], 8.21487731e-3),
    _mgh("Gaussian", _gaussian, [0.4, 1, 0], 1.12793277e-8),
    _from_nist("Meyer", "MGH10", [0.02, 4000, 250]),
    _mgh("Gulf", _gulf, [5, 2.5, 0.15]),
    _mgh("Box3D", _box, [0, 10, 20]),
    _mgh("PowellSingular", _powell_singular, [3, -1, 0, 1]),
    _mgh("Wood", _wood, [-3, -1, -3, -1]),
    _from_nist("KowalikOsborne", "MGH09", [0.25, 0.39, 0.415, 0.39]),
    _mgh("BrownDennis", _brown_dennis, [25, 5, -5, -1], 85822.2016),
    _from_nist("Osborne1", "MGH17", [0.5, 1.5, -1, 0.01, 0.02]),
    _mgh("BiggsEXP6", _biggs, [1, 2, 1, 1, 1, 1], 0, 5.65564993e-3),
    _mgh("Osborne2", _osborne2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377363e-2),
    _mgh("Watson", _watson, [0] * 6, 2.28767005e-3),
    _mgh("ExtendedRosenbrock", _rosenbrock, [-1.2, 1] * 5),
    _mgh("ExtendedPowell", _powell_singular, [3, -1, 0, 1] * 3),
    _mgh("Penalty1", lambda x: _join(1e-5**0.5 * (x - 1), x @ x - 0.25), _I, 7.08765147e-5),
    _mgh("Penalty2", _penalty2, [0.5] * 10, 2.93660537e-4),
    _mgh("VariablyDimensioned", _variably_dimensioned, 1 - _I / 10),
    # The paper lists only the zero, but descent from this start ends in the local minimum.
    _mgh("Trigonometric", lambda x: 10 - cos(x).sum() + _I * (1 - cos(x)) - sin(x), [0.1] * 10, 0, 2.79505612e-5),
    _mgh("BrownAlmostLinear", lambda x: _join(x[:-1] + x.sum() - 11, x.prod() - 1), [0.5] * 10, 0, 1),
    _mgh("BoundaryValue", _boundary_value, _PARABOLA),
    _mgh("IntegralEquation", _integral_equation, _PARABOLA),
    _mgh("BroydenTridiagonal", lambda x: (3 - 2 * x) * x - pad(x, (1, -1)) - 2 * pad(x, (-1, 1)) + 1, [-1] * 10),
    _mgh("BroydenBanded", _broyden_banded, [-1] * 10),
    _mgh("LinearFullRank", lambda x: pad(x, (0, 10)) - x.sum() / 10 - 1, [1] * 10, 10),
    _mgh("LinearRank1", lambda x: _upto(20) * (_I @ x) - 1, [1] * 10, 380 / 82),
    _mgh("LinearRank1Zeros", lambda x: pad(_upto(18), (1, 1)) * (_I * x)[1:-1].sum() - 1, [1] * 10, 454 / 74),
    _mgh("Chebyquad", _chebyquad, _upto(8) / 9, 3.51687373e-3),
]
NIST = [
    _from_nist(f"{name}-{number}", name, start)
    for name, dataset in DATA["nist"].items()
    for number, start in enumerate(dataset["starts"], 1)
]
# NIST took three problems from the paper, with the paper's start as its second: count each once.
PROBLEMS: list[Standard] = MGH + [p for p in NIST if p.name not in ("MGH09-2", "MGH10-2", "MGH17-2")]
