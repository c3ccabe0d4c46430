"""The settings under which the optimizer's own arithmetic runs, whatever the caller's are."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch

from .._precision import FullPrecision


class OwnArithmetic:
    """No graph, full precision, and scalars that may overflow in silence.

    It yields what restores the caller's settings for a closure.
    """

    def __init__(self, device: torch.device, for_closure: bool = False) -> None:
        self._precision, self._silence = FullPrecision(device), np.errstate(all="ignore")
        self._errors: Any = np.geterr() if for_closure else {}

    def __enter__(self) -> Callable[[], AbstractContextManager[None]]:
        self._precision.__enter__()
        self._silence.__enter__()
        self._records = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)
        return self._as_called

    def __exit__(self, *error: Any) -> None:
        torch._C._set_grad_enabled(self._records)
        self._silence.__exit__(*error)
        self._precision.__exit__(*error)
        torch.clear_autocast_cache()

    @contextmanager
    def _as_called(self) -> Iterator[None]:
        torch.clear_autocast_cache()  # it holds rounded copies of the parameters as they were
        with torch.enable_grad(), np.errstate(**self._errors), self._precision.lifted():
            yield
