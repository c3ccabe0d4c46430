"""When to stop, and why. All of it runs on the host, on the few numbers that an iteration reads from the device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._scalars import anywhere, maximum, minimum, where, zero_like

REASONS = ("running", "tolerance", "precision", "stalled", "unbounded")
RUNNING, TOLERANCE, PRECISION, STALLED, UNBOUNDED = range(5)

MOVEMENT = 10  # a small residual counts only once steps move x by less than this many times tol
GAIN = 0.1  # and once they lower F by less than this many times tol
TRUSTED_DRIFT = 4  # no verdict rests on images that have lost more accuracy than this


@dataclass
class Status:
    """Where the optimizer stands. The tensors have the batch's shape."""

    iteration: Tensor
    loss: Tensor
    step_size: Tensor
    residual: Tensor
    reason: str
    """For a batch, "running" while any problem runs, and then the worst of `reasons`."""
    reasons: Any
    """The reason of each problem, as nested lists of the batch's shape."""


class Report(NamedTuple):
    """`Scores`, and what the step that led there did."""

    value: Any
    stationarity: Any
    force: Any
    size: Any
    extent: Any
    drift: Any = 0.0  # the factor by which the carried images have lost accuracy
    moved: Any = 0.0  # the step's size, measured as `size` measures x
    step_size: Any = 0.0
    slope: Any = 0.0  # along the direction, before the step
    change: Any = 0.0  # of F, to first order
    edited: Any = 0.0


