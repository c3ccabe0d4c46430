"""Whether a step may begin without calling the closure, whose last call was at this very point.

A closure must give the same loss twice within a step. If nothing that it can reach has changed since the last step,
it cannot tell that a new one has begun, and so would give that loss again.
"""

from typing import Any, NamedTuple

from .fingerprint import Fingerprint, fingerprint

CALL_EVERY = 64  # steps; it bounds the time for which a change that no fingerprint shows can go unseen


class Reach(NamedTuple):
    closure: object
    settings: list[dict[str, Any]]
    apart: list[object]  # the optimizer and its parameters

    def fingerprint(self) -> Fingerprint | None:
        return fingerprint([self.closure, self.settings], self.apart)

    def code(self) -> object:
        return getattr(self.closure, "__code__", None)


class Habit:
    """A closure that `is_all_terms` needs no fingerprint: any call shows whether it still is, and which they are."""

    def __init__(self) -> None:
        self.proven = False  # whether the last call at a step's start gave what had been expected
        self.broken = False  # whether one did not, though the fingerprint was the same
        self._unchanged = False
        self._last: Fingerprint | None = None
        self._code: object = None
        self._writes = True  # whether the closure changes what it reaches, as by counting its calls
        self._steps = self._misses = self._wait = 0

    def begin(self, reach: Reach, is_all_terms: bool) -> bool:
        """Whether the step's first call can be spared."""
        last, self._steps, self._unchanged = self._last, self._steps + 1, False
        if is_all_terms and self._code is not None:
            return self.proven and reach.code() is self._code
        self._last = None if last is None else reach.fingerprint()
        self._unchanged = last is not None and last.matches(self._last)
        if self._unchanged:
            self._misses = 0
        elif last is not None:
            self._miss()
        return self._unchanged and self.proven and bool(self._steps % CALL_EVERY)

    def end(self, reach: Reach, is_all_terms: bool, repeated: bool | None, is_blind: bool) -> None:
        """`repeated` is what a call at the step's start showed. A closure `is_blind` unless it has read the status."""
        if repeated is not None and (self._unchanged or self._code is not None):
            self.proven, self.broken = repeated, self.broken or (self._unchanged and not repeated)
        first, self._code = self._last, reach.code() if is_all_terms else None
        if self._code is not None or self.broken or self._wait or not is_blind:
            self._last, self._wait = None, max(self._wait - 1, 0)
        elif self._writes or first is None:
            self._last = reach.fingerprint()
            self._writes = first is None or not first.matches(self._last)
            if self._last is None:
                self._miss()

    def _miss(self) -> None:
        """A closure that keeps changing, as with mini-batches, is looked at less and less often."""
        self._writes, self._wait, self._misses = True, min(2**self._misses // 4, CALL_EVERY), min(self._misses + 1, 8)
