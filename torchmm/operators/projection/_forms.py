"""Three forms of a projector's weights: stored, recomputed in blocks, or recomputed by a compiled loop.

Each takes any geometry, and maps (pixels, columns) to (views * detectors, columns) and back with the same weights.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ... import _backends
from .._csr import Csr, Gathered, has_csr, sparse_matrix
from .._devices import cast_like
from ._geometry import Geometry, Tap, directions

_CPU_BLOCK = 2**16  # (pixel, view) pairs at a time: their temporaries stay in cache
_DEVICE_BLOCK = 2**22  # enough to keep an accelerator busy


class Form(Protocol):
    def project(self, images: Tensor) -> Tensor: ...

    def backproject(self, sinograms: Tensor) -> Tensor: ...


def choose_form(geometry: Geometry, angles: np.ndarray, like: Tensor, memory: float) -> Form:
    """Stored weights if they fit in `memory` bytes, or else the fastest form that stores none."""
    cos, sin = directions(angles)
    on_host = Blocked(geometry, cos, sin)
    entries = on_host.estimate_entries()
    starts = geometry.pixels + len(angles) * geometry.detectors
    indices = 4 if has_csr(like.device) else 8  # bytes for each entry: its column, and perhaps its row
    if 2 * entries * (indices + like.itemsize) + 4 * starts <= memory and entries < 0.9 * 2**31:
        return Stored(on_host, entries, like)
    if not like.is_cpu:
        return Blocked(geometry, cast_like(cos, like), cast_like(sin, like))
    # Weights that may not be stored are worth compiling at any size.
    if not _backends.compiles(cos, _backends.SMALLEST):
        return on_host
    from ._compiled import Compiled  # it loads numba

    return Compiled(geometry, cos, sin)


class Blocked:
    """Recomputes the weights, a block of pixels at a time, on any device."""

    def __init__(self, geometry: Geometry, cos: Tensor, sin: Tensor) -> None:
        self.geometry, self.cos, self.sin = geometry, cos, sin

    def project(self, images: Tensor) -> Tensor:
        result = images.new_zeros(len(self.cos) * self.geometry.detectors, images.shape[1])
        for block, taps in self.blocks(images.dtype, images.shape[1]):
            for rows, weights in taps:
                result.index_add_(0, rows.flatten(), (weights[:, :, None] * images[block, None]).flatten(0, 1))
        return result

    def backproject(self, sinograms: Tensor) -> Tensor:
        result = sinograms.new_zeros(self.geometry.pixels, sinograms.shape[1])
        has_bags = has_csr(sinograms.device)  # embedding_bag is a sparse product too
        for block, taps in self.blocks(sinograms.dtype, 1 if has_bags else sinograms.shape[1]):
            for rows, weights in taps:
                if has_bags:
                    result[block] += embedding_bag(rows, sinograms, mode="sum", per_sample_weights=weights)
                else:
                    result[block] += sinograms[rows].mul_(weights[:, :, None]).sum(1)
        return result

    def blocks(self, dtype: torch.dtype, columns: int = 1) -> Iterator[tuple[slice, Iterator[Tap]]]:
        pairs = (_CPU_BLOCK if self.cos.is_cpu else _DEVICE_BLOCK) * 8 // max(columns, 8)
        step = max(pairs // len(self.cos), 1)
        for start in range(0, self.geometry.pixels, step):
            stop = min(start + step, self.geometry.pixels)
            pixels = torch.arange(start, stop, device=self.cos.device)
            yield slice(start, stop), self.geometry.weights(pixels, self.cos, self.sin, dtype)

    def estimate_entries(self) -> int:
        """A little more than the number of nonzero weights, judged from a sample of the pixels."""
        pixels = self.geometry.pixels
        sample = np.random.default_rng(0).choice(pixels, min(pixels, 512), replace=False)
        taps = self.geometry.weights(torch.from_numpy(sample), self.cos, self.sin, torch.float32)
        return int(1.03 * pixels / len(sample) * sum(int(weights.count_nonzero()) for _, weights in taps))


class Stored:
    """Holds the weights twice, by ray and by pixel. Building them takes no more memory than holding them."""

    def __init__(self, source: Blocked, entries: int, like: Tensor) -> None:
        by_pixel = _assemble(source, entries, like.dtype)
        self.by_ray = _upload(by_pixel.tocsc(), by_pixel.shape[0], like.device)  # a counting pass, with no sort
        self.by_pixel = _upload(by_pixel, by_pixel.shape[1], like.device)

    def project(self, images: Tensor) -> Tensor:
        return self.by_ray @ images

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self.by_pixel @ sinograms


def _assemble(source: Blocked, entries: int, dtype: torch.dtype) -> scipy.sparse.csr_array:
    """The (pixels, rays) matrix. Weights come pixel by pixel and view by view, which is already CSR's order."""
    geometry = source.geometry
    starts = np.zeros(geometry.pixels + 1, np.int32)
    indices, values = np.empty(entries, np.int32), np.empty(entries, np.float32 if dtype.itemsize == 4 else np.float64)
    filled = 0
    for block, taps in source.blocks(dtype):
        rows, weights = (np.stack([tap.numpy() for tap in part], axis=-1) for part in zip(*taps, strict=True))
        kept = np.flatnonzero(weights > 0)
        stop = filled + len(kept)
        if stop > len(values):
            for array in (indices, values):
                array.resize(stop + stop // 16, refcheck=False)
        rows.take(kept, out=indices[filled:stop], mode="clip")
        weights.take(kept, out=values[filled:stop], mode="clip")
        starts[block.start + 1 : block.stop + 1] = filled + kept.searchsorted(
            np.arange(1, len(rows) + 1) * rows[0].size
        )
        filled = stop
    shape = geometry.pixels, len(source.cos) * geometry.detectors
    return scipy.sparse.csr_array((values[:filled], indices[:filled], starts), shape=shape)


def _upload(matrix: scipy.sparse.csr_array, columns: int, device: torch.device) -> Csr | Gathered:
    starts, indices, values = (torch.from_numpy(a).to(device) for a in (matrix.indptr, matrix.indices, matrix.data))
    return sparse_matrix(starts.int(), indices.int(), values, columns)
