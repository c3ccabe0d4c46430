"""Talking to the user: results on standard output, trouble in one line on standard error, and Ctrl-C."""

import logging
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from torchmm._messages import LOG, Refusal, argument, in_flags

FAILED, DISTRUSTED, INTERRUPTED = 1, 3, 128 + signal.SIGINT
FILE_FLAGS = ("psf", "mask", "background", "exposure", "variance", "flat", "dark", "factors", "angles")


def _print(text: str, stream: TextIO | None) -> None:
    if stream is None:  # it was closed before the command began
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError:  # the reader has left, or the log's disk is full: no reason to lose the result
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(*lines: str) -> None:
    for line in lines:
        _print(in_flags(line), sys.stdout)


def complain(message: str) -> None:
    _print("torchmm: " + " ".join(in_flags(message).splitlines()), sys.stderr)


def is_refusal(error: BaseException) -> bool:
    """Whether it is about the input or the machine, and no fault of ours."""
    # torch has no one type for running out of memory.
    is_torchs = isinstance(error, RuntimeError) and any(
        text in str(error) for text in ("out of memory", "can't allocate memory")
    )
    return is_torchs or isinstance(error, Refusal | MemoryError)


def explained(error: BaseException, flags: Namespace) -> str:
    """A refusal, after the file or the flag that is to blame. One about a file starts with that already."""
    from torchmm.io import FileError

    message, name = in_flags(error) or "out of memory", getattr(error, "argument", None) or ""
    if isinstance(error, FileError) or type(error) is Refusal:
        return message
    if name in FILE_FLAGS and isinstance(value := getattr(flags, name, None), str):
        is_file = any(os.path.exists(each) for each in (value, value.rpartition(":")[0]))
        return f"{value if is_file else in_flags(argument(name, value))}: {message}"
    return f"{in_flags(argument(name)) if name in vars(flags) else getattr(flags, 'input', flags.command)}: {message}"


class Lines(logging.Handler):
    """Prints the library's log."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno <= logging.INFO:
            say(str(in_flags(record.msg)))
        else:
            complain(f"{record.levelname.lower()}: {in_flags(record.msg)}")


@contextmanager
def reporting() -> Iterator[None]:
    """Show the library's log, and each warning as a line without the source code that raised it."""

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        complain(f"warning: {in_flags(message)}")

    before = LOG.level, LOG.propagate
    LOG.setLevel(logging.INFO)
    LOG.addHandler(lines := Lines())
    LOG.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        LOG.removeHandler(lines)
        LOG.setLevel(before[0])
        LOG.propagate = before[1]


@contextmanager
def stop_requests(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C sets `stop`. The second raises KeyboardInterrupt as usual."""
    pressed = False

    def handle(*_: Any) -> None:
        nonlocal pressed
        if pressed:
            raise KeyboardInterrupt
        pressed = True
        stop.set()
        with suppress(OSError):  # unbuffered, because the signal may have landed inside a print
            os.write(2, b"\ntorchmm: stopping, to write the current image; Ctrl-C again aborts\n")

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
