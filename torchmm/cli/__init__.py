"""The `torchmm` command. It parses flags before importing anything heavy, so that help and mistakes answer at once."""

import importlib
from collections.abc import Sequence

from torchmm.cli import arguments, console

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    That is 0, 1 for bad input, 3 for a warning under --strict, or 130 after Ctrl-C. A bad flag exits with 2.
    """
    flags = arguments.parse(argv)
    try:
        with console.plain_warnings():
            return importlib.import_module(f"torchmm.cli.{flags.command}").run(flags)
    except KeyboardInterrupt:
        console.complain("aborted; no file was left half written")
        return console.INTERRUPTED
    except Exception as error:
        from torchmm.io.stored import FileError

        if not isinstance(error, FileError | MemoryError | console.Refusal):
            raise
        console.complain(f"error: {str(error) or 'out of memory'}")
        return 1
