"""Search directions: gradients in, a direction out. They know nothing of step lengths."""

from ._base import Direction, Move, Position, Steepest
from ._bfgs import BFGS
from ._conjugate import NLCG
from ._lbfgs import LBFGS
from ._newton import Newton, TruncatedNewton

__all__ = ["BFGS", "LBFGS", "NLCG", "Direction", "Move", "Newton", "Position", "Steepest", "TruncatedNewton"]
