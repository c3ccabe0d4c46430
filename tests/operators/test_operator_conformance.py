"""What every operator must do. Each case comes with its dense matrix, found without the operator where possible."""

import copy
import functools
import pickle
import weakref
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchmm import _backends
from torchmm.operators import ConeBeam, Convolution, Diagonal, FanBeam, LinearMap, Operator, Radon, as_operator
from torchmm.operators._dottest import check_adjoint

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(8, 20)) * (RANDOM.random((8, 20)) < 0.4)
WEIGHTS = RANDOM.random((4, 5)) + 0.5
PSF = RANDOM.random((3, 2))
SHAPE = (4, 5)


def columns_of(function, shape):
    return np.stack([np.asarray(function(unit.reshape(shape))).ravel() for unit in np.eye(np.prod(shape))], axis=1)


def running_sum(x):
    assert x.shape == SHAPE
    return x.cumsum(0)


def running_sum_adjoint(y):
    assert y.shape == SHAPE
    return y.flip(0).cumsum(0).flip(0)


def batched_running_sum(x):
    return x.cumsum(-2)


class Differences(Operator):
    def __init__(self):
        super().__init__(SHAPE, (4, 4))

    def forward(self, x):
        return x[:, 1:] - x[:, :-1]


class Careless(Operator):
    """Works in place, and returns the same buffer every time."""

    def __init__(self):
        super().__init__(SHAPE, SHAPE)
        self.buffer = None

    def forward(self, x):
        if self.buffer is None or (type(self.buffer), self.buffer.dtype, self.buffer.device) != (
            type(x),
            x.dtype,
            x.device,
        ):
            self.buffer = torch.empty_like(x)
        return self.buffer.copy_(x.mul_(2))

    def adjoint(self, y):
        return self.forward(y)


def blur(boundary, method):
    if boundary == "valid":
        reference = functools.partial(scipy.signal.convolve, in2=PSF, mode="valid")
    else:
        mode = {"reflect": "reflect", "periodic": "wrap", "zero": "constant"}[boundary]
        reference = functools.partial(scipy.ndimage.convolve, weights=PSF, mode=mode)
    return Convolution(torch.tensor(PSF), SHAPE, boundary, method=method), columns_of(reference, SHAPE)


def projector(kind, shape, angles, *arguments, **options):
    """The matrix comes from single views, which are never folded."""
    views = [kind(shape, [angle], *arguments) for angle in angles]
    matrix = np.concatenate([columns_of(view, shape) for view in views])
    return kind(shape, angles, *arguments, **options), matrix


class SweptRadon(Radon):
    """Takes the form that is kept for large images."""

    def _swept(self, like):
        with mock.patch.object(_backends, "SMALLEST", 0):
            return super()._swept(like)


class BlockedFanBeam(FanBeam):
    """Takes the form that other devices use when they store no weights."""

    def _prepared(self, like):
        with mock.patch.object(_backends, "_available", lambda: False):
            self._memory = 0
            return super()._prepared(like)


class CompiledConeBeam(ConeBeam):
    """Takes the form that is kept for large volumes."""

    def _form(self, like):
        with mock.patch.object(_backends, "SMALLEST", 0):
            return super()._form(like)


CONE = (2, 3, 2), [10, 130, 260], 9, 4, (3, 4), (0.8, 1.7)


def product(outer, inner):
    return outer[0] @ inner[0], outer[1] @ inner[1]


def case(name):
    return CASES[name]()