class Monitor:
    """The record of every problem of the batch."""

    FIELDS = (
        *("iteration", "value", "step_size", "slope", "residual", "reason", "age", "failures", "idle", "movement"),
        *("best_residual", "best_value", "first_value", "first_extent", "peak_extent", "extent", "force", "drift"),
        *("gain", "dwindled"),
    )

    def __init__(self, like: Tensor, batch: torch.Size) -> None:
        self.like = like
        self.eps, self.largest = torch.finfo(like.dtype).eps, torch.finfo(like.dtype).max
        self.at: dict[str, Any] = {name: np.zeros(batch) for name in self.FIELDS}
        self.at["value"] = self.at["residual"] = np.full(batch, np.nan)

    @property
    def running(self) -> Any:
        return self.at["reason"] == RUNNING

    @property
    def reason(self) -> str:
        return "running" if anywhere(self.running) else REASONS[int(self.at["reason"].max())]

    def status(self) -> Status:
        at, like = self.at, self.like
        loss, step_size, residual = torch.from_numpy(np.array([at["value"], at["step_size"], at["residual"]])).to(like)
        iteration = torch.from_numpy(np.array(at["iteration"], dtype=np.int64)).to(like.device)
        reasons = np.array(REASONS)[np.asarray(at["reason"], dtype=int)].tolist()
        return Status(iteration, loss, step_size, residual, self.reason, reasons)

    def reopen(self, changed: Any, report: Report, has_closure: bool) -> None:
        """Begin anew where the problem or the point has `changed`."""
        residual = self._residual(report)
        # Before any step a closure's curvature is a guess, so only a zero gradient is proof.
        exact = report.stationarity == 0 if has_closure else self._at_floor(report, residual, 2)
        new: dict[str, Any] = dict.fromkeys(("age", "failures", "idle", "movement", "gain", "dwindled"), 0.0)
        new.update(dict.fromkeys(("value", "best_value", "first_value"), report.value))
        new.update(dict.fromkeys(("extent", "first_extent", "peak_extent"), report.extent))
        new.update(residual=residual, best_residual=residual, reason=where(exact, PRECISION, RUNNING))
        self._store(changed, {**new, "force": report.force, "drift": report.drift})

    def rose(self, report: Report, refreshed: bool) -> Any:
        """Whether a trial is not finite, or higher than rounding can explain."""
        at = self.at
        allowed = 100 * self.eps * (abs(at["value"]) + at["force"] + report.size) if not refreshed else np.inf
        fine = (report.value <= at["value"] + allowed) & np.isfinite(report.value) & np.isfinite(report.stationarity)
        return ~fine & self.running

    def record(self, report: Report, tol: float, has_closure: bool, escaping: Callable[[], Any]) -> Any:
        """Take in an iteration. Returns where the direction should start afresh.

        `escaping()` gives −gᵀx. It costs a read, and is asked for only if x has grown a hundredfold.
        """
        at, eps = self.at, self.eps
        residual = self._residual(report)
        with np.errstate(all="ignore"):
            moved = where(report.moved > 0, np.sqrt(report.moved / report.size), 0.0)
        movement = maximum(moved, 0.5 * minimum(at["movement"], 1000 * moved))
        gain = maximum(-report.change, 0.7 * minimum(at["gain"], -1000 * report.change))
        failed = report.moved == 0
        failures = (at["failures"] + 1) * failed
        better = (residual < 0.9 * at["best_residual"]) | (
            report.value < at["best_value"] - 4 * eps * abs(report.value)
        )
        # Steps far above the rounding of x may be slow progress that neither F nor the residual shows.
        idle = (at["idle"] + where(moved > 30 * eps, 0.2, 1) + 3 * (moved < eps)) * ~better
        age = at["age"] + 1
        peak = maximum(at["peak_extent"], report.extent)

        trusted = report.drift <= TRUSTED_DRIFT
        # In a long valley the residual is small well before the end, but x still moves and F still falls.
        settled = (movement <= MOVEMENT * tol) & (gain <= GAIN * tol * (abs(report.value) + 10 * tol * report.force))
        met = trusted & settled & (residual <= tol) & (age > has_closure) & (tol > 0)
        floor = trusted & self._at_floor(report, residual, 1) & (movement <= 4 * eps)
        # A minimum at x = 0 has no relative accuracy to reach.
        dwindled = at["dwindled"] + ((report.extent < 0.9 * at["extent"]) & (at["extent"] < eps * eps * peak))
        vanished = (report.extent > 0) & (dwindled > 20)
        stuck = trusted & ((failures > 1) | (idle > minimum(12 + age / 4, 200)))
        reason = zero_like(residual)
        if anywhere(met | floor | vanished | stuck | (report.stationarity == 0)):
            optimal = floor | vanished | (trusted & (report.stationarity == 0))
            optimal = optimal | (stuck & ((residual < 5 * eps**0.5) | self._at_floor(report, residual, 30)))
            reason = np.select([met, optimal, stuck], [TOLERANCE, PRECISION, STALLED], RUNNING)
            grown = (reason != RUNNING) & (report.extent > 100 * at["first_extent"]) & self.running
            if anywhere(grown):
                fall = at["first_value"] - report.value
                endless = (escaping() > 0.1 * fall) & (fall > 0)
                endless = endless | ((reason == STALLED) & (report.extent > self.largest**0.4))
                reason = where(grown & endless, UNBOUNDED, reason)

        running = self.running
        new = {
            **{name: getattr(report, name) for name in ("value", "step_size", "slope", "extent", "force", "drift")},
            **{"iteration": at["iteration"] + 1, "residual": residual, "reason": reason, "age": age, "idle": idle},
            **{"failures": failures, "movement": movement, "gain": gain, "dwindled": dwindled, "peak_extent": peak},
            "best_residual": where(better, minimum(residual, at["best_residual"]), at["best_residual"]),
            "best_value": where(better, minimum(report.value, at["best_value"]), at["best_value"]),
        }
        self._store(running, new)
        return running & failed

    def stop(self, problems: Any, reason: int) -> None:
        self._store(problems & self.running, {"reason": float(reason)})

    def resume(self, reason: int) -> None:
        self._store(self.at["reason"] == reason, {"reason": RUNNING, "failures": 0, "idle": 0})

    def wants_drift(self) -> bool:
        """Small steps add little to it, so among them it is measured only now and then."""
        at = self.at
        return anywhere((at["movement"] > 0.03) | (at["age"] % 8 == 0))

    def wants_refresh(self, tol: float) -> bool:
        at = self.at
        near_end = (at["residual"] <= max(tol, 100 * self.eps)) | (at["failures"] > 0) | (at["idle"] > 8)
        due = (at["drift"] > where(near_end, TRUSTED_DRIFT, 300)) | (at["age"] % 100 == 99)
        return anywhere(due & self.running)

    def _store(self, problems: Any, new: dict[str, Any]) -> None:
        self.at = {**self.at, **{name: where(problems, value, self.at[name]) for name, value in new.items()}}

    def _residual(self, report: Report) -> Any:
        with np.errstate(all="ignore"):
            return np.sqrt(abs(report.stationarity) / maximum(report.force + report.stationarity, 5e-324))

    def _at_floor(self, report: Report, residual: Any, ulps: float) -> Any:
        """Whether rounding x, or the forces, by this many ulps could account for the whole gradient."""
        return (report.stationarity <= (ulps * self.eps) ** 2 * (report.force + report.size)) & (residual < 0.01)
