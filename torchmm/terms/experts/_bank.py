"""A bank of filters and of experts that judge their responses, and the file that holds one."""

import functools
import os
import zipfile
import zlib
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.vocabulary import Entry, sqrt
from ..._checks import real_tensor, require_finite, require_nonnegative

FORMAT = 1
MOST, WIDEST = 64, {2: 11, 3: 5}


class Bank(NamedTuple):
    filters: Tensor  # (filters, *taps), each summing to zero; they are correlated with the image
    pooling: Tensor  # (experts, filters), >= 0: an expert's t² is this mix of the squared responses
    potentials: Tensor  # (experts, 3): the width, tail and core of each `Expert`

    def along(self, spacing: tuple[float, ...]) -> "Bank":
        """For these distances between samples. The filters keep the size that they have along the finest axis."""
        filters = self.filters
        while filters.ndim - 1 > len(spacing):  # the image is constant along an axis that it lacks
            filters = filters.sum(1)
        for axis, step in enumerate(spacing, 1):
            if step != min(spacing):
                matrix = torch.from_numpy(_interpolation(filters.shape[axis], min(spacing) / step)).to(filters)
                filters = (filters.movedim(axis, -1) @ matrix).movedim(-1, axis)
        return self._replace(filters=filters)


class Expert:
    """ψ(t) = φ(√(t² + width²)) − φ(width), where φ(L) = tail·L + core·L/(1 + L).

    φ rises and is concave, so ψ′(t)/t never rises with t. Past t = 1, an edge or a star, only the tail still acts.
    """

    def __init__(self, squares: Entry, width: Entry, tail: Entry, core: Entry) -> None:
        self.squares, self.width, self.tail, self.core = squares, width, tail, core
        self.length = sqrt(self.squares + width * width)
        both = 1 / (self.length * (self.length + 1))  # one division serves for two
        self.inverse, self.fade = both * (self.length + 1), both * self.length
        self.stiffness = self.inverse * (tail + core * self.fade * self.fade)  # ψ′(t)/t

    def value(self) -> Entry:
        above = self.width + 1
        return self.squares / ((self.length + self.width) * above) * (self.tail * above + self.core * self.fade)

    def softening(self) -> Entry:
        """The derivative of the stiffness, over t."""
        return (self.stiffness + self.core * self.fade * self.fade * self.fade * 2) * self.inverse * self.inverse * -1


def _interpolation(taps: int, shrink: float) -> np.ndarray:
    """The values at `shrink` times each tap's position, from the polynomial through the values at the taps."""
    positions = np.linspace(-1, 1, taps)
    return np.linalg.solve(np.vander(positions).T, np.vander(positions * shrink).T).T.copy()


@functools.cache
@torch.inference_mode(False)
def shipped(ndim: int) -> Bank:
    with resources.as_file(resources.files(__package__) / f"experts_{ndim}d.npz") as path:
        return as_bank(path)


def as_bank(source: Any) -> Bank:
    """A checked copy, in float64 on the host, of a file or of a mapping with its arrays."""
    if isinstance(source, str | os.PathLike):
        source = _read(source)
    if not isinstance(source, Mapping) or not all(name in source for name in Bank._fields):
        raise ValueError(
            "filters must be a file made by scripts/train_experts.py, or a dict with the arrays "
            "'filters', 'pooling' and 'potentials'"
        )
    if not np.array_equal(version := source.get("format", FORMAT), FORMAT):
        raise ValueError(f"these filters have format {version}, but this version of torchmm reads format {FORMAT}")
    bank = Bank(*(real_tensor(source[name], name).detach().cpu().double().clone() for name in Bank._fields))
    _check_shapes(*(tuple(array.shape) for array in bank))
    for name, array in bank._asdict().items():
        require_finite(array, name)
    require_nonnegative(bank.pooling, "pooling")
    require_nonnegative(bank.potentials, "potentials")
    if not bank.potentials[:, 0].all():
        raise ValueError("the widths, in the first column of potentials, must be > 0")
    taps = bank.filters.flatten(1)
    if (taps.sum(1).abs() >= 1e-4 * taps.abs().sum(1)).any():
        raise ValueError("each filter must sum to zero, so that a flat image costs nothing, and none may be all zeros")
    return bank


def _check_shapes(filters: tuple[int, ...], pooling: tuple[int, ...], potentials: tuple[int, ...]) -> None:
    widest = WIDEST.get(len(filters) - 1)
    if not widest or not 0 < filters[0] <= MOST or any(side % 2 == 0 or side > widest for side in filters[1:]):
        raise ValueError(
            f"filters has shape {filters}; it must hold 1 to {MOST} filters whose sides are odd, "
            f"and at most {WIDEST[2]} in 2-D or {WIDEST[3]} in 3-D"
        )
    if pooling[1:] != filters[:1] or not 0 < pooling[0] <= MOST or potentials != (pooling[0], 3):
        raise ValueError(
            f"pooling and potentials have shapes {pooling} and {potentials}; "
            f"they must be (experts, {filters[0]}) and (experts, 3), with 1 to {MOST} experts"
        )


def _read(path: str | os.PathLike) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            return {name: arrays[name] for name in ("format", *Bank._fields) if name in arrays}
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise ValueError(f"{os.fspath(path)} is not a .npz file of filters: {error}") from error