RUNNING_SUM = columns_of(lambda x: x.cumsum(0), SHAPE)
CASES = {
    "dense": lambda: (as_operator(torch.tensor(MATRIX)), MATRIX),
    "numpy": lambda: (as_operator(MATRIX, SHAPE, (2, 4)), MATRIX),
    "sparse": lambda: (as_operator(torch.tensor(MATRIX).to_sparse()), MATRIX),
    "scipy-sparse": lambda: (as_operator(scipy.sparse.csc_array(MATRIX), SHAPE), MATRIX),
    "scipy-operator": lambda: (as_operator(scipy.sparse.linalg.aslinearoperator(MATRIX), SHAPE), MATRIX),
    "diagonal": lambda: (Diagonal(torch.tensor(WEIGHTS)), np.diag(WEIGHTS.ravel())),
    "function": lambda: (LinearMap(running_sum, SHAPE), RUNNING_SUM),
    "function-pair": lambda: (LinearMap(running_sum, SHAPE, running_sum_adjoint), RUNNING_SUM),
    "function-batched": lambda: (LinearMap(batched_running_sum, SHAPE, batched=True), RUNNING_SUM),
    "subclass": lambda: (Differences(), columns_of(np.diff, SHAPE)),
    "subclass-careless": lambda: (Careless(), 2 * np.eye(20)),
    **{
        f"blur-{boundary}-{method}": functools.partial(blur, boundary, method)
        for boundary in ("reflect", "periodic", "zero", "valid")
        for method in ("fft", "direct")
    },
    "radon": lambda: projector(Radon, (4, 4), np.arange(0, 180, 15)),
    "radon-oblong": lambda: projector(Radon, SHAPE, [3, 50, 121], 5, 1.7, 1.3),
    "radon-matrix-free": lambda: projector(Radon, (4, 4), np.arange(0, 180, 15), memory=0),
    "radon-swept": lambda: (SweptRadon((4, 4), np.arange(0, 180, 15)), case("radon")[1]),
    "fan-matrix-free": lambda: projector(FanBeam, (4, 4), np.arange(0, 360, 15), 9, 4, memory=0),
    "fan-blocked": lambda: (BlockedFanBeam((4, 4), np.arange(0, 360, 15), 9, 4), case("fan")[1]),
    "fan": lambda: projector(FanBeam, (4, 4), np.arange(0, 360, 15), 9, 4),
    "cone-tilted": lambda: projector(ConeBeam, *CONE, 1, 7),
    "cone-compiled": lambda: (CompiledConeBeam(*CONE), projector(ConeBeam, *CONE)[1]),
    "transpose": lambda: (case("scipy-sparse")[0].T, MATRIX.T),
    "transpose-of-function": lambda: (case("function")[0].T, RUNNING_SUM.T),
    "blur@diagonal": lambda: product(case("blur-zero-fft"), case("diagonal")),
    "diagonal@blur": lambda: product(case("diagonal"), case("blur-periodic-direct")),
    "sparse@function": lambda: product(case("sparse"), case("function")),
    "function@transpose": lambda: product(case("function"), (case("dense")[0].T, MATRIX.T)),
}


@pytest.fixture(params=CASES)
def pair(request, device):
    op, matrix = case(request.param)
    return op, torch.tensor(matrix)


@pytest.fixture
def op(pair):
    return pair[0]


def draw(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def assert_applies(function, matrix, x, item, result):
    batch = x.shape[: x.ndim - len(item)]
    expected = (x.double().reshape(*batch, -1) @ matrix.T).reshape(batch + result).to(x.dtype)
    tolerance = 200 * torch.finfo(x.dtype).eps
    torch.testing.assert_close(function(x), expected, rtol=tolerance, atol=tolerance)


def test_adjoint(op, dtype):
    check_adjoint(op, dtype=dtype)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (17,)])
def test_matches_its_matrix(pair, dtype, batch):
    op, matrix = pair
    assert isinstance(op.input_shape, torch.Size) and isinstance(op.output_shape, torch.Size)
    assert_applies(op, matrix, draw(*batch, *op.input_shape, dtype=dtype), op.input_shape, op.output_shape)
    assert_applies(op.T, matrix.T, draw(*batch, *op.output_shape, dtype=dtype), op.output_shape, op.input_shape)


