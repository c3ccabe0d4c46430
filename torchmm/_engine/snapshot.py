"""A solver's state as tensors, numbers, lists and dicts, and the marks that tell whose state it is.

The gradient and all that follows from it are left out: they are computed again, bit for bit, from x and its images.
"""

import copy
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._scalars import Scalar
from ..directions import LBFGS, Direction
from ..directions._conjugate import FORMULAS
from ..directions._lean import HestenesStiefel, TwoPairs
from .closure import Closure
from .objective import Place
from .opening import catch_up
from .options import NAMED, as_direction
from .point import Outside
from .roots import RootLBFGS
from .solver import Solver
from .stopping import Record
from .user_code import DRIFT, agree

FORMAT_VERSION = 3


def save(solver: Solver | None) -> dict[str, Any]:
    state: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if solver is not None and solver.awaited is not None:
        return copy.deepcopy(solver.awaited)
    if solver is None or solver.point is None or solver.watch.changed_data(thorough=True):
        return state
    point, iteration = solver.point, solver.iteration
    state.update(
        problem=_marks(solver),
        x=point.x,
        images=[image for image in point.place.images if image is not None],
        fresh=[image for image in point.fresh if image is not None],
        closure=[] if point.outside is None else list(map(_plain, point.outside[:-1])),
        taken=[[*one.key, one.factor] for one in solver.objective.taken],
        refused=None if solver.refused is None else sorted(map(list, solver.refused)),
        memory={key: _plain(kept) for key, kept in iteration.memory.items()},
        stretch=_plain(iteration.stretch),
        scale=_plain(iteration.preconditioner.scale),
        monitor={name: _plain(values) for name, values in solver.monitor.at._asdict().items()},
        settings={"tuning": solver.watch.tuning, "tol": solver.tol, "lr": solver.lr},
    )
    return copy.deepcopy(state)


def check_version(state: Any) -> None:
    version = state.get("format_version") if isinstance(state, dict) else None
    if version is None:
        raise ValueError("state_dict has no format_version: it was not written by torchmm's MM")
    if version not in (1, 2, FORMAT_VERSION):
        raise ValueError(
            f"state_dict has format version {version}, and this torchmm reads up to {FORMAT_VERSION}; upgrade it"
        )


def load(solver: Solver, state: dict[str, Any]) -> None:
    """Fill a new solver, or raise if the state is that of another problem."""
    # Before version 3 no term was taken from a closure, and such a run goes on as it began.
    refused = state.get("refused", None if state["closure"] else [])
    solver.refused = None if refused is None or solver.refused is None else {(*key,) for key in refused}
    if not (taken := state.get("taken")):
        return _fill(solver, state)
    present = _marks(solver)
    given = {"direction": present["direction"], "terms": state["problem"]["terms"][: -len(taken)]}
    _require_same_problem({**state["problem"], **given}, present, solver)
    solver.awaited, solver.monitor.at = state, _record(state)


def resume(solver: Solver, closure: Closure | None) -> None:
    """Take up the awaited state, if the closure has the same terms. It may have changed, and then a new run begins."""
    state, at = solver.awaited, solver.monitor.at
    assert state is not None
    catch_up(solver, closure)
    solver.awaited, solver.monitor.at = None, solver.monitor.at._replace(iteration=at.iteration)
    if state["taken"] == [[*one.key, one.factor] for one in solver.objective.taken]:
        direction = solver.iteration.direction
        try:
            _fill(solver, state)
        except ValueError:
            solver.iteration.follow(direction)


def _record(state: dict[str, Any]) -> Record:
    return Record(**{name: _scalar(values) for name, values in state["monitor"].items()})


def _fill(solver: Solver, state: dict[str, Any]) -> None:
    if state["problem"]["direction"] in map(_mark, _of_auto()) and solver.iteration.general is None:
        state = _for_named_lbfgs(state, solver.iteration.direction)
    _take_up_direction(solver, state)
    _require_same_problem(state["problem"], _marks(solver), solver)
    same_dtype = state["x"].dtype == solver.space.like.dtype
    eps = max(torch.finfo(state["x"].dtype).eps, torch.finfo(solver.space.like.dtype).eps)
    state = _from_version_1(state, solver) if state["format_version"] == 1 else state
    state = _cast({**state, "memory": solver.iteration.direction._restored(state["memory"])}, solver.space.like)
    projected = solver.objective.project(state["x"])
    images, fresh = ([None if slot is None else state[key].pop(0) for slot in projected] for key in ("images", "fresh"))
    for (_, binding), new, old, anchor in zip(solver.objective.bindings, projected, images, fresh, strict=True):
        if new is not None and old is not None and anchor is not None and not agree(new, old, anchor, DRIFT * eps):
            raise ValueError(f"state_dict is that of a different problem: the operator of {binding.name} differs")
    record = _record(state)
    if not same_dtype:  # what was converged in one precision is only a start in another
        solver.monitor.at = solver.monitor.at._replace(iteration=record.iteration)
        return
    fields: list[Any] = [part if isinstance(part, Tensor) else _scalar(part) for part in state["closure"]]
    outside = Outside(*fields) if fields else None
    solver.restore(Place(state["x"], images), fresh, outside)
    iteration, settings = solver.iteration, state["settings"]
    iteration.memory, iteration.stretch = state["memory"], _scalar(state["stretch"])
    iteration.preconditioner.scale, solver.monitor.at = _scalar(state["scale"]), record
    iteration.code.note()
    # Weights that differ from the saved ones count as edited.
    solver.tol, solver.lr = settings["tol"], settings["lr"]
    solver.watch.tuning = settings["tuning"] if settings["tuning"] == solver.watch.tuning else None


