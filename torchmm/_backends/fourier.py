"""Real FFTs over the last axes. A spectrum is real too: its last axis holds the two parts of each coefficient."""

import math

import torch
from torch import Tensor

from . import is_plain
from .cpu import memory, mkl
from .cpu.pool import result_for


def spectrum_of(images: Tensor, size: tuple[int, ...]) -> Tensor:
    shape = (*images.shape[:-1], size[-1] // 2 + 1, 2)
    if (spectrum := _planned(images, images.shape[: -len(size)], size, shape, inverse=False)) is not None:
        return spectrum
    # The FFT of torch 2.5 refuses expanded tensors, such as the gradient of a sum.
    return torch.view_as_real(torch.fft.rfftn(images.contiguous(), dim=tuple(range(-len(size), 0))))


def images_of(spectrum: Tensor, size: tuple[int, ...]) -> Tensor:
    """The inverse, without its factor 1/n. It may spoil the spectrum."""
    batch = spectrum.shape[: -len(size) - 1]
    if (images := _planned(spectrum, batch, size, (*batch, *size), inverse=True)) is not None:
        return images
    return torch.fft.irfftn(torch.view_as_complex(spectrum), size, tuple(range(-len(size), 0)), norm="forward")


def _planned(
    given: Tensor, batch: torch.Size, size: tuple[int, ...], shape: tuple[int, ...], inverse: bool
) -> Tensor | None:
    if not is_plain(given):
        return None
    count, held = batch.numel(), list[Tensor]()
    transform = mkl.planned(size, count, given.itemsize, inverse, torch.get_num_threads())
    if transform is None:
        return None
    entries = [count * math.prod(size), count * math.prod(size[:-1]) * (size[-1] // 2 + 1) * 2]
    try:
        source = memory.address(given, given.dtype, entries[inverse], held)
    except memory.Unfit:
        return None
    result = result_for(given, shape)
    transform.run(source, memory.address(result, given.dtype, entries[not inverse]))
    return result
