"""Small problems, and loops that step an optimizer."""

import torch
from torch.testing import assert_close

F64 = torch.float64


def closure_of(optimizer, loss_function):
    def closure():
        optimizer.zero_grad()
        loss = loss_function()
        loss.backward()
        return loss

    return closure


def finish(optimizer, loss_function=None):
    closure = None if loss_function is None else closure_of(optimizer, loss_function)
    for _ in range(500):
        optimizer.step(closure)
        if optimizer.status.reason != "running":
            break
    assert optimizer.converged, optimizer.status


def variable(*values):
    return torch.tensor(values, dtype=F64, requires_grad=True)


def near(found, expected, tol=1e-6):
    assert_close(found.detach(), torch.as_tensor(expected, dtype=found.dtype).to(found.device), atol=tol, rtol=tol)


def regression(rows=20, columns=6):
    return torch.randn(rows, columns, dtype=F64), torch.randn(rows, dtype=F64)


def ridge(matrix, data, weight):
    """The minimum of LeastSquares + Roughness, from the normal equations."""
    differences = torch.eye(matrix.shape[1], dtype=F64).diff(dim=0)
    return torch.linalg.solve(matrix.T @ matrix + weight * differences.T @ differences, matrix.T @ data)
