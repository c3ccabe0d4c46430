"""Search directions: gradients in, a direction out. They know nothing of step lengths."""

from ._base import Direction, Move, Position, Steepest
from ._conjugate import NLCG
from ._newton import Newton, TruncatedNewton
from ._quasi_newton import BFGS, LBFGS

__all__ = ["BFGS", "LBFGS", "NLCG", "Direction", "Move", "Newton", "Position", "Steepest", "TruncatedNewton"]
