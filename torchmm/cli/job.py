"""What `deblur` and `tomo` share: read the inputs, prove the outputs writable, call the solver, write and report."""

import math
import re
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmm._version import __version__
from torchmm.cli import console, record
from torchmm.io import camera, reading
from torchmm.io.stored import GIB, FileError, Request, Stored
from torchmm.io.writing import Output, atomically, require_separate

SOLVER_FLAGS: tuple[str, ...] = (
    "prior",
    "weight",
    "eps",
    "noise",
    "gain",
    "seed",
    "device",
    "tol",
    "max_iter",
    "compile",
    "bounds",
)
SOLVER_FLAGS += ("memory",)
PER_CHANNEL = ("prior", "weight", "eps", "gain")
CHOICES = ("prior", "weight", "eps", "noise", "gain", "center")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
NOT_SETTINGS = ("output", "report", "compress", "strict", "max_input_gib", "rank_timeout", "memory", "resume")


@dataclass
class Ending:
    """How a solve ended."""

    converged: bool
    reason: str
    iterations: int
    warnings: list[str]

    @classmethod
    def of(cls, result: Any) -> "Ending":
        return cls(bool(result.converged), result.reason, int(result.iterations), list(result.warnings))


class Job:
    """One run of a command. Only the job that `leads` prints and writes; under torchrun that is rank 0's."""

    def __init__(self, flags: Namespace, leads: bool = True) -> None:
        self.flags, self.leads = flags, leads
        self.output = Output(Path(flags.output).expanduser(), flags.dtype, flags.compress)
        self.report = None if flags.report is None else Path(flags.report).expanduser()
        self.sources: dict[str, str] = {}  # by the solver's name for the argument
        self.notes: list[str] = []
        if leads:
            self._check_destinations()

    def _check_destinations(self) -> None:
        self.output.writer()
        if self.report is not None:
            require_separate(self.report, [self.output.path], "the output")
            if self.report.suffix.lower() not in FIGURE_SUFFIXES:
                raise FileError(f"{self.report}: a report's name must end in one of {' '.join(FIGURE_SUFFIXES)}")
        for path in filter(None, (self.output.path, self.report)):
            with atomically(path, rehearsal=True):
                pass

    def request(self, name: str, source: str) -> Request:
        """The request for the argument `name`, whose file may then not be written over."""
        path, key = reading.locate(source)
        for destination in filter(None, (self.output.path, self.report)):
            require_separate(destination, reading.files_of(path), "an input")
        self.sources[name] = source
        sideways = getattr(self.flags, "rotation_axis", None) == "horizontal"
        return Request(path, key, self.flags.max_input_gib * GIB, sideways=sideways)

    def read(self, request: Request) -> Stored:
        stored = reading.read(request)
        self.notes += stored.notes
        return stored

    def number_or_file(self, name: str, source: str, ndim: int) -> Stored:
        """The value of a VALUE|FILE flag."""
        try:
            number = float(source)
        except ValueError:
            if re.fullmatch(r"-?\d+,\d+", source):
                raise console.Refusal(f"--{name} {source}: write a decimal point, not a comma") from None
            request = self.request(name, source)
            return self.read(replace(request, ndim=min(ndim, 2))).grey()
        if not math.isfinite(number):
            raise console.Refusal(f"--{name} must be finite, not {source}")
        return Stored(np.array(number))

    def mask(self, data: Stored, fit: Callable[[str, np.ndarray], np.ndarray], *more: Any) -> np.ndarray | None:
        """Where `data` count: inside --mask, and marked missing neither by their file nor by `more` such flags."""
        parts = [part for part in (data.valid, *more) if part is not None]
        if parts:
            self.notes.append("masked the pixels that are blank or transparent")
        if self.flags.mask == "finite":
            parts.append(np.isfinite(data.values))
        elif self.flags.mask not in (None, "none"):
            mask = self.number_or_file("mask", self.flags.mask, data.values.ndim)
            values = np.nan_to_num(mask.filled(0))
            if mask.metadata.get("fits", {}).get("EXTNAME") == "DQ":
                values = camera.unflagged(mask)
                self.notes.append(f"{self.flags.mask}: a DQ extension marks the bad pixels, so the mask is its inverse")
            elif ((values != 0) & (values != values.max())).any():
                self.notes.append(f"{self.flags.mask}: has several non-zero values; all of them count as true")
            parts.append(fit("mask", values != 0))
        elif bad := np.count_nonzero(~np.isfinite(data.values) & (True if data.valid is None else data.valid)):
            raise FileError(f"{self.flags.input}: has {bad} NaN or infinite values; --mask finite leaves them out")
        return np.logical_and.reduce(np.broadcast_arrays(data.values, *parts)[1:]) if parts else None

    def solve(self, solver: Callable[..., Any], stop: threading.Event, **arguments: Any) -> Any:
        """Call `deconvolve` or `reconstruct` with `arguments` and the flags that were given."""
        arguments = {name: getattr(self.flags, name) for name in SOLVER_FLAGS} | arguments
        arguments = {name: value for name, value in arguments.items() if value is not None}
        if self.flags.prior == "none":
            arguments["prior"] = None
        if self.flags.calibrate == "none":
            arguments["calibrate"] = False
        if self.leads:
            console.say(*self.notes)

        from torchmm.imaging import FitWarning

        with naming_the_source(self.sources, self.flags), warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # `finish` prints them last, where they are seen
            return solver(**arguments, progress=self.leads, callback=lambda x, status: stop.is_set())

    def finish(self, result: Any, ending: Ending, image: Stored, data: np.ndarray | None, **settings: Any) -> None:
        """Write the image, then say what was chosen and how the solve ended. `data` is as for `Output.write`."""
        chosen = {name: record.plain(getattr(result, name)) for name in CHOICES if getattr(result, name) is not None}
        chosen = {"prior": "none", **chosen}
        given = {name: value for name, value in vars(self.flags).items() if value is not None}
        given = {name: _as_flag(value) for name, value in given.items() if name not in NOT_SETTINGS}
        settings = {"version": __version__, **given, **self.sources, **settings, **chosen, **vars(ending)}
        settings |= record.findings(result)
        if any(isinstance(value, list) for value in chosen.values()):
            settings["format_version"] = record.LISTS_VERSION
        conversions = self.output.write(image, settings, data)
        console.say(*(console.in_flags(note) for note in result.notes if note not in result.warnings))
        console.say(*[f"misfit: {result.misfit:.2f} times the noise"] * math.isfinite(result.misfit))
        console.say("settings: " + " ".join(f"--{name} {record.as_flag(value)}" for name, value in chosen.items()))
        if ending.converged:
            console.say(f"converged in {ending.iterations} iterations")
        else:
            cause = {"stopped": "interrupted", "max_iter": "reached --max-iter"}.get(ending.reason, ending.reason)
            console.complain(f"warning: {self.output.path} is unfinished: {cause} after {ending.iterations} iterations")
        console.say(*conversions, f"wrote {self.output.path}")
        for warning in ending.warnings:
            console.complain(console.in_flags(f"warning: {warning}"))


