"""Talking to the user: results on standard output, trouble in one line on standard error, and Ctrl-C."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

INTERRUPTED = 128 + signal.SIGINT


class Refusal(Exception):
    """The command cannot be run as given. The message says why."""


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except BrokenPipeError:  # the reader has left, which is no reason to lose the result
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(*lines: str) -> None:
    for line in lines:
        _print(line, sys.stdout)


def complain(message: str) -> None:
    _print("torchmm: " + " ".join(message.splitlines()), sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning as a line, without the source code that raised it."""

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        complain(f"warning: {message}".replace("convert with numpy.rad2deg", "say --angle-unit radians"))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """An event that the first Ctrl-C sets. The second raises KeyboardInterrupt as usual."""
    stop, pressed = threading.Event(), False

    def handle(*_: Any) -> None:
        nonlocal pressed
        if pressed:
            raise KeyboardInterrupt
        pressed = True
        stop.set()
        with suppress(OSError):  # unbuffered, because the signal may have landed inside a print
            os.write(2, b"\ntorchmm: stopping, to write the current image; Ctrl-C again aborts\n")

    if threading.current_thread() is not threading.main_thread():
        yield stop
        return
    before = signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, before)
