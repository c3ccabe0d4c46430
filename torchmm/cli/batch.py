"""Run a command on one input, which torchrun's ranks solve together; or on several, which they share out."""

import copy
import gc
import json
import traceback
from argparse import Namespace
from collections import Counter
from contextlib import suppress
from pathlib import Path
from threading import Event

from torchmm._messages import Refusal
from torchmm._ranks import Alone, join_ranks
from torchmm._version import __version__
from torchmm.cli import console, job
from torchmm.io import psf_names, reading, sources
from torchmm.io.draft import digest
from torchmm.io.stored import FileError, blaming
from torchmm.io.writing import WRITERS, Destination, atomically, require_figure, require_separate

# Where the input's format cannot be written, or would lose the result's values.
OME_INSTEAD = (".nd2", ".czi", ".lif", ".dv")
TIFF_INSTEAD = (".jpg", ".jpeg")
NOT_SETTINGS = ("report", "compress", "max_input_gib", "rank_timeout", "memory", "resume")


def run(flags: Namespace) -> int:
    with join_ranks(flags.device, flags.rank_timeout) as ranks:
        if flags.command == "deblur":
            psf_names.parse(flags.psf)
        if len(flags.inputs) == 1 and not flags.output.endswith(("/", "\\")) and flags.suffix is None:
            reading.locate(flags.input)
            return job.run(flags, ranks.stop, is_shared=True, rank=ranks.rank)
        return _run_each(flags, ranks)


def _run_each(flags: Namespace, ranks: Alone) -> int:
    jobs, statuses = _jobs(flags), dict[str, int]()
    for number in range(ranks.rank, len(jobs), ranks.size):
        own = jobs[number]
        console.say(f"[{number + 1}/{len(jobs)}] {own.input}")
        statuses[own.input] = _attempt(own, ranks.stop, ranks.rank)
        if statuses[own.input] == console.INTERRUPTED:
            break
        gc.collect()
    statuses = {source: status for each in ranks.exchange(statuses) for source, status in each.items()}
    worst = max(
        (each for each in statuses.values()), key=[0, console.DISTRUSTED, console.FAILED, console.INTERRUPTED].index
    )
    if ranks.rank == 0:
        for own in jobs if worst in (0, console.DISTRUSTED) else ():
            with suppress(OSError):
                _mark(own).unlink()
        failed = [source for source, status in statuses.items() if status == console.FAILED]
        done = sum(status in (0, console.DISTRUSTED) for status in statuses.values())
        console.say(f"{done} of {len(jobs)} results are in {flags.output}")
        if failed:
            console.complain(f"error: {len(failed)} of {len(jobs)} inputs failed: {', '.join(failed)}")
    ranks.exchange(None)  # torchrun ends every rank as soon as one exits with a failure
    return worst


def _attempt(flags: Namespace, stop: Event, rank: int) -> int:
    """One input's exit status. Until all are done, a mark beside its result tells --resume that it is."""
    try:
        settings = {name: repr(value) for name, value in job.arguments_of(flags).items() if name not in NOT_SETTINGS}
        made_from = [__version__, flags.input, flags.strict, settings, sources.fingerprint(_files(flags))]

        def seal() -> str:
            return digest([made_from, sources.fingerprint([Path(flags.output)])])

        with suppress(OSError, ValueError, KeyError, TypeError):
            earlier = json.loads(_mark(flags).read_text(encoding="ascii"))
            is_drawn = flags.report is None or Path(flags.report).exists()
            if flags.resume and is_drawn and earlier["seal"] == seal():
                console.say(f"kept {flags.output}, which an earlier run finished")
                return console.DISTRUSTED if earlier["is_distrusted"] else 0
        status = job.run(flags, stop, is_shared=False, rank=rank)
        if status != console.INTERRUPTED:
            with atomically(_mark(flags)) as scratch:
                scratch.write_text(json.dumps({"seal": seal(), "is_distrusted": bool(status)}), encoding="ascii")
        return status
    except Exception as error:  # even a fault of ours, met in one file, is no reason to drop the others
        if not console.is_refusal(error):
            with suppress(OSError):
                traceback.print_exc()
        message = console.explained(error, flags) if console.is_refusal(error) else f"{type(error).__name__}: {error}"
        console.complain(f"error: {f'{flags.input}: ' * (flags.input not in message)}{message}")
        return console.FAILED


def _mark(flags: Namespace) -> Path:
    return Path(flags.output).with_name(f".{Path(flags.output).name}.done")


def _files(flags: Namespace, *more: str) -> list[Path]:
    """All that the input and the flags name, and all that those link to."""
    found = []
    for text in (flags.input, *more, *(getattr(flags, name, None) for name in console.FILE_FLAGS)):
        with suppress(FileError):  # it is a word, or is reported in its turn
            source = psf_names.parse(text).source if text is getattr(flags, "psf", "") else text
            found += sources.files_of(reading.locate(source)[0]) if source and isinstance(source, str) else []
    return found


def _jobs(flags: Namespace) -> list[Namespace]:
    """The flags of each input. Whatever would go wrong with all of them is refused before the first."""
    folder, inputs = Path(flags.output).expanduser(), list(dict.fromkeys(flags.inputs))
    if folder.is_file() or (not folder.is_dir() and _suffix(folder.name) in WRITERS):
        raise Refusal(f"-o {flags.output}: must be a folder, for several inputs; --suffix sets their format")
    if flags.suffix is not None:
        Destination(Path("result." + flags.suffix.lstrip(".")), flags.dtype).writer()
    figure = flags.report and require_figure(Path(flags.report)).name.lstrip(".")
    names = [_name(source) for source in inputs]
    stems, jobs = Counter(stem.lower() for stem, _ in names), []
    for source, (stem, suffix) in zip(inputs, names, strict=True):
        jobs.append(own := copy.copy(flags))
        name = stem + (suffix if flags.suffix is None else "." + flags.suffix.lstrip("."))
        own.input, own.output = source, str(folder / name)
        own.report = figure and str(folder / f"{stem if stems[stem.lower()] == 1 else name}.{figure}")
    writers: dict[str, str] = {}
    for own in jobs:
        for destination in filter(None, (own.output, own.report)):
            if destination.lower() in writers:
                raise Refusal(f"{writers[destination.lower()]} and {own.input} would both be written to {destination}")
            writers[destination.lower()] = own.input
    if present := [Path(each) for own in jobs for each in (own.output, own.report) if each and Path(each).exists()]:
        files = _files(flags, *inputs)
        for path in present:
            require_separate(path, files, "an input")
    with blaming(folder, "cannot be made"):
        folder.mkdir(parents=True, exist_ok=True)
    return jobs


def _name(source: str) -> tuple[str, str]:
    """The stem and the suffix of an input's result."""
    path, key = Path(source), None
    with suppress(FileError):  # it is reported in its turn
        path, key = reading.locate(source)
    name = (path.parent if "*" in path.name else path).absolute().name
    suffix = _suffix(name)
    stem = name[: len(name) - len(suffix)] if path.is_file() or suffix in WRITERS else name
    stem += "" if key is None else "_" + "".join(each if each.isalnum() else "_" for each in key).strip("_")
    if suffix in WRITERS and suffix not in TIFF_INSTEAD:
        return stem, suffix
    return stem, ".ome.tif" if suffix in OME_INSTEAD else ".tif"


def _suffix(name: str) -> str:
    return max((each for each in WRITERS if name.lower().endswith(each)), key=len, default=Path(name).suffix.lower())
