"""Each term's loops give the numbers of its torch code."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from engines import assert_near, threads

import torchmm as mm
from torchmm._loops import counts as count_loops
from torchmm._loops import native
from torchmm._loops.runner import Runner, on_host
from torchmm.terms._kernel import Setting
from torchmm.terms._looped import LOOPED, Looped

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
    "roughness": lambda full, axes: mm.Roughness(0.7, spacing=1.5),
    "rdp": lambda full, axes: mm.RelativeDifference(0.7, 0.01),
    "rdp, spaced": lambda full, axes: mm.RelativeDifference(0.7, 0.1, 0.5, spacing=(0.5, 2, 3)[:axes]),
}


def both_kernels(term, x, batch_dims):
    plain, looped = (term._bind(Setting(x, batch_dims, substitutes=table)) for table in ({}, LOOPED))
    assert isinstance(looped, Looped) and not isinstance(plain, Looped)
    return plain, looped


@pytest.mark.parametrize("batch", [(), (2, 3)], ids=["alone", "batch"])
@pytest.mark.parametrize("name", TERMS)
@torch.no_grad()
def test_value_gradient_diagonal_and_line(name, batch, dtype):
    torch.manual_seed(0)
    for shape in SHAPES:
        x = (rand(*batch, *shape) + 0.2).to(dtype)
        plain, looped = both_kernels(TERMS[name](batch + shape, len(shape)), x, len(batch))
        u = x.reshape(*batch, -1)
        found, expected = looped.evaluate(u), plain.evaluate(u)
        assert found.value.dtype == found.gradient.dtype == dtype
        assert_near(found.value, expected.value, 100, dtype)
        assert_near(found.gradient, expected.gradient, 30, dtype)
        assert_near(*torch.broadcast_tensors(looped.scales(u, found)[0], plain.scales(u, expected)[0]), 30, dtype)

        delta = 0.2 * u * (2 * torch.rand_like(u) - 1)
        assert_near(looped.drift(u, u + delta.abs()), plain.drift(u, u + delta.abs()), 30, dtype)
        line, definition = looped.host_line(u, delta), plain.line(u, delta)
        for step in (None, 1 + torch.rand(batch, dtype=dtype)):
            *numbers, reversible = line(None if step is None else on_host(step), False)
            *defined, _ = definition(step, False)
            for number, truth in zip(numbers, defined, strict=True):
                if truth is None:
                    assert number is None or not np.any(number)
                else:
                    assert_near(np.zeros(batch) if number is None else number, truth.expand(batch), 500, dtype)


@pytest.mark.parametrize("name", ["poisson", "tv", "rdp"])
@torch.no_grad()
def test_neither_threads_nor_their_absence_change_a_digit(name):
    term, x = TERMS[name]((150, 131), 2), torch.rand(150, 131) + 0.2

    def results():
        kernel, u = both_kernels(term, x, 0)[1], x.flatten()
        local = kernel.evaluate(u)
        return local.value.item(), local.gradient.tolist(), kernel.host_line(u, u.flip(0) - u)(np.float64(0.5), False)

    with threads(1):
        alone = results()
    with threads(3):
        assert results() == alone
        with mock.patch.object(native, "openmp", lambda: (0, 0, 0)):
            assert results() == alone


@pytest.mark.parametrize("beyond", [0, -1, math.nan])
def test_poisson_is_not_finite_at_or_beyond_the_wall(beyond, dtype):
    u = torch.ones(2, 3000, dtype=dtype)
    u[1, 2500] = beyond
    values = both_kernels(mm.Poisson(torch.full((3000,), 2.0)), u, 1)[1].evaluate(u).value
    assert values.isfinite().tolist() == [True, False]


def test_the_vectorised_logarithm_holds_over_the_whole_range(dtype):
    limits = torch.finfo(dtype)
    wide = np.geomspace(limits.tiny, limits.max / 4, 3000)
    values = torch.tensor(np.r_[wide, np.linspace(0.5, 2, 2000), 1 + limits.eps * np.arange(-9, 9)], dtype=dtype)
    column, zero, one = values[:, None], values.new_zeros(1), values.new_ones(1)
    run = Runner(values, column.shape[:1], 1)
    # One count against an expected 1/value leaves log(value) as the whole total.
    (totals,) = run(count_loops.poisson, zero, 1 / column, one, zero, 1.0, 0.0, run.vector())
    exact = np.log((1 / (1 / values)).numpy().astype(np.longdouble))
    np.testing.assert_allclose(totals, exact.astype(float), rtol=3 * limits.eps, atol=0)
