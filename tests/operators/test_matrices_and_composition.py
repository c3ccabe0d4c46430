import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

from torchmm.operators import Convolution, Diagonal, LinearMap, Radon, as_operator, fit_operator
from torchmm.operators._dottest import check_adjoint

MATRIX = np.random.default_rng(0).integers(-2, 3, (6, 12))
FORMS = {
    "list": MATRIX.tolist,
    "big-endian": lambda: MATRIX.astype(">f4"),
    "integer-tensor": lambda: torch.tensor(MATRIX),
    "coo": lambda: torch.tensor(MATRIX).to_sparse(),
    "hybrid": lambda: torch.tensor(MATRIX).to_sparse(1),
    "csr": lambda: torch.tensor(MATRIX).float().to_sparse_csr().requires_grad_(),
    "csc": lambda: torch.tensor(MATRIX).double().to_sparse_csc(),
    "bsr": lambda: torch.tensor(MATRIX).float().to_sparse_bsr((2, 3)),
    "uncoalesced": lambda: sum_of_halves(torch.tensor(MATRIX / 2).to_sparse()),
    **{
        name: lambda name=name: getattr(scipy.sparse, name)(MATRIX)
        for name in ("csr_matrix", "csc_array", "coo_matrix", "lil_array", "dok_array", "dia_array", "bsr_array")
    },
}


def sum_of_halves(half):
    return torch.sparse_coo_tensor(half.indices().repeat(1, 2), half.values().repeat(2), half.shape)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_matrix(form, device, dtype):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = form()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        op = as_operator(source)
        x, y = torch.rand(12, dtype=dtype), torch.rand(6, dtype=dtype)
        torch.testing.assert_close(op(x), torch.tensor(MATRIX, dtype=dtype) @ x)
        torch.testing.assert_close(op.T(y), y @ torch.tensor(MATRIX, dtype=dtype))
    assert as_operator(op) is op and as_operator(op, 12, (6,)) is op


def test_sparse_products_are_one_int32_csr_call(monkeypatch, device):
    seen, mv = [], torch.mv
    monkeypatch.setattr(torch, "mv", lambda matrix, x, out: seen.append(matrix) or mv(matrix, x, out=out))
    op = as_operator(torch.tensor(MATRIX).to_sparse())
    x = torch.rand(12, requires_grad=True)
    for _ in range(2):
        op(x).sum().backward()
    assert [tuple(matrix.shape) for matrix in seen] == [(6, 12), (12, 6)] * 2
    assert seen[0] is seen[2] and seen[1] is seen[3]
    assert {(m.layout, m.col_indices().dtype, m.crow_indices().dtype) for m in seen} == {
        (torch.sparse_csr, torch.int32, torch.int32)
    }


def test_unsorted_sparse_input_is_read_and_left_alone(device):
    source = scipy.sparse.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3, 3]), shape=(2, 3))
    assert as_operator(source)(torch.tensor([1.0, 10, 100])).tolist() == [402, 0]
    assert source.indices.tolist() == [2, 0, 2] and source.data.tolist() == [1, 2, 3]


