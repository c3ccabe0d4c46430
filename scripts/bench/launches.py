"""The kernels that the torch back end would launch on a GPU, counted on the CPU."""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch._inductor import metrics
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import torchmm as mm
from torchmm._backends import tensors

SHAPE, WARM_UP, STEPS = (24, 24), 8, 8
NO_KERNELS = {"empty", "empty_like", "new_empty", "_unsafe_view", "_local_scalar_dense", "lift_fresh"}


class Launches(TorchDispatchMode):
    """Counts torch's operations, apart from views and allocations."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        idle = function.is_view or function.namespace == "profiler" or function.overloadpacket.__name__ in NO_KERNELS
        self.count += not idle
        return function(*args, **(kwargs or {}))

    def fused(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A compiled function, which counts as the loops that were generated for it."""
        kernels = 0

        def counted(*arguments: Any) -> Any:
            nonlocal kernels
            before = metrics.generated_kernel_count
            with _disable_current_modes():
                result = function(*arguments)
            kernels = max(kernels, metrics.generated_kernel_count - before, 1)
            self.count += kernels
            return result

        return counted


def launches_in_an_iteration(fused: bool) -> float:
    """For deblurring with Poisson and TotalVariation, the operator's own launches included."""
    blur = mm.Convolution(mm.psf.gaussian(1.5), SHAPE)
    generator = torch.Generator().manual_seed(0)
    counts = torch.poisson(blur(100 * torch.rand(SHAPE, generator=generator) ** 4) + 1, generator)
    terms = [mm.Poisson(counts, blur, 1.0), mm.TotalVariation(0.01, 0.1)]
    optimizer, launches = mm.MM([torch.ones(SHAPE)], terms, bounds=(0, None), compile=fused), Launches()
    compiled = functools.cache(lambda *key, original=tensors._compiled.__wrapped__: launches.fused(original(*key)))
    with mock.patch.object(tensors, "_compiled", compiled), launches:
        for _ in range(WARM_UP):
            optimizer.step()
        launches.count = 0
        for _ in range(STEPS):
            optimizer.step()
    assert optimizer.status.iteration == WARM_UP + STEPS
    return launches.count / STEPS
