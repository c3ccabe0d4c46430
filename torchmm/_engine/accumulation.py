"""A trainer that accumulates gradients runs some backward passes before `step`, where MM cannot repeat them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from torch import Tensor


@contextmanager
def noticing_old_gradients(params: Sequence[Tensor]) -> Iterator[None]:
    """A gradient from before the step is dropped, with a warning unless the closure clears it."""
    old = [(param, param.grad) for param in params if param.grad is not None]
    kept, versions = list[bool](), [gradient._version for _, gradient in old]

    def drop(param: Tensor, gradient: Tensor, incoming: Tensor | None = None) -> None:
        if param.grad is gradient:
            kept.append(bool(gradient.to_dense().any()))
            param.grad = None

    hooks = [param.register_hook(partial(drop, param, gradient)) for param, gradient in old if param.requires_grad]
    try:
        yield
        for (param, gradient), version in zip(old, versions, strict=True):
            if gradient._version == version:  # else the closure wrote its gradient there by hand
                drop(param, gradient)
    finally:
        for hook in hooks:
            hook.remove()
    if any(kept):
        warnings.warn(
            "a parameter had a gradient from before step(), which the closure did not clear. MM cannot accumulate "
            "gradients, since it needs the whole loss at each point that it tries, and has ignored that one: "
            "compute all of the loss in the closure, or call zero_grad() in it",
            RuntimeWarning,
            stacklevel=2,
        )
