"""A PSF that is a product of profiles, as a Gaussian is, blurs one axis at a time and needs no FFT."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.cpu import memory
from ..._backends.cpu.pool import LOANS, Pool, result_for

if TYPE_CHECKING:
    from ..._backends.cpu.team import Job

MOST_TAPS = 72  # on an average axis; past this the FFT is as fast
ROUTES = 8  # kept ready, for as many shapes of x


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


class _Route(NamedTuple):
    """The passes for one shape of x."""

    jobs: list["Job"]
    shape: tuple[int, ...]  # of the product


class Separable:
    """The products by passes of machine code. They give None where the FFT is to do the work."""

    def __init__(self, psf: Tensor, shape: Sequence[int], boundary: str, dtype: torch.dtype, power: int) -> None:
        lines = profiles(psf.detach().cpu().numpy().astype(float), torch.finfo(dtype).eps)
        self.passes, self.dtype = None, dtype
        self._routes: dict[tuple[torch.Size, bool], _Route] = {}
        self._scratch: Pool | None = None  # for what lies between two passes, unless x's pool or the product's will do
        if lines is not None and sum(np.ptp(line.nonzero()) for line in lines) < MOST_TAPS * len(lines):
            from ._passes import Pass, run  # it loads LLVM

            self._run = run
            self.passes = [
                [Pass(line**power, n, boundary, dtype, transposed) for line, n in zip(lines, shape, strict=True)]
                for transposed in (False, True)
            ]

    def product(self, x: Tensor, transposed: bool) -> Tensor | None:
        if self.passes is None:
            return None
        key, held = (x.shape, transposed), list[Tensor]()
        try:
            source = memory.address(x, self.dtype, x.numel(), held)
        except memory.Unfit:
            return None
        route = self._routes.pop(key, None) or self._route(*key)  # taken out, so that another thread makes its own
        result = result_for(x, route.shape)
        larger, target = result if transposed else x, memory.address(result, self.dtype, result.numel())
        scratch = self._scratch_like(larger)
        for number, job in enumerate(route.jobs, 1 - len(route.jobs)):
            if number == 0 or (number == -2 and result.numel() == larger.numel()):
                between, place = result, target
            else:
                between, loan = scratch.lend()
                place = loan.address
            self._run(job, source, place)
            source, held = place, [between]
        self._routes[key] = route
        return result

    def _route(self, taken: torch.Size, transposed: bool) -> _Route:
        assert self.passes is not None
        if len(self._routes) >= ROUTES:
            self._routes.clear()
        shape, jobs = list(taken), []
        for axis, one in enumerate(self.passes[transposed], -len(self.passes[0])):
            assert shape[axis] == one.taken
            jobs.append(one.job(tuple(shape), axis))
            shape[axis] = one.given
        return _Route(jobs, tuple(shape))

    def _scratch_like(self, tensor: Tensor) -> Pool:
        if (loan := LOANS.get(id(tensor))) is not None and (pool := loan.pool()) is not None:
            self._scratch = None
        elif (pool := self._scratch) is None or pool.flat != (tensor.numel(),):
            pool = self._scratch = Pool((tensor.numel(),), self.dtype)
        return pool
