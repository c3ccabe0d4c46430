"""Noticing what users change in their terms between steps: a setting, the data, or an operator.

Data is not read between steps unless its version counter has moved. An edit through NumPy or `.data` leaves that
alone, so a few entries are compared too, and now and then a checksum of all.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Size, Tensor

from .._scalars import Scalar
from ..operators._held import Holder
from ..terms import Term
from .fingerprint import spread_entries

THOROUGH_EVERY = 64  # steps


class _Slot:
    """Something that a term or its operator holds, as it was."""

    def __init__(self, home: Mapping[str, object], name: str, is_data: bool) -> None:
        self.home, self.name, self.held = home, name, home[name]
        held = self.held
        self.counted = held if isinstance(held, Tensor) and not held.is_inference() else None
        self.version = None if self.counted is None else (self.counted._version, self.counted.requires_grad)
        self.data = held if is_data and isinstance(held, Tensor) and _has_bytes(held) else None
        if self.data is not None:
            self.address, self.checksum = self.data.data_ptr(), _checksum(self.data)
            self.entries = spread_entries(self.data)
            self.sample = self.entries.tobytes()

    def changed(self, thorough: bool) -> bool:
        if self.home.get(self.name) is not self.held:
            return True
        if self.counted is not None and (self.counted._version, self.counted.requires_grad) != self.version:
            return True
        if self.data is None:
            return False
        if self.data.data_ptr() != self.address or self.entries.tobytes() != self.sample:
            return True
        return thorough and _checksum(self.data) != self.checksum


class Watch:
    def __init__(self, terms: Sequence[Term], batch: Size) -> None:
        self.terms, self.batch, self.looks = terms, batch, 0
        self.slots: list[list[_Slot]] = [[] for _ in terms]
        self.holders: list[list[Holder]] = [[] for _ in terms]
        self.tuned: list[list[Term]] = [[] for _ in terms]
        self.accept_data(range(len(terms)))
        self.tuning: list[list[Scalar]] | None = self.read_tuning()

    def changed_data(self, thorough: bool) -> list[int]:
        """The numbers of the terms that have to be bound again."""
        self.looks += 1
        thorough = thorough or not self.looks % THOROUGH_EVERY
        return [number for number in range(len(self.terms)) if self._has_other_data(number, thorough)]

    def is_current(self, number: int) -> bool:
        """Whether a term's data and settings are the accepted ones, and none of those wants a gradient."""
        settings = [value for part in self.tuned[number] for value in part._settings()]
        if any(isinstance(value, Tensor) and value.requires_grad for value in settings):
            return False
        is_tuned = self.tuning is not None and list(map(_plain, settings)) == self.tuning[number]
        return is_tuned and not self._has_other_data(number, False)

    def accept_data(self, numbers: Sequence[int]) -> None:
        for number in numbers:
            term = self.terms[number]
            self.slots[number], self.holders[number] = list(_slots(term)), _holders(term)
            self.tuned[number] = [part for part in (term, getattr(term, "term", None)) if isinstance(part, Term)]

    def retuned(self) -> Scalar:
        """For each problem, whether a weight or a width differs from the one that was last accepted."""
        now, batch = self.read_tuning(), self.batch
        if now == self.tuning:
            return np.False_
        if self.tuning is None or list(map(len, now)) != list(map(len, self.tuning)):
            return np.ones(batch, dtype=bool)[()]
        pairs = [(a, b) for own in zip(now, self.tuning, strict=True) for a, b in zip(*own, strict=True) if a != b]
        if all(np.shape(a) == np.shape(b) == batch for a, b in pairs):
            return np.any([np.not_equal(a, b) for a, b in pairs], 0)
        return np.ones(batch, dtype=bool)[()]

    def read_tuning(self) -> list[list[Scalar]]:
        """Each term's tunable settings, as numbers and lists."""
        return [[_plain(value) for part in own for value in part._settings()] for own in self.tuned]

    def _has_other_data(self, number: int, thorough: bool) -> bool:
        for operator in self.holders[number]:
            operator._follow()
        for slot in self.slots[number]:  # noqa: SIM110  (a generator would double the cost of a small step's checks)
            if slot.changed(thorough):
                return True
        return False


def _plain(value: object) -> object:
    return (
        value if type(value) is float else value.tolist() if isinstance(value, Tensor) else np.asarray(value).tolist()
    )


def _holders(term: Term) -> list[Holder]:
    """The operators that work from a copy, which changes only when they are asked to follow the user's tensor."""
    return [part for part in term.modules() if isinstance(part, Holder)]


def _slots(term: Term) -> Iterator[_Slot]:
    for module in term.modules():
        homes: list[Mapping[str, object]] = [module._modules, module._buffers, module._parameters]
        held = [(home, name) for home in homes for name in home]
        if not isinstance(module, Term):
            yield from (_Slot(home, name, is_data=False) for home, name in held)
            continue
        held += [(vars(module), name) for name in vars(module) if not name.startswith("_") and name != "training"]
        yield from (_Slot(home, name, is_data=True) for home, name in held if name not in module._tunable)


def _has_bytes(tensor: Tensor) -> bool:
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
    return plain and not tensor.is_meta and torch._C._has_storage(tensor)


def _checksum(tensor: Tensor) -> int:
    values = tensor.detach().resolve_conj().resolve_neg().cpu().contiguous()
    flat = values.as_strided([values.numel()], [1])  # a lone entry counts as contiguous whatever its stride
    return zlib.crc32(flat.view(torch.uint8).numpy().data)
