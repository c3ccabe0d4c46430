"""Images and scans in files. The public names are those of `__all__`; nothing here imports torch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .images import Image, read
    from .results import write
    from .scans import Scan, read_scan
    from .stored import FileError

__all__ = ["FileError", "Image", "Scan", "read", "read_scan", "write"]
_HOMES = ("stored", "images", "scans", "results")  # they load on first use, so that `torchmm --help` is quick


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f".{home}", __name__), name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
