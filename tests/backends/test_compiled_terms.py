"""Each term's formulas give the same numbers in machine code as in torch."""

import math
import os
from unittest import mock

import numpy as np
import pytest
import torch
from switches import assert_near, threads

import torchmm as mm
from torchmm._backends import vocabulary
from torchmm._backends.cpu import team
from torchmm._backends.cpu.compiled import CompiledBackend
from torchmm._backends.tensors import Backend
from torchmm.terms._binding import Setting
from torchmm.terms._formulas import Formulas

# Past one block and one task, in lengths that divide neither.
SHAPES = [(2,), (4999,), (67, 71), (1, 1300), (1300, 1), (5, 33, 29), (3, 1, 2)]


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def counts(shape):
    return torch.poisson(3 * rand(*shape)) + (torch.arange(shape[-1]) == 0)


def gappy(shape):
    mask = (rand(*shape) > 0.3) | (torch.arange(shape[-1]) == 0)
    return {"counts": counts(shape).where(mask, torch.nan), "mask": mask}


TERMS = {
    "poisson": lambda full, axes: mm.Poisson(counts(full)),
    "poisson, shared data": lambda full, axes: mm.Poisson(counts(full[-axes:]), background=0.3),
    "poisson, masked": lambda full, axes: mm.Poisson(background=rand(*full), **gappy(full)),
    "transmission": lambda full, axes: mm.Transmission(counts(full), None, 8 + rand(full[-1])),
    "transmission, dark": lambda full, axes: mm.Transmission(operator=None, blank=5, dark=rand(*full), **gappy(full)),
    "tv": lambda full, axes: mm.TotalVariation(0.7, 0.05),
    "tv, spaced": lambda full, axes: mm.TotalVariation(0.7, 0.2, spacing=(0.5, 2, 3)[:axes]),
    "tv, one axis": lambda full, axes: mm.TotalVariation(0.7, 0.2, dims=-1),
    "tv, a weight each": lambda full, axes: mm.TotalVariation(1 + rand(full[:-axes]), 0.1),
    "huber": lambda full, axes: mm.Huber(0.7, 0.2, spacing=(0.5, 2, 3)[:axes]),
    "hessian": lambda full, axes: mm.Hessian(0.7, 0.2, spacing=(0.5, 2, 3)[:axes]),
    "least squares": lambda full, axes: mm.LeastSquares(rand(*full), weights=rand(*full)),
    "entropy": lambda full, axes: mm.Entropy(0.7, 0.1 + rand(*full)),
    "barrier": lambda full, axes: mm.LogBarrier(mu=0.3),
    "roughness": lambda full, axes: mm.Roughness(0.7, spacing=1.5),
    "rdp": lambda full, axes: mm.RelativeDifference(0.7, 0.01),
    "rdp, spaced": lambda full, axes: mm.RelativeDifference(0.7, 0.1, 0.5, spacing=(0.5, 2, 3)[:axes]),
}


class OnlyCompiled(CompiledBackend):
    def _results(self, *arguments):
        raise AssertionError("a formula was left to torch")


def diagonal(formulas, x, local):
    return vocabulary.same(formulas.part(x, x, local).diagonal)


def both_bindings(term, x, batch_dims):
    backends = (kind(x.new_empty(()), x.shape[:batch_dims]) for kind in (Backend, OnlyCompiled))
    return [term._bind(Setting(x, batch_dims, backend=backend)) for backend in backends]


@pytest.fixture(autouse=True)
def scalars_divide_as_tensors_do():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("batch", [(), (2, 3)], ids=["alone", "batch"])
@pytest.mark.parametrize("name", TERMS)
@torch.no_grad()
def test_value_gradient_diagonal_and_line(name, batch, dtype):
    torch.manual_seed(0)
    for shape in SHAPES:
        x = (rand(*batch, *shape) + 0.2).to(dtype)
        plain, compiled = both_bindings(TERMS[name](batch + shape, len(shape)), x, len(batch))
        u = x.reshape(*batch, -1)
        found, expected = compiled.evaluate(u), plain.evaluate(u)
        assert found.gradient.dtype == dtype
        assert_near(found.value, expected.value, 100, dtype)
        assert_near(found.gradient, expected.gradient, 30, dtype)
        diagonals = (one.run(diagonal, one.formulas, u, at) for one, at in ((compiled, found), (plain, expected)))
        assert_near(*torch.broadcast_tensors(*diagonals), 30, dtype)

        delta = 0.2 * u * (2 * torch.rand_like(u) - 1)
        assert_near(
            *(one.run(Formulas.drift, one.formulas, u, u + delta.abs()) for one in (compiled, plain)), 30, dtype
        )
        line, definition = compiled.line(u, delta), plain.line(u, delta)
        for step in (None, 1 + np.random.default_rng(0).random(batch)[()]):
            first = int(step is None)  # there is no rise at the start
            for number, truth in zip(line(step, False)[first:5], definition(step, False)[first:5], strict=True):
                assert (number is None) == (truth is None)
                if truth is not None:
                    assert_near(number, truth, 500, dtype)


@pytest.mark.parametrize("name", ["poisson", "tv", "rdp"])
@torch.no_grad()
def test_neither_threads_nor_their_absence_change_a_digit(name):
    term, x = TERMS[name]((400, 331), 2), torch.rand(400, 331) + 0.2

    def results():
        binding, u = both_bindings(term, x, 0)[1], x.flatten()
        local = binding.evaluate(u)
        return local.value, local.gradient.tolist(), binding.line(u, u.flip(0) - u)(np.float64(0.5), False)

    with threads(1):
        alone = results()
    with threads(3):
        assert results() == alone
        with mock.patch.object(team, "openmp", lambda: None), mock.patch.object(team, "_pool", wraps=team._pool) as own:
            assert results() == alone
        own.assert_called_with(os.getpid(), 2)


@pytest.mark.parametrize("beyond", [0, -1, math.nan])
def test_poisson_is_not_finite_at_or_beyond_the_wall(beyond, dtype):
    u = torch.ones(2, 3000, dtype=dtype)
    u[1, 2500] = beyond
    values = both_bindings(mm.Poisson(torch.full((3000,), 2.0)), u, 1)[1].evaluate(u).value
    assert np.isfinite(values).tolist() == [True, False]


@pytest.mark.parametrize("word", ["log", "log1p", "exp"])
def test_the_vectorised_functions_hold_over_the_whole_range(word, dtype):
    limits = torch.finfo(dtype)
    wide = np.geomspace(limits.tiny / 64, limits.max / 4, 3000)
    near = np.r_[np.linspace(-2, 2, 2000), 1 + limits.eps * np.arange(-9, 9), 0, -1, np.inf, -np.inf, np.nan]
    values = torch.tensor(np.r_[wide, -wide, np.log(wide), near], dtype=dtype)
    found = OnlyCompiled(values, torch.Size()).run(values.shape, getattr(vocabulary, word), values).numpy()
    exact = getattr(np, word)(values.numpy().astype(np.longdouble)).astype(found.dtype)
    np.testing.assert_allclose(found, exact, rtol=4 * limits.eps, atol=limits.tiny * limits.eps)
