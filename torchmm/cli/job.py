"""What `deblur` and `tomo` share: read the inputs, prove the outputs writable, call the solver, write and report."""

import json
import math
import re
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmm._version import __version__
from torchmm.cli import console, record
from torchmm.cli.ranks import Alone
from torchmm.cli.store import DraftStore, Glimpse
from torchmm.io import reading
from torchmm.io.draft import fingerprint
from torchmm.io.lazy import Array
from torchmm.io.stored import GIB, FileError, Request, Stored
from torchmm.io.writing import Output, atomically, require_separate

SOLVER_FLAGS = ("prior", "weight", "eps", "noise", "gain", "seed", "device", "tol", "max_iter", "compile", "bounds")
PER_CHANNEL = ("prior", "weight", "eps", "gain")
CHOICES = ("prior", "weight", "eps", "noise", "gain", "center")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
NOT_SETTINGS = ["output", "report", "compress", "strict", "max_input_gib", "rank_timeout", "memory", "resume"]
NOT_SETTINGS += ["inputs", "suffix"]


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

    store: DraftStore

    def __init__(self, flags: Namespace, ranks: Alone | None = None) -> None:
        self.flags, self.ranks = flags, ranks or Alone()
        self.leads = self.ranks.rank == 0
        self.output = Output(Path(flags.output).expanduser(), flags.dtype, flags.compress)
        self.report = None if flags.report is None else Path(flags.report).expanduser()
        self.sources: dict[str, str] = {}  # by the solver's name for the argument
        self.notes: list[str] = []
        self.files: list[Path] = []  # that were read
        if self.leads:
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
        self.files += (files := reading.files_of(path))
        for destination in filter(None, (self.output.path, self.report)):
            require_separate(destination, files, "an input")
        self.sources[name] = source
        sideways = getattr(self.flags, "rotation_axis", None) == "horizontal"
        return Request(path, key, self.flags.max_input_gib * GIB, sideways=sideways)

    def read(self, request: Request) -> Stored:
        stored = reading.read(request)
        self.notes += stored.notes
        return stored

    def open(self, request: Request) -> Stored:
        """As `read`, but a large array stays in its file."""
        stored = reading.read_if_small(request)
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
            return self.open(replace(request, ndim=min(ndim, 2))).grey()
        if not math.isfinite(number):
            raise console.Refusal(f"--{name} must be finite, not {source}")
        return Stored(np.array(number))

    @contextmanager
    def working(self) -> Iterator[threading.Event]:
        """For `solve` and `finish`: an event that Ctrl-C on any rank sets, and a store for what has been solved."""
        flags = self.flags
        plan = plan_of(flags, self.files)
        self.store = DraftStore(self.output, self.ranks, plan, flags.memory, flags.max_input_gib * GIB, flags.resume)
        self.is_finished = False
        with console.stop_requests() as stop:
            self.ranks.spread(stop)
            self.ranks.exchange(None)  # nobody starts the long work until everybody has read the files
            try:
                yield stop
            except BaseException:
                if self.ranks.size == 1:  # other ranks may still be writing there
                    with suppress(FileError):
                        self.store.leave(is_written=False)
                raise
            self.ranks.exchange(None)
            self.store.leave(self.is_finished)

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
            arguments.update(
                memory=self.flags.memory, progress=self.leads and not self.ranks.is_quiet, _store=self.store
            )
            return solver(**arguments, callback=lambda x, status: stop.is_set())

    def finish(
        self, result: Any, like: Stored, arrange: Callable[[Any], Array], data: Array | None, **settings: Any
    ) -> Ending:
        """Write the image, then say what was chosen and how the solve ended.

        `arrange` gives the file's array from one with channels or slices first. `data` is as for `Output.write`.
        """
        ending = Ending.of(result)
        if self.leads and not self.store.is_complete:
            console.complain(f"warning: {self.output.path} was not written: interrupted")
        elif self.leads:
            with self.ranks.undisturbed:
                self._write(result, ending, like, arrange, data, settings)
        self.is_finished = ending.reason != "stopped"
        return ending

    def _write(
        self,
        result: Any,
        ending: Ending,
        like: Stored,
        arrange: Callable[[Any], Array],
        data: Array | None,
        settings: dict[str, Any],
    ) -> None:
        chosen = {name: record.plain(getattr(result, name)) for name in CHOICES if getattr(result, name) is not None}
        chosen = {"prior": "none", **chosen}
        settings = {"version": __version__, **_given(self.flags), **self.sources, **settings, **chosen, **vars(ending)}
        settings |= record.findings(result)
        if any(isinstance(value, list) for value in chosen.values()):
            settings["format_version"] = record.LISTS_VERSION
        if self.store.holds:
            image = result.x.cpu().numpy().reshape(self.store.draft.shape)
            conversions = self.output.write(replace(like, values=arrange(image)), settings, data)
        else:
            conversions = self.store.draft.write(like, settings, data, arrange)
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

    def draw(self, of_all: Callable[[], Any], of_glimpse: Callable[[Glimpse], Any]) -> None:
        """Save the report, if one is wanted: a figure of the whole result or, if that is not held, of one plane."""
        if self.report is None or not self.leads:
            return
        if self.store.holds:
            save_figure(self.report, of_all())
        elif self.store.glimpse is not None:
            save_figure(self.report, of_glimpse(self.store.glimpse))
        else:
            console.complain(f"warning: {self.report} was not drawn, since this run solved nothing to show")


def plan_of(flags: Namespace, files: list[Path]) -> dict[str, Any]:
    """What decides a result, as JSON gives it back. Work is taken up again only under the same plan."""
    plan = {"version": __version__, "flags": _given(flags), "files": fingerprint(dict.fromkeys(files))}
    return json.loads(json.dumps(plan))


def _given(flags: Namespace) -> dict[str, Any]:
    return {
        name: _as_flag(value) for name, value in vars(flags).items() if value is not None and name not in NOT_SETTINGS
    }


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
