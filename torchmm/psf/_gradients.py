"""A Gaussian passes a gradient to its width. The other PSFs refuse to, and do not drop it in silence."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._messages import InputError


def requires_grad(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return torch.is_grad_enabled() and any(isinstance(item, Tensor) and item.requires_grad for item in items)


def refuse_grad(value: Any, name: str) -> None:
    if requires_grad(value):
        raise InputError(f"{name} requires grad, but this PSF gives it none; detach it, or write the PSF in torch")


def with_gradient(psf: Tensor, sigma: Any, offsets: list[np.ndarray]) -> Tensor:
    """The same Gaussian, from which autograd reaches sigma."""
    sigmas = sigma if isinstance(sigma, list | tuple) else sigma.expand(len(offsets))
    exponent = torch.zeros_like(psf)
    for axis, (width, distances) in enumerate(zip(sigmas, offsets, strict=True)):
        along = psf.new_tensor(distances).view(-1, *[1] * (psf.ndim - 1 - axis))
        if isinstance(width, Tensor) and width > 0:
            precision = width.to(psf) ** -2
            exponent = exponent - 0.5 * along**2 * (precision - precision.detach())
    factor = exponent.exp()  # of value 1
    return psf * factor / (1 + (psf * (factor - 1)).sum())
