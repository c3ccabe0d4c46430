"""Amounts of memory, as people write them."""

import math
import numbers
import re

from ._messages import InputError

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def read_size(size: object, name: str) -> int:
    """Bytes, from a number of them or from text. GB is 10⁹; GiB and a bare G are 2³⁰, as in a cluster's scheduler."""
    amount = math.nan
    if isinstance(size, str):
        if match := re.fullmatch(r"(\d+\.?\d*(?:e\d\d?)?|\.\d+) ?(?:([kmgt])(i?))?(b?)", size.strip().lower()):
            amount = float(match[1]) * (1000 if match[4] and not match[3] else 1024) ** _UNITS[match[2] or ""]
    elif isinstance(size, numbers.Real) and not isinstance(size, bool):
        amount = float(size)
    if not 1 <= amount < math.inf:
        raise InputError(f"{name} must be a number of bytes or a size such as '4GiB' or '500MB', not {size!r}", name)
    return int(amount)


def show_size(size: float) -> str:
    for unit, step in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if size >= step:
            return f"{size / step:.{3 if size < 999 * step else 6}g} {unit}"
    return f"{size:.0f} bytes"
