"""`Rays`: all that the problems with one geometry share."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ...operators import Operator
from ._backprojection import Backprojection, Inverse
from ._outside import Matrix
from ._scanner import Scanner
from .calibration._view_shifts import Shifted, aligned


class Rays:
    """`steady` is the projector of a stage that does not shake. `like` has the dtype and the device of the solve."""

    def __init__(
        self,
        steady: Operator,
        inverse: Inverse,
        scanner: Scanner,
        center: float,
        shifts: np.ndarray | None,
        is_emission: bool,
        like: Tensor,
    ) -> None:
        self.steady, self.scanner, self.center, self.like = steady, scanner, center, like
        self.projector = steady if shifts is None else Shifted(steady, shifts, is_emission, like)
        self.direct = Backprojection(inverse, None if shifts is None else partial(aligned, shifts))
        self._matrices: dict[Matrix, tuple[Tensor, Tensor, Tensor]] = {}

    @property
    def may_miss(self) -> bool:
        """Whether a ray could pass the field by. None of a parallel beam does that meets the disc inside it."""
        scanner, is_plain = self.scanner, self.scanner.fan is None and self.projector is self.steady
        farthest = max(self.center, scanner.bins - 1 - self.center)
        return not is_plain or farthest > (self.steady.input_shape[-1] * scanner.pixel_size - 1) / 2

    @cached_property
    def missed(self) -> Tensor:
        """The rays that do not cross the field; no image explains a count on them."""
        return self.projector(self.like.new_ones(self.projector.input_shape)) <= 0

    def of(self, matrix: Matrix) -> tuple[Tensor, Tensor, Tensor]:
        """Its image in the field, that image's line integrals, and those of the rest of it."""
        if matrix not in self._matrices:
            shape = self.steady.input_shape
            image = torch.from_numpy(matrix.image(shape[-1], self.scanner.pixel_size)).to(self.like).expand(shape)
            within = self.steady(image.contiguous())
            whole = torch.from_numpy(matrix.lines(self.scanner, self.center)).to(self.like)
            self._matrices[matrix] = image, within, (whole - within).clamp_(min=0)
        return self._matrices[matrix]
