"""Arithmetic on vectors of shape (*batch, n), whose scalars have the batch's shape."""

import torch
from torch import Tensor

from ._scalars import finite


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a, b) if a.ndim == b.ndim == 1 else (a * b).sum(-1)


def column(scalar: Tensor) -> Tensor:
    """A scalar for each problem, shaped to scale that problem's vector."""
    return scalar.unsqueeze(-1) if scalar.ndim else scalar


def norm(a: Tensor) -> Tensor:
    """The Euclidean norm, summed in float64 since the square of a gradient can overflow float32."""
    return torch.linalg.vector_norm(a, dim=-1, dtype=torch.float64).to(a.dtype)


def indicator(compare: str, a: Tensor, b: Tensor | float) -> Tensor:
    """A comparison ("eq", "gt", ...) as zeros and ones of a's dtype; boolean tensors are several times slower."""
    function = getattr(torch, compare)
    return function(a, b).to(a.dtype) if torch.compiler.is_compiling() else function(a, b, out=torch.empty_like(a))


def power_of_two(scalar: Tensor) -> Tensor:
    """The nearest power of two, or 1 if there is none. Scaling by it is exact."""
    return finite(scalar.log2().round()).exp2()


def normal_probes(count: int, size: int, like: Tensor) -> Tensor:
    """Gaussian vectors that are the same on every device and leave the global random state alone."""
    generator = torch.Generator(device="cpu").manual_seed(0)
    return torch.randn(count, size, generator=generator, dtype=torch.float32, device="cpu").to(like)
