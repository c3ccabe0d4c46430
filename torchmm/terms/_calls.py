"""While the optimizer runs a closure, it hears of every term that the closure calls, and may answer for it."""

import threading
from collections.abc import Callable
from typing import Any

from torch import Tensor


class _Calls(threading.local):
    listener: Callable[[Any, Tensor], Tensor] | None = None  # takes the term and its argument, and gives the loss


CALLS = _Calls()
