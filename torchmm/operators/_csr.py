"""The one fast sparse product in torch: CSR with int32 indices, times dense columns."""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

_WIDE = 16  # from this many float32 columns, embedding_bag beats the CPU's sparse product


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
        # The outputs are named so that autocast leaves the precision alone.
        if columns.ndim == 1:
            return torch.mv(self.matrix, columns.contiguous(), out=columns.new_empty(self.rows))
        if columns.shape[1] == 1:
            return (self @ columns[:, 0]).unsqueeze(1)
        columns = columns.contiguous()
        if columns.shape[1] >= _WIDE and columns.is_cpu and columns.dtype == torch.float32:
            return embedding_bag(
                self.indices, columns, self.starts, mode="sum", per_sample_weights=self.values, include_last_offset=True
            )
        result = columns.new_empty(self.rows, columns.shape[1])
        return torch.addmm(result, self.matrix, columns, beta=0, out=result)
