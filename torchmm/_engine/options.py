"""Checks of the optimizer's arguments."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._checks import one_of, positive_number, whole_number
from .._messages import InputError
from ..directions import BFGS, LBFGS, NLCG, Direction, Newton, Steepest, TruncatedNewton
from ..directions._conjugate import FORMULAS
from ..linesearch import MAJORANTS, Options
from ..terms import Term
from .iteration import Settings

SHARED = ("lr", "mm_iters", "majorant", "relaxation", "max_iter", "tol")
_shared_values = operator.itemgetter(*SHARED)
FIXED = ("direction", "preconditioner", "curvature", "batch_dims", "compile", "terms")
NAMED = {
    "lbfgs": LBFGS,
    "nlcg": NLCG,
    "steepest": Steepest,
    "bfgs": BFGS,
    "newton": Newton,
    "truncated-newton": TruncatedNewton,
}


def as_direction(direction: Any) -> Direction | None:
    """None for "auto"."""
    if isinstance(direction, Direction):
        return direction
    name = one_of(direction, "direction", ["auto", *NAMED, *FORMULAS])
    return None if name == "auto" else NAMED[name]() if name in NAMED else NLCG(name)


def checked_preconditioner(preconditioner: Any) -> Any:
    if not (
        preconditioner is None
        or callable(preconditioner)
        or (isinstance(preconditioner, str) and preconditioner == "auto")
    ):
        raise InputError(f'preconditioner must be "auto", None or a callable (x, g), not {preconditioner!r}')
    return preconditioner


def checked_curvature(curvature: Any) -> Any:
    if curvature is None or callable(curvature):
        return curvature
    return positive_number(curvature, "curvature", zero_allowed=True)


def term_list(terms: Any) -> list[Term]:
    try:
        listed = [] if terms is None else [terms] if isinstance(terms, Term) else list(terms)
    except TypeError:
        listed = [terms]
    for term in listed:
        if not isinstance(term, Term):
            raise TypeError(
                f"terms must be torchmm terms, such as Poisson, not {type(term).__name__}; "
                "any other loss goes in the closure"
            )
    return listed


def assigned_terms(terms: Any, params: list[Tensor]) -> list[tuple[Tensor, list[Term]]]:
    if isinstance(terms, Mapping):
        if any(all(key is not param for param in params) for key in terms):
            raise InputError("terms has a key that is not one of params")
        assigned = [(param, term_list(own)) for param, own in terms.items()]
    elif (listed := term_list(terms)) and len(params) != 1:
        raise InputError(f"with {len(params)} parameters, terms must say whose they are: {{parameter: [terms]}}")
    else:
        assigned = [(params[0], listed)] if listed else []
    if any(own and param.is_complex() for param, own in assigned):
        raise TypeError("terms act on real parameters; the loss of a complex one goes in the closure")
    return assigned


def settings_of(groups: list[dict[str, Any]]) -> Settings:
    first = groups[0]
    for group in groups[1:]:
        for name in SHARED:
            if group[name] != first[name]:
                raise InputError(
                    f"{name} must be the same in every parameter group, since all share one line search; "
                    f"found {first[name]!r} and {group[name]!r}"
                )
    values = _shared_values(first)
    return (_remembered if {int, float, str}.issuperset(map(type, values)) else _checked)(*values)


def _checked(lr: Any, mm_iters: Any, majorant: Any, relaxation: Any, max_iter: Any, tol: Any) -> Settings:
    lr, relaxation = positive_number(lr, "lr", zero_allowed=True), positive_number(relaxation, "relaxation")
    if lr > 1 + 1e-12:  # schedulers that multiply their way back to 1 overshoot by rounding
        raise InputError(f"lr must be in [0, 1], not {lr:g}: it scales a step that is already the right length")
    if relaxation > 1:
        raise InputError(f"relaxation must be in (0, 1], not {relaxation:g}")
    search = Options(whole_number(mm_iters, "mm_iters"), one_of(majorant, "majorant", MAJORANTS), relaxation)
    tol = positive_number(tol, "tol", zero_allowed=True)
    return Settings(search, min(lr, 1.0), tol, whole_number(max_iter, "max_iter"))


_remembered = functools.lru_cache(8, typed=True)(_checked)
