"""Whether a step may begin without calling the closure, whose last call was at this very point.

A closure must give the same loss twice within a step. If nothing that it can reach has changed since the last step,
it cannot tell that a new one has begun, and so would give that loss again.
"""

from collections.abc import Collection

from .fingerprint import Fingerprint, fingerprint

CALL_EVERY = 64  # steps; it bounds the time for which a change that no fingerprint shows can go unseen


class Habit:
    def __init__(self) -> None:
        self.proven = False  # whether a closure with an unchanged fingerprint has been seen to repeat itself
        self.broken = False  # or not to
        self.unchanged = False
        self._last: Fingerprint | None = None
        self._writes = True  # whether the closure changes what it reaches, as by counting its calls
        self._steps = self._misses = self._wait = 0

    def begin(self, roots: list[object], apart: Collection[object]) -> bool:
        """Whether the step's first call can be spared."""
        last, self._steps = self._last, self._steps + 1
        self._last = None if last is None else fingerprint(roots, apart)
        self.unchanged = last is not None and last.matches(self._last)
        if self.unchanged:
            self._misses = 0
        elif last is not None:
            self._miss()
        return self.unchanged and self.proven and bool(self._steps % CALL_EVERY)

    def end(self, roots: list[object], apart: Collection[object], repeated: bool | None, is_blind: bool) -> None:
        """`repeated` is what a call at the step's start showed. A closure `is_blind` unless it has read the status."""
        first = self._last
        if self.unchanged and repeated is not None:
            self.proven, self.broken = repeated, not repeated
        if self.broken or self._wait or not is_blind:
            self._last, self._wait = None, max(self._wait - 1, 0)
        elif self._writes or first is None:
            self._last = fingerprint(roots, apart)
            self._writes = first is None or not first.matches(self._last)
            if self._last is None:
                self._miss()

    def forget(self) -> None:
        self._last = None

    def _miss(self) -> None:
        """A closure that keeps changing, as with mini-batches, is looked at less and less often."""
        self._writes, self._wait, self._misses = True, min(2**self._misses // 4, CALL_EVERY), min(self._misses + 1, 8)