@pytest.mark.parametrize("batch", [(), (3,), (20,)])
def test_sparse_matrix_without_entries(batch, device):
    assert torch.equal(as_operator(scipy.sparse.csr_array((2, 3)))(torch.ones(*batch, 3)), torch.zeros(*batch, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, np.nan]],), "matrix A has 1 NaN"),
        ((scipy.sparse.csr_array([[np.inf, 1]]),), "matrix A has 1 NaN"),
        ((scipy.sparse.csr_array([[1j]]),), "matrix A must hold real"),
        ((torch.ones(2, 2, dtype=torch.complex64).to_sparse(),), "matrix A must hold real"),
        ((np.ones(3),), "two axes"),
        ((torch.ones(2, 2, 2).to_sparse(),), "two axes"),
        ((torch.sin,), "LinearMap"),
        (("A.npy",), "not str"),
        ((MATRIX, (5, 2)), r"input_shape \(5, 2\) holds 10 values, but A has 12 columns"),
        ((MATRIX, None, 5), "output_shape .* 6 rows"),
    ],
)
def test_bad_matrices(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_operator(*arguments)


@pytest.mark.parametrize(
    "build",
    [as_operator, lambda A: as_operator(A.to_sparse()), lambda A: Diagonal(A[0])],
    ids=["dense", "sparse", "diag"],
)
def test_a_tensor_on_another_device_is_an_error(build):
    with pytest.raises(ValueError, match=r"\.to\('meta'\)"):
        build(torch.tensor(MATRIX))(torch.empty(12, device="meta"))


@pytest.mark.parametrize(
    ("x_shape", "data_shape", "shapes"),
    [
        ((12,), None, ((12,), (6,))),
        ((3, 4), (2, 3), ((3, 4), (2, 3))),
        ((5, 3, 4), (5, 6), ((3, 4), (6,))),
        ((5, 12), (2, 3), ((12,), (2, 3))),
        ((12, 1), (6, 1), ((12, 1), (6, 1))),
        ((12,), (1, 6), ((12,), (1, 6))),
        ((1, 12), (1, 6), ((12,), (6,))),
    ],
)
def test_a_bare_matrix_takes_its_shapes_from_x_and_data(x_shape, data_shape, shapes, device):
    bare = as_operator(MATRIX)
    op = fit_operator(bare, x_shape, data_shape)
    assert (op.input_shape, op.output_shape) == shapes
    x = torch.rand(x_shape)
    torch.testing.assert_close(op(x).reshape(-1, 6), x.reshape(-1, 12) @ torch.tensor(MATRIX.T).float())
    assert op is bare or op.operator is bare


def test_only_open_shapes_are_fitted():
    fixed = as_operator(MATRIX, 12, 6)
    assert fit_operator(fixed, (3, 4), (2, 3)) is fixed
    assert fit_operator(as_operator(MATRIX, (4, 3)), (4, 3), (2, 3)).output_shape == (2, 3)
    assert fit_operator(as_operator(MATRIX).T, (2, 3), (3, 4)).output_shape == (3, 4)
    assert fit_operator(Diagonal(np.ones((2, 3))) @ MATRIX, (3, 4), (2, 3)).input_shape == (3, 4)
    scaled = fit_operator(Diagonal(2) @ MATRIX @ Diagonal(3), (3, 4), (2, 3))
    assert (scaled.input_shape, scaled.output_shape) == ((3, 4), (2, 3))
    assert fit_operator(as_operator([[2.0]]), (), ())(torch.tensor(3.0)).tolist() == 6
    with pytest.raises(ValueError, match=r"12 columns.*of x, of shape \(4, 4\)"):
        fit_operator(as_operator(MATRIX), (4, 4), None)
    with pytest.raises(ValueError, match=r"6 rows.*the data"):
        fit_operator(as_operator(MATRIX), (12,), (7,))


@pytest.mark.parametrize("form", [np.array, torch.tensor, scipy.sparse.csr_array, scipy.sparse.csr_matrix])
def test_matrices_compose_on_either_side(form, device):
    blur, matrix = Convolution([[1, 2]], (3, 4)), torch.tensor(MATRIX).float()
    x, y = torch.rand(3, 4), torch.rand(6)
    torch.testing.assert_close((form(MATRIX) @ blur)(x), matrix @ blur(x).flatten())
    torch.testing.assert_close((blur @ form(MATRIX.T))(y), blur((y @ matrix).reshape(3, 4)))


@pytest.mark.parametrize("shape", [(), (6,), (3, 1), (3, 6), (2, 3, 6), (2, 1, 1)])
def test_diagonals_broadcast_in_compositions(shape, device):
    radon, weights = Radon((4, 4), [0, 20, 50]), torch.rand(shape)
    op, x = Diagonal(weights) @ radon, torch.rand(2, 4, 4)
    assert op.input_shape == (*shape[:-2], 4, 4) and op.output_shape == (*shape[:-2], 3, 6)
    torch.testing.assert_close(op(x), weights * radon(x))
    check_adjoint(op)
    check_adjoint(radon.T @ Diagonal(weights))


def test_mismatched_compositions():
    blur = Convolution([1, 2], 5)
    with pytest.raises(ValueError, match=r"gives shape \(4,\).*takes shape \(5,\)"):
        blur @ Diagonal(np.ones(4))
    with pytest.raises(ValueError, match="12 columns"):
        MATRIX @ blur
    with pytest.raises(TypeError, match=r"call op\(x\)"):
        blur @ torch.ones(5)
    with pytest.raises(ValueError, match="cannot compose"):
        (blur @ LinearMap(lambda x: x[1:], 5))(torch.ones(5))


def test_squares_of_extreme_weights_do_not_overflow(device):
    diagonal = Diagonal(torch.tensor([1e25]))._gram_diagonal(torch.tensor([1e-30]))
    torch.testing.assert_close(diagonal, torch.tensor([1e20]))
