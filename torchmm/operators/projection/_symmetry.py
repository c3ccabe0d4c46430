"""Views that differ by a quarter turn or a mirror image share their weights.

The view at ±φ + 90k of an image is the view at φ of that image turned and mirrored. So only the angles φ need weights,
and the turned images are the columns of one product.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._geometry import Geometry


class Symmetry(NamedTuple):
    """Takes the angle φ to 90 * turns + φ, or to 90 * turns - φ if mirrored."""

    turns: int
    mirrored: bool


class _Sharing(NamedTuple):
    """What a `Folding` takes from the angles."""

    angles: np.ndarray
    symmetries: list[Symmetry]
    base: np.ndarray
    column: np.ndarray


@dataclass(frozen=True)
class Folding:
    """View v is the base view at `angles[base[v]]` of the image under `symmetries[column[v]]`."""

    geometry: Geometry
    angles: np.ndarray
    symmetries: list[Symmetry]
    base: np.ndarray
    column: np.ndarray

    @property
    def view_angles(self) -> np.ndarray:
        """Each view's angle as its base view gives it, which may differ from the user's by rounding."""
        turns, mirrored = np.array(self.symmetries)[self.column].T
        return np.asarray(90 * turns + (1 - 2 * mirrored) * self.angles[self.base])

    def copies(self, images: Tensor) -> Tensor:
        """(rows, columns, batch) to (rows, columns, symmetries, batch)."""
        result = images.new_empty(*images.shape[:2], len(self.symmetries), images.shape[2])
        for column, (transposed, flips) in enumerate(self._moves()):
            flipped = images.flip(flips) if flips else images
            result[:, :, column] = flipped.transpose(0, 1) if transposed else flipped
        return result

    def merge(self, copies: Tensor) -> Tensor:
        """The adjoint of `copies`."""
        result = copies.new_zeros(*copies.shape[:2], copies.shape[3])
        for image in self.unfolded(copies):
            result += image
        return result

    def unfolded(self, copies: Tensor) -> Iterator[Tensor]:
        """Each copy, turned back."""
        for column, (transposed, flips) in enumerate(self._moves()):
            image = copies[:, :, column].transpose(0, 1) if transposed else copies[:, :, column]
            yield image.flip(flips) if flips else image

    def slots(self) -> Tensor:
        """Where each (view, bin) lies in the flattened (base views, bins, symmetries). No two share a slot."""
        detectors = self.geometry.detectors
        reverse = np.array([mirrored and self.geometry.is_fan for _, mirrored in self.symmetries])[self.column, None]
        bins = np.where(reverse, np.arange(detectors)[::-1], np.arange(detectors))
        slots = (self.base[:, None] * detectors + bins) * len(self.symmetries) + self.column[:, None]
        return torch.from_numpy(slots.ravel())

    def _moves(self) -> list[tuple[bool, list[int]]]:
        """Each symmetry as flips of some axes, then perhaps a transpose."""
        moves = []
        for turns, mirrored in self.symmetries:
            transposed, flips = turns % 2 == 1, [set(), {0}, {0, 1}, {1}][turns]
            if mirrored:  # a fan must keep its source in place, so it is mirrored along the detector instead
                flips = flips ^ {int(self.geometry.is_fan != transposed)}
            moves.append((transposed, sorted(flips)))
        return moves


def fold(geometry: Geometry, angles: np.ndarray) -> Folding:
    """The cheapest way to share weights among these views, which may be not to share any."""
    can_mirror = not geometry.is_fan or geometry.center == (geometry.detectors - 1) / 2
    return Folding(geometry, *_cheapest(angles.astype(float).tobytes(), geometry.rows == geometry.columns, can_mirror))


@functools.lru_cache(32)  # a scan's projectors, for each centre and for backprojection, all have the same views
def _cheapest(packed_angles: bytes, is_square: bool, can_mirror: bool) -> _Sharing:
    angles = np.frombuffer(packed_angles)
    # Angles that were ever held in float32 are only that exact, unless they are round numbers.
    is_single = np.array_equal(angles, angles.astype(np.float32)) and np.any(angles * 1024 % 1)
    tolerance = 2 * float(np.finfo(np.float32).eps if is_single else 8 * np.finfo(np.float64).eps)
    tolerance *= max(float(np.abs(angles).max()), 0.0 if is_single else 360.0)
    # Sharing is a loop over the views, so a group is tried only if its fewest base views could beat the best so far.
    groups = [(_origins(angles, group, tolerance), group) for group in _groups(is_square, can_mirror)]
    bounds = [_least_cost(origins, tolerance) for origins, _ in groups]
    best: tuple[float, int, _Sharing] | None = None
    for place in np.argsort(bounds, kind="stable").tolist():
        if best is None or (bounds[place], place) < best[:2]:
            origins, group = groups[place]
            sharing = _share(origins, group, tolerance)
            cost = _cost(len(sharing.angles), len(sharing.symmetries))
            best = (cost, place, sharing) if best is None or (cost, place) < best[:2] else best
    assert best is not None
    return best[2]


def _groups(is_square: bool, can_mirror: bool) -> list[list[Symmetry]]:
    """Every group of symmetries that the geometry has, the trivial one first."""
    groups = []
    for step in (4, 2, 1) if is_square else (4, 2):
        turns = [Symmetry(k, False) for k in range(0, 4, step)]
        groups.append(turns)
        for offset in range(0, step, 1 if is_square else 2) if can_mirror else ():
            groups.append(turns + [Symmetry(k + offset, True) for k, _ in turns])
    return groups


def _cost(base_views: int, columns: int) -> float:
    """The work of a product, in single views: a further column is cheap but not free, and has to be laid out."""
    return base_views * (1 + 0.4 * (columns - 1)) + columns - 1


def _origins(angles: np.ndarray, group: list[Symmetry], tolerance: float) -> np.ndarray:
    """For each view and each symmetry, the angle that the symmetry takes to that view."""
    origins = np.stack([(angles - 90 * turns) * (-1 if mirrored else 1) % 360 for turns, mirrored in group], axis=1)
    origins[origins > 360 - tolerance] -= 360
    return origins


def _least_cost(origins: np.ndarray, tolerance: float) -> float:
    lowest = origins.min(axis=1)
    fits = origins <= lowest[:, None] + 2 * tolerance
    columns = int(fits[fits.sum(axis=1) == 1].any(axis=0).sum())
    return _cost(1 + int((np.diff(np.sort(lowest)) > tolerance).sum()), max(columns, 1))


def _share(origins: np.ndarray, group: list[Symmetry], tolerance: float) -> _Sharing:
    lowest = origins.min(axis=1)
    # A view on a mirror line fits two columns: it should take one that other views need anyway.
    fits = origins <= lowest[:, None] + 2 * tolerance
    needed = fits[fits.sum(axis=1) == 1].any(axis=0)
    fits &= needed | ~(fits & needed).any(axis=1, keepdims=True)

    base_angles: list[float] = []
    base, column = np.empty((2, len(origins)), dtype=np.int64)
    next_free: list[int] = []
    order = np.argsort(lowest, kind="stable")
    for view, own, fitting in zip(order.tolist(), lowest[order].tolist(), fits[order].tolist(), strict=True):
        if not base_angles or own - base_angles[-1] > tolerance:
            angle, next_free = own, [len(base_angles)] * len(group)
        chosen = min(compress(range(len(group)), fitting), key=next_free.__getitem__)
        if next_free[chosen] == len(base_angles):  # a new angle, or a repeat of one
            base_angles.append(angle)
        base[view], column[view] = next_free[chosen], chosen
        next_free[chosen] += 1
    used, column = np.unique(column, return_inverse=True)
    return _Sharing(np.array(base_angles), [group[index] for index in used], base, column)
