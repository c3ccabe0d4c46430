"""The adaptive prior: a pilot, and a few rounds in which a small network weighs a quadratic prior and MM solves."""

from ._pilot import Pilot
from ._rounds import obstacle, restore

__all__ = ["Pilot", "obstacle", "restore"]