def _take_up_direction(solver: Solver, state: dict[str, Any]) -> None:
    """Under "auto", go on with the saved direction, if it is one of ours."""
    saved, iteration = state["problem"]["direction"], solver.iteration
    if iteration.general is None or saved == _mark(iteration.direction):
        return
    named = [as_direction(name) for name in (*NAMED, *FORMULAS)]
    history = state["memory"]["steps"].shape[-2] if isinstance(state["memory"].get("steps"), Tensor) else None
    for direction in (iteration.general, LBFGS(history), *_of_auto(), *named):
        if (
            direction is not None
            and _mark(direction) == saved
            and (type(direction) is not RootLBFGS or iteration.suits_roots())
        ):
            iteration.follow(direction)
            return


def _of_auto() -> list[Direction]:
    return [HestenesStiefel(), TwoPairs(), RootLBFGS()]


def _for_named_lbfgs(state: dict[str, Any], direction: Direction) -> dict[str, Any]:
    """To programs of earlier releases "lbfgs" is the default, so it takes the default's state, without its memory."""
    if type(direction) is not LBFGS or not direction._is_default:
        return state
    problem, stretch = {**state["problem"], "direction": _mark(direction)}, np.ones_like(state["stretch"]).tolist()
    return {**state, "problem": problem, "memory": {}, "stretch": stretch}


def _mark(direction: Direction) -> int:
    return zlib.crc32(direction._label().encode())


def _from_version_1(state: dict[str, Any], solver: Solver) -> dict[str, Any]:
    """It held scalars as tensors, had no audits, and listed the tunable settings flat, with their tensors apart."""
    settings, monitor = state["settings"], state["monitor"]
    tensors = [tensor.tolist() for tensor in settings["tensors"]]
    live = [value for _, binding in solver.objective.bindings for value in binding.term._settings()]
    numbers = [list(value.shape) if isinstance(value, Tensor) else np.asarray(value).tolist() for value in live]
    same = (numbers, [value.tolist() for value in live if isinstance(value, Tensor)]) == (settings["numbers"], tensors)
    return {
        **state,
        "closure": [part if part.ndim else part.item() for part in state["closure"]],
        "stretch": state["stretch"].tolist(),
        "scale": state["scale"][0].tolist() if state["scale"] else None,
        "monitor": {**monitor, "audit": np.zeros_like(monitor["age"])},
        "settings": {"tuning": solver.watch.tuning if same else None, "tol": settings["tol"], "lr": settings["lr"]},
    }


def _plain(item: object) -> object:
    return item.tolist() if isinstance(item, np.ndarray | np.generic) else item


def _scalar(values: object) -> Scalar:
    return None if values is None else np.array(values, dtype=np.float64)[()]


def _marks(solver: Solver) -> dict[str, Any]:
    terms = [
        {
            "kind": [index, zlib.crc32(binding.name.encode()), binding.operator is not None, *binding.output_shape],
            "data": [_digest(array) for array in binding.term._identity()],
        }
        for index, binding in solver.objective.bindings
    ]
    return {
        "shapes": [list(param.shape) for param in solver.space.params],
        "batch_dims": len(solver.space.batch),
        "direction": _mark(solver.iteration.direction),
        "terms": terms,
    }


def _digest(array: Tensor) -> list[float]:
    """The norm and two projections. Unlike a hash, they survive data made again with other rounding."""
    values = array.detach().flatten().cpu().double().nan_to_num(0.0, 0.0, 0.0)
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
    for (_, binding), old, new in zip(solver.objective.bindings, saved["terms"], present["terms"], strict=True):
        then, now = np.reshape(old["data"], (-1, 3)), np.reshape(new["data"], (-1, 3))
        if then.shape != now.shape or (abs(then - now) > 1e-5 * now[:, :1]).any():
            raise refuse(f"the data or settings of {binding.name} differ")


def _cast(item: Any, like: Tensor) -> Any:
    if isinstance(item, Tensor):
        return item.to(like.device, like.dtype if item.is_floating_point() else item.dtype, copy=True)
    if isinstance(item, dict):
        return {key: _cast(value, like) for key, value in item.items()}
    return [_cast(value, like) for value in item] if isinstance(item, list) else item
