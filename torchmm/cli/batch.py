"""Run a command on one input, which torchrun's ranks solve together; or on several, which they share out."""

import copy
import gc
import json
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torchmm.cli import console
from torchmm.cli.job import FIGURE_SUFFIXES, plan_of
from torchmm.cli.ranks import Alone, join_ranks
from torchmm.io import reading
from torchmm.io.stored import FileError, blaming
from torchmm.io.writing import WRITERS, Output, atomically, require_separate

Command = Callable[[Namespace, Alone], int]
FAILED = 1
# Where the input's format cannot be written, or would lose the result's values.
OME_INSTEAD = (".nd2", ".czi", ".lif", ".dv")
TIFF_INSTEAD = (".jpg", ".jpeg")


def run(flags: Namespace, command: Command) -> int:
    with join_ranks(flags.device, flags.rank_timeout) as ranks:
        if len(flags.inputs) == 1 and not flags.output.endswith(("/", "\\")) and flags.suffix is None:
            return command(flags, ranks)
        return _run_each(flags, command, ranks)


def _run_each(flags: Namespace, command: Command, ranks: Alone) -> int:
    jobs, statuses = _jobs(flags), dict[str, int]()
    for number in range(ranks.rank, len(jobs), ranks.size):
        own = jobs[number]
        console.say(f"[{number + 1}/{len(jobs)}] {own.input}")
        statuses[own.input] = _attempt(own, command, Alone(is_quiet=ranks.rank > 0))
        if statuses[own.input] == console.INTERRUPTED:
            break
        gc.collect()
    statuses = {source: status for each in ranks.exchange(statuses) for source, status in each.items()}
    worst = next((each for each in (console.INTERRUPTED, FAILED, console.DISTRUSTED) if each in statuses.values()), 0)
    if ranks.rank == 0:
        if worst != console.INTERRUPTED:
            for own in jobs:
                with suppress(OSError):
                    _mark(own).unlink()
        failed = [source for source, status in statuses.items() if status == FAILED]
        done = sum(status in (0, console.DISTRUSTED) for status in statuses.values())
        console.say(f"{done} of {len(jobs)} results are in {flags.output}")
        if failed:
            console.complain(f"error: {len(failed)} of {len(jobs)} inputs failed: {', '.join(failed)}")
    ranks.exchange(None)  # torchrun ends every rank as soon as one exits with a failure
    return worst


def _attempt(flags: Namespace, command: Command, ranks: Alone) -> int:
    """One input's exit status. Until all are done, a mark beside its result tells --resume that it is."""
    try:
        plan, mark = plan_of(flags, reading.files_of(reading.locate(flags.input)[0])), _mark(flags)
        with suppress(OSError, ValueError, KeyError, TypeError):
            earlier = json.loads(mark.read_text(encoding="ascii"))
            if flags.resume and earlier["plan"] == plan and Path(flags.output).exists():
                console.say(f"kept {flags.output}, which an earlier run finished")
                return earlier["status"]
        with suppress(OSError):
            mark.unlink()
        status = command(flags, ranks)
        if status != console.INTERRUPTED:
            with atomically(mark) as scratch:
                scratch.write_text(json.dumps({"plan": plan, "status": status}), encoding="ascii")
        return status
    except Exception as error:  # even a fault of ours, met in one file, is no reason to drop the others
        is_known = isinstance(error, FileError | MemoryError | console.Refusal)
        message = str(error) if is_known else f"{type(error).__name__}: {error}"
        console.complain(f"error: {f'{flags.input}: ' * (flags.input not in message)}{message or 'out of memory'}")
        return FAILED


def _mark(flags: Namespace) -> Path:
    return Path(flags.output).with_name(f".{Path(flags.output).name}.done")


def _jobs(flags: Namespace) -> list[Namespace]:
    """The flags of each input. Whatever would go wrong with all of them is refused before the first."""
    folder, sources = Path(flags.output).expanduser(), list(dict.fromkeys(flags.inputs))
    if folder.is_file() or (not folder.is_dir() and _suffix(folder.name) in WRITERS):
        raise console.Refusal(f"-o {flags.output}: must be a folder, for several inputs; --suffix sets their format")
    if flags.suffix is not None:
        Output(Path("result." + flags.suffix.lstrip(".")), flags.dtype).writer()
    if flags.report is not None and not flags.report.lower().endswith(FIGURE_SUFFIXES):
        raise FileError(f"{flags.report}: a report's name must end in one of {' '.join(FIGURE_SUFFIXES)}")
    jobs, paths = [], []
    for source in sources:
        path, key = Path(source), None
        with suppress(FileError):  # it is reported in its turn
            path, key = reading.locate(source)
            paths.append(path)
        stem, suffix = _name(path, key)
        jobs.append(own := copy.copy(flags))
        own.input = source
        own.output = str(folder / (stem + (suffix if flags.suffix is None else "." + flags.suffix.lstrip("."))))
        own.report = flags.report and str(folder / f"{stem}.{Path(flags.report).name.lstrip('.')}")
    name, count = Counter(own.output.lower() for own in jobs).most_common(1)[0]
    if count > 1:
        first, second, *_ = (own for own in jobs if own.output.lower() == name)
        raise console.Refusal(f"{first.input} and {second.input} would both be written to {first.output}")
    for own in jobs:
        for destination in map(Path, filter(None, (own.output, own.report))):
            if destination.exists():
                require_separate(destination, paths, "an input")
    with blaming(folder, "cannot be made"):
        folder.mkdir(parents=True, exist_ok=True)
    return jobs


def _name(path: Path, key: str | None) -> tuple[str, str]:
    """The stem and the suffix of an input's result."""
    name = (path.parent if "*" in path.name else path).absolute().name
    suffix = _suffix(name)
    stem = name[: len(name) - len(suffix)] if path.is_file() or suffix in WRITERS else name
    stem += "" if key is None else "_" + "".join(each if each.isalnum() else "_" for each in key).strip("_")
    if suffix in WRITERS and suffix not in TIFF_INSTEAD:
        return stem, suffix
    return stem, ".ome.tif" if suffix in OME_INSTEAD else ".tif"


def _suffix(name: str) -> str:
    return max((each for each in WRITERS if name.lower().endswith(each)), key=len, default=Path(name).suffix.lower())
