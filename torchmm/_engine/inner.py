"""A term is minimised over its own parameter, and takes whatever else is in it for a constant."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..operators import Operator
from ..operators._autodiff import leaves
from ..operators._base import Builtin
from ..operators._given import tensors_of
from ..terms import Term
from ..terms._custom import CustomBinding


def refuse_inner_parameters(
    assigned: Sequence[tuple[Tensor, list[Term]]], moving: Sequence[Tensor], probe: bool
) -> None:
    """Raise if one of the `moving` parameters is inside a term. `probe` looks further, at the cost of a product."""
    for own, terms in assigned:
        others = {id(param) for param in moving if param is not own}
        for term in terms:
            held = list(tensors_of(term))
            is_inside = any(tensor is param for tensor in held for param in moving)
            # What was computed from the term's own parameter, such as weights from a start, is meant as a constant.
            results = [*held, *(_probes(term, own) if probe else ())] if others else []
            if is_inside or any(id(leaf) in others for result in results for leaf in leaves(result)):
                raise ValueError(
                    f"a parameter of MM is also inside its term {type(term).__name__}, where it would get no gradient "
                    "and be held still. Compute that term in the closure instead of handing it to MM, or leave the "
                    "tensor out of params"
                )


def _probes(term: Term, x: Tensor) -> Iterator[Tensor]:
    """Results of the user's own code in the term. Only they show what that code closes over."""
    for part in term.modules():
        if isinstance(part, Term) and part._binding is CustomBinding and type(part).value is not Term.value:
            with torch.no_grad():
                u = x.detach() if (operator := part._operator_for(x)) is None else operator(x.detach())
            with torch.enable_grad():
                yield part.value(u)
        elif isinstance(part, Operator) and not isinstance(part, Builtin) and part._input_shape is not None:
            with torch.enable_grad():
                yield part(x.new_zeros(part.input_shape))
