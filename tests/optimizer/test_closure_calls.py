"""A loop of steps spares the first call where nothing has changed, and only there."""

import types

import numpy as np
import pytest
import torch
from stepping import F64, closure_of
from torch import nn
from torch.testing import assert_close

import torchmm as mm
from torchmm._engine.fingerprint import BUDGET, fingerprint

SETTINGS = types.ModuleType("settings")
SHIFT = 0.0
STIFFNESS = torch.logspace(0, 3, 30, dtype=F64)


def bowl(x, centre=0.0):
    return (STIFFNESS * (x - 1 - centre).square()).sum()


@pytest.mark.parametrize("defined", ["once", "in the loop"])
def test_a_loop_takes_the_steps_of_a_long_step_in_one_more_call(defined):
    def run(steps, max_iter):
        x, losses = torch.zeros(30, dtype=F64, requires_grad=True), []
        optimizer = mm.MM([x], max_iter=max_iter)

        def loss():
            losses.append((value := bowl(x)).item())
            return value

        closure = closure_of(optimizer, loss)
        for _ in range(steps):
            optimizer.step(closure if defined == "once" else closure_of(optimizer, loss))
        return x, len(losses)

    (x, calls), (expected, fewest) = run(25, 1), run(1, 25)
    assert torch.equal(x, expected) and calls == fewest + 1


def changes():
    """Each is what a closure reads, and a way to change it."""
    tensor, array, table, number = torch.zeros(30, dtype=F64), np.zeros(30), {"a": [0.0]}, 0.0
    layer, plain = nn.Linear(1, 1), types.SimpleNamespace(value=0.0)
    SETTINGS.value = 0.0

    class Constants:
        __slots__ = ("own",)
        shared = 0.0

        def read(self):
            return self.shared + self.own

    constants = Constants()
    constants.own = 0.0

    def rebind():
        nonlocal number
        number += 1e-4

    return {
        "a cell": (lambda: number, rebind),
        "a global": (lambda: SHIFT, lambda: globals().update(SHIFT=SHIFT + 1e-4)),
        "a tensor": (lambda: tensor, lambda: tensor.add_(1e-4)),
        "a tensor's data": (lambda: tensor, lambda: tensor.data[7].add_(1e-4)),
        "an array": (lambda: torch.from_numpy(array), lambda: array.put(3, 1e-4)),
        "a container": (lambda: sum(table["a"]), lambda: table["a"].append(1e-4)),
        "an attribute": (lambda: plain.value, lambda: setattr(plain, "value", 1e-4)),
        "a slot": (constants.read, lambda: setattr(constants, "own", 1e-4)),
        "a class": (constants.read, lambda: setattr(Constants, "shared", 1e-4)),
        "a module": (lambda: SETTINGS.value, lambda: setattr(SETTINGS, "value", 1e-4)),
        "a network": (lambda: layer.bias.detach(), lambda: layer.bias.data.add_(1e-4)),
        "a network's mode": (lambda: 1e-4 * layer.training, layer.eval),
    }


@pytest.mark.parametrize("name", changes())
def test_the_smallest_change_of_what_a_closure_reaches_is_seen_at_once(name):
    (read, change), x, calls = changes()[name], torch.zeros(30, dtype=F64, requires_grad=True), []
    optimizer = mm.MM([x])
    closure = closure_of(optimizer, lambda: calls.append(None) or bowl(x, read()))
    for _ in range(6):
        optimizer.step(closure)
    assert len(calls) < 12
    change()
    before = bowl(x, read()).detach()
    assert optimizer.step(closure) == before


@pytest.mark.parametrize("source", ["status", "group"])
def test_a_closure_may_follow_the_optimizer(source):
    x = torch.zeros(30, dtype=F64, requires_grad=True)
    optimizer = mm.MM([x])

    def loss():
        count = int(optimizer.status.iteration) if source == "status" else optimizer.param_groups[0]["count"]
        return bowl(x, 1e-4 * (count // 5))

    closure = closure_of(optimizer, loss)
    for count in range(12):
        optimizer.param_groups[0]["count"] = count // 5 * 5
        before = bowl(x, 1e-4 * (count // 5)).detach()
        assert optimizer.step(closure) == before


def test_a_change_in_a_file_shows_in_the_trial_and_ends_the_sparing(tmp_path):
    path, x = str(tmp_path / "centre"), torch.zeros(30, dtype=F64, requires_grad=True)
    optimizer = mm.MM([x])
    closure = closure_of(optimizer, lambda: bowl(x, np.loadtxt(path).item()))
    for centre in [0.0] * 6 + [3.0] * 4 + [3.0001] * 2:
        np.savetxt(path, [centre])
        before = bowl(x, centre).detach()
        assert_close(optimizer.step(closure), before, rtol=0, atol=0)
        assert bowl(x, centre) < before


def test_what_cannot_be_seen_into_has_no_fingerprint():
    assert fingerprint([memoryview(b"ab")]) is None
    assert fingerprint([[[number] for number in range(2 * BUDGET)]]) is None
    assert fingerprint([torch._C.Graph()]) is None
    assert fingerprint([list(range(2 * BUDGET)), mm.Radon((8, 8), [0.0, 45.0]), print, torch]) is not None
