"""A majorize-minimize optimizer for image reconstruction.

The public interface is what `__all__` lists. Names load on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import _renamed as _renamed
from ._version import __version__

if TYPE_CHECKING:
    from . import directions, distributed, io, psf, testing
    from ._engine.stopping import Status
    from .constraints import BarrierSchedule, Inequality
    from .imaging import FitWarning, deconvolve, reconstruct
    from .operators import ConeBeam, Convolution, Diagonal, FanBeam, LinearMap, Operator, Radon, as_operator
    from .optimizer import MM
    from .solve import Result, minimize
    from .terms import (
        Entropy,
        FieldOfExperts,
        Hessian,
        Huber,
        LeastSquares,
        LogBarrier,
        Poisson,
        RelativeDifference,
        Roughness,
        Term,
        TotalVariation,
        Transmission,
    )

__all__ = [
    "MM",
    "BarrierSchedule",
    "ConeBeam",
    "Convolution",
    "Diagonal",
    "Entropy",
    "FanBeam",
    "FieldOfExperts",
    "FitWarning",
    "Hessian",
    "Huber",
    "Inequality",
    "LeastSquares",
    "LinearMap",
    "LogBarrier",
    "Operator",
    "Poisson",
    "Radon",
    "RelativeDifference",
    "Result",
    "Roughness",
    "Status",
    "Term",
    "TotalVariation",
    "Transmission",
    "__version__",
    "as_operator",
    "deconvolve",
    "directions",
    "distributed",
    "io",
    "minimize",
    "psf",
    "reconstruct",
    "testing",
]

_SUBMODULES = ("directions", "distributed", "io", "psf", "testing")
_HOMES = ("operators", "terms", "optimizer", "solve", "constraints", "imaging")  # each imports only earlier ones


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f".{home}", __name__)
        if hasattr(module, name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
