"""Where a step begins with a call: finding what the closure now is, and which of its terms to take over."""

import numpy as np
import torch

from .._checks import require_finite
from .._scalars import Scalar, anywhere, as_tensor
from .closure import Closure
from .objective import Taken
from .point import Outside, Point
from .standing import NO_EDITS, Edits, Standing
from .user_code import Start

_FINITE = "it must be finite where a step begins"


def catch_up(standing: Standing, closure: Closure | None, edits: Edits = NO_EDITS, speaks: bool = False) -> Point:
    """Make the cached point that of the parameters and the problem as they now are. An error leaves the parameters.

    `speaks` says that the closure has a part of its own, though that may show no gradient here.
    """
    if closure is None:
        start, edits = standing.start(edits)
        return standing.arrive(start, None, edits)
    before, closure.presumed = standing.space.read().clone(), False
    try:
        start, outside, edits = _opened(standing, closure, edits)
        require_finite(as_tensor(outside.value, before), "the closure's loss", _FINITE)
        if outside.gradient is not None:
            require_finite(outside.gradient, "the closure's gradient", _FINITE)
    except BaseException:
        standing.space.write(before)
        raise
    old = standing.point
    known = None if old is None else old.outside
    if old is not None and known is not None and not (edits or speaks or old.is_left):
        closure.repeated = closure.is_same(outside, old)
        if closure.repeated:
            old.outside = known._replace(means=outside.means)
            return old
    if speaks or (known is not None and known.gradient is not None):
        outside = outside.spoken(before)
    outside = standing.iteration.begin(start.place.x, outside, known, anywhere(edits.moved))
    return standing.arrive(start, outside, edits._replace(retuned=np.True_))


def serve(standing: Standing, closure: Closure) -> None:
    """Tell the closure of the objective as it now is."""
    watch, code = standing.watch, standing.iteration.code

    def is_current(start: Start | None, number: int) -> bool:
        return watch.is_current(number) and not (start and code.has_changed(number, start))

    closure.objective, closure.monitor, closure.is_current = standing.objective, standing.monitor, is_current


def _opened(standing: Standing, closure: Closure, edits: Edits) -> tuple[Start, Outside, Edits]:
    """Call the closure, and take over its terms. They stay taken if a second call then agrees with the first."""
    try:
        start, edits = standing.start(edits)
    except ValueError:
        if not standing.objective.taken:
            raise
        standing.take([])  # the closure may no longer call the term that is at fault
        start, edits = standing.start(NO_EDITS)
    outside, taken = _called(standing, closure, start)
    known = standing.objective.taken
    if taken == known:
        return start, outside, edits
    x, loss = start.place.x, outside.value + standing.objective.value(start.parts)
    try:
        start, edits = _with_taken(standing, taken, edits)
    except (ValueError, TypeError):
        if not np.isfinite(loss):  # the term can say why
            standing.take([])
            raise
        doubted = [one for one in taken if one not in known] or taken
    else:
        outside, again = _called(standing, closure, start)
        is_other = torch.equal(x, start.place.x) and _differs(standing, start, outside, loss)
        if not (doubted := [one for one in taken if is_other or one not in again]):
            return start, outside, edits
    standing.refuse({one.key for one in doubted})
    standing.space.write(x)
    return _opened(standing, closure, NO_EDITS)


def _called(standing: Standing, closure: Closure, start: Start) -> tuple[Outside, list[Taken]]:
    serve(standing, closure)
    is_new = standing.point is None or standing.point.outside is None
    closure.question = standing.iteration.first_question() if is_new else None
    try:
        return closure.opening(start, standing.refused)
    finally:
        closure.question = None


def _with_taken(standing: Standing, taken: list[Taken], edits: Edits) -> tuple[Start, Edits]:
    rebound = standing.take(taken)
    rebound = [] if standing.point is None else sorted({*rebound, *edits.rebound})
    start, edits = standing.start(Edits(edits.moved, np.True_, rebound))
    for number, _ in standing.objective.numbered_taken():
        standing.iteration.code.require_additive(number, start.place)
    standing.iteration.code.note()
    return start, edits


def _differs(standing: Standing, start: Start, outside: Outside, loss: Scalar) -> bool:
    """Whether the loss with the terms answered for is not the `loss` with them computed as usual."""
    rows = zip(standing.objective.factors, start.parts, strict=True)
    size = abs(loss) + sum(factor * (abs(part.value) + (part.level or 0)) for factor, part in rows)
    return bool(abs(outside.value + standing.objective.value(start.parts) - loss) > standing.monitor.eps**0.5 * size)
