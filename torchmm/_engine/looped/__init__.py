"""The engine with its elementwise work in compiled CPU loops, and its scalars on the host.

Each method takes the common case, and leaves any other to the one that it overrides.
"""

from .iteration import LoopedIteration
from .objective import LoopedObjective

__all__ = ["LoopedIteration", "LoopedObjective"]
