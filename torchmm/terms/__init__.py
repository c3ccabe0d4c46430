"""Parts of an objective whose structure the optimizer can use."""

from ._barrier import LogBarrier
from ._base import Term
from ._entropy import Entropy
from ._hessian import Hessian
from ._huber import Huber
from ._least_squares import LeastSquares
from ._poisson import Poisson
from ._relative_difference import RelativeDifference
from ._roughness import Roughness
from ._total_variation import TotalVariation
from ._transmission import Transmission
from .experts import FieldOfExperts

__all__ = [
    "Entropy",
    "FieldOfExperts",
    "Hessian",
    "Huber",
    "LeastSquares",
    "LogBarrier",
    "Poisson",
    "RelativeDifference",
    "Roughness",
    "Term",
    "TotalVariation",
    "Transmission",
]
