"""Operators pass gradients to their tensors, follow those tensors as they are learnt, or refuse."""

import copy
import pickle
import weakref

import numpy as np
import pytest
import scipy.ndimage
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchmm as mm

pytestmark = pytest.mark.usefixtures("device")
F64 = torch.float64
SHAPE = (4, 5)
PLACES = [[0, 0, 1, 2, 2], [1, 3, 0, 0, 2]]


def rand(*shape, dtype=F64):
    return 0.5 + torch.rand(shape, dtype=dtype)


class Scaled(mm.Operator):
    def __init__(self, gains):
        super().__init__(gains.shape, gains.shape)
        self.gains = gains

    def forward(self, x):
        return (self.gains * x).cumsum(-1)


class ScaledWithAdjoint(Scaled):
    def adjoint(self, y):
        return self.gains * y.flip(-1).cumsum(-1).flip(-1)


def blur(boundary, method="auto"):
    return lambda psf: mm.Convolution(psf, SHAPE, boundary, method=method)


KINDS = {
    **{
        f"{boundary}-{method}": (blur(boundary, method), (3, 2))
        for boundary in ("reflect", "periodic", "zero", "valid")
        for method in ("fft", "direct")
    },
    **{f"{boundary}-wide": (blur(boundary), (9, 6)) for boundary in ("reflect", "periodic", "zero")},
    "1-D": (lambda psf: mm.Convolution(psf, 7), (4,)),
    "3-D": (lambda psf: mm.Convolution(psf, (3, 2, 4)), (2, 3, 3)),
    "diagonal": (mm.Diagonal, SHAPE),
    "dense": (mm.as_operator, (3, 4)),
    "reshaped": (lambda matrix: mm.as_operator(matrix, (2, 3), (2, 2)), (4, 6)),
    "scaled": (lambda gain: mm.Diagonal(gain) @ mm.Radon(SHAPE, [0, 50, 100]), ()),
    "broadcast": (lambda gains: mm.Radon(SHAPE, [0, 50, 100]) @ mm.Diagonal(gains), (4, 1)),
    "normal": (lambda psf: mm.Convolution(psf, SHAPE).T @ mm.Convolution(psf, SHAPE), (3, 4)),
    "closure": (lambda gains: mm.LinearMap(lambda x: (gains * x).cumsum(0), SHAPE), SHAPE),
    "closure-with-adjoint": (lambda gains: mm.LinearMap(lambda x: gains * x, SHAPE, lambda y: gains * y), SHAPE),
    "composed-closure": (lambda gains: mm.Diagonal(2.0) @ mm.LinearMap(lambda x: gains * x, SHAPE), SHAPE),
    "subclass": (Scaled, SHAPE),
    "subclass-with-adjoint": (ScaledWithAdjoint, SHAPE),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
@pytest.mark.parametrize("transposed", [False, True])
def test_first_and_second_derivatives_in_both_modes(kind, transposed):
    build, shape = KINDS[kind]

    def view(held):
        return build(held).T if transposed else build(held)

    held = rand(*shape)
    x = rand(2, *view(held).input_shape)
    expected, inputs = view(held)(x), (held.requires_grad_(), x.requires_grad_())
    assert_close(view(held)(x), expected)
    assert gradcheck(lambda held, x: view(held)(x), inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(lambda held, x: view(held)(x), inputs, fast_mode=True)


@pytest.mark.parametrize("kind", ["reflect-fft", "zero-direct", "diagonal", "dense", "closure", "subclass"])
def test_torch_func(kind):
    build, shape = KINDS[kind]
    held, x = rand(*shape), rand(*build(rand(*shape)).input_shape)

    def loss(held):
        op = build(held)
        return op.T(op(x)).square().sum()

    assert_close(torch.func.grad(loss)(held), torch.autograd.grad(loss(held.requires_grad_()), held)[0])


@every_kind
@pytest.mark.parametrize("wrap", [nn.Parameter, torch.clone], ids=["parameter", "later"])
def test_an_operator_follows_its_tensor(kind, wrap):
    build, shape = KINDS[kind]
    held = wrap(rand(*shape))
    op = build(held)
    x = rand(*op.input_shape, dtype=torch.float32)
    op(x)
    adam = torch.optim.Adam([held.requires_grad_()], 0.1)
    for _ in range(2):
        before = held.detach().clone()
        op(x).square().sum().backward()
        adam.step()
        assert (held != before).any()
        for _ in range(2):
            fresh = build(held.detach().clone())
            with torch.no_grad():
                assert_close(op(x), fresh(x))
                assert_close(op.T(op(x)), fresh.T(fresh(x)))
            held.data.mul_(0.9)  # leaves no mark on the tensor
    held.requires_grad_(False)
    assert_close(op(x), build(held.clone())(x))
    assert not op(x).requires_grad


def test_a_zero_tap_gets_its_gradient_and_direct_sums_stay_exact():
    psf, x, y = torch.zeros(5, 5, dtype=F64), rand(8, 8) * (torch.rand(8, 8) < 0.2), rand(8, 8)
    psf[2, 2] = 1
    image = mm.Convolution(psf.requires_grad_(), (8, 8))(x)
    assert torch.equal(image, x)
    image.backward(y)
    taps = np.eye(25).reshape(25, 5, 5)
    expected = [(scipy.ndimage.convolve(x.cpu().numpy(), tap) * y.cpu().numpy()).sum() for tap in taps]
    assert psf.grad.flatten().tolist() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_values(layout):
    values, x = torch.tensor([1.0, 0, 2, 3, -1], dtype=F64, requires_grad=True), rand(2, 4).requires_grad_()

    def normal(matrix, x):
        op = mm.as_operator(matrix)
        return op.T(op(x))

    def build(values):
        if layout == torch.sparse_coo:
            return torch.sparse_coo_tensor(PLACES, values, (3, 4))
        return torch.sparse_csr_tensor([0, 2, 3, 5], PLACES[1], values, (3, 4))

    assert gradcheck(lambda values, x: normal(build(values), x), (values, x))
    leaf = build(values.detach().clone()).requires_grad_()
    op, dense = mm.as_operator(leaf), leaf.detach().to_dense()
    op(x).sum().backward()
    assert_close(leaf.grad.to_dense()[tuple(PLACES)], x.detach().sum(0)[PLACES[1]])
    with torch.no_grad():
        leaf.mul_(2)
        assert_close(op(x), 2 * x @ dense.T)


def test_a_tensor_that_needs_no_gradient_is_copied_and_let_go():
    psf, x = rand(3, 4), rand(*SHAPE)
    op, alive = mm.Convolution(psf, SHAPE), weakref.ref(psf)
    before = op(x)
    psf.zero_()
    assert torch.equal(op(x), before)
    del psf
    assert alive() is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize("wrap", [nn.Parameter, torch.Tensor.requires_grad_])
def test_a_copy_learns_its_own_tensor(duplicate, wrap):
    psf, x = wrap(rand(3, 4)), rand(*SHAPE)
    op = mm.Convolution(psf, SHAPE)
    before = op(x).detach()
    other, twin = duplicate([psf, op])
    other.data.mul_(2)
    twin(x).sum().backward()
    assert psf.grad is None and other.grad is not None
    assert_close(twin(x), 2 * before)
    assert_close(duplicate(mm.Convolution(2 * psf, SHAPE))(x), 2 * before)


def test_a_parameter_belongs_to_the_module():
    psf, x = nn.Parameter(rand(3, 4)), rand(*SHAPE)
    op = mm.Convolution(psf, SHAPE)
    assert [name for name, _ in op.named_parameters()] == ["psf"]
    before = op(x).detach()
    op.load_state_dict({})  # as version 0.1 saved it
    other = (3 * psf.detach()).requires_grad_()
    assert_close(torch.func.functional_call(op, {"psf": other}, x), 3 * before)
    op.load_state_dict({"psf": 2 * psf.detach()})
    with torch.no_grad():
        assert_close(op(x), 2 * before)
    assert op.float().psf is psf and psf.dtype == torch.float32


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("built_inside", [False, True])
def test_under_torch_compile(built_inside):
    psf, x = rand(3, 4).requires_grad_(), rand(*SHAPE)
    op = mm.Convolution(psf, SHAPE)

    def loss(x):
        return (mm.Convolution(psf, SHAPE) if built_inside else op)(x).square().sum()

    compiled = torch.compile(loss, backend="eager")
    for _ in range(2):
        assert_close(torch.autograd.grad(compiled(x), psf), torch.autograd.grad(loss(x), psf))
        psf.data.mul_(2)


def test_a_psf_that_has_become_nan_is_named():
    psf = rand(3, 4).requires_grad_()
    op = mm.Convolution(psf, SHAPE)
    psf.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match="psf has 1 NaN"):
        op(rand(*SHAPE))


def test_a_product_that_leaves_torch():
    def forward(x):
        return gains * torch.as_tensor(x.numpy(force=True).cumsum()).to(x)

    def adjoint(y):
        return torch.as_tensor((gains * y).numpy(force=True)[::-1].cumsum()[::-1].copy()).to(y)

    gains, x = rand(4).requires_grad_(), rand(4).requires_grad_()
    op = mm.LinearMap(forward, 4, adjoint)
    assert gradcheck(lambda gains, x: op(x), (gains, x))
    with pytest.raises(ValueError, match="autograd cannot follow"):
        op.T(x)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("angles", lambda value: mm.Radon(SHAPE, value * torch.arange(3))),
        ("center", lambda value: mm.Radon(SHAPE, [0, 90], center=value)),
        ("pixel_size", lambda value: mm.Diagonal(2.0) @ mm.Radon(SHAPE, [0, 90], None, None, value / 20)),
        ("source_distance", lambda value: mm.FanBeam(SHAPE, [0, 90], value, 5)),
    ],
)
def test_a_geometry_refuses(name, build):
    op, x = build(torch.tensor(20.0, requires_grad=True)), rand(*SHAPE)
    with torch.no_grad():
        y = op(x)
    assert torch.equal(y, build(torch.tensor(20.0))(x))
    for product in (lambda: op(x), lambda: op.T(y)):
        with pytest.raises(ValueError, match=f"{name} of .* requires grad"):
            product()


