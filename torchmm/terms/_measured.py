"""What the data terms share: arrays that are checked where a mask says they count, and ignored elsewhere."""

import zlib
from typing import Any

import torch
from torch import Tensor

from .._checks import broadcasts, count, real_tensor, require_finite, require_nonnegative
from .._messages import InputError
from ..operators import Operator
from ..operators._given import wants_derivative
from ._base import Term
from ._binding import Binding, Setting

NEGATIVE_COUNTS = (
    "counts cannot be negative: if a background was subtracted, pass the raw counts and give the background to the "
    "term; else mask those entries, or use LeastSquares"
)


class DataTerm(Term):
    """A term that compares u with measurements."""

    mask: Tensor | None
    _signed: tuple[str, ...] = ()  # arrays that may be negative
    _is_settled = False  # whether its owner will change neither its data nor its operator, nor the kind of x
    _diagonal: tuple[Tensor, bool] | None = None  # which then serves every solve; with `Binding.row_summed`

    def __init__(self, operator: Any, mask: Any, **arrays: Any) -> None:
        super().__init__(operator)
        self._arrays = tuple(arrays)
        for name, array in {**arrays, "mask": mask}.items():
            if array is None and name != "mask":
                raise TypeError(f"{name} must be a number or an array, not None")
            self._hold(name, array)
        self._check()

    def _hold(self, name: str, value: Any) -> None:
        if name != "mask" or value is None:
            return super()._hold(name, value)
        flags = real_tensor(value, name)
        if bad := count((flags != 0) & (flags != 1)):
            raise InputError(f"mask must hold only true and false (or 1 and 0), but {bad} entries are neither")
        super()._hold(name, value.detach() if isinstance(value, Tensor) else value)
        vars(self).pop(name, None)
        self._buffers[name] = value if isinstance(value, Tensor) and value.dtype == torch.bool else flags.bool()

    def _check(self) -> None:
        data = getattr(self, self._arrays[0])
        placed = {name: getattr(self, name).device for name in sorted(self._placed)}
        if len(set(placed.values())) > 1:
            where = ", ".join(f"{name} is on {device}" for name, device in placed.items())
            raise InputError(f"the tensors of {type(self).__name__} are on different devices: {where}")
        for name in (*self._arrays[1:], "mask"):
            array = getattr(self, name)
            if array is not None and data.ndim and not broadcasts(array.shape, data.shape):
                raise InputError(
                    f"{name} has shape {tuple(array.shape)}, which does not fit "
                    f"the shape {tuple(data.shape)} of {self._arrays[0]}"
                )
        for name in self._arrays:
            array = self._live(name) if getattr(self, name).ndim else getattr(self, name)
            require_finite(array, name, "mask the entries that should not count")
            if name not in self._signed:
                require_nonnegative(array, name, NEGATIVE_COUNTS if name == "counts" else "")

    def _live(self, name: str, like: Tensor | None = None) -> Tensor:
        """An array with zeros where it is masked."""
        array = getattr(self, name) if like is None else getattr(self, name).to(like)
        if self.mask is None:
            return array
        return torch.where(self.mask.to(array.device), array, 0)

    def _counted(self, u: Tensor) -> Tensor:
        return u if self.mask is None else torch.where(self.mask.to(u.device), u, 0)

    def _identity(self) -> list[Tensor]:
        return [self._live(name) for name in self._arrays]


class DataBinding(Binding):
    has_force = True

    def __init__(self, term: DataTerm, operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        term._require_shape(self.batch + self.output_shape, (0, setting.batch_dims))
        term._check()
        if term.mask is not None and not term.mask.is_meta:
            self.rows_mark = zlib.crc32(term.mask.cpu().contiguous().numpy().data)

    def fixed_diagonal(self, weights: Tensor) -> Tensor:
        if not self.term._is_settled:
            return super().fixed_diagonal(weights)
        if self.term._diagonal is None:
            self.term._diagonal = super().fixed_diagonal(weights), self.row_summed
        diagonal: Tensor
        diagonal, self.row_summed = self.term._diagonal
        return diagonal

    def live(self, name: str) -> Tensor:
        live, given = self.term._live(name, self.like), getattr(self.term, name)
        if live is not given and (live.dtype, live.device) == (given.dtype, given.device) and live.equal(given):
            live = given  # a mask that changes nothing need not cost a copy
        array = self.flat(live, name)
        if array.dtype != given.dtype:
            require_finite(array, f"{name}, cast to {array.dtype},")
        return array

    def live_or_number(self, name: str) -> Tensor | float:
        """One number stays a number, even if it was expanded, and no mask touches it."""
        array = getattr(self.term, name).detach()
        is_one = array.layout == torch.strided and array.numel() and not any(array.squeeze().stride())
        if is_one and abs(number := float(array[(0,) * array.ndim])) < self.limits.max:
            return number
        return self.live(name)


def divergence(counts: Tensor, mean: Tensor, counted: Tensor) -> Tensor:
    """mean − counts + counts·log(counts/mean), with no logarithm in the rows that are not `counted`."""
    ratio = torch.where(counted, counts, 1) / torch.where(counted, mean, 1).clamp(min=0)
    rows = mean - counts + counts * ratio.log()
    if wants_derivative(counts):
        # A count that rises from zero acts on the mean at once. This adds nothing but that mixed derivative.
        lit = ~counted & (mean > 8 * torch.finfo(mean.dtype).eps * mean.detach().max())
        logarithm = torch.where(lit, mean, 1).log()
        rows = rows - (counts - counts.detach()) * (logarithm - logarithm.detach())
    return rows
