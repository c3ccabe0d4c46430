"""Arithmetic on vectors of shape (*batch, n), for the work that is too rare to need a formula."""

import torch
from torch import Tensor

from ._scalars import Scalar, on_host


def dot(a: Tensor, b: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.dot(a, b, out=out) if a.ndim == b.ndim == 1 else torch.sum(a * b, -1, out=out)


def column(values: Tensor) -> Tensor:
    """A number for each problem, shaped to scale that problem's vector."""
    return values.unsqueeze(-1) if values.ndim else values


def norm(a: Tensor) -> Scalar:
    """The Euclidean norm. Where squares would leave the dtype's range, it is taken relative to the largest entry."""
    limits = torch.finfo(a.dtype)
    if a.ndim == 1 and limits.tiny**0.5 < (squares := on_host(torch.dot(a, a))) < limits.max:
        return squares**0.5
    largest = a.abs().amax(-1).clamp(min=limits.tiny)
    unit, length = on_host(torch.stack([largest, torch.linalg.vector_norm(a / column(largest), dim=-1)]))
    return unit * length


def normal_probes(count: int, size: int, like: Tensor) -> Tensor:
    """Gaussian vectors that are the same on every device and leave the global random state alone."""
    generator = torch.Generator(device="cpu").manual_seed(0)
    return torch.randn(count, size, generator=generator, dtype=torch.float32, device="cpu").to(like)
