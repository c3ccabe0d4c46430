"""A PSF that is a product of profiles, as a Gaussian is, blurs one axis at a time and needs no FFT."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _backends
from ..._backends.cpu.memory import Unfit
from ..._backends.cpu.pool import Pool

MOST_TAPS = 72  # on an average axis; past this the FFT is as fast


def suits(x: Tensor) -> bool:
    """Whether machine code may work on x."""
    plain = not _backends.is_watched() and not x.requires_grad and x.dtype in (torch.float32, torch.float64)
    return plain and _backends.compiles(x, x.numel())


def profiles(psf: np.ndarray, eps: float) -> list[np.ndarray] | None:
    """One for each axis, if their product is the PSF to within this precision. Taps far below it become zero."""
    peak: tuple[Any, ...] = np.unravel_index(abs(psf).argmax(), psf.shape)
    if not psf[peak]:
        return None
    lines = [psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] / psf[peak] for axis in range(psf.ndim)]
    lines = [line * (abs(line) > eps * eps) for line in lines]
    lines[0] = lines[0] * psf[peak]
    error = abs(functools.reduce(np.multiply.outer, lines) - psf).sum()
    return lines if error <= 4 * eps * abs(psf).sum() else None


class Separable:
    """The products by passes of machine code. They give None where the FFT is to do the work."""

    def __init__(self, psf: Tensor, shape: Sequence[int], boundary: str, dtype: torch.dtype, power: int) -> None:
        lines = profiles(psf.detach().cpu().numpy().astype(float), torch.finfo(dtype).eps)
        self.passes = None
        self._pool = functools.lru_cache(4)(functools.partial(Pool, dtype=dtype))  # for what lies between two passes
        if lines is not None and sum(np.ptp(line.nonzero()) for line in lines) < MOST_TAPS * len(lines):
            from ._passes import Pass  # it loads LLVM

            self.passes = [
                [Pass(line**power, n, boundary, dtype, transposed) for line, n in zip(lines, shape, strict=True)]
                for transposed in (False, True)
            ]

    def product(self, x: Tensor, transposed: bool) -> Tensor | None:
        if self.passes is None:
            return None
        try:
            for axis, one in enumerate(self.passes[transposed], -len(self.passes[0])):
                x = one.along(x, axis, x.new_empty if axis == -1 else lambda shape: self._pool(shape).vector())
        except Unfit:
            return None
        return x
