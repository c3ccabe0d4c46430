"""Calls of one kind that do not wait for each other go to the device as one launch, as in torch's own optimizers."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

# A call, and the same for lists of its operands.
_LISTED = {f"{name}({{}}, {{}})": f"torch._foreach_{name}({{}}, {{}})" for name in ("add", "sub", "mul", "div")}
_LISTED["larger({}, {})"] = "torch._foreach_clamp_min({}, {})"
_LISTED["torch.addcmul({}, {}, {}, value=1)"] = "torch._foreach_addcmul({}, {}, {})"
_ADD_A_MULTIPLE = "torch.add({}, {}, alpha={})"
WINDOW = 16  # calls among which one may be moved forward; further, and their results would all be held at once


class Call(NamedTuple):
    result: str
    template: str
    operands: tuple[str, ...]
    are_tensors: tuple[bool, ...]

    @property
    def kind(self) -> Hashable:
        """What calls must share to go together; None for one that goes alone."""
        if not self.are_tensors[0]:
            return None
        if self.template == _ADD_A_MULTIPLE:
            return self.operands[2]
        return (self.template, self.are_tensors) if self.template in _LISTED else None


def launches(calls: list[Call]) -> Iterator[list[Call]]:
    """Those that go alone go first, so that as many others as possible are ready together."""
    while calls:
        pending = {call.result for call in calls}
        ready = [call for call in calls[:WINDOW] if pending.isdisjoint(call.operands)]
        alone = [call for call in ready if call.kind is None]
        group = alone[:1] or [call for call in ready if call.kind == ready[0].kind]
        calls = [call for call in calls if call not in group]
        yield group


def statement(group: list[Call]) -> str:
    first, results = group[0], ", ".join(call.result for call in group)
    if len(group) == 1:
        return f"{results} = {first.template.format(*first.operands)}"
    lists = [f"[{', '.join(operands)}]" for operands in zip(*(call.operands for call in group), strict=True)]
    if first.template == _ADD_A_MULTIPLE:
        return f"{results} = torch._foreach_add({lists[0]}, {lists[1]}, alpha={first.operands[2]})"
    return f"{results} = {_LISTED[first.template].format(*lists)}"
