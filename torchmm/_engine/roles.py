"""How the terms' diagonals and forces add up to those of the sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._backends.vocabulary import Entry, same
from ..terms._binding import Binding
from ..terms._formulas import Formulas, Local, Part
from .space import Space

# Row sums bound a Hessian at its lowest frequency; for the fine detail that converges last they are far too large.
# Beside them, true diagonals therefore count this many times.
ROW_SUM_EXCESS = 4


class Role(NamedTuple):
    row_summed: bool = False
    steep: bool = False
    walls_x: bool = False  # whether it is steep in x itself
    ramp: bool = False
    forceless: bool = False  # whether no term of its parameter has a force, as with priors alone


class Sums(NamedTuple):
    """At each variable. A diagonal to which no term adds is None."""

    gradient: Entry
    force: Entry
    soft: Entry  # the diagonal, apart from steep terms
    steep: Entry | None
    walls: Entry | None
    ramps: Entry | None


def roles_of(bindings: Sequence[tuple[int, Binding]]) -> tuple[Role, ...]:
    forced = {index for index, one in bindings if one.has_force}
    return tuple(
        Role(one.row_summed and not one.steep, one.steep, one.steep and one.operator is None, one.ramp, i not in forced)
        for i, one in bindings
    )


def summed(x: Entry, magnitude: Entry, terms: list[Formulas], locals_: list[Local], roles: tuple[Role, ...]) -> Sums:
    given = zip(terms, locals_, roles, strict=True)
    rows = [(role, _part(x, magnitude, term, local, role.forceless)) for term, local, role in given]
    row_sums = [part.diagonal for role, part in rows if role.row_summed]
    plain = [part.diagonal for role, part in rows if not (role.row_summed or role.steep)]
    special = [[part.diagonal for role, part in rows if getattr(role, kind)] for kind in ("steep", "walls_x", "ramp")]
    return Sums(
        sum(part.gradient for _, part in rows),
        sum(part.force for _, part in rows if part.force is not None),
        sum(row_sums) + (ROW_SUM_EXCESS if row_sums else 1) * sum(plain),
        *(sum(diagonals) if diagonals else None for diagonals in special),
    )


@dataclass(frozen=True, eq=False)
class _Gathered(Formulas):
    whole: Part

    def part(self, x: Entry, magnitude: Entry, local: Local) -> Part:
        return self.whole


def gathered(
    space: Space,
    x: Tensor,
    bindings: Sequence[tuple[int, Binding]],
    terms: list[Formulas],
    locals_: list[Local],
    roles: tuple[Role, ...],
) -> tuple[list[Formulas], list[Local], tuple[Role, ...]]:
    """The terms of several parameters as a few terms of the whole x, one for each role."""
    groups: dict[Role, list[tuple[int, Part]]] = {}
    for (index, binding), term, local, role in zip(bindings, terms, locals_, roles, strict=True):
        part = binding.run_on_x(_own_part, space.block(x, index), term, local, role.forceless)
        groups.setdefault(role._replace(forceless=False), []).append((index, part))
    terms = []
    for group in groups.values():
        fields = [[(i, part[field]) for i, part in group if part[field] is not None] for field in range(3)]
        terms.append(_Gathered(Part(*(space.gather(parts, x) if parts else None for parts in fields))))
    return terms, [Local(0)] * len(terms), tuple(groups)


def _part(x: Entry, magnitude: Entry, term: Formulas, local: Local, forceless: bool) -> Part:
    part = term.part(x, magnitude, local)
    return part._replace(force=abs(part.gradient) + part.diagonal * magnitude) if forceless else part


def _own_part(x: Entry, term: Formulas, local: Local, forceless: bool) -> Part:
    return Part(*(None if entry is None else same(entry) for entry in _part(x, abs(x), term, local, forceless)))
