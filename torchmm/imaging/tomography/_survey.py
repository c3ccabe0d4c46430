"""What holds for a whole scan, from a few slices spread over it. It does not depend on which slices are solved."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch

from ..._messages import Finding, Message
from ...operators.projection._projector import look_like_radians
from .. import _policy as policy
from .._problem import split_into
from ._axis import Axis, place_axis
from ._center import Estimate
from ._consistency import AngleCheck, check_mode, check_order, check_range
from ._orbit import orbit_of
from ._refit import refitted
from ._scanner import Scanner, is_wide, overhangs
from ._sinograms import Selection, Sinograms, needs_flat
from .calibration._beam import find_air
from .calibration._correction import Correction, is_judged
from .calibration._readings import Readings
from .calibration._shared_noise import excess_at_low_frequencies
from .calibration._stripes import rough_stripes
from .calibration._view_shifts import aligned, find_shifts

_SURVEYED = 16  # slices; down to a quarter of that, so that they hold no more than
_SURVEYED_VALUES = 2**22
_VALUES_AT_ONCE = 2**20  # of slices that are inspected side by side, each with a dozen copies
_NARROW = 1.0  # degrees

Found = TypeVar("Found")


class Survey:
    """`lines` are the line integrals of the slices `indices`, less the faults that show before the axis is known.

    `scanner` has its angles sorted, and `views` puts the scan's in that order.
    """

    def __init__(
        self, scan: Sinograms, scanner: Scanner, calibrates: frozenset[str], notes: list[str], held: int
    ) -> None:
        self.scan, self.calibrates, self.notes = scan, calibrates, notes
        self.given_angles = scanner.angles
        self.views = torch.from_numpy(np.argsort(scanner.angles, kind="stable"))
        self.scanner = replace(scanner, angles=scanner.angles[self.views.numpy()])
        total = len(scan.data)
        most = min(_SURVEYED, max(_SURVEYED // 4, _SURVEYED_VALUES * total // scan.data.size))
        self.indices = [(part.start + part.stop) // 2 for part in split_into(total, -(-total // most))]
        self._corrections: dict[int, Correction] = {}
        self._latest: tuple[int, Readings] | None = None
        self.lines = np.stack(list(self.each(self.indices, self._lines)))
        self.held = held + self.lines.nbytes  # with the bytes of the scan that are kept in memory
        self.fullest = self.indices[place := int(self.lines.var((1, 2)).argmax())]
        self.is_whole, self.is_judged = not overhangs(self.lines), is_judged(fullest := self._fullest())
        if (
            "beam" in calibrates
            and scan.mode != "emission"
            and scan.has_flat
            and self.is_judged
            and not find_air(fullest)
        ):
            notes.append("No air shows beside the object, so the beam's level and slow drift could not be checked.")
        self.angles = AngleCheck()
        self.contradiction: Finding | None = None
        self.shifts: np.ndarray | None = None
        if self.is_judged:
            self._check_the_views(self.lines[place])

    def _check_the_views(self, lines: np.ndarray) -> None:
        """Shifts are sought last, or they would take the blame for a wrong mode or wrong angles."""
        if self.scanner.fan is None and self.is_whole:
            self.angles = check_range(lines, self.scanner.angles, self.given_angles)
        wrong_mode = None if self.scan.mode == "transmission" else check_mode(self._selected(self.fullest).readings())
        self.contradiction = wrong_mode or check_order(lines, self.views.numpy()) or self.angles.warning
        if "view_shifts" in self.calibrates and self.contradiction is None:
            self.shifts = find_shifts(self.lines, self.scanner, self.is_whole)
        if self.shifts is not None:
            self.lines = aligned(self.shifts, torch.from_numpy(self.lines)).numpy()

    def inspect(self, index: int) -> tuple[Readings, Correction]:
        """Any slice's faults, apart from its stripes, and its readings without them."""
        if self._latest is None or self._latest[0] != index:
            self._latest = index, self._inspected(index, self._selected(index))
        return self._latest[1], self._corrections[index]

    def each(self, indices: list[int], work: Callable[[int, Readings, Correction], Found]) -> Iterator[Found]:
        """What `work` makes of each slice's inspection. It runs on several threads; this one reads the file."""

        def task(index: int, scan: Selection) -> Found:
            return work(index, self._inspected(index, scan), self._corrections[index])

        threads = min(torch.get_num_threads(), len(indices), _VALUES_AT_ONCE // math.prod(self.scan.data.shape[1:]))
        if threads < 2:
            yield from (work(index, *self.inspect(index)) for index in indices)
            return
        with ThreadPoolExecutor(threads) as pool:
            pending = deque[Future[Found]]()
            for index in indices:
                pending.append(pool.submit(task, index, self._selected(index)))
                if len(pending) > threads:
                    yield pending.popleft().result()
            yield from (each.result() for each in pending)

    def forget(self, index: int) -> None:
        """Let go of what was found in a slice."""
        self._corrections.pop(index, None)
        self._latest = None

    def axis(self, center: float | str, tilt: float | None) -> Axis:
        return place_axis(self.lines, self.indices, len(self.scan.data), self.scanner, center, tilt, self._refitted)

    def require_air(self) -> None:
        """For a transmission scan that came with no flat."""
        for index in self.indices:
            readings = self.inspect(index)[0]
            if is_judged(readings) and find_air(readings, tolerant=True):
                self.notes.append("There is no flat, so the beam was measured in the air beside the object.")
                return
        raise needs_flat()

    def warnings(self) -> list[Finding]:
        """Reasons why these data cannot determine an image, however well one fits them."""
        found, angles = [self.contradiction] if self.contradiction else [], self.scanner.angles
        if len(angles) > 1 and 180 - np.diff(np.sort(angles % 180), append=(angles % 180).min() + 180).max() < _NARROW:
            evidence = f"The angles all look along one direction ({angles[0]:g} degrees), which shows no depth."
            found.append(
                Finding.of("angles", evidence, "Check the angles: there should be one for each view, in degrees.")
            )
        elif look_like_radians(angles):
            evidence = f"The angles span only {np.ptp(angles):.3g} degrees, so they look like radians."
            advice: str = Message(
                "Convert them to degrees.", "Give them in degrees, or a file of them with --angle-unit radians."
            )
            found.append(Finding.of("angles", evidence, advice))
        elif (fan := self.scanner.fan) is not None and len(angles) > 1:
            span = orbit_of(angles).length
            opening = 2 * np.degrees(np.arctan(self.scanner.bins / 2 / sum(fan)))
            if span < 180 + opening / 2:
                evidence = (
                    f"The views span {span:.0f} degrees, but this beam needs {180 + opening:.0f} to see every line."
                )
                advice = "Check the angles: so short a scan hardly shows a wrong range, sense or tilt."
                found.append(Finding.of("short_scan", evidence, advice))
        if self.scan.kept < policy.FEW_READINGS_KEPT:
            evidence = f"The mask keeps only {100 * self.scan.kept:.2g}% of the data."
            advice = "It must be true where a measurement counts: is it inverted?"
            found.append(Finding.of("mask_inverted", evidence, advice))
        return found

    def noise_excess(self) -> float:
        if not self.is_judged:
            return 1.0
        return excess_at_low_frequencies(self._fullest(), self.scanner.angles, self.shifts, self.is_whole)

    def _selected(self, index: int) -> Selection:
        return self.scan.select(index, self.views, torch.device("cpu"))

    def _inspected(self, index: int, scan: Selection) -> Readings:
        readings = scan.readings()
        if index not in self._corrections:
            self._corrections[index] = Correction.before_the_axis(readings, self.scanner, self.calibrates)
        return self._corrections[index].applied(readings)

    def _fullest(self) -> Readings:
        return self.inspect(self.fullest)[0]

    def _refitted(self, found: Estimate) -> Estimate:
        has_model = self.is_judged and self.shifts is None and not is_wide(self.lines)
        return refitted(found, self._fullest(), self.scanner) if has_model else found

    def _lines(self, index: int, readings: Readings, correction: Correction) -> np.ndarray:
        if "detector_gains" not in self.calibrates or not is_judged(readings):
            return readings.lines
        return readings.lines - rough_stripes(readings)
