"""A program as a Python function of tensors. Where torch does two operations in one launch, it uses that."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._vectors import dot
from .grid import Grid
from .launches import Call, launches, statement
from .tracing import Work
from .vocabulary import ON_TENSORS, TOTALS, Entry, Symbol, is_uniform

Function = Callable[..., tuple[list[Tensor], list[Tensor]]]


def as_function(work: Work, numbers_are_tensors: bool) -> Function:
    """It takes (vectors, weights, numbers, (batch, shape), like, slots) and returns the outputs and the totals.

    Each total is written to its slot, unless that is None. A peak may be negated.
    """
    writer = _Writer(work, numbers_are_tensors)
    outputs = [writer.name(one) for one in work.outputs]
    totals = [writer.name(one) for one in work.totals]
    lines, needed = [f"return [{', '.join(outputs)}], [{', '.join(totals)}]"], {*outputs, *totals}
    groups = [[call] for call in writer.calls] if numbers_are_tensors else list(launches(writer.calls))
    for group in reversed(groups):
        # Dropping each tensor after its last use keeps the peak of memory down.
        operands = {name for call in group for name in call.operands if name.startswith("t")}
        lines += [f"del {', '.join(last)}"] if (last := sorted(operands - needed)) else []
        lines.append(statement(group))
        needed |= operands
    scope = {**ON_TENSORS, "torch": torch, "dot": dot, "Grid": Grid, "inf": torch.inf, "nan": torch.nan}
    scope.update(__name__=__name__, dots=_dots, mix=_mix)
    head = ["def formula(vectors, weights, numbers, shapes, like, slots):", "batch, shape = shapes"]
    exec("\n    ".join([*head, *reversed(lines)]), scope)
    return scope["formula"]  # type: ignore[return-value]


def is_negated(total: Symbol) -> bool:
    """The peak of −v comes back as the least v, which saves a launch."""
    return total.operation == "peak" and total.operands[0].operation == "neg"


def _dots(rows: Tensor, vector: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.mv(rows, vector, out=out) if vector.ndim == 1 else (rows @ vector.unsqueeze(-1)).squeeze(-1)


def _mix(rows: Tensor, weights: Tensor) -> Tensor:
    return _dots(rows.mT, weights)


class _Writer:
    def __init__(self, work: Work, numbers_are_tensors: bool) -> None:
        self.work, self.numbers_are_tensors = work, numbers_are_tensors
        self.names = {number: f"numbers[{index}]" for index, number in enumerate(work.numbers)}
        self.names |= {vector: f"vectors[{index}]" for index, vector in enumerate(work.vectors)}
        self.calls: list[Call] = []

    def name(self, entry: Entry) -> str:
        if not isinstance(entry, Symbol):
            return repr(entry)
        if entry.operation == "replacing":
            return self.name(entry.operands[0])
        if entry not in self.names:
            template, operands = self._call(entry.operation, *entry.operands)
            if entry.operation in TOTALS:
                template = f"{template[:-1]}, out=slots[{self.work.totals.index(entry)}])"
            names = tuple(map(self.name, operands))
            self.names[entry] = f"t{len(self.calls)}"
            self.calls.append(Call(self.names[entry], template, names, tuple(map(self._is_tensor, operands))))
        return self.names[entry]

    def _call(self, operation: str, *operands: Entry) -> tuple[str, tuple[Entry, ...]]:
        first, last = operands[0], operands[-1]
        if isinstance(last, Grid):
            return f"{{2}}.{operation}({{0}}.unflatten(-1, shape), {{1}}).flatten(-len(shape))", operands
        if operation == "sub" and not self.numbers_are_tensors and (rows := self._inside(first, "mix")):
            return f"torch.addmv({{}}, {{}}.T, weights[{self.work.vectors.index(rows[0])}], beta=-1)", (last, *rows)
        if operation in ("add", "sub"):
            sign = "-" if operation == "sub" else ""
            for base, extra in [(first, last)] + [(last, first)] * (not sign):
                factors = self._inside(extra, "mul") or self._inside(extra, "div")
                if factors and all(map(self._is_tensor, (base, *factors))):
                    return f"torch.addc{extra.operation}({{}}, {{}}, {{}}, value={sign}1)", (base, *factors)
                if factors and extra.operation == "mul" and not all(map(self._is_tensor, factors)):
                    vector, number = sorted(factors, key=self._is_tensor, reverse=True)
                    return f"torch.add({{}}, {{}}, alpha={sign}{{}})", (base, vector, number)
        if operation == "div" and first == 1 and (root := self._inside(last, "sqrt")):
            return "{}.rsqrt()", root
        if operation == "total" and (factors := self._inside(first, "mul")) and not any(map(is_uniform, factors)):
            return "dot({}, {})", factors
        if operation == "total" and not self.numbers_are_tensors and (signed := self._inside(first, "abs")):
            return "torch.linalg.vector_norm({}, 1, -1)", signed
        if operation == "peak" and first.operation == "neg":
            return "torch.amin({}, -1)", first.operands
        inner = self._inside(first, "larger") if operation == "smaller" else ()
        if inner and not any(map(self._is_tensor, (inner[1], last))):
            return "torch.clamp({}, {}, {})", (*inner, last)
        if operation in ("add", "mul") and not self._is_tensor(first):
            operands = last, first
        if operation == "pick" and not any(map(self._is_tensor, operands[1:])):  # else it would be in float32
            return "pick({}, {}, like.new_full((), {}))", operands
        if operation == "mix":
            return f"mix({{}}, weights[{self.work.vectors.index(first)}])", operands
        special = {"total": "torch.sum({}, -1)", "peak": "torch.amax({}, -1)", "indicator": "{}.to(like.dtype)"}
        special["filled"] = "like.new_zeros(batch + shape).reshape(*batch, -1) + {}"
        return special.get(operation, f"{operation}({', '.join(['{}'] * len(operands))})"), operands

    def _inside(self, entry: Entry, operation: str) -> tuple[Entry, ...]:
        """The operands of an entry that is this operation and is needed nowhere else."""
        alone = not is_uniform(entry) and entry.operation == operation and self.work.uses[entry] == 1
        return entry.operands if alone else ()

    def _is_tensor(self, entry: Entry) -> bool:
        return isinstance(entry, Symbol) and (self.numbers_are_tensors or not entry.uniform)
