"""The `torchmm` command parses flags, calls the library and prints. Help and mistakes do not wait for torch."""

import importlib
from collections.abc import Sequence

from torchmm.cli import arguments, console

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A fault of ours is raised, and so shows its traceback.

    That is 0, 1 for bad input, 3 for a warning under --strict, or 130 after Ctrl-C. A bad flag exits with 2.
    """
    flags = arguments.parse(argv)
    module = "batch" if "inputs" in flags else flags.command
    try:
        with console.reporting():
            return importlib.import_module(f"torchmm.cli.{module}").run(flags)
    except KeyboardInterrupt:
        console.complain("aborted; no file was left half written")
        return console.INTERRUPTED
    except Exception as error:
        if not console.is_refusal(error):
            raise
        console.complain(f"error: {console.explained(error, flags)}")
        return console.FAILED
