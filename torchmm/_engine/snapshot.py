"""A solver's state as tensors, numbers, lists and dicts, and the marks that tell whose state it is.

The gradient and all that follows from it are left out: they are computed again, bit for bit, from x and its images.
"""

import copy
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..terms._kernel import Local
from .solver import Solver

FORMAT_VERSION = 1


def save(solver: Solver | None) -> dict[str, Any]:
    state: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if solver is None or solver.point is None:
        return state
    point, iteration = solver.point, solver.iteration
    state.update(
        problem=_marks(solver),
        x=point.x,
        images=[image for image in point.images if image is not None],
        fresh=[image for image in point.fresh if image is not None],
        closure=[] if point.outside is None else list(point.outside),
        memory=iteration.memory,
        stretch=iteration.stretch,
        scale=[] if iteration.preconditioner.scale is None else [iteration.preconditioner.scale],
        monitor={name: np.asarray(values).tolist() for name, values in solver.monitor.at.items()},
        settings=solver.saved_settings(),
    )
    return copy.deepcopy(state)


def check_version(state: Any) -> None:
    version = state.get("format_version") if isinstance(state, dict) else None
    if version is None:
        raise ValueError("state_dict has no format_version: it was not written by torchmm's MM")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"state_dict has format version {version}, and this torchmm reads {FORMAT_VERSION}; upgrade it"
        )


def load(solver: Solver, state: dict[str, Any]) -> None:
    """Fill a new solver, or raise if the state is that of another problem."""
    _require_same_problem(state["problem"], _marks(solver), solver)
    same_dtype = state["x"].dtype == solver.space.like.dtype
    eps = max(torch.finfo(state["x"].dtype).eps, torch.finfo(solver.space.like.dtype).eps)
    state = _cast(state, solver.space.like)
    projected = solver.objective.project(state["x"])
    images, fresh = ([None if slot is None else state[key].pop(0) for slot in projected] for key in ("images", "fresh"))
    for (_, kernel), new, old, anchor in zip(solver.objective.kernels, projected, images, fresh, strict=True):
        if new is not None and old is not None and anchor is not None:
            allowed = 1e3 * eps * torch.maximum(old.abs().amax(-1), anchor.abs().amax(-1))
            if not ((new - old).abs().amax(-1) <= allowed).all():
                raise ValueError(f"state_dict is that of a different problem: the operator of {kernel.name} differs")
    if not same_dtype:  # what was converged in one precision is only a start in another
        solver.monitor.at["iteration"] = np.array(state["monitor"]["iteration"])
        return
    solver.restore(state["x"], images, fresh, Local(*state["closure"]) if state["closure"] else None, state["settings"])
    iteration = solver.iteration
    iteration.memory, iteration.stretch = state["memory"], state["stretch"]
    iteration.preconditioner.scale = state["scale"][0] if state["scale"] else None
    solver.monitor.at = {name: np.array(state["monitor"][name]) for name in solver.monitor.FIELDS}


def _marks(solver: Solver) -> dict[str, Any]:
    terms = [
        {
            "kind": [index, zlib.crc32(kernel.name.encode()), kernel.operator is not None, *kernel.output_shape],
            "data": [_digest(array) for array in kernel.term._identity()],
        }
        for index, kernel in solver.objective.kernels
    ]
    return {
        "shapes": [list(param.shape) for param in solver.space.params],
        "batch_dims": len(solver.space.batch),
        "direction": zlib.crc32(solver.iteration.direction._label().encode()),
        "terms": terms,
    }


def _digest(array: Tensor) -> list[float]:
    """The norm and two projections. Unlike a hash, they survive data made again with other rounding."""
    values = array.detach().flatten().double().cpu().nan_to_num(0.0, 0.0, 0.0)
    phases = torch.arange(len(values), dtype=torch.float64, device="cpu")
    return [float(values.norm()), float(values @ phases.cos()), float(values @ (phases * 0.377).sin_())]


def _require_same_problem(saved: dict[str, Any], present: dict[str, Any], solver: Solver) -> None:
    def refuse(cause: str) -> ValueError:
        return ValueError(f"state_dict is that of a different problem: {cause}")

    for key in ("shapes", "batch_dims"):
        if saved[key] != present[key]:
            raise refuse(f"its parameters have {key} {saved[key]}, not {present[key]}")
    if saved["direction"] != present["direction"]:
        raise refuse(f"its direction is not {solver.iteration.direction._label()}")
    if [term["kind"] for term in saved["terms"]] != [term["kind"] for term in present["terms"]]:
        raise refuse("its terms differ in number, class or shape")
    for (_, kernel), old, new in zip(solver.objective.kernels, saved["terms"], present["terms"], strict=True):
        then, now = np.reshape(old["data"], (-1, 3)), np.reshape(new["data"], (-1, 3))
        if then.shape != now.shape or (abs(then - now) > 1e-5 * now[:, :1]).any():
            raise refuse(f"the data or settings of {kernel.name} differ")


def _cast(item: Any, like: Tensor) -> Any:
    if isinstance(item, Tensor):
        return item.to(like.device, like.dtype if item.is_floating_point() else item.dtype, copy=True)
    if isinstance(item, dict):
        return {key: _cast(value, like) for key, value in item.items()}
    return [_cast(value, like) for value in item] if isinstance(item, list) else item
