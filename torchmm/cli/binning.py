"""--bin N: a scan as a detector with pixels N times as wide would have seen it. The result keeps its units."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from torchmm.cli.console import Refusal
from torchmm.io.lazy import BLOCK_VALUES, Array, Lazy, Region, extent

_HELD = 2**25  # values; a larger array is binned as it is read
_ARRAYS = ("sinogram", "flat", "dark", "background", "factors", "mask")


def binned_arguments(arguments: dict[str, Any], factor: int) -> dict[str, Any]:
    """Those of `reconstruct`. Pixels that do not fill a block are dropped, and a block with a masked one is masked."""
    detector = arguments["sinogram"].shape[1:]
    if factor > detector[-1]:
        raise Refusal(f"--bin {factor}: the detector has only {detector[-1]} columns")
    factors = [min(factor, length) for length in detector]
    binned = dict(arguments, spacing=factor * (arguments["spacing"] or 1))
    for name in _ARRAYS:
        if getattr(values := arguments.get(name), "ndim", 0):
            assert values is not None
            pairs = list(zip(values.shape[::-1], detector[::-1], factors[::-1], strict=False))
            if any(length not in (1, own) for length, own, _ in pairs):
                raise Refusal(f"--{name}: has shape {values.shape}, which does not fit the detector's {detector}")
            steps = [step if length > 1 else 1 for length, _, step in pairs[::-1]]
            binned[name] = _binned(values, [1] * (values.ndim - len(steps)) + steps, name == "mask")
    binned["center"] = _placed(arguments["center"], lambda place: max((place + 0.5) / factor - 0.5, min(place, 0)))
    return binned


def in_file_pixels(result: Any, factor: int) -> None:
    """Give the result's centre, and any that it advises, as --center takes it."""

    def unbinned(place: float) -> float:
        return round((place + 0.5) * factor - 0.5, 6)

    def advised(match: re.Match[str]) -> str:
        return f"{match[1]}{unbinned(float(match[2])):g}"

    result.center = _placed(result.center, unbinned)
    for sentences in (result.notes, result.warnings):
        sentences[:] = [
            re.sub(r"(center=|axis at (?:bin |column )?|\d, not )(\d+\.?\d*)", advised, s) for s in sentences
        ]


def _placed(center: Any, move: Callable[[float], float]) -> Any:
    if isinstance(center, list | tuple):
        return [_placed(each, move) for each in center]
    return move(center) if isinstance(center, float) else center


def _binned(values: Array, steps: list[int], is_mask: bool) -> Array:
    dtype = np.dtype(bool) if is_mask else np.result_type(values.dtype, np.float32)

    def fetch(region: Region) -> np.ndarray:
        result, first, rest = np.empty(extent(region), dtype), region[0], region[1:]
        covered = [slice(side.start * n, side.stop * n) for side, n in zip(rest, steps[1:], strict=True)]
        run = max(1, BLOCK_VALUES * len(values) // values.size // steps[0]) if first.step == 1 else 1
        for index, start in enumerate(range(first.start, first.stop, run * first.step)):
            block = np.asarray(values[(slice(start * steps[0], min(start + run, first.stop) * steps[0]), *covered)])
            block = block.reshape(
                [n for length, step in zip(block.shape, steps, strict=True) for n in (length // step, step)]
            )
            within = tuple(range(1, block.ndim, 2))
            block = np.asarray(block.all(within) if is_mask else block.mean(within, dtype))
            result[index * run : (index + 1) * run] = block[(slice(None), *(slice(None, None, s.step) for s in rest))]
        return result

    lazy = Lazy(tuple(length // step for length, step in zip(values.shape, steps, strict=True)), dtype, fetch)
    return np.asarray(lazy) if lazy.size <= _HELD or isinstance(values, np.ndarray) else lazy
