"""The one fast sparse product in torch is CSR with int32 indices, times dense columns. Other devices gather and add."""

import functools
import warnings

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._precision import FullPrecision

_WIDE = 16  # from this many float32 columns, embedding_bag beats the CPU's sparse product
_GATHERED = 2**24  # numbers gathered at a time, which bounds the temporary


class Csr:
    """A matrix given by each row's start, each entry's column, and the entries. Columns must be sorted in each row."""

    def __init__(self, starts: Tensor, indices: Tensor, values: Tensor, columns: int) -> None:
        self.starts, self.indices, self.values = starts, indices, values
        self.rows = len(starts) - 1
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            self.matrix = torch.sparse_csr_tensor(
                starts, indices, values, (self.rows, columns), device=values.device, check_invariants=False
            )

    def __matmul__(self, columns: Tensor) -> Tensor:
        if columns.ndim == 2 and columns.shape[1] == 1:
            return (self @ columns[:, 0]).unsqueeze(1)
        columns = columns.contiguous()
        with FullPrecision(columns.device):
            if columns.ndim == 1:
                return torch.mv(self.matrix, columns, out=columns.new_empty(self.rows))
            if columns.shape[1] >= _WIDE and columns.is_cpu and columns.dtype == torch.float32:
                bags = self.indices, columns, self.starts
                return embedding_bag(*bags, mode="sum", per_sample_weights=self.values, include_last_offset=True)
            result = columns.new_empty(self.rows, columns.shape[1])
            return torch.addmm(result, self.matrix, columns, beta=0, out=result)


class Gathered:
    """The same matrix as a list of entries, for a device with no CSR product."""

    def __init__(self, starts: Tensor, indices: Tensor, values: Tensor) -> None:
        self.indices, self.values, self.rows = indices, values, len(starts) - 1
        rows = torch.arange(self.rows, dtype=starts.dtype, device=starts.device)
        self.entry_rows = rows.repeat_interleave(starts.diff(), output_size=len(values))

    def __matmul__(self, columns: Tensor) -> Tensor:
        if columns.ndim == 1:
            return (self @ columns[:, None])[:, 0]
        result, step = columns.new_zeros(self.rows, columns.shape[1]), max(_GATHERED // max(columns.shape[1], 1), 1)
        for start in range(0, len(self.values), step):
            part = slice(start, start + step)
            terms = columns.index_select(0, self.indices[part]).mul_(self.values[part, None])
            result.index_add_(0, self.entry_rows[part], terms)
        return result


def sparse_matrix(starts: Tensor, indices: Tensor, values: Tensor, columns: int) -> Csr | Gathered:
    """The fastest form that the device of `values` has."""
    return Csr(starts, indices, values, columns) if has_csr(values.device) else Gathered(starts, indices, values)


@functools.cache
def has_csr(device: torch.device) -> bool:
    starts, ones = (
        torch.arange(2, dtype=torch.int32, device=device),
        torch.ones(1, 2, dtype=torch.float32, device=device),
    )
    try:
        matrix = Csr(starts, starts[:1], ones[0, :1], 1)
        for columns in (ones, ones[:, 0]):
            matrix @ columns
    except RuntimeError:  # NotImplementedError is one
        return False
    return True
