"""`torchmm deblur` and `torchmm tomo` on one input: the call that the flags stand for, and what it prints."""

import logging
import math
import warnings
from argparse import Namespace
from threading import Event
from typing import TYPE_CHECKING, Any

from torchmm._messages import LOG
from torchmm.cli import console
from torchmm.io.results import choices_of

if TYPE_CHECKING:
    from torchmm.imaging import ImagingResult

_NOT_ARGUMENTS = ("command", "inputs", "input", "output", "suffix", "strict")


def arguments_of(flags: Namespace) -> dict[str, Any]:
    """Each flag is named after its argument."""
    return {name: value for name, value in vars(flags).items() if value is not None and name not in _NOT_ARGUMENTS}


def run(flags: Namespace, stop: Event, *, is_shared: bool, rank: int) -> int:
    """The exit status. If the job `is_shared` among torchrun's ranks, only the first speaks of it."""
    from torchmm import imaging

    call = imaging.deconvolve if flags.command == "deblur" else imaging.reconstruct
    options = {"out": flags.output, "distributed": is_shared, "callback": lambda x, status: stop.is_set()}
    said: list[object] = []

    def note(record: logging.LogRecord) -> bool:
        said.append(record.msg)
        return True

    LOG.addFilter(note)
    try:
        with console.stop_requests(stop), warnings.catch_warnings():
            warnings.simplefilter("ignore", imaging.FitWarning)  # they are printed last, where they are seen
            result = call(flags.input, **arguments_of(flags), **options, progress=rank == 0)
    finally:
        LOG.removeFilter(note)
    if rank == 0 or not is_shared:
        _tell(flags, result, said)
    if result.reason == "stopped":
        return console.INTERRUPTED
    return console.DISTRUSTED if flags.strict and result.warnings else 0


def _tell(flags: Namespace, result: "ImagingResult", said: list[object]) -> None:
    if result.x is None:
        console.complain(f"warning: {flags.output} was not written: interrupted")
        return
    console.say(*(note for note in result.notes if note not in result.warnings and note not in said))
    console.say(*[f"misfit: {result.misfit:.2f} times the noise"] * math.isfinite(result.misfit))
    console.say("settings: " + " ".join(f"--{name} {_as_flag(value)}" for name, value in choices_of(result).items()))
    if result.converged:
        console.say(*[f"converged in {result.iterations} iterations"] * (result.reason != "direct"))
    else:
        cause = {"stopped": "interrupted", "max_iter": "reached --max-iter"}.get(result.reason, result.reason)
        console.complain(f"warning: {flags.output} is unfinished: {cause} after {result.iterations} iterations")
    console.say(f"wrote {flags.output}")
    for warning in result.warnings:
        console.complain("warning: " + warning)


def _as_flag(value: object) -> str:
    return ",".join("auto" if each is None else str(each) for each in value) if isinstance(value, list) else str(value)