def _as_flag(value: Any) -> Any:
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop, value.step or 1))
    if isinstance(value, tuple):
        return ":".join("" if end is None else str(end) for end in value)
    return value


@contextmanager
def naming_the_source(sources: dict[str, str], flags: Namespace) -> Iterator[None]:
    """The library's errors start with an argument's name: put the file or the flag that gave it in front."""
    try:
        yield
    except (ValueError, TypeError, MemoryError, RuntimeError) as error:
        message = str(error) or "out of memory"
        if isinstance(error, RuntimeError) and not re.search("out of memory|can't allocate memory", message):
            raise
        name = re.split(r"\W", message.removeprefix("unknown "))[0]
        flag = f"--{name.replace('_', '-')}" if name in vars(flags) else getattr(flags, "input", flags.command)
        raise console.Refusal(f"{sources.get(name, flag)}: {console.in_flags(message)}") from error


def save_figure(path: Path, figure: Any) -> None:
    with atomically(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # a title in another script
        figure.savefig(scratch)
    console.say(f"wrote {path}")


def exit_status(ending: Ending, strict: bool) -> int:
    if ending.reason == "stopped":
        return console.INTERRUPTED
    return console.DISTRUSTED if strict and ending.warnings else 0


def short_name(source: str) -> str:
    """FILE:KEY without its folders, for a title."""
    path, key = reading.locate(source)
    return str(Request(Path(path.name), key))
