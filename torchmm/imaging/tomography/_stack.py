"""The `Model` of a parallel or a fan beam: a stack of slices. Those that share an operator are solved in batches."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import count
from ..._memory import give_back
from ..._messages import Finding
from ...operators import Diagonal, Operator
from .. import _policy as policy
from .._fit import Cause, Fit
from .._model import Group
from .._problem import Problem, Solution, as_index, typical
from .._request import Request
from .._tiling import Tile, cut
from ._axis import Axis
from ._diagnosis import likely_cause
from ._discretization import model_error, outline_pedestal
from ._fbp import feasible, filtered_backprojection, measured_lines
from ._load import ScanInputs
from ._model import Tomography
from ._neighbours import Neighbours
from ._survey import Survey
from .calibration._correction import Correction, is_judged
from .calibration._gains import solve_gains
from .calibration._stripes import rough_stripes, stripe_spreads

_CORRECTION = 48  # bytes for each view and each bin of a slice, in its correction and in the summary


class _Rays(NamedTuple):
    center: float
    projector: Operator
    hits: Tensor  # the rays that cross the field; no image explains a count on the others


class Stack(Tomography):
    """A `tilt` of None is to be found, and so is a `center` that is no number."""

    def __init__(
        self,
        survey: Survey,
        chosen: range | None,
        size: int,
        center: float | str,
        tilt: float | None,
        inputs: ScanInputs,
        request: Request,
        device: torch.device,
    ) -> None:
        super().__init__(survey, chosen, size, inputs, request, device)
        self.scanner, self.given = survey.scanner, (center, tilt)
        total, views, bins = self.scan.data.shape
        self.subject = f"size {size}, for {self.rows} slice(s) of {views} views,"
        self.corrections: dict[int, Correction] = {}
        self._rays: _Rays | None = None
        self.reported = self.rows
        if request.is_streamed:
            fitting = request.budget.room() // policy.READ_AHEAD // (_CORRECTION * (views + bins))
            self.reported = min(self.rows, max(policy.CORRECTIONS_REPORTED, fitting))
        self._place(Axis((bins - 1) / 2 if isinstance(center, str) else center, 0.0, (total - 1) / 2))

    @property
    def held(self) -> int:
        return self.survey.held + self.reported * _CORRECTION * sum(self.scan.data.shape[1:])

    @property
    def center(self) -> float:
        return self.axis.center

    def calibrate(self) -> dict[str, Any]:
        """The axis. A slice's own faults wait for its slab, which another rank or a later run may solve."""
        self.follow(corrections := vars(self.survey.axis(*self.given)))
        return corrections

    def follow(self, corrections: dict[str, Any]) -> None:
        self._place(axis := Axis(**corrections))
        self.calibration = {"tilt": axis.tilt} if axis.was_leaning else {}
        group, warnings = self.groups[0], self.survey.warnings()
        group.notes, group.warnings = self.survey.notes + axis.notes, warnings or ([axis.doubt] if axis.doubt else [])

    def sample(self, group: Group) -> Problem:
        """A few slices with the stack's typical contrast."""
        self._correct(self.typical)
        give_back()
        operator = self._operator_key(self.typical[len(self.typical) // 2])
        slices = [index for index in self.typical if self._operator_key(index) == operator]
        problem = self._problem(slices)
        if all(index in self.wanted for index in slices):
            (tile,) = cut(self.window, self.extent, [1, 1], self.halos[0])
            problem.finish = partial(self._solution, [self.wanted.index(index) for index in slices], tile)
        return problem

    def unknowns(self, rows: Sequence[int], sides: Sequence[int]) -> int:
        return len(rows) * (self.field**2 + math.prod(self.scan.data.shape[1:]))

    def prepare(self, rows: list[int]) -> None:
        for index in [index for index in self.corrections if index not in self.typical][self.reported :]:
            del self.corrections[index]
            self.survey.forget(index)
        self._correct([self.wanted[row] for row in rows])

    def problems(self, rows: list[int], tile: Tile) -> Iterator[Problem]:
        """One for each run of slices that share an operator."""
        for run in [list(run) for _, run in itertools.groupby(rows, lambda row: self._operator_key(self.wanted[row]))]:
            yield replace(self._problem([self.wanted[row] for row in run]), finish=partial(self._solution, run, tile))

    def diagnose(self, group: Group, fit: Fit, warnings: list[Finding]) -> Cause:
        index, doubt = self.typical[-1], self.axis.doubt
        lines = self.survey.lines[self.survey.indices.index(index)]
        cause = likely_cause(lines, self.scanner, self.axis.at(index), self.scan.mode, self.request)
        if doubt is None or doubt not in warnings:
            return cause
        warnings.remove(doubt)
        # Wrong angles, or a drift, move the centre that the data seem to show.
        return cause if cause.code in ("angles", "sense", "drift") else Cause(doubt.code, doubt)

    def corrected(self) -> tuple[list[Correction], str]:
        found = [self.corrections[index] for index in self.wanted if index in self.corrections]
        return found, f"These corrections are those of {len(found)} of the {self.rows} slices." * (
            len(found) < self.rows
        )

    def _place(self, axis: Axis) -> None:
        survey, total = self.survey, len(self.scan.data)
        self.axis, self._rays = axis, None
        self.field = max(self.scanner.field(self.size, c, survey.lines) for c in {axis.at(0), axis.at(total - 1)})
        energies, number = (
            torch.from_numpy(survey.lines.var((1, 2))),
            min(4, max(1, policy.SCAN_SAMPLE // self.field**2)),
        )
        self.typical = [survey.indices[i] for i in typical(energies, number)]
        each = policy.ARRAYS_IN_A_SOLVE * self.like.itemsize * self.unknowns([0], self.extent)
        self.neighbours = Neighbours(
            total, self.typical[len(self.typical) // 2], each, self._problem, self._key_once_corrected
        )

    def _solution(self, rows: list[int], tile: Tile, problem: Problem, x: Tensor) -> Solution:
        parts = problem.window(x) / self.spacing, self.in_given_order(problem.predict(x))
        image, prediction = (each.reshape(-1, *each.shape[-2:]) for each in parts)
        return Solution(rows, tile, image, prediction, ((as_index(rows),), prediction))

    def _correct(self, slices: list[int]) -> None:
        for index in slices * self.request.calibrate:
            if index not in self.corrections:
                self.corrections[index] = self._correction(index)

    def _correction(self, index: int) -> Correction:
        readings, correction = self.survey.inspect(index)
        center, is_relative = self.axis.at(index), readings.mode == "emission"
        if not is_judged(readings) or (spreads := stripe_spreads(readings, center)) is None:
            return correction
        rays, like = self._rays_at(center), self.like.new_empty(0, device=self.device)
        lines, weights = (torch.from_numpy(a).to(like) for a in (readings.lines, readings.known / readings.variance))
        guess = partial(self._guess, rays.projector)
        problem = Problem(lines, None, like.new_zeros(()), rays.projector, guess, "gaussian", 0, self.cropped)
        # Strong rings in the start would be kept as edges.
        problem.start = guess(replace(problem, data=lines - torch.from_numpy(rough_stripes(readings)).to(like)))
        found = solve_gains(problem, weights, spreads, is_relative, center, self.request)
        correction.stripes = np.log1p(found.clip(-0.99)) if is_relative else found
        return correction

    def _operator_key(self, index: int) -> tuple[float, int | None]:
        """Equal for slices that can share an operator. In emission, a slice's own factors are part of it."""
        correction = self.corrections.get(index)
        is_own = self.scan.has_own_factors or (correction is not None and correction.rescales)
        return self.axis.at(index), index if is_own and self.scan.mode == "emission" else None

    def _key_once_corrected(self, index: int) -> tuple[float, int | None]:
        self._correct([index])
        return self._operator_key(index)

    def _rays_at(self, center: float) -> _Rays:
        if self._rays is None or self._rays.center != center:
            projector = self.scanner.projector(self.field, center)
            ones = torch.ones(self.field, self.field, dtype=self.like.dtype, device=self.device)
            self._rays = _Rays(center, projector, projector(ones) > 0)
        return self._rays

    def _problem(self, slices: list[int]) -> Problem:
        rays = self._rays_at(self.axis.at(slices[0]))
        scan = self.scan.select(slices if self.is_stack else 0, self.survey.views, self.device)
        found = [self.corrections.get(index) or Correction.none(*scan.data.shape[-2:]) for index in slices]
        scan = scan.corrected(found)
        if count(~rays.hits):
            scan = scan.without(~rays.hits)
        operator, pedestal = rays.projector, None
        if self.scan.factors is not None and all(correction.gain for correction in found):
            gains = scan.data.new_tensor([correction.gain for correction in found]).view(*scan.data.shape[:-2], 1, 1)
            pedestal = outline_pedestal(scan, self.scanner, gains)
        if scan.factors is not None:
            operator = Diagonal(scan.factors[0] if self.is_stack else scan.factors) @ operator
        guess, tolerance = partial(self._guess, rays.projector), partial(model_error, rays.projector, self.scanner)
        model = scan.data, scan.mask, scan.background, operator, guess, self.noise, int(self.is_stack), self.cropped
        more: dict[str, Any] = {"factors": scan.factors, "tolerance": tolerance, "pedestal": pedestal}
        return Problem(*model, blank=scan.blank, slices=slices, stack=self.neighbours, **more)

    def _guess(self, projector: Operator, problem: Problem) -> Tensor:
        scanner, lines = self.scanner, measured_lines(problem)
        return feasible(filtered_backprojection(lines, projector, scanner.angles, scanner.pixel_size), problem)
