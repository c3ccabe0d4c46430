"""The angles of the views, from a list, a file or a range."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._checks import one_of
from ..._messages import InputError, argument
from ...io.scan_parts import read_angles
from ...io.stored import FileError
from .._arrays import on_host, read_numbers
from .._inputs import Inputs

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def load_angles(inputs: Inputs, given: Any, shape: Sequence[int], view_axis: int, is_users: bool = True) -> np.ndarray:
    """In degrees, for a sinogram of this shape, whose file had its views along `view_axis`."""
    views = shape[0] if shape else 0
    unit = inputs.call.angle_unit and one_of(inputs.call.angle_unit, "angle_unit", ("degrees", "radians"))
    if isinstance(given, str) and (span := _span(given, views)) is not None:
        return np.degrees(span) if unit == "radians" else span
    if isinstance(given, str | os.PathLike):
        stored = read_angles(inputs.request(given), unit)
        inputs.notes += stored.notes
        angles = stored.values
    else:
        angles = on_host(read_numbers(given, "angles")).numpy()
        angles = np.degrees(angles) if unit == "radians" and is_users else angles
    if angles.ndim == 1 and len(angles) != views and (source := inputs.name_of("angles")) != "angles":
        axis = int(not view_axis)
        hint = f"; if its views lie along axis {axis}, say " + argument("view_axis", axis)
        found = f"{inputs.name_of('sinogram')}: has {views} views, but {source} has {len(angles)} angles"
        raise FileError(found + (hint if len(angles) in shape[1:2] else ""))
    return angles


def _span(text: str, views: int) -> np.ndarray | None:
    """START:STOP[:STEP]; None for a file's name."""
    if not (span := re.fullmatch(f"({_NUMBER}):({_NUMBER})(?::({_NUMBER}))?", text)):
        if re.fullmatch(r"[\d.,:+-]+", text) and not re.fullmatch(r"\d+\.\d+", text):
            raise InputError("expected a file or START:STOP[:STEP], such as 0:180", "angles")
        return None
    start, stop = float(span[1]), float(span[2])
    if start == stop:
        raise InputError("START and STOP are the same", "angles")
    if not span[3]:
        return np.linspace(start, stop, views, endpoint=False)
    steps = (stop - start) / step if (step := float(span[3])) else -1
    if steps <= 0:
        raise InputError("STEP must lead from START to STOP", "angles")
    # STOP may or may not have a view; and a step such as 0.333 stands for a third, so it may miss STOP by a little.
    if not steps - 0.5 < views < steps + 1.5:
        found = f"gives {np.ceil(round(steps, 6)):.0f} angles before STOP, but there are {views} views"
        raise InputError(found, "angles")
    return start + step * np.arange(views)
