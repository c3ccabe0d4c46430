"""`Plan`: all that was decided about a job. It is frozen, and can be stored as JSON."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple

from .._messages import Finding, Message, in_flags
from ._noise import Noise
from .choice import Regularization


class Block(NamedTuple):
    """What is solved, stored and shared as one: a tile of a channel, some channels, or a slab of slices."""

    group: int
    rows: list[int]
    tile: int


class Grid(NamedTuple):
    """Of tiles: their number and their halo, along each axis."""

    counts: list[int]
    halos: list[int]


class Partition(NamedTuple):
    grid: Grid
    blocks: list[Block]


@dataclass(frozen=True)
class Choice:
    """The settings of one group of rows."""

    regularization: Regularization
    noise: Noise | None = None  # None if it was never measured
    notes: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Plan:
    corrections: dict[str, Any]  # as the model gives and takes them
    choices: list[Choice]
    partition: Partition
    is_stopped: bool = False  # by the user, before all was chosen: there is nothing to solve

    def to_json(self) -> Any:
        return _encoded(self)

    @classmethod
    def from_json(cls, stored: Any) -> "Plan":
        return _decoded(stored)

    def record(self) -> dict[str, Any]:
        """What a result's file says of it, beside the settings and the calibration."""
        return {
            "tiles": list(self.partition.grid.counts),
            "halos": list(self.partition.grid.halos),
            "blocks": len(self.partition.blocks),
        }


_KINDS = {kind.__name__: kind for kind in (Block, Grid, Partition, Choice, Plan, Noise, Regularization)}


def _encoded(value: Any) -> Any:
    if isinstance(value, Message):
        finding = {"code": value.code, "advice": _encoded(value.advice)} if isinstance(value, Finding) else {}
        return {"kind": "Message", "text": str(value), "with_flags": in_flags(value), **finding}
    if type(value).__name__ in _KINDS:
        names = [each.name for each in fields(value)] if is_dataclass(value) else value._fields
        return {"kind": type(value).__name__} | {name: _encoded(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {name: _encoded(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(each) for each in value]
    return value.item() if hasattr(value, "item") else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(each) for each in value]
    if not isinstance(value, dict):
        return value
    parts = {name: _decoded(each) for name, each in value.items() if name != "kind"}
    if value.get("kind") == "Message":
        text = Message(parts["text"], parts["with_flags"])
        return Finding.worded(text, parts["code"], parts["advice"]) if "code" in parts else text
    return _KINDS[value["kind"]](**parts) if "kind" in value else parts
