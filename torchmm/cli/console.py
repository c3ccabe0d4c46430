"""Talking to the user: results on standard output, trouble in one line on standard error, and Ctrl-C."""

import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

INTERRUPTED = 128 + signal.SIGINT
DISTRUSTED = 3
# The library's advice names arguments. These have a flag of the same name.
_ADVISED = "angles|background|bounds|calibrate|center|channel_axis|dark|eps|flat|gain|gamma|mask|mode|noise|pixel_size"
_ADVISED += "|factors|tilt|prior|size|source_distance|detector_distance|variance|weight"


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


def in_flags(message: str) -> str:
    """The library's advice in the command's words: `bounds=None` becomes `--bounds none`."""

    def flag(match: re.Match[str]) -> str:
        value = match[2].strip("'\"")
        return f"--{match[1].replace('_', '-')} {'none' if value in ('None', 'False') else value}"

    message = message.replace("convert with numpy.rad2deg", "say --angle-unit radians")
    message = message.replace("flat is needed for transmission", "transmission needs --flat")
    message = message.replace("pass channel_axis", "pass --channel-axis")
    return re.sub(rf"""\b({_ADVISED})=('\w+'|"\w+"|[-+\w.:]*\w)""", flag, message)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning as a line, without the source code that raised it."""

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        complain(in_flags(f"warning: {message}"))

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
