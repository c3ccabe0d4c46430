"""The settings under which the optimizer's own arithmetic runs, whatever the caller's are."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch


@contextmanager
def own_arithmetic(device: torch.device) -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Full precision, and scalars that may overflow in silence. It yields what restores the caller's for a closure."""
    kind, errors = device.type, np.seterr(all="ignore")
    autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    try:
        with torch.autocast(kind, enabled=False) if autocast else nullcontext():
            yield partial(_as_called, dict(errors), kind if autocast else None)
    finally:
        np.seterr(**errors)
        torch.clear_autocast_cache()


@contextmanager
def _as_called(errors: dict[str, Any], autocast: str | None) -> Iterator[None]:
    torch.clear_autocast_cache()  # it holds rounded copies of the parameters as they were
    with torch.enable_grad(), np.errstate(**errors), torch.autocast(autocast) if autocast else nullcontext():
        yield