def test_unusual_inputs(pair):
    op, matrix = pair
    for view, entries in ((op, matrix), (op.T, matrix.T)):
        shapes = view.input_shape, view.output_shape
        assert_applies(view, entries, draw(*view.input_shape, 3).movedim(-1, 0), *shapes)
        assert_applies(view, entries, draw(1).expand(view.input_shape), *shapes)
        assert view(draw(0, *view.input_shape)).shape == (0, *view.output_shape)
        assert view(draw(*view.input_shape, dtype=torch.bfloat16)).dtype == torch.bfloat16
        with pytest.raises(ValueError, match="input_shape"):
            view(draw(*view.input_shape, 7))
        with pytest.raises(TypeError, match="real"):
            view(draw(*view.input_shape, dtype=torch.complex64))


def test_direct_calls_check_the_shape(op):
    for view in (op, op.T):
        if isinstance(view, Differences | Careless):  # their methods are the user's
            continue
        for method, shape in ((view.forward, view.input_shape), (view.adjoint, view.output_shape)):
            shorter, longer = (shape[0] // 2, *shape[1:]), (*shape[:-1], 2 * shape[-1])
            for wrong in (shorter, longer, (1, *shape[1:]), shape[1:], (*shape, 1)):
                with pytest.raises(ValueError, match="does not end in"):
                    method(draw(*wrong))
            with pytest.raises(TypeError, match="real"):
                method(draw(*shape, dtype=torch.complex64))


def test_lazy_tensors(pair):
    op, matrix = pair
    for view, entries in ((op, matrix), (op.T, matrix.T)):
        shapes = view.input_shape, view.output_shape
        negated = draw(*shapes[0], dtype=torch.complex128).conj().imag
        for x in (negated, torch._neg_view(draw(*shapes[0])), draw(*shapes[0], 2)[..., 1]):
            assert_applies(view, entries, x, *shapes)
        assert_applies(view, entries, torch.nn.Parameter(draw(*shapes[0]), requires_grad=False), *shapes)
        assert view(torch._efficientzerotensor(shapes[0], dtype=torch.float64)).add_(1).eq(1).all()


def test_second_derivative_of_an_absolute_value(op):
    """Autograd passes the derivative of a sign as zeros with no memory."""
    x, v = draw(2, *op.input_shape)
    _, product = torch.autograd.functional.hvp(lambda x: (op(x) - 1).abs().sum() + x.square().sum(), x, v)
    torch.testing.assert_close(product, 2 * v)


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_vectorized_derivatives(pair, strategy):
    op, matrix = pair
    x, functional = draw(*op.input_shape), torch.autograd.functional
    jacobian = functional.jacobian(op, x, vectorize=True, strategy=strategy)
    torch.testing.assert_close(jacobian.reshape(matrix.shape), matrix)
    hessian = functional.hessian(
        lambda x: op(x).square().sum() / 2, x, vectorize=True, outer_jacobian_strategy=strategy
    )
    torch.testing.assert_close(hessian.reshape(x.numel(), -1), matrix.T @ matrix)
    transform = torch.func.jacrev if strategy == "reverse-mode" else torch.func.jacfwd
    torch.testing.assert_close(transform(op)(x), jacobian)


def test_batched_gradients_can_be_differentiated(op):
    x, seeds = draw(*op.input_shape).requires_grad_(), draw(3, *op.output_shape).requires_grad_()
    (gradients,) = torch.autograd.grad(op(x), x, seeds, is_grads_batched=True, create_graph=True)
    torch.testing.assert_close(gradients, op.T(seeds))
    torch.testing.assert_close(torch.autograd.grad(gradients, seeds, x.expand_as(gradients))[0], op(x).expand_as(seeds))


def test_nested_vectorization():
    op, matrix = case("blur-reflect-fft")
    nested = torch._vmap_internals._vmap(torch._vmap_internals._vmap(op))
    assert_applies(nested, torch.tensor(matrix), draw(2, 3, *SHAPE), SHAPE, SHAPE)


def test_raw_products_share_nothing(op):
    for raw, shape in ((op._matvec, op.input_shape), (op._rmatvec, op.output_shape)):
        x = draw(*shape).requires_grad_()
        original = x.detach().clone()
        first = raw(x)
        kept = first.clone()
        raw(draw(*shape))
        assert not first.requires_grad and first.is_contiguous() and torch.equal(first, kept)
        first.zero_()
        assert torch.equal(x, original)


def test_differentiates_twice(op):
    for view in (op, op.T):
        x = draw(2, *view.input_shape).requires_grad_()
        assert torch.autograd.gradcheck(view, x, fast_mode=True, check_forward_ad=True, nondet_tol=1e-12)
        assert torch.autograd.gradgradcheck(view, x, fast_mode=True, nondet_tol=1e-12)
        view(x).mul_(2).sum().backward()
        torch.testing.assert_close(x.grad, view.T(torch.full((2, *view.output_shape), 2.0, dtype=x.dtype)))


def test_function_transforms(pair):
    op, matrix = pair
    hessian = torch.func.hessian(lambda x: op(x).square().sum() / 2)(draw(*op.input_shape))
    torch.testing.assert_close(hessian.reshape(matrix.shape[1], -1), matrix.T @ matrix)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_adjoint_first_and_without_autograd(pair, mode):
    op, matrix = pair
    shapes = copy.deepcopy(op).output_shape, copy.deepcopy(op).input_shape
    with mode():
        assert_applies(op.T, matrix.T, draw(*shapes[0]), *shapes)


def test_casts_and_copies_lose_nothing(pair, device):
    op, matrix = pair
    op(draw(*op.input_shape, dtype=torch.float32))
    assert op.to(torch.float32) is op
    for twin in (op, pickle.loads(pickle.dumps(op)), copy.deepcopy(op).to(device, torch.float64)):
        assert_applies(twin, matrix, draw(*op.input_shape), op.input_shape, op.output_shape)
        assert_applies(twin.T, matrix.T, draw(*op.output_shape), op.output_shape, op.input_shape)


def test_moves_to_another_device(op):
    x = torch.empty(2, *op.input_shape, device="meta")
    y = op.to("meta")(x)
    assert y.is_meta and y.shape == (2, *op.output_shape)
    assert op.T(y).is_meta and op.T(y).shape == x.shape


@pytest.mark.parametrize("batch", [(), (3,), (17,)])
def test_ignores_the_default_device_and_autocast(op, batch, device):
    x = draw(*batch, *copy.deepcopy(op).input_shape, dtype=torch.float32)
    with torch.device("meta"), torch.autocast(device.type):
        result = op.T(op(x))
    torch.testing.assert_close(result, op.T(op(x)), rtol=1e-4, atol=1e-4)


def test_fake_tensors_leave_no_trace(pair):
    op, matrix = pair
    shape = op.input_shape
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert op.T(op(torch.empty(shape, dtype=torch.float64))).shape == shape
    assert_applies(op.T, matrix.T, draw(*op.output_shape), op.output_shape, shape)


def test_products_read_no_number_back(op):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            assert not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(function.tags)
            return function(*args, **(kwargs or {}))

    x = draw(*op.input_shape)
    with mock.patch.object(_backends, "is_watched", lambda: True):  # set up the forms that a watcher gets
        op.T(op(x))
    with Watch():
        op._rmatvec(op._matvec(x))


def test_hints_for_the_optimizer_are_true(pair, request):
    op, matrix = pair
    if op._nonnegative is not None:
        assert op._nonnegative == bool((matrix > -1e-12).all())
    name = request.node.callspec.params["pair"]
    weights = draw(2, *op.output_shape).abs()
    diagonal = op._gram_diagonal(weights)
    opaque = ("function", "subclass", "radon", "fan", "cone", "scipy-operator")
    assert (diagonal is None) == any(word in name for word in opaque)
    if diagonal is not None:
        expected = (weights.flatten(1) @ matrix.square()).reshape(2, *op.input_shape)
        inner = (..., slice(1, -1), slice(1, -1)) if "reflect" in name else ...
        torch.testing.assert_close(diagonal[inner], expected[inner])


@pytest.mark.parametrize("name", ["sparse", "radon", "blur-zero-fft"])
def test_storage_is_freed_without_the_garbage_collector(name, device):
    op = case(name)[0]
    op.T(op(draw(*op.input_shape)))
    reference = weakref.ref(op)
    del op
    assert reference() is None
