import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchmm.operators import Convolution
from torchmm.operators._dottest import check_adjoint

MODES = {"reflect": ("reflect", "symmetric"), "periodic": ("wrap", "wrap"), "zero": ("constant", "constant")}
SIZES = [((13,), (4,)), ((11, 8), (5, 6)), ((6, 7), (6, 7)), ((5, 1), (2, 3)), ((5, 6, 7), (2, 3, 4)), ((6, 9), (1, 1))]
both_methods = pytest.mark.parametrize("method", ["fft", "direct"])


def arrays(*shapes):
    random = np.random.default_rng(1)
    return [random.normal(size=shape) for shape in shapes]


def blurred(image, psf, *arguments, **options):
    op = Convolution(torch.tensor(psf), image.shape, *arguments, **options)
    check_adjoint(op)
    return op(torch.tensor(image)).cpu().numpy()


@both_methods
@pytest.mark.parametrize("boundary", [*MODES, "valid"])
@pytest.mark.parametrize("shapes", SIZES, ids=str)
def test_agrees_with_scipy(shapes, boundary, method, device):
    image, psf = arrays(*shapes)
    if boundary == "valid":
        psf = psf[tuple(slice(n) for n in image.shape)]
        expected = scipy.signal.convolve(image, psf, mode="valid")
    else:
        expected = scipy.ndimage.convolve(image, psf, mode=MODES[boundary][0])
    np.testing.assert_allclose(blurred(image, psf, boundary, method=method), expected, atol=1e-12)


@both_methods
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("shapes", [((3,), (26,)), ((4, 3), (9, 14)), ((2, 3, 2), (5, 2, 6))], ids=str)
def test_psf_larger_than_the_image(shapes, boundary, method, device):
    image, psf = arrays(*shapes)
    padded = np.pad(image, [((k - 1) // 2, k // 2) for k in psf.shape], MODES[boundary][1])
    expected = scipy.signal.convolve(padded, psf, mode="valid")
    np.testing.assert_allclose(blurred(image, psf, boundary, method=method), expected, atol=1e-12)


@both_methods
def test_even_psf_is_centred_at_half_its_size(method, device):
    result = blurred(np.eye(7)[3], np.array([1, 2, 3, 4]) / 10, method=method)
    np.testing.assert_allclose(result, [0, 0.1, 0.2, 0.3, 0.4, 0, 0], atol=1e-15)


def test_constant_image_stays_constant(device, dtype):
    image = torch.full((12, 9), 100.0, dtype=dtype)
    torch.testing.assert_close(Convolution(np.ones((5, 5)) / 25, (12, 9))(image), image)


@pytest.mark.parametrize("psf", [[1], [0, 1, 0], np.eye(31)[15]])
def test_identity_psf_is_exact(psf, device, dtype):
    counts = torch.tensor([0, 0, 5, 0], dtype=dtype)
    op = Convolution(psf, 4)
    assert torch.equal(op(counts), counts) and torch.equal(op.T(counts), counts)


@both_methods
def test_zero_psf_and_later_edits(method, device):
    psf = torch.zeros(3)
    op = Convolution(psf, 5, method=method)
    psf += 1
    assert not op(torch.ones(5)).any()


def test_integer_images_are_not_clipped():
    assert Convolution([1, 1], 3)(np.full(3, 60000, np.uint16)).tolist() == [120000] * 3


@both_methods
def test_device_rules(method):
    on_meta = torch.empty(9, device="meta")
    with pytest.raises(ValueError, match=r"cpu.*meta.*\.to\("):
        Convolution(torch.ones(3), 9, method=method)(on_meta)
    assert Convolution(np.ones(3), 9, method=method)(on_meta).is_meta
    assert Convolution(torch.ones(3, device="meta"), 9, method=method)(on_meta).is_meta


class Calls(TorchDispatchMode):
    """Counts what would be launched on an accelerator."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("boundary", "budget"), [("periodic", 6), ("zero", 10), ("valid", 10), ("reflect", 11)])
@pytest.mark.parametrize("shapes", [((2, 37), (5,)), ((33, 20), (5, 6)), ((3, 9, 10, 11), (3, 4, 5))], ids=str)
def test_a_pair_of_products_takes_few_calls(shapes, boundary, budget):
    x, psf = map(torch.tensor, arrays(*shapes))
    op = Convolution(psf, x.shape[-psf.ndim :], boundary, method="fft")
    for _ in range(2):  # the first pair makes the tables
        with Calls() as calls:
            op.adjoint(op(x))
    assert calls.count <= budget


@pytest.mark.parametrize("shapes", [*SIZES, ((3,), (26,)), ((4, 3), (9, 14)), ((2, 3, 2), (5, 2, 6))], ids=str)
def test_reflection_by_table(shapes, device):
    image, psf = arrays(*shapes)
    padded = np.pad(image, [((k - 1) // 2, k // 2) for k in psf.shape], "symmetric")
    with Calls():
        result = blurred(image, psf, method="fft")
    np.testing.assert_allclose(result, scipy.signal.convolve(padded, psf, mode="valid"), atol=1e-12)


def test_built_from_fake_cuda_tensors():
    try:
        with FakeTensorMode():
            op = Convolution(torch.empty(4, 5, device="cuda"), (8, 8), "periodic")
            assert op.T(op(torch.empty(8, 8, device="cuda"))).is_cuda
    except RuntimeError as error:
        if "driver" not in str(error):
            raise
        pytest.skip("this version of torch needs a driver even for fake CUDA tensors")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan, np.inf], 5), "psf has 2 NaN"),
        (([1j], 5), "psf must hold real"),
        (([], 5), "psf is empty"),
        ((np.ones((2,) * 4), (5,) * 4), "1 to 3 axes"),
        ((np.ones((3, 3)), (2, 8, 9)), r"batch, so pass \(8, 9\)"),
        ((np.ones((3, 3)), 8), "must have 2 axes"),
        (([1], 0), "shape"),
        (([1], 2.5), "shape"),
        (([1], 5, "mirror"), "unknown boundary"),
        ((np.ones(6), 5, "valid"), "must fit inside"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Convolution(*arguments)
