"""Closures under autocast, on complex parameters, and with points outside their domain."""

import pytest
import torch
from stepping import F64, finish, near

import torchmm as mm

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("direction", ["lbfgs", "bfgs", "newton"])
def test_autocast_reaches_the_closure_and_not_the_optimizer(direction, device):
    target, seen = torch.arange(5.0), []

    def fn(x):
        seen.append(torch.is_autocast_enabled(device.type))
        return (x - target).cosh().sum()

    with torch.autocast(device.type):
        result = mm.minimize(torch.zeros(5), fn=fn, direction=direction)
    assert all(seen) and result.x.dtype == torch.float32
    near(result.x, target, 1e-2)


def test_autocast_does_not_round_the_terms(device):
    matrix, data = torch.rand(20, 6), torch.rand(20)
    expected = mm.minimize(torch.ones(6), [mm.LeastSquares(data, matrix)]).x
    with torch.autocast(device.type):
        assert torch.equal(mm.minimize(torch.ones(6), [mm.LeastSquares(data, matrix)]).x, expected)


def test_a_layer_under_autocast_sees_each_trial_point(device):
    layer, inputs = torch.nn.Linear(3, 1), torch.randn(50, 3)
    targets, optimizer = inputs @ torch.tensor([[1.0], [-2.0], [0.5]]), mm.MM(layer.parameters(), max_iter=30)

    def closure():
        loss = (layer(inputs).float() - targets).square().mean()
        loss.backward()
        return loss

    with torch.autocast(device.type):
        optimizer.step(closure)
    near(layer.weight, [[1, -2, 0.5]], 0.05)


@pytest.mark.parametrize(("kind", "real"), [(torch.complex64, torch.float32), (torch.complex128, F64)])
def test_complex_and_real_parameters_together(kind, real):
    matrix, data = torch.randn(9, 3, dtype=kind), torch.randn(9, dtype=kind)
    z, shift = torch.zeros(3, dtype=kind, requires_grad=True), torch.zeros(1, dtype=real, requires_grad=True)
    finish(mm.MM([z, shift]), lambda: (matrix @ z - data).abs().square().sum() + (shift - 2).square().sum())
    near(z, torch.linalg.lstsq(matrix, data[:, None]).solution[:, 0], 1e-3)
    near(shift, [2], 1e-3)


def test_minimize_takes_a_complex_start():
    target = torch.tensor([1 + 2j, -3j])
    near(mm.minimize(torch.zeros_like(target), fn=lambda z: (z - target).abs().square().sum()).x, target, 1e-4)


def test_complex_parameters_have_no_bounds_and_no_terms():
    z = torch.zeros(2, dtype=torch.complex64, requires_grad=True)
    for options in ({"bounds": (0, None)}, {"terms": [mm.Roughness(1.0)]}):
        with pytest.raises((TypeError, ValueError), match="complex"):
            mm.MM([z], **options)


@pytest.mark.parametrize("outside", [torch.inf, torch.tensor(torch.inf)], ids=["number", "tensor"])
def test_fn_may_return_infinity(outside):
    refused = []

    def fn(x):
        if (x <= 0).any():
            refused.append(x)
            return outside
        return (x - 1e-3 * x.log()).sum()

    result = mm.minimize(torch.tensor([5.0, 40.0], dtype=F64), fn=fn)
    assert refused and result.converged
    near(result.x, [1e-3, 1e-3])
