"""One solve's data, model and start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..operators import Operator
from ..solve import Result
from ..terms import LeastSquares, Poisson, Term, Transmission
from ._arrays import Place, on_host
from ._tiling import Tile


class Solution(NamedTuple):
    """Some rows of the result, in its units, over all of a tile that was solved."""

    rows: list[int]
    tile: Tile
    image: Tensor
    prediction: Tensor
    predicted: tuple[Place, Tensor] | None = None  # what goes where in the prediction, if that is not like the image
    counts: Mapping[str, int] = {}  # of the faults that were found


class Stack(Protocol):
    """The slices around those of a problem."""

    def sample(self, room: int, notes: list[str]) -> "Problem | None":
        """A few adjacent slices as one problem, if they can be solved so in `room` bytes."""

    def solve(self, part: "Problem", solver: Callable[["Problem"], Result]) -> list[Result]:
        """Solve the blocks of adjacent slices that cover `part`. Each result has the x of `part`."""


@dataclass
class Problem:
    """Data whose mean is A x + background or, given a blank, blank · exp(−A x) + background.

    Masked data are zero. With `batch_dims` 1, the first axis runs over channels or slices.
    """

    data: Tensor
    mask: Tensor | None
    background: Tensor
    operator: Operator
    guess: Callable[["Problem"], Tensor]  # makes a start from the data alone
    noise: str
    batch_dims: int
    window: Callable[[Tensor], Tensor]  # the image, without the margin that is solved for too
    finish: Callable[["Problem", Tensor], Solution] | None = None  # None if that image is no part of the result
    blank: Tensor | None = None
    psf: Tensor | None = None  # None in tomography
    slices: list[int] | None = None  # of a stack
    spacing: tuple[float, ...] | None = None  # of the image's samples, along each axis after the batch's
    variance: float | None = None  # of every value, where it is known
    censored: Term | None = None  # what the masked values still say: a saturated one is a lower bound
    response: Tensor | None = None  # of each value to a scene of ones, in deblurring; None if that is 1
    factors: Tensor | None = None  # that the operator includes; their pattern in the data is no noise
    pedestal: Tensor | None = None  # counts added to both data and model, for errors beyond the noise
    tolerance: Callable[["Problem", Tensor], Tensor] | None = None  # how far the data may be from x's in a right model
    stack: Stack | None = None
    pilot: Callable[["Problem"], Tensor] | None = None  # in tomography: like `guess`, but sharp and noisy
    span: float = 1.0  # the share of all directions that a scan's views cover
    noise_excess: float = 1.0  # as `Noise.excess`
    tol: float | None = None  # at which a solve ends if the user names none; None waits until the image settles
    is_tileable: bool = False  # its image could be solved in other tiles, with which it must agree
    term: Term | None = None  # a likelihood in place of the one that the data give

    @cached_property
    def start(self) -> Tensor:
        return self.guess(self)

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        """Those along which the unknown's samples have neighbours, counted from the end."""
        shape = self.operator.input_shape
        return tuple(axis for axis in range(-len(shape), 0) if shape[axis] > 1)

    def for_several_solves(self) -> "Problem":
        """A copy whose solves share one likelihood, and so the products that prepare it."""
        term = self._new_likelihood()
        term._is_settled = True
        return replace(self, term=term)

    def likelihood(self) -> Term:
        return self._new_likelihood() if self.term is None else self.term

    def _new_likelihood(self) -> Poisson | LeastSquares | Transmission:
        if self.blank is None:
            if self.noise == "poisson" and self.pedestal is not None:
                return Poisson(self.data + self.pedestal, self.operator, self.background + self.pedestal, self.mask)
            if self.noise == "poisson":
                return Poisson(self.data, self.operator, self.background, self.mask)
            return LeastSquares(self.data - self.background, self.operator, mask=self.mask)
        if self.noise == "poisson":
            return Transmission(self.data, self.operator, self.blank, self.background, self.mask)
        # Linearised: an error in the intensity is that in the line integral times the intensity.
        weights = (self.data - self.background).clamp(min=0).square()
        return LeastSquares(line_integrals(self.data, self.background, self.blank), self.operator, weights, self.mask)

    def predict(self, x: Tensor) -> Tensor:
        projected = self.operator(x)
        return (projected if self.blank is None else self.blank * torch.exp(-projected)) + self.background


def line_integrals(data: Tensor, background: Tensor, blank: Tensor | None) -> Tensor:
    """A x, read straight off the data."""
    if blank is None:
        return data - background
    transmitted = (data - background) / blank
    # A ray that let nothing through counts as a little darker than the darkest other one in its slice.
    darkest = transmitted.masked_fill(transmitted <= 0, 1).amin((-2, -1), keepdim=True)
    return -transmitted.clamp(min=darkest / 2).log()


def as_index(rows: list[int]) -> slice | list[int]:
    """A slice if they are a run, since that copies nothing."""
    return slice(rows[0], rows[-1] + 1) if rows == list(range(rows[0], rows[-1] + 1)) else rows


def split_into(total: int, most: int) -> list[slice]:
    """Runs of nearly equal length, none longer than `most`, that cover `total` items."""
    parts = -(-total // most)
    return [slice(total * part // parts, total * (part + 1) // parts) for part in range(parts)]


def typical(energies: Tensor, number: int) -> list[int]:
    """Up to `number` items, spread evenly over the total energy, so that empty ones are passed over."""
    ordered, order = on_host(energies).nan_to_num().sort(stable=True)
    running = ordered.cumsum(0)
    marks = running[-1] * (torch.arange(number, device="cpu") + 0.5) / number
    return sorted(set(order[torch.searchsorted(running, marks).clamp(max=len(order) - 1)].tolist()))
