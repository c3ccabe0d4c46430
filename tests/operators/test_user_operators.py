import numpy as np
import pytest
import torch

from torchmm.operators import Convolution, Diagonal, LinearMap, Operator
from torchmm.operators._dottest import check_adjoint


@pytest.mark.parametrize("composed", [False, True])
@pytest.mark.parametrize("with_adjoint", [False, True])
def test_each_product_is_one_call_in_the_dtype_of_x(with_adjoint, composed, device, dtype):
    matrix, calls = torch.rand(3, 5, dtype=dtype), []
    adjoint = (lambda y: calls.append("adjoint") or y @ matrix) if with_adjoint else None
    op = LinearMap(lambda x: calls.append("forward") or matrix @ x, 5, adjoint)
    if composed:
        op = Diagonal(torch.ones(3)) @ op @ Diagonal(torch.ones(5))
    assert not calls
    for _ in range(3):
        y = op(torch.rand(5, dtype=dtype))
        torch.testing.assert_close(op.T(y), y @ matrix)
    assert op.output_shape == (3,)
    assert calls == (["forward", "adjoint"] if with_adjoint else ["forward"]) * 3


def test_output_shape_before_any_use(device, dtype):
    matrix = torch.rand(3, 5, dtype=dtype)
    assert LinearMap(lambda x: matrix @ x, 5).output_shape == (3,)
    assert LinearMap(lambda x: 1 / 0, 5, output_shape=(3,)).output_shape == (3,)


def test_autograd_adjoint_follows_edits_to_the_function(device):
    state = {"scale": torch.full((3,), 2.0)}
    op, ones = LinearMap(lambda x: state["scale"] * x, 3), torch.ones(3)
    op(ones)
    state["scale"].mul_(2)
    assert op.T(ones).tolist() == [4] * 3
    state["scale"] = torch.full((3,), 5.0)
    assert op.T(op(ones)).tolist() == [25] * 3


def test_a_module_moves_with_its_map_and_gets_its_gradient(device):
    layer = torch.nn.Linear(4, 2, bias=False)
    op = LinearMap(layer, 4).double()
    check_adjoint(op)
    x = torch.rand(4, dtype=torch.float64)
    op(x).sum().backward()
    torch.testing.assert_close(layer.weight.grad, x.expand(2, 4))
    with pytest.raises(ValueError, match=r"\.to\("):
        op(torch.empty(4, device="meta"))


def test_numpy_functions_need_an_adjoint():
    check_adjoint(LinearMap(lambda x: x.numpy()[::-1], 4, lambda y: y.numpy()[::-1]))
    for function in (lambda x: torch.from_numpy(x.numpy()), lambda x: x.detach()):
        with pytest.raises(TypeError, match="explicit adjoint"):
            LinearMap(function, 4).T(torch.ones(4))


def test_wrong_results_are_named():
    with pytest.raises(ValueError, match=r"adjoint has shape \(3,\), not \(4,\)"):
        LinearMap(lambda x: x[1:], 4, lambda y: y).T(torch.ones(3))
    with pytest.raises(ValueError, match=r"forward has shape \(4,\), not one that starts with \(2,\)"):
        LinearMap(lambda x: x.sum(0), 4, batched=True)(torch.ones(2, 4))
    with pytest.raises(TypeError, match="real numbers"):
        LinearMap(torch.fft.fft, 4)(torch.ones(4))
    with pytest.raises(TypeError, match="as_operator"):
        LinearMap(np.eye(2), 2)
    with pytest.raises(NotImplementedError, match="forward"):
        Operator(2, 2)(torch.ones(2))


@pytest.mark.parametrize("op", [Convolution([1, 2], 4), LinearMap(torch.neg, 4)], ids=["built-in", "function"])
def test_forward_hooks_see_every_product(op):
    seen = []
    with op.register_forward_hook(lambda *_: seen.append(1)):
        op(torch.ones(4))
        op._matvec(torch.ones(4))
    assert len(seen) == 2


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("size", [2, 300_000])
def test_check_adjoint_tells_right_from_wrong(scale, size, dtype, device):
    def check(adjoint):
        check_adjoint(LinearMap(lambda x: scale * x, size, lambda y: scale * adjoint(y)), dtype=dtype)

    check(lambda y: y)
    slightly = 1 + (1e-9 if dtype == torch.float64 else 1e-2)
    for wrong in (
        lambda y: slightly * y,
        lambda y: y.roll(1),
        lambda y: torch.cat([y[:-1], 0 * y[-1:]]),
        lambda y: 0 * y,
    ):
        with pytest.raises(AssertionError, match="relative mismatch"):
            check(wrong)
    with pytest.raises(AssertionError, match="NaN"):
        check(lambda y: y * torch.nan)


def test_check_adjoint_catches_an_offset_and_leaves_the_random_state():
    state = torch.get_rng_state()
    with pytest.raises(AssertionError, match="mismatch"):
        check_adjoint(LinearMap(lambda x: x + 1, 5))
    check_adjoint(np.zeros((2, 3)))
    assert torch.equal(state, torch.get_rng_state())


def test_check_adjoint_allows_for_float32_operators(device):
    matrix = torch.rand(30, 40)
    for forward in (lambda x: matrix @ x, lambda x: matrix @ x.float()):
        check_adjoint(LinearMap(forward, 40, lambda y: y.float() @ matrix))
        with pytest.raises(AssertionError, match="mismatch"):
            check_adjoint(LinearMap(forward, 40, lambda y: 1.01 * y.float() @ matrix))
