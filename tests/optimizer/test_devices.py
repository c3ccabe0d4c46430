"""What can be shown without a GPU: tensors follow x, a step makes few reads and launches, and costs stay flat."""

import gc
from collections import Counter

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchmm as mm
from bench.launches import Launches, launches_in_an_iteration
from torchmm.terms.experts._bank import shipped
from torchmm.terms.experts._field import Field

SHAPE = (8, 8)
ANGLES = np.arange(0, 180, 20)
DIRECTIONS = ["lbfgs", "nlcg", "hs", "steepest", "bfgs", "newton", "truncated-newton"]


def blur():
    return mm.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, SHAPE)


def radon():
    return mm.Radon(SHAPE, ANGLES)


def measured(operator, batch=()):
    """Counts as a NumPy array, which has no device of its own."""
    return np.random.default_rng(0).poisson(20, (*batch, *operator.output_shape)).astype(np.float32)


def poisson(operator, batch, **options):
    return mm.Poisson(measured(operator, batch), operator, background=1, **options)


PROBLEMS = {
    "poisson, tv": lambda batch: [poisson(blur(), batch), mm.TotalVariation(0.1, 0.1)],
    "ramp, rdp": lambda batch: [poisson(radon(), batch, mask=measured(radon()) > 15), mm.RelativeDifference(1, 0.1)],
    "transmission, huber": lambda batch: [mm.Transmission(measured(radon(), batch), radon(), 60, 1), mm.Huber(1, 0.1)],
    "poisson, experts": lambda batch: [poisson(blur(), batch), mm.FieldOfExperts(0.1, 20)],
    "squares, entropy": lambda batch: [mm.LeastSquares(measured(blur(), batch), blur()), mm.Entropy(0.5)],
    "signed, barrier": lambda batch: [
        mm.LeastSquares(np.ones((*batch, 70)), np.random.default_rng(0).normal(size=(70, 64))),
        mm.LogBarrier(mu=0.1),
        mm.Roughness(np.full(batch, 0.1)),
    ],
}


class Reads(TorchFunctionMode):
    """Lists the calls that would wait for a GPU. A tensor that came from `.cpu()` is on the host already."""

    TO_HOST = ("item", "tolist", "numpy", "cpu", "__array__", "__bool__", "__float__", "__int__", "__index__", "equal")

    def __init__(self):
        super().__init__()
        self.found, self.host, self.inside = [], [], False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        self.inside = name in self.TO_HOST
        result = function(*args, **(kwargs or {}))
        on_host = bool(args) and any(args[0] is tensor for tensor in self.host)
        if self.inside and not on_host:
            self.found.append(name)
        if name == "cpu" or (on_host and isinstance(result, torch.Tensor)):
            result = result.clone()
            self.host.append(result)
        self.inside = False
        return result


class HiddenReads(TorchDispatchMode):
    """Adds the waits inside other calls: scalars taken from tensors, and shapes that depend on values."""

    def __init__(self, reads):
        super().__init__()
        self.reads = reads

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(function.tags)
        if function is torch.ops.aten.index.Tensor:
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        if waits and not self.reads.inside:
            self.reads.found.append(str(function))
        return function(*args, **(kwargs or {}))


def reads_in(action):
    with Reads() as reads, HiddenReads(reads):
        action()
    return reads.found


def test_the_counter_sees_every_kind_of_read():
    x = torch.ones(())
    for action in (
        x.item,
        x.tolist,
        x.numpy,
        x.nonzero,
        lambda: x.cpu().double().numpy(),
        lambda: x.view(1)[x[None] > 0],
    ):
        assert len(reads_in(action)) == 1
    assert len(reads_in(lambda: (bool(x), float(x), torch.full((2,), x), x + 1))) == 3


