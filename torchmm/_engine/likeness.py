"""Whether a term that a closure calls is one that it called before, though it may have been made afresh."""

import copy
import gc
import operator
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..operators import Operator
from ..operators._given import Source
from ..terms import Term
from .fingerprint import ATOMS

_HOMES = "_buffers", "_parameters", "_modules"
_IGNORED = {*vars(nn.Module()), "_cache"} - {*_HOMES, "training"}
_LEARNT_IN_USE = {"_input_shape", "_output_shape", "_joined", "_rounds"}  # by an operator, from its first product


def frozen(term: Term) -> Term:
    """A copy that shares the term's tensors and operator, but keeps them if the term is given others."""
    twin = copy.copy(term)
    vars(twin).update({home: dict(vars(term)[home]) for home in _HOMES})
    return twin


def is_untouched(twin: Term, term: Term) -> bool:
    """A quick proof that the term is `alike` its frozen twin: all that they hold are the same objects."""
    own, other = _held(twin), _held(term)
    return len(own) == len(other) and sum(map(operator.is_not, own, other)) == len(_HOMES) and type(twin) is type(term)


def _held(term: Term) -> list[object]:
    return gc.get_referents(own := vars(term), own["_buffers"], own["_parameters"], own["_modules"])


def alike(first: Any, second: Any, depth: int = 12) -> bool:
    """What cannot be compared counts as different."""
    if first is second:
        return True
    if (kind := type(first)) is not type(second) or not depth:
        return False
    if kind in ATOMS or kind in (slice, set):
        return bool(first == second)
    if isinstance(first, Tensor):
        same_kind = (first.dtype, first.device, first.layout) == (second.dtype, second.device, torch.strided)
        return same_kind and not second.requires_grad and torch.equal(first, second)
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    ones, others = _parts(first), _parts(second)
    if ones is None or others is None or len(ones) != len(others):
        return False
    return all(one is other or alike(one, other, depth - 1) for one, other in zip(ones, others, strict=True))


def _parts(item: Any) -> list[Any] | None:
    if isinstance(item, nn.Module):
        ignored = _IGNORED | _LEARNT_IN_USE if isinstance(item, Operator) else _IGNORED
        return [value for name, value in vars(item).items() if name not in ignored]
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, tuple | list):
        return list(item)
    if isinstance(item, Source):
        return [item.learnt()]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, FunctionType):
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        return [item.__code__, id(item.__globals__), item.__defaults__, item.__kwdefaults__, *cells]
    is_ours = type(item).__module__.startswith("torchmm.") and hasattr(item, "__dict__")
    return list(vars(item).values()) if is_ours else None
