"""Linear maps with exact adjoints. They know nothing of optimisation."""

from ._algebra import fit_operator as fit_operator
from ._base import Operator
from ._convert import as_operator
from ._function import LinearMap
from ._matrix import Diagonal
from .convolution import Convolution
from .projection import ConeBeam, FanBeam, Radon

__all__ = ["ConeBeam", "Convolution", "Diagonal", "FanBeam", "LinearMap", "Operator", "Radon", "as_operator"]