def test_a_gaussian_passes_the_gradient_to_its_widths_and_other_psfs_refuse():
    sigma = rand(2).requires_grad_()
    for given in (lambda one: one, lambda one: one[0], lambda one: (0, one[1], 2.0)):

        def psf(sigma, given=given):
            return mm.psf.gaussian(given(sigma), 5, dtype=F64)

        assert torch.equal(psf(sigma), psf(sigma.detach()))
        assert gradcheck(psf, sigma) and gradgradcheck(psf, sigma, fast_mode=True)
    for make in (mm.psf.airy, mm.psf.motion, lambda angle: mm.psf.motion(3, angle)):
        with pytest.raises(ValueError, match="requires grad"):
            make(sigma[0])


def test_angles_that_require_grad_later_are_refused():
    angles = torch.tensor([0.0, 90.0])
    op = mm.Radon(SHAPE, angles)
    angles.requires_grad_()
    with pytest.raises(ValueError, match=r"angles\.detach"):
        op(rand(*SHAPE))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_deepinv_physics(dtype):
    physics = pytest.importorskip("deepinv").physics.Blur(torch.rand(1, 1, 3, 3), padding="reflect")
    op, x = mm.as_operator(physics, SHAPE), rand(*SHAPE)
    op(x.to(dtype))
    kernel = physics.filter.requires_grad_()
    for _ in range(2):
        same = mm.Convolution(kernel[0, 0], (6, 7), "valid")
        padded = nn.functional.pad(x[None], (1, 1, 1, 1), "reflect")[0]
        (expected,) = torch.autograd.grad(same(padded).square().sum(), kernel)
        for loss in (op(x.to(dtype)).square().sum(), (op.T(op(x.to(dtype))) * x).sum()):
            assert_close(torch.autograd.grad(loss, kernel)[0], expected)
        kernel.data.add_(1)
