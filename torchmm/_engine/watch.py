"""Noticing what users change in their terms between steps: a setting, the data, or an operator."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.tensors import Backend
from .._scalars import Later, Scalar
from ..terms import Term


class _Slot(NamedTuple):
    """Something that a term or its operator holds, as it was."""

    home: Mapping[str, object]
    name: str
    held: object
    version: int | None
    copy: Tensor | None  # of a term's data: an edit through NumPy or `.data` leaves the version alone
    is_same_number: Callable[[], bool] | None = None  # a quicker check, for a lone number on the host


class Watch:
    def __init__(self, terms: Sequence[Term], backend: Backend) -> None:
        self.terms, self.backend = terms, backend
        self.slots = [list(_slots(term)) for term in terms]
        self.tuning: list[list[Scalar]] | None = self.read_tuning()

    def changed_data(self) -> Later[list[int]]:
        """The numbers of the terms that have to be bound again."""
        checks = [[self._changed(slot) for slot in slots] for slots in self.slots]
        return lambda: [number for number, own in enumerate(checks) if any(check() for check in own)]

    def accept_data(self, numbers: Sequence[int]) -> None:
        for number in numbers:
            self.slots[number] = list(_slots(self.terms[number]))

    def retuned(self) -> Scalar:
        """For each problem, whether a weight or a width differs from the one that was last accepted."""
        now, batch = self.read_tuning(), self.backend.batch
        if now == self.tuning or self.tuning is None or list(map(len, now)) != list(map(len, self.tuning)):
            return np.full(batch, now != self.tuning)[()]
        pairs = [(a, b) for own in zip(now, self.tuning, strict=True) for a, b in zip(*own, strict=True) if a != b]
        if all(np.shape(a) == np.shape(b) == batch for a, b in pairs):
            return np.any([np.not_equal(a, b) for a, b in pairs], 0)
        return np.ones(batch, dtype=bool)[()]

    def read_tuning(self) -> list[list[Scalar]]:
        """Each term's tunable settings, as numbers and lists."""
        parts = [
            [part for part in (term, getattr(term, "term", None)) if isinstance(part, Term)] for term in self.terms
        ]
        return [[_plain(value) for part in own for value in part._settings()] for own in parts]

    def _changed(self, slot: _Slot) -> Later[bool]:
        now = slot.home.get(slot.name)
        if now is not slot.held or (slot.copy is None and _version(now) != slot.version):
            return lambda: True
        if slot.copy is None or not isinstance(now, Tensor):
            return lambda: False
        if slot.is_same_number is not None and slot.is_same_number():
            return lambda: False
        if (now.shape, now.dtype, now.device) != (slot.copy.shape, slot.copy.dtype, slot.copy.device):
            return lambda: True
        return self.backend.differs(now, slot.copy)


def _plain(value: object) -> object:
    return (
        value if type(value) is float else value.tolist() if isinstance(value, Tensor) else np.asarray(value).tolist()
    )


def _version(held: object) -> int | None:
    return held._version if isinstance(held, Tensor) and not held.is_inference() else None


def _slots(term: Term) -> Iterator[_Slot]:
    for module in term.modules():
        homes: list[Mapping[str, object]] = [module._modules, module._buffers, module._parameters]
        held = [(home, name) for home in homes for name in home]
        if not isinstance(module, Term):
            yield from (_Slot(home, name, home[name], _version(home[name]), None) for home, name in held)
            continue
        held += [(vars(module), name) for name in vars(module) if not name.startswith("_") and name != "training"]
        for home, name in held:
            if name not in module._tunable:
                yield _Slot(home, name, home[name], _version(home[name]), _copy(home[name]), _number_check(home[name]))


def _copy(held: object) -> Tensor | None:
    if isinstance(held, Tensor) and held.layout == torch.strided and not held.is_complex():
        return held.detach().clone()
    return None


def _number_check(held: object) -> Callable[[], bool] | None:
    if not (type(held) is Tensor and held.is_cpu and not held.ndim and held.dtype in (torch.float32, torch.float64)):
        return None
    view, address = held.detach().resolve_neg().numpy(), held.data_ptr()
    number = view.copy()
    return lambda: held.data_ptr() == address and view == number
