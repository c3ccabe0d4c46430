"""`bin=N`: a scan as a detector with pixels N times as wide would have seen it. The result keeps its units."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._messages import bad
from ...io.lazy import BLOCK_VALUES, Lazy, Region, extent
from .. import _policy as policy
from .._arrays import open_array

_ARRAYS = ("sinogram", "flat", "dark", "background", "factors", "mask")


def binned_arguments(arguments: dict[str, Any], factor: int) -> dict[str, Any]:
    """Those of `reconstruct`. Pixels that do not fill a block are dropped, and a block with a masked one is masked."""
    data = open_array(arguments["sinogram"], "sinogram")
    detector, binned = data.shape[1:], dict[str, Any](spacing=factor * (arguments["spacing"] or 1))
    if not detector or factor > detector[-1]:
        raise bad("bin", f"is {factor}, but the detector has only {data.shape[-1]} columns")
    if np.ma.isMaskedArray(arguments["sinogram"]):
        raise bad("bin", "does not take a masked array; pass its mask apart")
    factors = [min(factor, length) for length in detector]
    for name in _ARRAYS:
        given = arguments.get(name)
        if given is None or isinstance(given, str) or not (values := open_array(given, name)).ndim:
            continue
        if name in _ARRAYS[3:] and data.ndim == 3 and values.shape == data.shape[::2]:
            values = values[:, None]
        pairs = list(zip(values.shape[::-1], detector[::-1], factors[::-1], strict=False))
        if any(length not in (1, own) for length, own, _ in pairs):
            raise bad(name, f"has shape {values.shape}, which does not fit the detector's {detector}")
        steps = [step if length > 1 else 1 for length, _, step in pairs[::-1]]
        binned[name] = _binned(values, [1] * (values.ndim - len(steps)) + steps, name == "mask")
    binned["center"] = _placed(arguments["center"], lambda place: max((place + 0.5) / factor - 0.5, min(place, 0)))
    return binned


def _placed(center: Any, move: Callable[[float], float]) -> Any:
    if isinstance(center, list | tuple):
        return [_placed(each, move) for each in center]
    return move(float(center)) if isinstance(center, numbers.Real) else center


def _binned(values: Lazy, steps: list[int], is_mask: bool) -> Lazy:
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
    return Lazy.of(np.asarray(lazy)) if lazy.size <= policy.BINNED_HELD or values.grain >= values.size else lazy
