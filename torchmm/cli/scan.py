"""Gather `reconstruct`'s arguments from the flags and, where they are silent, from the scan's own file."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from torchmm.cli.console import Refusal
from torchmm.cli.job import Job
from torchmm.cli.masks import read_mask
from torchmm.cli.scan_files import find_view_axis
from torchmm.io import scans
from torchmm.io.lazy import Array
from torchmm.io.stored import FileError, Stored, describe

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
GEOMETRY_FLAGS = ("size", "pixel_size", "source_distance", "detector_distance")


class Scan:
    """A sinogram, views first and cut to --slices, with all that goes with it."""

    def __init__(self, job: Job) -> None:
        self.job, self.flags = job, job.flags
        self.request = job.request("sinogram", job.flags.input)
        find_view_axis(job, self.request)
        self.stored = self._sinogram()
        exchange = scans.is_exchange(self.stored) or "flat" in self.stored.beside
        self.mode = self.flags.mode or ("transmission" if exchange or self.flags.flat is not None else None)
        if self.mode is None:
            raise Refusal(f"{self.flags.input}: say what it holds, with --mode emission, transmission or linear")
        center = "auto" if scans.is_raw(self.stored) and self.flags.center is None else self.flags.center
        self.arguments: dict[str, Any] = {name: getattr(self.flags, name) for name in GEOMETRY_FLAGS}
        self.arguments.update(sinogram=self.stored.values, angles=self._angles(), mode=self.mode, center=center)
        self.arguments["tilt"] = tilt = self.flags.tilt
        if isinstance(tilt, float) and abs(tilt) < 90 and self.flags.slices is not None:  # skipped rows lean too
            self.arguments["tilt"] = np.degrees(np.arctan(np.tan(np.radians(tilt)) * (self.flags.slices.step or 1)))
        self._add_maps()

    def _sinogram(self) -> Stored:
        rows, turned = self.flags.slices, self.flags.view_axis > 0
        stored = self.job.open(replace(self.request, rows=None if turned else rows)).grey()
        shape = list(stored.values.shape if turned or rows is None else stored.full_shape or ())
        if stored.axes.endswith("S") and stored.values.dtype.kind == "u":
            raise FileError(f"{self.flags.input}: is a colour picture; a sinogram has one value a bin")
        while len(shape) > 3 and shape[0] == 1:
            shape.pop(0)
        if len(shape) not in (2, 3) or self.flags.view_axis >= len(shape):
            found = f"holds {describe(shape)} values, not (views, bins) or (views, slices, bins)"
            raise FileError(f"{self.flags.input}: {found}")
        self.file_shape = tuple(shape)
        self.shape = (shape.pop(self.flags.view_axis), *shape)
        if rows is not None and (len(self.shape) == 2 or not range(self.shape[1])[rows]):
            found = "is a single sinogram" if len(self.shape) == 2 else f"has slices 0 to {self.shape[1] - 1}"
            raise FileError(f"{self.flags.input}: {found}, so --slices picks nothing")

        def arrange(values: Array) -> Array:
            values = values.reshape(values.shape[-len(self.shape) :])
            return self._fit("sinogram", values) if turned else values

        return replace(
            stored, values=arrange(stored.values), valid=None if stored.valid is None else arrange(stored.valid)
        )

    def _fit(self, name: str, values: Array) -> Array:
        """An array that goes with the sinogram, turned and cut as the sinogram was."""
        frames = name in ("flat", "dark")
        last = self.flags.view_axis == 2 and values.ndim == 3 and values.shape[:2] == self.file_shape[:2]
        if last or values.shape == self.file_shape:
            values = values.transpose(sorted(range(values.ndim), key=lambda axis: axis != self.flags.view_axis))
        if not frames and len(self.shape) == 3 and values.shape == self.shape[::2]:
            values = values[:, None]
        if not frames and not _broadcasts(values.shape, self.shape):
            found = f"holds {describe(values.shape)} values, but the sinogram has {describe(self.shape)}"
            raise FileError(f"{self.job.sources[name]}: {found}")
        if self.flags.slices is not None and values.ndim > 1 and values.shape[-2] > 1:
            if values.shape[-2] != self.shape[1]:
                raise FileError(f"{self.job.sources[name]}: has {values.shape[-2]} slices, not {self.shape[1]}")
            values = values[..., self.flags.slices, :]
        return values

    def _own(self, role: str) -> str | None:
        """The source that the scan's file offers for a flag that was not given."""
        if source := scans.source_of(self.request, self.stored, role):
            where = source.removeprefix(f"{self.request.path}:")
            self.job.notes.append(f"{self.request.path}: took the {role} from {source if where == role else where}")
        return source

    def _angles(self) -> np.ndarray:
        views, source = self.shape[0], self.flags.angles or self._own("angles")
        if source is None:
            self.job.notes.append(f"assumed that the {views} views span 180 degrees (--angles 0:180)")
            return np.linspace(0, 180, views, endpoint=False)
        if span := re.fullmatch(f"({NUMBER}):({NUMBER})(?::({NUMBER}))?", source):
            if float(span[1]) == float(span[2]):
                raise Refusal(f"--angles {source}: START and STOP are the same")
            angles = np.linspace(float(span[1]), float(span[2]), views, endpoint=False)
            if span[3]:
                angles = _stepped(float(span[1]), float(span[2]), float(span[3]), views, source)
            return np.degrees(angles) if self.flags.angle_unit == "radians" else angles
        if re.fullmatch(r"[\d.,:+-]+", source) and not re.fullmatch(r"\d+\.\d+", source):
            raise Refusal(f"--angles {source}: expected a file or START:STOP[:STEP], such as 0:180")
        stored = scans.read_angles(self.job.request("angles", source), self.flags.angle_unit)
        self.job.notes += stored.notes
        if len(stored.values) != views:
            other = len(stored.values) == self.shape[1]
            axis = int(not self.flags.view_axis)
            hint = f"; if its views lie along axis {axis}, say --view-axis {axis}"
            found = f"has {views} views, but {source} has {len(stored.values)} angles"
            raise FileError(f"{self.flags.input}: {found}{hint * other}")
        return stored.values

    def _add_maps(self) -> None:
        missing = []
        for name in ("flat", "dark", "background", "factors"):
            source = getattr(self.flags, name)
            if source is None and name in ("flat", "dark") and self.mode == "transmission":
                source = self._own(name)
            if source is None:
                continue
            stored = self.job.number_or_file(name, source, 2)
            if name in ("background", "factors") and stored.valid is not None:
                missing.append(self._fit(name, stored.valid))
            values = stored.filled(np.nan if name in ("flat", "dark") else 0)
            if stored.values.ndim == 2 and stored.values.shape[1] == 1:  # one value a bin, saved as a column
                values = values[:, 0] if len(values) == self.shape[-1] else values
            self.arguments[name] = self._fit(name, values) if values.ndim else float(values)
        if self.mode == "transmission" and "flat" not in self.arguments and self.flags.calibrate == "none":
            raise Refusal(f"{self.flags.input}: transmission needs --flat, the counts without the object")
        self.arguments["mask"] = read_mask(self.job, self.stored, self._fit, *missing)

    @property
    def slices(self) -> int:
        return self.stored.values.shape[1] if len(self.shape) == 3 else 1


def _stepped(start: float, stop: float, step: float, views: int, source: str) -> np.ndarray:
    """START:STOP:STEP, with STOP or without it, whichever gives an angle for each view."""
    steps = (stop - start) / step if step else -1
    if steps <= 0:
        raise Refusal(f"--angles {source}: STEP must lead from START to STOP")
    # A step such as 0.333 stands for a third, so it may miss STOP by a little.
    if not steps - 0.5 < views < steps + 1.5:
        raise Refusal(
            f"--angles {source}: gives {np.ceil(round(steps, 6)):.0f} angles before STOP, but there are {views} views"
        )
    return start + step * np.arange(views)


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(n in (1, m) for n, m in zip(shape[::-1], target[::-1], strict=False))
