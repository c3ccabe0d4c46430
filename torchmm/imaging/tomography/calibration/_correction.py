"""What is wrong with one slice, in a form small enough to keep for every slice of a stack."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._scanner import Scanner
from ._beam import Beam, find_beam
from ._nonlinear import nonlinear_columns
from ._outliers import DeafColumns, blank_views, deaf_columns, spikes
from ._readings import Readings

SMALLEST = 12  # views and bins; fewer show nothing about the instrument


@dataclass
class Correction:
    """Offsets are those of the line integrals; in emission, of their logarithms."""

    blank_views: np.ndarray
    deaf: DeafColumns
    spikes: np.ndarray  # flat indices
    beam: Beam
    stripes: np.ndarray
    gain: float | None = None  # data units for each photon, where the data are counts

    @classmethod
    def none(cls, views: int, bins: int) -> "Correction":
        deaf, beam = DeafColumns(np.zeros(bins, bool), np.zeros(bins)), Beam(np.zeros(views), np.zeros(views))
        return cls(np.zeros(views, bool), deaf, np.zeros(0, int), beam, np.zeros(bins))

    @classmethod
    def before_the_axis(cls, readings: Readings, scanner: Scanner, names: frozenset[str]) -> "Correction":
        """All but the stripes, which cannot be told from a tube until the axis is known."""
        self = cls.none(*readings.known.shape)
        if not names or not is_judged(readings):
            return self
        self.gain = readings.noise.gain if readings.is_counted else None
        if "outliers" in names:
            self.blank_views = blank_views(readings)
            readings = readings.without(self.blank_views[:, None])
        if "detector_gains" in names:
            self.deaf = deaf_columns(readings)
            readings = readings.without(self.deaf.flags)
            self.deaf.flags[uneven := nonlinear_columns(readings)] = True
            readings = readings.without(uneven)
        if "outliers" in names:
            self.spikes = np.flatnonzero(found := spikes(readings, scanner.angles))
            readings = readings.without(found)
        if "beam" in names:
            self.beam = find_beam(readings, scanner)
        return self

    @property
    def rescales(self) -> bool:
        return bool(self.stripes.any() or self.beam.level.any() or self.beam.tilt.any())

    @property
    def rejects(self) -> bool:
        return bool(self.spikes.size or self.blank_views.any() or self.deaf.flags.any())

    def rejected(self) -> np.ndarray:
        flags = self.blank_views[:, None] | self.deaf.flags
        flags.flat[self.spikes] = True
        return flags

    def offsets(self) -> np.ndarray:
        return self.beam.offsets(len(self.stripes)) + self.stripes

    def applied(self, readings: Readings) -> Readings:
        return readings.without(self.rejected()).less(self.offsets())


def is_judged(readings: Readings) -> bool:
    """Whether enough was measured to tell a fault from the object."""
    known = readings.known
    return min(known.any(1).sum(), known.any(0).sum()) >= SMALLEST and known.mean() > 0.1 and np.ptp(readings.ratio) > 0


def summarise(corrections: list[Correction], mode: str, order: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """`result.calibration`, with a row for each slice and the views back in their own `order`; and the notes."""
    calibration, notes = dict[str, Any](), list[str]()
    if not corrections:
        return calibration, notes

    def factors(offsets: np.ndarray) -> np.ndarray:
        return offsets if mode == "linear" else np.exp(offsets if mode == "emission" else -offsets)

    def amount(offset: float) -> str:
        return f"{offset:.2g}" if mode == "linear" else f"{100 * offset:.2g}%" if offset < 0.1 else f"{offset:.0%}"

    stripes, deaf = np.stack([c.stripes for c in corrections]), sum(int(c.deaf.flags.sum()) for c in corrections)
    if stripes.any():
        spread = amount(stripes[stripes.any(1)].std())
        notes.append(f"The detector's gains were off by about {spread}, which makes rings; they were corrected.")
    if deaf:
        notes.append(f"{deaf} dead, stuck or nonlinear detector pixel(s) were masked.")
    if stripes.any() or deaf:
        gains = factors(np.stack([np.where(c.deaf.flags, c.deaf.offsets, c.stripes) for c in corrections]))
        calibration["detector_gains"] = torch.from_numpy(gains)

    levels, tilts = (np.stack([c.beam[part] for c in corrections]) for part in (0, 1))
    if levels.any() or tilts.any():
        calibration["beam"] = torch.from_numpy(factors(levels)[:, order])
        low, high = factors(levels).min(), factors(levels).max()
        span = f"{low:.4g}" if f"{low:.4g}" == f"{high:.4g}" else f"{low:.4g} to {high:.4g}"
        found = {
            "transmission": f"The beam was {span} times the flat",
            "emission": f"The views were {span} times as bright as their average",
            "linear": f"The line integrals had an offset of {span}",
        }[mode]
        tilted = f", with a tilt of {amount(2 * np.abs(tilts).max())} across the detector" * bool(tilts.any())
        notes.append(f"{found}{tilted}; that was corrected.")

    zingers = sum(len(c.spikes) for c in corrections)
    blank = np.stack([c.blank_views for c in corrections])
    if zingers:
        notes.append(f"{zingers} reading(s) that stand out in one view alone (zingers) were masked.")
    if blank.any():
        notes.append(f"{blank.any(0).sum()} blank view(s) were masked.")
    if zingers or blank.any():
        calibration["outliers"] = zingers + int(blank.sum()) * stripes.shape[1]
    return calibration, notes
