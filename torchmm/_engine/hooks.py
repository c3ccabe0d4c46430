"""torch wraps every optimizer's `step` for hooks and the profiler, at the price of a pass over a small image."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

_MODULE = sys.modules[Optimizer.__module__]  # torch.optim hides it
_GLOBAL_HOOKS = _MODULE._global_optimizer_pre_hooks, _MODULE._global_optimizer_post_hooks


def hooked_when_observed(step: Callable[..., Any]) -> Callable[..., Any]:
    hooked = Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def either(optimizer: Optimizer, *arguments: Any, **named: Any) -> Any:
        own = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
        observed = own or any(_GLOBAL_HOOKS) or torch.autograd.profiler._is_profiler_enabled
        return (hooked if observed else step)(optimizer, *arguments, **named)

    return either
