"""Mocks of a device with no float64 and no sparse product, such as Apple's MPS; and autocast."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.special import cosdg, sindg
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchmm import _backends
from torchmm.operators import Convolution, Diagonal, FanBeam, LinearMap, Radon, _csr, _devices, as_operator
from torchmm.operators._dottest import check_adjoint
from torchmm.operators.projection._forms import Blocked, Stored, choose_form

MATRIX = scipy.sparse.random(7, 12, density=0.2, random_state=0)
ANGLES = np.arange(0, 360, 15.0)
HOLDERS = {
    "diagonal": lambda kind: Diagonal(kind(np.ones(5))),
    "dense": lambda kind: as_operator(kind(MATRIX.toarray())),
    "sparse": lambda kind: as_operator(MATRIX if kind is np.array else kind(MATRIX.toarray()).to_sparse()),
    "fft": lambda kind: Convolution(kind(np.ones((5, 5))), (8, 9)),
    "direct": lambda kind: Convolution(kind(np.ones((2, 2))), (8, 9)),
}
PROJECTORS = {
    "parallel": lambda **options: Radon((9, 9), ANGLES, **options),
    "fan": lambda **options: FanBeam((9, 9), ANGLES, 20, 5, **options),
}


class NoFloat64(TorchDispatchMode):
    """The meta device stands for the limited one."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if any(torch.is_tensor(one) and one.is_meta and one.dtype == torch.float64 for one in tree_leaves(result)):
            raise TypeError("this device has no float64")
        return result


class NoSparse(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        is_sparse = any(torch.is_tensor(one) and one.layout != torch.strided for one in tree_leaves(args))
        if is_sparse or "embedding_bag" in str(function):
            raise NotImplementedError("this device has no sparse product")
        return function(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def unprobed():
    torch.manual_seed(0)
    _csr.has_csr.cache_clear(), _devices.has_float64.cache_clear()
    yield
    _csr.has_csr.cache_clear(), _devices.has_float64.cache_clear()


@pytest.mark.parametrize("name", HOLDERS)
@pytest.mark.parametrize("kind", [np.array, torch.tensor], ids=["follows x", "moved"])
def test_float64_values_do_not_reach_the_device(name, kind):
    op = HOLDERS[name](kind)
    x = torch.empty(op.input_shape, device="meta")
    with NoFloat64():
        if kind is torch.tensor:
            op.to("meta")
        assert op.T(op(x)).dtype == op._gram_diagonal(op(x)).dtype == torch.float32
        if name == "sparse":  # its products skip tensors that have no values
            assert op._form(x, False, True).values.dtype == torch.float32


@pytest.mark.parametrize("name", PROJECTORS)
@pytest.mark.parametrize(("memory", "kind"), [(0, Blocked), (np.inf, Stored)])
def test_float64_geometry_does_not_reach_the_device(name, memory, kind):
    op, images = PROJECTORS[name](), torch.empty(81, 2, device="meta")
    op(torch.ones(9, 9, dtype=torch.float64))
    with NoFloat64(), NoSparse():
        op.to("meta")
        form = choose_form(op._geometry, ANGLES, images, memory)
        assert isinstance(form, kind) and form.backproject(form.project(images)).shape == images.shape


@pytest.mark.parametrize("distances", [(), (900, 300)], ids=["parallel", "fan"])
def test_positions_in_float32_are_as_exact_as_documented(distances):
    op = (FanBeam if distances else Radon)((3, 700), ANGLES + 1, *distances)
    angles = torch.tensor(cosdg(ANGLES + 1)), torch.tensor(sindg(ANGLES + 1))
    exact, single = Blocked(op._geometry, *angles), Blocked(op._geometry, *(one.float() for one in angles))
    units = torch.eye(2100)[:, ::97].contiguous()
    assert (single.project(units) - exact.project(units)).abs().max() < 2e-7 * op.output_shape[1]


@pytest.mark.parametrize("batch", [(), (1,), (2, 9)])
def test_sparse_matrices_need_no_sparse_product(batch, dtype, monkeypatch):
    monkeypatch.setattr(_csr, "_GATHERED", 5)
    op, dense = as_operator(MATRIX), torch.tensor(MATRIX.toarray(), dtype=dtype)
    x, y = torch.rand(*batch, 12, dtype=dtype), torch.rand(*batch, 7, dtype=dtype)
    with NoSparse():
        found = op(x), op.T(y), op._gram_diagonal(y), as_operator(0 * MATRIX)(x)
    torch.testing.assert_close(found, (x @ dense.T, y @ dense, y @ dense.square(), 0 * y))


@pytest.mark.parametrize("name", PROJECTORS)
@pytest.mark.parametrize("memory", [0, np.inf])
def test_projectors_need_no_sparse_product(name, memory, monkeypatch):
    monkeypatch.setattr(_backends, "_available", lambda: False)
    usual, op, x = PROJECTORS[name](), PROJECTORS[name](memory=memory), torch.rand(5, 9, 9)
    expected = usual(x)
    _csr.has_csr.cache_clear()
    with NoSparse():
        torch.testing.assert_close(op(x), expected)
        check_adjoint(op)


@pytest.mark.parametrize("wrap", ["dense", "sparse", "function", "pair"])
@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
def test_autocast_rounds_no_product(wrap, batch):
    matrix = torch.randn(7, 12)
    op = {
        "dense": as_operator(matrix),
        "sparse": as_operator(matrix.to_sparse()),
        "function": LinearMap(lambda x: x @ matrix.T, 12, batched=True),
        "pair": LinearMap(lambda x: x @ matrix.T, 12, lambda y: y @ matrix, batched=True),
    }[wrap]
    x, y = (torch.randn(n, *batch[::-1]).permute(*range(len(batch), -1, -1)) for n in (12, 7))
    with torch.autocast("cpu"):
        found = op(x), op.T(y)
    torch.testing.assert_close(found, (x @ matrix.T, y @ matrix))
