"""The `Job` of a scan. Its slices share one set of settings, and those that share an operator are solved in batches."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import count
from ...operators import Diagonal, Operator
from .._canvas import Canvas, Piece
from .._fit import Fit
from .._ledger import Pieces
from .._memory import arrays_in_a_solve, batch_size, give_back, is_slight
from .._pilot import Pilot
from .._problem import Problem, split_into, typical
from .._request import Request
from .._tiling import whole
from ._axis import Axis
from ._diagnosis import likely_cause
from ._fbp import feasible, filtered_backprojection, measured_lines
from ._leeway import model_error, outline_pedestal
from ._neighbours import Neighbours
from ._survey import Survey
from .calibration._correction import Correction, is_judged, summarise
from .calibration._gains import solve_gains
from .calibration._stripes import rough_stripes, stripe_spreads

_CORRECTION = 48  # bytes for each view and each bin of a slice, in its correction and in the summary
_REPORTED = 128  # slices whose corrections are kept, where the result itself is not
_SAMPLE = 2**16  # pixels on which settings are chosen, if one slice has fewer


class _Rays(NamedTuple):
    center: float
    projector: Operator
    hits: Tensor  # the rays that cross the field; no image explains a count on the others


class Tomography:
    """`chosen` is None for a single slice. `held` counts the bytes of the scan that are kept in memory."""

    psf: Tensor | None = None

    def __init__(
        self,
        survey: Survey,
        axis: Axis,
        size: int,
        chosen: range | None,
        device: torch.device,
        request: Request,
        spacing: float = 1.0,
        held: int = 0,
    ) -> None:
        self.survey, self.axis, self.size, self.chosen, self.device = survey, axis, size, chosen, device
        self.scan, self.scanner, self.noise = survey.scan, survey.scanner, survey.scan.noise
        self.notes, self.warnings = survey.notes + axis.notes, survey.warnings()
        self.warnings += [axis.doubt] * bool(axis.doubt and not self.warnings)
        self.calibration: dict[str, Any] = {"tilt": axis.tilt} if axis.was_leaning else {}
        self.corrections: dict[int, Correction] = {}
        self._rays: _Rays | None = None
        self.request, self.spacing = request, spacing

        data = self.scan.data
        self.wanted = range(1) if chosen is None else chosen
        self.field = max(self.scanner.field(size, c, survey.lines) for c in {axis.at(0), axis.at(len(data) - 1)})
        energies = torch.from_numpy(survey.lines.var((1, 2)))
        self.typical = [survey.indices[i] for i in typical(energies, min(4, max(1, _SAMPLE // self.field**2)))]
        number, (views, bins) = len(self.wanted), data.shape[1:]
        each = arrays_in_a_solve(device) * data.itemsize * (self.field**2 + views * bins)
        results = data.itemsize * number * (size**2 + views * bins)
        subject = f"size {size}, for {number} slice(s) of {views} views,"
        budget, store = request.budget, request.store
        may_hold = store is None or (store.size == 1 and is_slight(results, budget, data.device))
        self.reported = number if may_hold else min(number, _REPORTED)
        kept = held + survey.lines.nbytes + self.reported * _CORRECTION * (views + bins) + results * may_hold
        room = (budget.room(device) - kept * (device == data.device)) // each
        hooks = partial(self._problem, place=None), self._key_once_corrected, self.notes
        self.neighbours = Neighbours(len(data), self.wanted, self.typical[len(self.typical) // 2], room, *hooks)
        batch = batch_size(each, kept, device, data.device, subject, budget)
        if store is not None:
            (batch,) = store.agree(
                [int(max(1, min(batch, -(-number // store.size), store.limit / (data.nbytes / len(data)))))]
            )
        self.slabs = [Piece(list(range(number)[part])) for part in split_into(number, batch)]

        def zeros() -> tuple[Tensor, Tensor]:
            return data.new_zeros(number, size, size), data.new_zeros(number, views, bins)

        self.canvas = Canvas(number, whole((size, size)), data, zeros, store, may_hold)
        self.image, self.prediction = self.canvas.image, self.canvas.prediction
        self.parts = self._parts(self.slabs[0]) if self.slabs else []
        self.notes += budget.notes()
        if self.field > size:
            self.notes.append(f"The object reaches beyond {size} pixels, so {self.field} were solved for and cropped.")

    def calibrate(self, pilot: Pilot) -> None:
        """The typical slices. The others wait for their slab, which another rank or an earlier run may solve."""
        self._correct(self.typical)
        self.parts = self._parts(self.slabs[0]) if self.slabs else []

    def ledger(self) -> Pieces:
        def parts_of(slab: Piece) -> list[Any]:
            for index in [index for index in self.corrections if index not in self.typical][self.reported :]:
                del self.corrections[index]
                self.survey.forget(index)
            if self.request.calibrate:
                self._correct([self.wanted[row] for row in slab.rows])
            return self._parts(slab)

        return Pieces(self, self.canvas, self.slabs, parts_of, {})

    def unsolved(self, piece: Piece) -> tuple[Tensor, Tensor]:
        data = self.scan.data
        return data.new_zeros(len(piece.rows), self.size, self.size), data.new_zeros(len(piece.rows), *data.shape[1:])

    def report_corrections(self) -> list[str]:
        """Complete `calibration`, and return the notes on it."""
        corrected = [self.corrections[index] for index in self.wanted if index in self.corrections]
        found, notes = summarise(corrected, self.scan.mode, self.survey.views.argsort().numpy())
        for name, value in found.items():
            rows = value[0] if self.chosen is None and isinstance(value, Tensor) else value
            self.calibration[name] = rows.to(self.image.dtype) if isinstance(rows, Tensor) else rows
        if notes and len(corrected) < len(self.wanted):
            notes.append(f"These corrections are those of {len(corrected)} of the {len(self.wanted)} slices.")
        return notes

    def diagnose(self, fit: Fit, pilot: Pilot) -> str:
        index = self.typical[-1]
        lines = self.survey.lines[self.survey.indices.index(index)]
        cause = likely_cause(lines, self.scanner, self.axis.at(index), self.scan.mode, pilot.request)
        if self.axis.doubt in self.warnings:  # wrong angles move the centre that the data seem to show
            self.warnings.remove(self.axis.doubt)
            return cause.advice if cause.is_angles else self.axis.doubt
        return cause.advice

    def problem(self, part: Any) -> Problem:
        return self._problem([self.wanted[row] for row in part], part)

    def sample(self) -> Problem:
        """A few slices with the stack's typical contrast."""
        give_back()
        operator = self._operator_key(self.typical[len(self.typical) // 2])
        slices = [index for index in self.typical if self._operator_key(index) == operator]
        is_wanted = all(index in self.wanted for index in slices)
        return self._problem(slices, [self.wanted.index(index) for index in slices] if is_wanted else None)

    def record(self, problem: Problem, x: Tensor) -> None:
        prediction = problem.predict(x) - self.scan.shift
        prediction = prediction.index_select(-2, self.survey.views.argsort().to(prediction.device))
        image, prediction = (each.reshape(-1, *each.shape[-2:]) for each in (problem.window(x), prediction))
        self.canvas.put(Piece(problem.place), image / self.spacing, prediction)

    def _correct(self, slices: list[int]) -> None:
        for index in slices:
            if index not in self.corrections:
                self.corrections[index] = self._correction(index, self.request)

    def _correction(self, index: int, request: Request) -> Correction:
        readings, correction = self.survey.inspect(index)
        center, is_relative = self.axis.at(index), readings.mode == "emission"
        if not is_judged(readings) or (spreads := stripe_spreads(readings, center)) is None:
            return correction
        rays, like = self._rays_at(center), self.scan.data.new_empty(0, device=self.device)
        lines, weights = (torch.from_numpy(a).to(like) for a in (readings.lines, readings.known / readings.variance))
        guess = partial(self._guess, rays.projector)
        problem = Problem(lines, None, like.new_zeros(()), rays.projector, guess, "gaussian", 0, self._window, None)
        # Strong rings in the start would be kept as edges.
        problem.start = guess(replace(problem, data=lines - torch.from_numpy(rough_stripes(readings)).to(like)))
        found = solve_gains(problem, weights, spreads, is_relative, center, request)
        correction.stripes = np.log1p(found.clip(-0.99)) if is_relative else found
        return correction

    def _operator_key(self, index: int) -> tuple[float, int | None]:
        """Equal for slices that can share an operator. In emission, a slice's own factors are part of it."""
        factors, correction = self.scan.factors, self.corrections.get(index)
        is_own = (factors is not None and factors.stride(0) != 0) or (correction is not None and correction.rescales)
        return self.axis.at(index), index if is_own and self.scan.mode == "emission" else None

    def _key_once_corrected(self, index: int) -> tuple[float, int | None]:
        self._correct([index] * self.request.calibrate)
        return self._operator_key(index)

    def _parts(self, slab: Piece) -> list[Any]:
        """Its runs of slices that share an operator."""
        return [list(run) for _, run in itertools.groupby(slab.rows, lambda row: self._operator_key(self.wanted[row]))]

    def _rays_at(self, center: float) -> _Rays:
        if self._rays is None or self._rays.center != center:
            projector = self.scanner.projector(self.field, center)
            ones = torch.ones(self.field, self.field, dtype=self.scan.data.dtype, device=self.device)
            self._rays = _Rays(center, projector, projector(ones) > 0)
        return self._rays

    def _problem(self, slices: list[int], place: Any) -> Problem:
        is_stack, rays = self.chosen is not None, self._rays_at(self.axis.at(slices[0]))
        scan = self.scan.select(slices if is_stack else 0, self.survey.views, self.device)
        found = [self.corrections.get(index) or Correction.none(*scan.data.shape[-2:]) for index in slices]
        scan = scan.corrected(found)
        if count(~rays.hits):
            scan = scan.without(~rays.hits)
        operator, pedestal = rays.projector, None
        if self.scan.factors is not None and all(correction.gain for correction in found):
            gains = scan.data.new_tensor([correction.gain for correction in found]).view(*scan.data.shape[:-2], 1, 1)
            pedestal = outline_pedestal(scan, self.scanner, gains)
        if scan.factors is not None:
            operator = Diagonal(scan.factors[0] if is_stack else scan.factors) @ operator
        guess, place = partial(self._guess, rays.projector), place if is_stack else [0]
        leeway = partial(model_error, rays.projector, self.scanner)
        model = scan.data, scan.mask, scan.background, operator, guess, self.noise, int(is_stack)
        more: dict[str, Any] = {"factors": scan.factors, "leeway": leeway, "pedestal": pedestal}
        return Problem(*model, self._window, place, scan.blank, **more, stack=self.neighbours)

    def _guess(self, projector: Operator, problem: Problem) -> Tensor:
        scanner, lines = self.scanner, measured_lines(problem)
        return feasible(filtered_backprojection(lines, projector, scanner.angles, scanner.pixel_size), problem)

    def _window(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, [(self.size - self.field) // 2] * 4)
