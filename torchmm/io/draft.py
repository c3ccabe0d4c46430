"""A result in the making: a folder beside the output, with a file for each finished region.

A region's file appears whole or not at all, so a job that is killed loses only what it was working on, and processes
that share the folder need no lock. The output itself is written last, a little at a time, and only from a full set.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from torchmm.io import numpy_files
from torchmm.io.lazy import Lazy, Region, extent, overlap
from torchmm.io.stored import GIB, FileError, Request, Stored, blaming
from torchmm.io.writing import Output, atomically

DRAFT_VERSION = 1


def fingerprint(paths: Iterable[Path]) -> list[list[str | int]]:
    """For a plan: what changes when an input does."""
    files = [each for path in paths for each in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    return [[each.name, each.stat().st_size, each.stat().st_mtime_ns] for each in files if each.is_file()]


class Draft:
    """The parts of a result of `shape`, one for each of `regions`. Where regions overlap, their parts are added.

    `plan` is whatever else decides the result, as JSON. Work is only taken up again under the same plan.
    """

    def __init__(
        self, output: Output, shape: Sequence[int], dtype: DTypeLike, regions: Sequence[Region], plan: object = None
    ) -> None:
        self.output, self.shape, self.dtype = output, tuple(shape), np.dtype(dtype)
        self.folder = self.folder_of(output)
        whole = [(*region, *[slice(None)] * (len(shape) - len(region))) for region in regions]
        bounds = np.array([[each.indices(n) for each, n in zip(region, shape, strict=True)] for region in whole])
        if (bounds[..., 2] != 1).any():
            raise ValueError("a draft's regions must have a step of 1")
        self._starts, self._stops = bounds[..., 0], bounds[..., 1]
        layout = {"shape": self.shape, "dtype": self.dtype.name, "regions": bounds[..., :2].tolist()}
        self._plan = json.loads(json.dumps({"format_version": DRAFT_VERSION, **layout, "plan": plan}))

    @staticmethod
    def folder_of(output: Output) -> Path:
        target = Path(os.path.realpath(output.path))
        return target.with_name(target.name + ".unfinished")

    @classmethod
    def left_by(cls, output: Output, name: str) -> Any:
        """What an earlier run for this output remembered under `name`, if anything."""
        path = cls.folder_of(output) / f"{name}.json"
        with blaming(path, "is damaged"):
            return json.loads(path.read_text(encoding="ascii")) if path.is_file() else None

    def start(self, resume: bool = False) -> None:
        """Make the folder, or with `resume` keep the one that an earlier run left. One process calls this, first."""
        earlier = self.recall("plan")
        if resume and earlier is not None:
            if changed := [name for name, value in self._plan.items() if earlier.get(name) != value]:
                cause = "another version" if "format_version" in changed else "other inputs, flags or tiles"
                raise FileError(f"{self.folder}: was begun with {cause}; run without --resume to start again")
        else:
            self.discard()
        with blaming(self.folder, "cannot be made"):
            self.folder.mkdir(exist_ok=True)
            parts = int((self._stops - self._starts)[self.missing()].prod(1).sum())
            needed = (parts + int(np.prod(self.shape)) * (not self.output.compress)) * self.dtype.itemsize
            if needed > (free := shutil.disk_usage(self.folder).free):
                found = f"needs {needed / GIB:.3g} GiB with its unfinished parts, but its disk has {free / GIB:.3g} GiB"
                if earlier is None or not resume:
                    self.folder.rmdir()
                raise FileError(f"{self.output.path}: {found} free")
        self.remember("plan", self._plan)

    def join(self) -> None:
        """See that the folder is there. Once `start` has been called, any number of processes may do so at once."""
        with blaming(self.folder, "cannot be made"):
            self.folder.mkdir(exist_ok=True)
        self.remember("plan", self._plan)

    def remember(self, name: str, value: object) -> None:
        """Keep some JSON, such as the settings that were chosen, for a later run or another process."""
        with atomically(self.folder / f"{name}.json") as scratch:
            scratch.write_text(json.dumps(value), encoding="ascii")

    def recall(self, name: str) -> Any:
        return self.left_by(self.output, name)

    def put(self, number: int, values: np.ndarray, record: object = None) -> None:
        """Store the finished part of this number, and with it some JSON that `recall(str(number))` gives back."""
        if values.shape != (wanted := tuple((self._stops - self._starts)[number].tolist())):
            raise ValueError(f"part {number} must have shape {wanted}, not {values.shape}")
        if record is not None:
            self.remember(str(number), record)
        with atomically(self._part(number)) as scratch:
            numpy_files.write_npy(scratch, Stored(values.astype(self.dtype, copy=False)), {})

    def part(self, number: int) -> np.ndarray:
        with blaming(self._part(number), "is damaged"):
            return np.asarray(numpy_files.read_npy(Request(self._part(number))).values)

    def missing(self) -> list[int]:
        """The numbers of the regions that are still to do."""
        return [number for number in range(len(self._starts)) if not self._part(number).is_file()]

    @property
    def values(self) -> Lazy:
        """The result. Reading a place that no region covers, or whose part is missing, fails."""

        def fetch(region: Region) -> np.ndarray:
            values, covered = np.zeros(extent(region), self.dtype), np.zeros(extent(region), bool)
            near = (self._starts < [each.stop for each in region]) & (self._stops > [each.start for each in region])
            for number in np.flatnonzero(near.all(1)).tolist():
                start, stop = self._starts[number], self._stops[number]
                if shared := overlap(region, start.tolist(), (stop - start).tolist()):
                    with blaming(self._part(number), "is damaged"):
                        part = numpy_files.read_npy(Request(self._part(number))).values
                        values[shared.in_region] += np.asarray(part[shared.in_part])
                    covered[shared.in_region] = True
            if not covered.all():
                raise ValueError("the regions do not cover the result")
            return values

        return Lazy(self.shape, self.dtype, fetch)

    def finish(self, like: Stored, settings: dict[str, Any], data: np.ndarray | Lazy | None = None) -> list[str]:
        """Write the output as `Output.write` does, described as `like` is, and delete the folder. One process, last."""
        notes = self.write(like, settings, data)
        self.discard()
        return notes

    def write(
        self,
        like: Stored,
        settings: dict[str, Any],
        data: np.ndarray | Lazy | None,
        view: Callable[[Lazy], Any] = Lazy.of,
    ) -> list[str]:
        """As `finish`, but of a `view` of the values, and the folder stays."""
        if missing := self.missing():
            raise FileError(
                f"{self.output.path}: is unfinished: {len(missing)} of {len(self._starts)} parts are missing"
            )
        return replace(self.output, workshop=self.folder).write(replace(like, values=view(self.values)), settings, data)

    def discard(self) -> None:
        with blaming(self.folder, "cannot be removed"):
            if not self.folder.exists():
                return
            if not (self.folder / "plan.json").exists() and any(self.folder.glob("[!.]*")):
                raise FileError(f"{self.folder}: is in the way, and is not an unfinished result")
            # The plan goes last: if this is cut short, what is left is still known for what it is.
            for path in sorted(self.folder.iterdir(), key=lambda path: path.name == "plan.json"):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            self.folder.rmdir()

    def _part(self, number: int) -> Path:
        return self.folder / f"{number}.part"