@pytest.mark.parametrize("batch", [(), (2,)], ids=["single", "batch"])
@pytest.mark.parametrize("direction", ["auto", "lbfgs", "nlcg"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_step_on_terms_reads_from_the_device_at_most_twelve_times(problem, direction, batch, device):
    x = torch.full((*batch, *SHAPE), 0.5, requires_grad=True)
    optimizer = mm.MM([x], PROBLEMS[problem](batch), bounds=(0, None), direction=direction, batch_dims=len(batch))
    optimizer.step()
    for _ in range(3):
        found = reads_in(optimizer.step)
        assert len(found) <= 12, found
    assert reads_in(lambda: (optimizer.converged, optimizer.status)) == []


@pytest.mark.parametrize(("fused", "most"), [(False, 100), pytest.param(True, 25, marks=pytest.mark.slow)])
def test_launches_in_an_iteration_of_the_torch_back_end(fused, most):
    assert launches_in_an_iteration(fused) <= most


@pytest.mark.parametrize(("small", "large"), [((1024, 1024), (4096, 4096)), ((32, 256, 256), (256, 512, 512))])
def test_the_experts_launch_no_more_on_a_larger_image(small, large):
    """The other terms are formulas on whole vectors, which know nothing of their size."""

    def launches(shape):
        x = torch.empty(1, *shape, device="meta")
        field = Field(shipped(len(shape)), shape, x)
        placed = field.padding.place(x)
        with Launches() as counter:
            field.evaluate(placed), field.along(placed, placed, x.new_zeros(1))
        return counter.count

    assert 0 < launches(large) <= launches(small)


@pytest.mark.parametrize("parts", ["terms", "both", "batch"])
@pytest.mark.parametrize(
    "problem, direction",
    [*((problem, "lbfgs") for problem in PROBLEMS), *(("ramp, rdp", direction) for direction in DIRECTIONS[1:])],
)
def test_nothing_is_made_on_the_default_device(problem, direction, parts):
    batch = (2,) if parts == "batch" else ()
    start, fn = torch.full((*batch, *SHAPE), 0.5), (lambda x: x.square().sum()) if parts == "both" else None

    def solve():
        options = {"direction": direction, "batch_dims": len(batch), "max_iter": 2}
        return mm.minimize(start, PROBLEMS[problem](batch), fn, bounds=(0, 100), **options)

    expected = solve()
    with torch.device("meta"):
        found = solve()
    assert torch.equal(found.x, expected.x) and torch.equal(found.loss, expected.loss)


def test_constraints_and_saved_state_ignore_the_default_device():
    x, y = torch.ones(SHAPE), torch.ones(SHAPE)
    with torch.device("meta"):
        result = mm.minimize(x[0, :2], [mm.LeastSquares([2, 2])], constraints=[mm.Inequality([[-1, -3]], 3)])
        first, second = (mm.MM([z], PROBLEMS["ramp, rdp"](()), bounds=(0, None), preconditioner=None) for z in (x, y))
        first.step()
        y.copy_(x)
        second.load_state_dict(first.state_dict())
        assert first.step() == second.step() and torch.equal(x, y)
    assert result.x.tolist() == pytest.approx([1.5, 0.5], abs=1e-3)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_terms_move_to_another_device(problem):
    x = torch.ones(SHAPE, device="meta", requires_grad=True)
    sum(term.to("meta")(x) for term in PROBLEMS[problem](())).backward()
    assert x.grad.is_meta and x.grad.shape == SHAPE


@pytest.mark.parametrize("mm_iters, majorant", [(1, "forward"), (3, "global"), (10, "forward")])
@pytest.mark.parametrize("direction", ["lbfgs", "nlcg"])
@pytest.mark.parametrize("kind", [mm.Poisson, mm.LeastSquares, lambda *arguments: mm.Transmission(*arguments, 60)])
def test_an_iteration_costs_one_product_and_one_adjoint(kind, direction, mm_iters, majorant, device):
    inner, calls = mm.Radon(SHAPE, ANGLES, detectors=8), Counter()

    def counted(name, function):
        return lambda vector: calls.update([name]) or function(vector)

    operator = mm.LinearMap(counted("forward", inner), SHAPE, counted("adjoint", inner.T))
    terms = [kind(measured(inner), operator), mm.TotalVariation(0.01, 0.01)]
    options = {"direction": direction, "mm_iters": mm_iters, "majorant": majorant}
    optimizer = mm.MM([torch.ones(SHAPE, dtype=torch.float64)], terms, bounds=(0, None), **options)
    optimizer.step()
    calls.clear()
    for _ in range(10):
        optimizer.step()
    assert optimizer.status.iteration == 11
    assert calls["adjoint"] == 10 and calls["forward"] in (10, 11)  # one refresh is allowed


@pytest.mark.parametrize("with_closure", [False, True], ids=["terms", "both"])
def test_memory_is_flat(with_closure, device):
    x, prior = torch.ones(SHAPE, dtype=torch.float64, requires_grad=True), mm.Roughness(1.0)
    optimizer = mm.MM([x], [poisson(blur(), ()), prior], bounds=(0, None))

    def closure():
        loss = x.square().sum()
        loss.backward()
        return loss

    def alive_after(steps):
        for step in range(steps):
            prior.weight = 1.0 + step // 10 % 2  # keeps it from finishing
            optimizer.step(closure if with_closure else None)
        gc.collect()
        tensors = [item for item in gc.get_objects() if type(item) is torch.Tensor]
        return len(tensors), sum(tensor.numel() for tensor in tensors)

    early, late = alive_after(20), alive_after(100)
    assert optimizer.status.iteration > 80 and late[0] <= early[0] + 2 and late[1] <= early[1] + 2 * x.numel()
