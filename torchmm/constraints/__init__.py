"""Linear inequalities: a start strictly inside them, and the barrier path from there."""

from ._schedule import BarrierSchedule, Inequality

__all__ = ["BarrierSchedule", "Inequality"]
