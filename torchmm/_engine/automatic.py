"""What `direction="auto"` stands for."""

from collections.abc import Iterable

from ..directions import LBFGS, Direction
from ..directions._lean import HestenesStiefel, TwoPairs
from ..terms import Term
from ..terms._custom import CustomBinding
from .objective import Objective
from .preconditioner import Choice
from .space import Space
from .survey import DENSE

# Up to so many variables, the 100 pairs that L-BFGS keeps are much of the whole Hessian, and cost next to nothing.
FEW = 400
FEW_BEHIND_A_MATRIX = 2**14  # whose diagonal may say little; from here on L-BFGS could afford only a few pairs


def suited(direction: Direction | None, space: Space, terms: Iterable[Term], bounded: bool) -> Direction:
    """A named direction with its open options settled, or else the L-BFGS that serves any problem."""
    inner = [part for term in terms for part in term.modules() if isinstance(part, Term)]
    has_data = any(term.operator is not None and term._data != "offset" for term in inner)
    return (direction or LBFGS())._suited(space.batch.numel(), space.size, has_data, bounded)


def automatic(objective: Objective, preconditioner: Choice, otherwise: Direction) -> Direction:
    """A direction with a short memory where the terms give a good diagonal."""
    bindings = [binding for _, binding in objective.bindings]
    data = [binding for binding in bindings if binding.has_force]
    if preconditioner != "auto" or not data or objective.forceless or objective.steep:
        return otherwise
    bounding = all(one.row_summed or one.operator is None or one.operator._is_diagonal for one in data)
    few = FEW_BEHIND_A_MATRIX if any(one.own_units and one.row_summed for one in data) else FEW
    suits = bounding and objective.space.size > few and not any(isinstance(one, CustomBinding) for one in bindings)
    return otherwise if not suits else TwoPairs() if objective.ramp else HestenesStiefel()


def suits_roots(objective: Objective, preconditioner: Choice) -> bool:
    """Whether the data are the closure's own, and there are more non-negative variables than a survey can afford."""
    if preconditioner != "auto" or any(
        binding.has_force or binding.operator is not None for _, binding in objective.bindings
    ):
        return False
    return objective.box.nonnegatives(objective.space.size) > DENSE
