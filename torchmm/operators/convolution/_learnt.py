"""Convolution in plain torch, for a PSF that autograd is to reach."""

import torch
from scipy.fft import next_fast_len
from torch import Size, Tensor

from ._edges import Padding


def convolved(psf: Tensor, x: Tensor, shape: Size, boundary: str, transposed: bool) -> Tensor:
    """The product with x, or the adjoint's, for images of `shape`. Every tap counts, even one that is zero now."""
    axes, lengths = tuple(range(-psf.ndim, 0)), list(zip(shape, psf.shape, strict=True))
    margins = [0 if boundary == "valid" else k - 1 for k in psf.shape]
    before, after = [margin // 2 for margin in margins], [margin - margin // 2 for margin in margins]
    size = [next_fast_len(n + margin, real=True) for n, margin in zip(shape, margins, strict=True)]
    image = Padding(shape, size, before, after, boundary)
    output = [n + margin - k + 1 for (n, k), margin in zip(lengths, margins, strict=True)]
    blurred = Padding(output, size, [k - 1 for k in psf.shape])  # where the PSF does not wrap around
    response = torch.fft.rfftn(psf, size, axes)
    first, second, response = (blurred, image, response.conj()) if transposed else (image, blurred, response)
    spectrum = torch.fft.rfftn(first.place(x).contiguous(), dim=axes) * response
    return second.collect(torch.fft.irfftn(spectrum, size, axes))
