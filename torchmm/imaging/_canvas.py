"""Where a result goes as it is solved: to memory, to a command's store, or to both.

A result has rows, which are channels or slices, and each row has the same tiles.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ._deferred import Region
from ._tiling import Tile


class Store(Protocol):
    """Keeps finished work outside the process, and shares it with other ranks. A part is one tile of one row."""

    rank: int
    size: int
    limit: float  # on the bytes of the input that are held at once

    def agree(self, layout: list[int]) -> list[int]:
        """How the job is cut: as an earlier run cut it, or else as the first rank proposes."""

    def open(self, shape: Sequence[int], dtype: str, regions: list[Region], may_hold: bool) -> bool:
        """Expect a part for each region, and say whether the caller is to hold the whole result as well."""

    def put(self, number: int, values: Tensor) -> None:
        """Keep a part, which is not finished until its piece is remembered."""

    def show(self, place: tuple[Any, ...], image: Tensor, prediction: Tensor) -> None:
        """Offer a solved tile of a row for the report."""

    def remember(self, name: str, record: Any) -> None: ...

    def recall(self, name: str) -> Any: ...

    def exchange(self, value: Any) -> list[Any]:
        """Every rank's value."""

    def close(self, is_stopped: bool) -> list[int]:
        """Bring the parts together, and return the numbers of those that need a stand-in."""


class Piece(NamedTuple):
    """What is finished, stored and shared as one."""

    rows: list[int]
    tile: int = 0


class Canvas:
    """`make` gives zeros for the image and the prediction. If the result is not held, those are placeholders."""

    def __init__(
        self,
        rows: int,
        tiles: list[Tile],
        like: Tensor,
        make: Callable[[], tuple[Tensor, Tensor]],
        store: Store | None = None,
        may_hold: bool = True,
    ) -> None:
        self.rows, self.tiles, self.store, self.holds = rows, tiles, store, True
        self.is_storing = False  # only while a piece is being solved, so that nothing overwrites finished work
        shape = (rows, *(side.stop for side in tiles[-1].own))
        if store is not None:
            regions = [(slice(row, row + 1), *tile.kept) for row in range(rows) for tile in tiles]
            self.holds = store.open(shape, str(like.dtype).removeprefix("torch."), regions, may_hold)
        self.image, self.prediction = make() if self.holds else (like.new_zeros([1] * len(shape)),) * 2
        self._written = torch.zeros(rows, len(tiles), dtype=torch.bool, device="cpu")

    def put(self, piece: Piece, image: Tensor, prediction: Tensor) -> None:
        """The solution of a piece, with its rows first."""
        tile = self.tiles[piece.tile]
        if self.holds:
            self._written[piece.rows, piece.tile] = True
            for target, values in ((self.image, image), (self.prediction, prediction)):
                if len(self.tiles) == 1:
                    target[piece.rows] = values.to(target.device)
                else:
                    target[(piece.rows, *tile.kept)] += tile.share(values).to(target.device)
        if self.store is not None and self.is_storing:
            for row, values in zip(piece.rows, tile.share(image), strict=True):
                self.store.put(row * len(self.tiles) + piece.tile, values[None])
            middle = len(image) // 2
            self.store.show((piece.rows[middle], *tile.solved), image[middle], prediction[middle])

    def close(self, is_stopped: bool, stand_in: Callable[[Piece], tuple[Tensor, Tensor]]) -> None:
        """After an interruption, `stand_in` gives the image and prediction of the pieces that were not reached."""
        lacking = [] if self.store is None else self.store.close(is_stopped)
        if self.holds:
            lacking = (~self._written).flatten().nonzero().flatten().tolist()
        self.is_storing = not self.holds
        for row, tile in (divmod(number, len(self.tiles)) for number in lacking):
            self.put(Piece([row], tile), *stand_in(Piece([row], tile)))
