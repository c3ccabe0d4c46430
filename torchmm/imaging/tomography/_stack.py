"""The `Model` of a parallel or a fan beam: a stack of slices. Those that share an operator are solved in batches."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._memory import give_back
from ..._messages import Finding
from .. import _policy as policy
from .._fit import Cause
from .._model import Group
from .._problem import Problem, Solution, as_index, typical
from .._request import Request
from .._tiling import Tile, cut
from ._axis import Axis
from ._backprojection import inverse_of
from ._diagnosis import likely_cause
from ._discretization import outline_pedestal
from ._load import ScanInputs
from ._model import Tomography
from ._neighbours import Neighbours
from ._outside import at_the_ends, on_a_coarse_grid
from ._rays import Rays
from ._scanner import overhangs
from ._sinograms import Selection
from ._survey import Survey
from .calibration._correction import Correction, is_judged
from .calibration._gains import solve_gains
from .calibration._hardening import linearised
from .calibration._readings import Readings
from .calibration._rings import stripes_in
from .calibration._stripes import stripe_spreads

_KEPT_OUTSIDES = 4  # slices, from one block to the next
_CORRECTION = 48  # bytes for each view and each bin of a slice, in its correction and in the summary


class Stack(Tomography):
    """A `tilt` of None is to be found, and so is a `center` that is no number."""

    axis: Axis

    def __init__(
        self,
        survey: Survey,
        chosen: range | None,
        size: int | None,
        center: float | str,
        tilt: float | None,
        inputs: ScanInputs,
        request: Request,
        device: torch.device,
    ) -> None:
        super().__init__(survey, chosen, size or survey.scanner.bins, inputs, request, device)
        self.scanner, self.given, self.given_size = survey.scanner, (center, tilt), size
        total, views, bins = self.scan.data.shape
        self.subject = f"size {self.size}, for {self.rows} slice(s) of {views} views,"
        self.corrections: dict[int, Correction] = {}
        self._rays: Rays | None = None
        self._beyond: dict[int, Tensor] = {}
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
        """The axis and the sample. A slice's own faults wait for its slab, which another rank or run may solve."""
        survey, axis = self.survey, self.survey.axis(*self.given)
        center = axis.at(survey.fullest)
        is_local = survey.is_judged and overhangs(self.scanner.far_ends(survey.lines, center))
        # The mean of the slices has less noise and fewer inclusions; but it is no line integral of any one material.
        lines = survey.lines.mean(0) if is_local else survey.lines[survey.indices.index(survey.fullest)]
        self.follow(corrections := vars(axis) | {"sample": self.examine(lines, self.scanner, center, is_local)})
        return corrections

    def follow(self, corrections: dict[str, Any]) -> None:
        self._place(axis := Axis(**{name: value for name, value in corrections.items() if name != "sample"}))
        doubled = "The axis is near an end of the detector, so the full turn shows a field of "
        notes = axis.notes + [f"{doubled}{self.size} pixels."] * (
            self.given_size is None and self.size > self.scanner.bins
        )
        self.assume(corrections["sample"], {"tilt": axis.tilt} if axis.was_leaning else {}, notes, axis.doubt)

    @contextmanager
    def centered_on(self, center: float) -> Iterator[None]:
        axis, self.axis = self.axis, Axis(center, 0.0, 0.0)
        try:
            yield
        finally:
            self.axis = axis

    def sample(self, group: Group) -> Problem:
        """A few slices with the stack's typical contrast."""
        self._correct(self.typical)
        if self.field**2 > policy.SCAN_SAMPLE:
            give_back()
        operator = self._operator_key(self.typical[len(self.typical) // 2])
        slices = [index for index in self.typical if self._operator_key(index) == operator]
        problem = replace(self._problem(slices), noise_excess=self.noise_excess())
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
        self._beyond = dict(list(self._beyond.items())[-_KEPT_OUTSIDES:])
        self._correct([self.wanted[row] for row in rows])

    def problems(self, rows: list[int], tile: Tile) -> Iterator[Problem]:
        """One for each run of slices that share an operator."""
        for run in [list(run) for _, run in itertools.groupby(rows, lambda row: self._operator_key(self.wanted[row]))]:
            most = len(run) if self.request.filter is None else policy.FBP_SLICES
            for part in (run[first : first + most] for first in range(0, len(run), most)):
                problem = self._problem([self.wanted[row] for row in part])
                yield replace(problem, finish=partial(self._solution, part, tile))

    def likely_cause(self, warnings: list[Finding]) -> Cause:
        index, doubt = self.typical[-1], self.axis.doubt
        lines = self.survey.lines[self.survey.indices.index(index)]
        cause = likely_cause(lines, self.scanner, self.axis.at(index), self.survey, self.request)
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
        self.resize(self.given_size or self.scanner.usual_size(axis.center, survey.lines))
        fields = (self.scanner.field(self.size, center, survey.lines) for center in {axis.at(0), axis.at(total - 1)})
        self.field = max(fields) if self.request.filter is None else self.size
        energies, number = (
            torch.from_numpy(survey.lines.var((1, 2))),
            min(4, max(1, policy.SCAN_SAMPLE // self.field**2)),
        )
        self.typical = [survey.indices[i] for i in typical(energies, number)]
        each = policy.ADAPTIVE_ARRAYS * self.like.itemsize * self.unknowns([0], self.extent)
        self.neighbours = Neighbours(total, self.typical[len(self.typical) // 2], each, self._joined, axis.at)

    def _solution(self, rows: list[int], tile: Tile, problem: Problem, x: Tensor) -> Solution:
        parts = problem.window(x) / self.spacing, self.predicted(problem, x)
        image, prediction = (each.reshape(-1, *each.shape[-2:]) for each in parts)
        return Solution(rows, tile, image, prediction, ((as_index(rows),), prediction))

    def _correct(self, slices: list[int]) -> None:
        """The gains come from the sinogram. Before a solve they are then refined beside a rough image."""
        new = [index for index in slices if self.request.calibrate and index not in self.corrections]
        for index, (correction, spreads) in zip(new, list(self.survey.each(new, self._with_stripes)), strict=True):
            if spreads is not None and self.request.filter is None:
                correction.stripes = self._refined(index, spreads)
            self.corrections[index] = correction

    def _with_stripes(self, index: int, readings: Readings, found: Correction) -> tuple[Correction, np.ndarray | None]:
        """With the stripes' likely sizes, if there are any."""
        is_sought = "detector_gains" in self.request.calibrate and is_judged(readings)
        spreads = stripe_spreads(readings, self.axis.at(index)) if is_sought else None
        return replace(found, stripes=found.stripes if spreads is None else stripes_in(readings, spreads)), spreads

    def _refined(self, index: int, spreads: np.ndarray) -> np.ndarray:
        readings, center = self.survey.inspect(index)[0], self.axis.at(index)
        rough, is_relative = readings.less(stripes_in(readings, spreads)).lines, readings.mode == "emission"
        rays = self._rays_at(center)
        arrays = readings.lines, rough, readings.known / readings.variance
        lines, cleaned, weights = (torch.from_numpy(each).to(rays.like) for each in arrays)
        scan = Selection(cleaned, None, lines.new_zeros(()), None, None, "linear", "gaussian")
        problem = self.problem_of(scan, rays, self.cropped, 0, beyond=self._outside(index))
        problem.noise = "gaussian"
        # Rings in the start would be kept as edges.
        striped = replace(problem, data=lines - problem.background, background=scan.background, mask=None)
        striped.start = problem.start
        found = solve_gains(striped, weights, spreads, is_relative, center, self.request)
        return np.log1p(found.clip(-0.99)) if is_relative else found

    def _outside(self, index: int) -> Tensor | None:
        """The line integrals of what lies outside a slice's field, apart from the matrix."""
        if self.matrix is None or self.request.filter is not None:
            return None
        rays = self._rays_at(center := self.axis.at(index))
        if index not in self._beyond:
            readings, found = self.survey.inspect(index)
            lines = linearised(
                readings.less(self._with_stripes(index, readings, found)[0].stripes).lines, self.hardening
            )
            density = max(float(at_the_ends(torch.from_numpy(lines), self.scanner, center)) / self.matrix.ends, 0)
            rest, variance = lines - density * self.matrix.lines(self.scanner, center), float(readings.variance.mean())
            inner = self.field * self.scanner.pixel_size / 2
            self._beyond[index] = on_a_coarse_grid(rest, variance, self.scanner, center, self.matrix, inner)
        return self._beyond[index].to(rays.like)

    def _operator_key(self, index: int) -> tuple[float, int | None]:
        """Equal for slices that can share an operator. In emission, a slice's own factors are part of it."""
        correction = self.corrections.get(index)
        is_own = self.scan.has_own_factors or (correction is not None and correction.rescales)
        return self.axis.at(index), index if is_own and self.scan.mode == "emission" else None

    def _rays_at(self, center: float) -> Rays:
        if self._rays is None or self._rays.center != center:
            scanner, like = self.scanner, self.like.new_empty(0, device=self.device)
            products = scanner.projector(self.field, center), inverse_of(scanner, self.field, center)
            self._rays = Rays(*products, scanner, center, self.survey.shifts, self.scan.mode == "emission", like)
        return self._rays

    def _joined(self, slices: list[int]) -> Problem:
        self._correct(slices)
        return self._problem(slices, 0)

    def _problem(self, slices: list[int], batch_dims: int = 1) -> Problem:
        scan = self.scan.select(slices if self.is_stack else 0, self.survey.views, self.device)
        found = [self.corrections.get(index) or Correction.none(*scan.data.shape[-2:]) for index in slices]
        scan, outsides = scan.corrected(found), [each for each in map(self._outside, slices) if each is not None]
        beyond = torch.stack(outsides).view(scan.data.shape) if outsides else None
        rays = self._rays_at(self.axis.at(slices[0]))
        problem = self.problem_of(scan, rays, self.cropped, batch_dims * self.is_stack, beyond=beyond)
        if self.scan.factors is not None and self.request.filter is None and all(each.gain for each in found):
            gains = scan.data.new_tensor([correction.gain for correction in found]).view(*scan.data.shape[:-2], 1, 1)
            problem.pedestal = outline_pedestal(scan, self.scanner, gains)
        return replace(problem, slices=slices, stack=self.neighbours)
