"""Terms pass gradients to their tensors, and MM never holds still a parameter that is inside one."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchmm as mm

pytestmark = pytest.mark.usefixtures("device")
F64 = torch.float64
SHAPE = (3, 4)
MASK = torch.arange(12).reshape(SHAPE) % 5 > 0


def rand(*shape):
    return 0.5 + torch.rand(shape, dtype=F64)


KINDS = {
    "poisson": (lambda y, psf, b: mm.Poisson(y, mm.Convolution(psf, SHAPE), b, MASK.to(y.device)), SHAPE, (3, 4), ()),
    "transmission": (lambda y, a, blank, dark: mm.Transmission(y, a, blank, dark), (5,), (5, 12), (5,), ()),
    "least squares": (lambda y, w: mm.LeastSquares(y, weights=w), SHAPE, (4,)),
    "barrier": (lambda a, offset, w, mu: mm.LogBarrier(a, offset, w, mu), (2, 12), (2,), (2,), ()),
    "entropy": (mm.Entropy, (), SHAPE),
    "total variation": (mm.TotalVariation, (), ()),
    "hessian": (mm.Hessian, (), (1,)),
    "huber": (lambda weight, delta: mm.Huber(weight, delta, spacing=0.3), (), ()),
    "roughness": (mm.Roughness, ()),
    "relative difference": (mm.RelativeDifference, (), (), ()),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
def test_first_and_second_derivatives(kind):
    build, *shapes = KINDS[kind]
    inputs = [rand(*shape).requires_grad_() for shape in (SHAPE, *shapes)]
    assert gradcheck(lambda x, *held: build(*held)(x), inputs)
    assert gradgradcheck(lambda x, *held: build(*held)(x), inputs, fast_mode=True)


@every_kind
@pytest.mark.parametrize("wrap", [nn.Parameter, torch.clone], ids=["parameter", "later"])
def test_a_term_follows_its_tensors(kind, wrap):
    build, *shapes = KINDS[kind]
    held, x = [wrap(rand(*shape)) for shape in shapes], rand(*SHAPE).float()
    term = build(*held)
    term(x)
    adam = torch.optim.Adam([one.requires_grad_() for one in held], 0.1)
    assert len(list(term.parameters())) == (len(held) if wrap is nn.Parameter else 0)
    if wrap is not nn.Parameter:
        term.float()
    for _ in range(2):
        adam.zero_grad()
        term(x).backward()
        assert all(one.grad.any() for one in held)
        adam.step()
        assert_close(term(x), build(*(one.detach() for one in held))(x))
    for twin in (copy.deepcopy(term), pickle.loads(pickle.dumps(term))):
        assert_close(twin(x), term(x))
        twin.load_state_dict(term.state_dict())
    assert_close(copy.deepcopy(build(*(1 * one for one in held)))(x), term(x))


def test_a_number_may_replace_a_parameter():
    term, x = mm.TotalVariation(nn.Parameter(rand()), nn.Parameter(rand())), rand(*SHAPE)
    term.load_state_dict({"weight": torch.tensor(2.0)})  # version 0.1 saved no eps
    term.eps = 0.5
    assert_close(term(x), mm.TotalVariation(2.0, 0.5)(x))


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("spacing", lambda one: mm.Roughness(one, spacing=one)),
        ("spacing", lambda one: mm.TotalVariation(1.0, 0.1, (one, 2.0))),
        ("mask", lambda one: mm.Poisson(rand(*SHAPE), mask=one)),
        ("center", lambda one: mm.Poisson(rand(2, 5), mm.Radon(SHAPE, [0, 90], center=one), 1.0)),
    ],
)
def test_what_can_have_no_gradient_refuses(name, build):
    term, x = build(torch.ones((), requires_grad=True)), rand(*SHAPE)
    with pytest.raises(ValueError, match=f"{name} of .* requires grad"):
        term(x)
    assert mm.minimize(x, [term], bounds=(0, None), max_iter=1).iterations == 1


def test_the_optimizer_notices_a_learnt_operator_between_steps():
    gains, x = rand(4).requires_grad_(), rand(4).requires_grad_()
    optimizer = mm.MM([x], [mm.LeastSquares(torch.ones(4), mm.Diagonal(2.0) @ mm.Diagonal(gains))], max_iter=50)
    for _ in range(2):
        optimizer.step()
        assert_close(x, 0.5 / gains)
        gains.data[0] *= -3


class Shifted(mm.Term):
    def __init__(self, shift):
        super().__init__()
        self.shift = shift

    def value(self, u):
        return (u - self.shift()) ** 2

    def curvature(self, u, delta):
        return 2 * delta**2


INSIDE = {
    "psf": lambda p: mm.Poisson(rand(4), mm.Convolution(p, 4)),
    "background": lambda p: mm.Poisson(rand(4), background=p),
    "derived": lambda p: mm.Poisson(rand(4), mm.Convolution(p.softmax(0), 4)),
    "weight": lambda p: mm.Roughness(p[0]),
    "function": lambda p: mm.Poisson(rand(4), mm.LinearMap(lambda x: p * x, 4)),
    "own term": lambda p: Shifted(lambda: p),
}


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("kind", INSIDE)
def test_a_parameter_inside_a_term_is_refused(kind, frozen):
    x, inner = rand(4).requires_grad_(not frozen), rand(4).requires_grad_()
    optimizer = mm.MM([x, inner], {x: [INSIDE[kind](inner)]})
    with pytest.raises(ValueError, match="in the closure"):
        optimizer.step()
    inner.requires_grad_(False)
    x.requires_grad_()
    assert optimizer.step().isfinite()


def test_in_the_closure_it_is_optimised():
    counts = torch.tensor([5.0, 8, 14], dtype=F64)
    x, background = rand(1).requires_grad_(), rand().requires_grad_()
    term = mm.Poisson(counts, torch.tensor([[1.0], [2], [4]]), background)
    optimizer = mm.MM([x, background], bounds=(0, None), max_iter=100)

    def closure():
        loss = term(x)
        loss.backward()
        return loss

    optimizer.step(closure)
    assert [x.item(), background.item()] == pytest.approx([3, 2], rel=1e-6)
