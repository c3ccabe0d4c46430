"""The settings under which the optimizer's own arithmetic runs, whatever the caller's are."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch


@contextmanager
def own_arithmetic(device: torch.device) -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Full precision, and scalars that may overflow in silence. It yields what restores the caller's for a closure."""
    kind, errors = device.type, np.geterr()
    autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)

    @contextmanager
    def as_called() -> Iterator[None]:
        torch.clear_autocast_cache()  # it holds rounded copies of the parameters as they were
        with torch.enable_grad(), np.errstate(**errors), torch.autocast(kind) if autocast else nullcontext():
            yield

    try:
        with np.errstate(all="ignore"), torch.autocast(kind, enabled=False) if autocast else nullcontext():
            yield as_called
    finally:
        torch.clear_autocast_cache()
