"""Saved state resumes bit for bit, and only on its own problem. Run this file to write the fixture again."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmm as mm

FIXTURE = Path(__file__).parent / "fixtures" / "state_v1.pt"
DIRECTIONS = ["lbfgs", "nlcg", "fr", "dy", "prp", "prp+", "hs", "ls", "steepest", "bfgs", "newton", "truncated-newton"]

pytestmark = pytest.mark.usefixtures("device")


class Run:
    """A small emission problem, drawn from formulas so that it is the same everywhere."""

    def __init__(self, parts="terms", dtype=torch.float32, size=16, rows=40, gain=1, bright=1, prior=None, **options):
        self.matrix = torch.arange(rows * size, dtype=torch.float64).square().sin().square().view(rows, size).to(dtype)
        self.counts = (20 + 15 * torch.arange(rows, dtype=dtype).cos()).round() * bright
        self.x = torch.full((size,), 30.0, dtype=dtype, requires_grad=True)
        self.parts, self.data_term = parts, mm.Poisson(self.counts, gain * self.matrix, background=0.5)
        self.prior = prior or mm.TotalVariation(0.05, eps=0.1)
        terms = [] if parts == "closure" else [self.data_term, self.prior]
        self.optimizer = mm.MM([self.x], terms, **{"bounds": (0, None), **options})

    def closure(self):
        loss = 0.01 * self.x.pow(4).sum() + (self.data_term(self.x) if self.parts == "closure" else 0)
        loss.backward()
        return loss

    def steps(self, number):
        return [float(self.optimizer.step(None if self.parts == "terms" else self.closure)) for _ in range(number)]

    def checkpoint(self):
        return through_a_file({"x": self.x.detach(), "optimizer": self.optimizer.state_dict()})

    def load(self, checkpoint, x_first=True):
        if x_first:
            self.x.data.copy_(checkpoint["x"])
        self.optimizer.load_state_dict(checkpoint["optimizer"])
        self.x.data.copy_(checkpoint["x"])
        return self

    def outcome(self, steps):
        losses, status = self.steps(steps), self.optimizer.status
        return losses, self.x.tolist(), int(status.iteration), float(status.residual), status.reason


def through_a_file(contents):
    file = io.BytesIO()
    torch.save(contents, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def leaves(item):
    if isinstance(item, dict | list | tuple):
        return [leaf for child in (item.values() if isinstance(item, dict) else item) for leaf in leaves(child)]
    return [item]


@pytest.mark.parametrize("parts", ["terms", "closure", "both"])
@pytest.mark.parametrize(
    "direction, dtype", [*((name, torch.float32) for name in DIRECTIONS), ("lbfgs", torch.float64)], ids=str
)
def test_resumes_bit_for_bit(direction, parts, dtype):
    whole = Run(parts, dtype, direction=direction)
    whole.steps(5)
    checkpoint, expected = whole.checkpoint(), whole.outcome(5)
    for x_first in (True, False):
        assert Run(parts, dtype, direction=direction).load(checkpoint, x_first).outcome(5) == expected


@pytest.mark.parametrize(
    "parts, options", [("terms", {}), ("both", {}), ("terms", {"preconditioner": None, "tol": 1e-3})], ids=str
)
def test_resumes_from_every_step_to_the_end(parts, options):
    options = {"size": 4, **options}
    whole, relay = Run(parts, **options), Run(parts, **options)
    for _ in range(300):
        relay = Run(parts, **options).load(relay.checkpoint())
        assert relay.outcome(1) == whole.outcome(1)
        if whole.optimizer.converged:
            break
    assert Run(parts, **options).load(relay.checkpoint()).optimizer.converged


@pytest.mark.parametrize("kind", ["blur", "radon", "transmission"])
def test_a_batch_of_images_resumes(kind):
    psf = mm.psf.gaussian(1.5)
    operator = mm.Convolution(psf, (12, 12)) if kind == "blur" else mm.Radon((12, 12), np.arange(0, 180, 15))
    mean = operator(torch.rand(2, 12, 12))
    counts = torch.poisson(500 * (-0.1 * mean).exp() if kind == "transmission" else 20 * mean)

    def build():
        x = torch.ones(2, 12, 12)
        data = mm.Transmission(counts, operator, 500) if kind == "transmission" else mm.Poisson(counts, operator)
        prior = mm.Huber(torch.tensor([0.1, 1.0]), 0.5)
        return x, mm.MM([x], [data, prior], bounds=(np.zeros((12, 12)), None), batch_dims=1, max_iter=5)

    (x, first), (y, second) = build(), build()
    first.step()
    y.copy_(x)
    second.load_state_dict(through_a_file(first.state_dict()))
    assert first.step() == second.step() and torch.equal(x, y)


def test_a_state_is_a_snapshot_that_can_be_loaded_twice():
    run = Run()
    run.steps(3)
    checkpoint = {"x": run.x.detach().clone(), "optimizer": run.optimizer.state_dict()}
    expected = run.outcome(4)
    assert run.load(checkpoint).outcome(4) == run.load(checkpoint).outcome(4) == expected


@pytest.mark.parametrize("change", ["add a group", "freeze", "unfreeze"])
def test_a_state_saved_just_after_the_parameters_changed(change):
    def stepped(optimizer, params):
        def closure():
            loss = (params[0] - params[1]).cosh().sum() + params[1].pow(4).sum()
            loss.backward()
            return loss

        optimizer.step(closure)
        return torch.cat(params).tolist()

    params = [torch.tensor([3.0, 1], requires_grad=True), torch.tensor([1.0, 2], requires_grad=change == "freeze")]
    optimizer = mm.MM(params[:1] if change == "add a group" else [{"params": [param]} for param in params])
    stepped(optimizer, params)
    params[1].requires_grad_(change != "freeze")
    if change == "add a group":
        optimizer.add_param_group({"params": params[1:]})
    copies = copy.deepcopy(params)
    resumed = mm.MM([{"params": [param]} for param in copies])
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert stepped(resumed, copies) == stepped(optimizer, params)


def test_a_state_saved_just_after_the_bounds_were_edited():
    first = Run(max_iter=500)
    first.steps(1)
    first.optimizer.param_groups[0]["bounds"] = (0, 2.0)
    second = Run().load(first.checkpoint())
    assert second.steps(1) == first.steps(1) and torch.equal(first.x, second.x) and second.x.max() == 2


def test_a_weight_edited_after_loading_counts_as_edited():
    first = Run()
    first.steps(3)
    second = Run(prior=mm.TotalVariation(2.0, eps=0.1)).load(first.checkpoint())
    first.prior.weight = 2.0
    assert first.outcome(3) == second.outcome(3)


def test_state_holds_no_operator_and_no_data():
    run = Run(rows=400)
    run.steps(3)
    found = leaves(run.optimizer.state_dict())
    assert all(isinstance(leaf, torch.Tensor | int | float | str | None) for leaf in found)
    tensors = [leaf for leaf in found if isinstance(leaf, torch.Tensor)]
    assert not any(torch.equal(tensor.flatten(), run.counts) for tensor in tensors)
    assert max(tensor.untyped_storage().nbytes() for tensor in tensors) < run.matrix.nbytes


@pytest.mark.parametrize(
    "other",
    [
        {"size": 17},
        {"rows": 41},
        {"gain": 1.1},
        {"bright": 2},
        {"direction": "nlcg"},
        {"direction": mm.directions.LBFGS(history=3)},
        {"prior": mm.Roughness(0.05)},
        {"prior": mm.TotalVariation(0.05, eps=5.0)},
        {"parts": "closure"},
    ],
    ids=lambda other: next(iter(other)),
)
def test_the_state_of_another_problem_is_refused_and_changes_nothing(other):
    source, target, control = Run(lr=0.5), Run(**other), Run(**other)
    for run in (source, target, control):
        run.steps(2)
    with pytest.raises(ValueError, match="different problem"):
        target.optimizer.load_state_dict(source.optimizer.state_dict())
    assert target.outcome(3) == control.outcome(3)


def test_unknown_formats_are_refused():
    run = Run()
    run.steps(1)
    state = run.optimizer.state_dict()
    state["state"][0]["format_version"] += 1
    for foreign in (state, torch.optim.Adam([run.x]).state_dict()):
        with pytest.raises(ValueError, match="version"):
            run.optimizer.load_state_dict(foreign)


def test_a_float32_state_is_a_start_in_float64():
    single, double = Run(max_iter=500), Run(dtype=torch.float64, max_iter=500)
    single.steps(1)
    double.load(single.checkpoint()).steps(1)
    assert double.optimizer.converged and double.optimizer.status.residual < 1e-10


@pytest.mark.parametrize("parts", ["terms", "closure", "both"])
@pytest.mark.parametrize("steps", [0, 4])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))], ids=["copy", "pickle"])
def test_copies_go_on_alike_and_apart(clone, steps, parts):
    run = Run(parts)
    run.steps(steps)
    twin = clone(clone(run))
    assert twin.outcome(4) == run.outcome(4)


def test_a_state_saved_by_this_format_version_still_loads(device):
    resumed = Run("both", torch.float64).load(torch.load(FIXTURE, weights_only=True, map_location=device))
    assert resumed.optimizer.status.iteration == 5
    whole = Run("both", torch.float64)
    whole.steps(100), resumed.steps(100)
    assert resumed.optimizer.converged
    torch.testing.assert_close(resumed.x, whole.x)


if __name__ == "__main__":
    saved = Run("both", torch.float64)
    saved.steps(5)
    torch.save(saved.checkpoint(), FIXTURE)
