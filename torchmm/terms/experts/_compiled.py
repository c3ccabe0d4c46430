"""A bank at work on the CPU, in machine code that stores no response."""

import math
import struct
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._backends.cpu import memory, team
from ._bank import Bank
from ._field import Field
from ._sweeps import BYTES, OFFSETS, Pattern, sweep

SPAN = 2**11  # the fewest samples in a task


class CompiledField(Field):
    def __init__(self, bank: Bank, shape: Sequence[int], like: Tensor) -> None:
        super().__init__(bank, shape, like, slack=BYTES)
        filters, size = bank.filters.flatten(1), self.padding.size
        half = filters.shape[1] // 2
        ahead, behind = filters[:, half + 1 :], filters[:, :half].flip(1)
        factors = torch.stack([ahead + behind, ahead - behind], 1) / 2
        used = factors.abs() > 1e-13 * filters.abs().amax(1)[:, None, None]  # resampling leaves round-off
        pairs, (has_even, has_odd) = used.any(1).any(0), used.any(2).T
        kinds = has_odd.long() + (has_odd & ~has_even)
        even, mixed, odd = kinds.bincount(minlength=3).tolist()
        self.pattern = Pattern(int(pairs.sum()), even, mixed, odd, len(bank.pooling))
        order, norms = kinds.argsort(stable=True), bank.pooling @ filters.square().sum(1, keepdim=True)
        tables = factors[order][..., pairs], bank.pooling[:, order], torch.cat([bank.potentials, norms], 1)
        self.numbers = torch.cat([table.flatten() for table in tables]).to(like.dtype)

        places = np.ravel_multi_index(tuple(np.indices(self.taps)), size).ravel()
        self.first, self.stride = int(places[half]), math.prod(size)
        self.offsets = (places[half + 1 :] - self.first)[pairs.numpy()].tolist()
        self.length = 1 + int(np.ravel_multi_index([n - 1 for n in shape], size))
        # Every other task runs at once, so two that do must not spread to the same sample.
        self.span = BYTES * math.ceil(max(2 * self.first, SPAN) / BYTES)
        self.mask = like.new_zeros(size)
        self.mask[self.padding.window] = 1

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gradient, diagonal = x.new_zeros(x.shape), x.new_empty(x.shape)
        totals = self._run("evaluate", x, spread=gradient, diagonal=diagonal)
        return totals[0], self.padding.collect(gradient), diagonal[self.padding.window]

    def along(self, x: Tensor, delta: Tensor, steps: Tensor) -> Tensor:
        return self._run("along", x, delta, steps=steps)

    def hessian(self, x: Tensor, delta: Tensor) -> Tensor:
        self._run("hessian", x, delta, product := x.new_zeros(x.shape))
        return self.padding.collect(product)

    def _run(
        self,
        kind: str,
        x: Tensor,
        delta: Tensor | None = None,
        spread: Tensor | None = None,
        diagonal: Tensor | None = None,
        steps: Tensor | None = None,
    ) -> Tensor:
        dtype, images, held = self.mask.dtype, len(x), list[Tensor]()
        tasks, entries = math.ceil(self.length / (2 * self.span)), images * self.stride
        totals = self.mask.new_zeros(images, tasks, 2, BYTES // dtype.itemsize)
        arrays = [(x, entries, held), (delta, entries, held), (spread, entries, None), (diagonal, entries, None)]
        arrays += [(self.mask, self.stride, held), (self.numbers, self.numbers.numel(), held), (steps, images, held)]
        arrays += [(totals, totals.numel(), None)]
        words = [0 if array is None else memory.address(array, dtype, count, keep) for array, count, keep in arrays]
        packer = struct.Struct(f"{OFFSETS + len(self.offsets)}q")
        code = sweep(kind, self.pattern, dtype.itemsize)
        job = team.Job(code, packer.size, images, self.length, 2 * self.span, entries * len(self.filters))
        for skip in (0, self.span):
            packer.pack_into(job.words, 0, *words, self.stride, self.first, tasks, skip, self.span, *self.offsets)
            job.run()
        return totals.sum((1, 3), dtype=torch.float64).T
