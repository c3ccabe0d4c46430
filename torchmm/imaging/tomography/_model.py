"""What the models of all beams share. A row of the result is a slice, and is never cut."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...io.calibration import Spacing
from ...io.stored import Stored, describe
from .._arrays import read
from .._model import Group, Model, Preview, Values
from .._problem import Solution
from .._region import cropped, read_region
from .._request import Request
from .._result import ImagingResult
from .._tiling import Tile
from ._load import ScanInputs
from ._survey import Survey
from .calibration._correction import Correction, summarise


class Tomography(Model):
    """The solve measures lengths in bins, and the result's values are per `spacing`."""

    field: int  # the side that is solved for

    def __init__(
        self,
        survey: Survey,
        chosen: range | None,
        size: int,
        inputs: ScanInputs,
        request: Request,
        device: torch.device,
    ) -> None:
        """`chosen` has the slices that were asked for, and is None for a single sinogram."""
        self.survey, self.scan, self.inputs, self.request, self.device = survey, survey.scan, inputs, request, device
        self.like, self.noise, self.spacing = self.scan.like, self.scan.noise, inputs.values["spacing"] or 1.0
        self.is_stack, self.chosen = chosen is not None, range(1) if chosen is None else chosen
        self.resize(size)
        self.wanted = self.chosen[self._region[0]] if self.is_stack else self.chosen
        self.rows, self.calibration = len(self.wanted), dict[str, Any]()
        self.groups = [Group(request, [list(range(self.rows))])]
        slices, views, bins = self.scan.data.shape
        shape = (views, slices, bins) if self.is_stack else (views, bins)
        self.summary = f"reconstructing {describe(shape)} values as {inputs.values['mode']} data"

    def resize(self, size: int) -> None:
        """A cone's size follows its axis."""
        self.size, self.extent, first = size, (size, size), not self.is_stack
        self.halos = [[size, size]]  # every ray joins one side of a slice to the other
        self._region = read_region(self.inputs.call.region, (len(self.chosen), size, size)[first:], "ZYX"[first:])
        self.window = self._region[-2:]

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        return self.rows, *self.scan.data.shape[1:]

    @property
    @abstractmethod
    def center(self) -> float | tuple[float, float]:
        """In the bins of the data that are solved."""

    @abstractmethod
    def corrected(self) -> tuple[list[Correction], str]:
        """Those that are reported, and a note if they are not all."""

    def row_of(self, index: int) -> int:
        """The detector's row that shows a slice."""
        return index

    def slice_height(self, bins: Spacing) -> float | None:
        return bins.sizes.get("Y")

    def cropped(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, [(self.size - self.field) // 2] * 4)

    def in_given_order(self, prediction: Tensor) -> Tensor:
        """As the data were given: with their views unsorted, and without what was added to them."""
        return (prediction - self.scan.shift).index_select(-2, self.survey.views.argsort().to(prediction.device))

    def unsolved(self, rows: list[int], tile: Tile) -> Solution:
        image, nothing = self.like.new_zeros(len(rows), *self.extent), self.like.new_zeros(0)
        return Solution(rows, tile, image, nothing, ((slice(0),), nothing.view(0, 1, 1)))

    def merged(self, results: list[ImagingResult]) -> ImagingResult:
        (result,), (corrections, caveat) = results, self.corrected()
        found, notes = summarise(corrections, self.scan.mode, self.survey.views.argsort().numpy())
        result.calibration = dict(self.calibration)
        for name, value in found.items():
            is_array = isinstance(value, Tensor)
            result.calibration[name] = (value if self.is_stack else value[0]).to(self.like.dtype) if is_array else value
        if self.field > self.size:
            result.notes.append(
                f"The object reaches beyond {self.size} pixels, so {self.field} were solved for and cropped."
            )
        result.notes += notes + [caveat] * bool(notes and caveat)
        result.eps = result.eps and float(f"{result.eps / self.spacing:.15g}")
        in_file, center = self.survey.scanner.in_file, self.center
        result.center = (in_file(center[0]), in_file(center[1])) if isinstance(center, tuple) else in_file(center)
        return result

    def arranged(self, values: Values, is_prediction: bool = False) -> Values:
        return values[0] if not self.is_stack else values.swapaxes(0, 1) if is_prediction else values

    def described(self, like: Stored) -> Stored:
        bins, axes = like.spacing, "ZYX"[not self.is_stack :]
        pixel, height = bins.sizes.get("X", 0) * self.survey.scanner.pixel_size, self.slice_height(bins) or 0
        spacing = Spacing.of(bins.unit, Z=height * abs(self.wanted.step) * self.is_stack, Y=pixel, X=pixel)
        return cropped(replace(like, axes=axes, spacing=spacing), self._region)

    def preview(self, solution: Solution) -> Preview:
        middle, scan, host = len(solution.rows) // 2, self.scan, torch.device("cpu")
        index = self.wanted[solution.rows[middle]]
        row = self.row_of(index)
        data = read(scan.data, (row,), host).numpy() - scan.shift
        data = data if scan.mask is None else np.where(read(scan.mask, (row,), host).numpy(), data, np.nan)
        prediction = solution.prediction[middle if len(solution.prediction) == len(solution.rows) else row]
        image = solution.image[middle][solution.tile.inside(solution.tile.kept)]
        number = index if self.inputs.rows is None else self.inputs.rows[index * self.inputs.binning]
        where = f", slice {number}" * self.is_stack
        return Preview(where, data, image.cpu().numpy().copy(), prediction.cpu().numpy().copy(), is_sinogram=True)
