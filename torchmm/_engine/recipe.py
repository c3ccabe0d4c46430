"""Making an iteration, which has to be done again whenever other terms are taken from the closure."""

from collections.abc import Sequence
from typing import NamedTuple

from .._backends.choice import backend_for
from ..directions import Direction
from ..terms import Term
from .automatic import automatic, suited
from .beside import ClosureIteration
from .box import Bounds
from .objective import Objective, Taken
from .preconditioner import Choice
from .space import Space
from .stopping import Monitor
from .verified import Curvature


class Recipe(NamedTuple):
    """What the optimizer was given."""

    space: Space
    terms: list[list[Term]]  # for each parameter
    direction: Direction | None  # None for "auto"
    preconditioner: Choice
    curvature: Curvature
    compile: bool

    def iteration(self, bounds: Sequence[Bounds], taken: Sequence[Taken], monitor: Monitor) -> ClosureIteration:
        space, terms = self.space, [term for own in self.terms for term in own] + [one.term for one in taken]
        direction = suited(self.direction, space, terms, any(side is not None for pair in bounds for side in pair))
        # Beside a closure alone, machine code would save too little to pay for compiling it.
        backend = backend_for(space.like, space.batch, space.size * bool(terms), self.compile)
        objective = Objective(space, self.terms, bounds, backend, taken)
        general = None if self.direction else direction
        direction = automatic(objective, self.preconditioner, direction) if general else direction
        return ClosureIteration(objective, direction, general, self.preconditioner, self.curvature, monitor)
