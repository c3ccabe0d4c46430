"""What reaches machine code is checked, and its vectors are reused only when nobody holds them."""

import subprocess
import sys

import pytest
import torch
from switches import in_loops

import torchmm as mm
from torchmm._backends.cpu import memory
from torchmm._backends.cpu.pool import Pool


def freed():
    tensor = torch.ones(6)
    tensor.untyped_storage().resize_(0)
    return tensor


UNFIT = {
    "short": lambda: torch.ones(5),
    "long": lambda: torch.ones(7),
    "another dtype": lambda: torch.ones(6, dtype=torch.float16),
    "meta": lambda: torch.ones(6, device="meta"),
    "sparse": lambda: torch.ones(6).to_sparse(),
    "freed": freed,
}
COPIED = {
    "strided": lambda: torch.arange(12.0)[::2],
    "expanded": lambda: torch.ones(1).expand(6),
    "lazily negated": lambda: torch._neg_view(torch.arange(6.0)),
    "zeros with no memory": lambda: torch._efficientzerotensor(6),
}


@pytest.mark.parametrize("name", UNFIT)
def test_the_gate_refuses(name):
    with pytest.raises(memory.Unfit):
        memory.address(UNFIT[name](), torch.float32, 6, [])


@pytest.mark.parametrize("name", COPIED)
def test_the_gate_copies_what_is_only_read(name):
    tensor, held = COPIED[name](), []
    assert memory.address(tensor, torch.float32, 6, held) == held[0].data_ptr()
    assert held[0].is_contiguous() and not held[0].is_neg() and torch.equal(held[0], tensor + torch.zeros(6))
    with pytest.raises(memory.Unfit):
        memory.address(tensor, torch.float32, 6)


@pytest.mark.parametrize("keep", [lambda v: v, lambda v: v[1:], torch.Tensor.detach, torch.Tensor.numpy])
@pytest.mark.parametrize("shape", [(8,), (2, 4)])
def test_a_vector_is_lent_again_only_once_it_is_let_go(keep, shape):
    pool = Pool((8,), torch.float32)
    loan = pool.lend()[1].shaped(shape)
    kept = keep(loan.tensor.fill_(1))
    assert pool.lend()[0].fill_(2).data_ptr() != loan.address and kept.sum() > 0 and kept.max() == 1
    del kept
    assert pool.lend()[0].data_ptr() == loan.address


def test_a_long_solve_allocates_no_more_vectors_than_a_short_one(monkeypatch):
    made, allocated = [], Pool._allocated
    monkeypatch.setattr(Pool, "_allocated", lambda pool: made.append(pool.flat) or allocated(pool))
    blur = mm.Convolution(mm.psf.gaussian(2.0), (41, 43))
    counts = torch.poisson(blur(100 * torch.rand(41, 43, generator=torch.Generator().manual_seed(0)) ** 9) + 1)
    terms = [mm.Poisson(counts, blur, 1.0), mm.TotalVariation(1e-3, 0.1)]
    optimizer = mm.MM([torch.ones(41, 43, dtype=torch.float64)], terms, bounds=(0, None), max_iter=20)
    with in_loops():
        optimizer.step()
        early = len(made)
        for _ in range(4):
            optimizer.step()
    assert optimizer.status.iteration == 100 and 0 < early <= len(made) <= early + 2


def test_what_an_operator_returns_is_checked():
    short = mm.LinearMap(lambda x: x, (20,), lambda y: y if y.eq(1).all() else y[:-1])
    with in_loops(), pytest.raises(ValueError, match="shape"):
        mm.minimize(torch.ones(20), [mm.Poisson(torch.arange(20.0), short, 1.0)], bounds=(0, None))


GUARDED = """
import ctypes, math, mmap, weakref
import numpy as np, torch
import torchmm as mm
from torchmm._backends.cpu import memory, pool

def between_walls(length):
    page, kept = mmap.PAGESIZE, -(-length // mmap.PAGESIZE) * mmap.PAGESIZE
    raw = np.frombuffer(mmap.mmap(-1, kept + 2 * page), np.uint8)
    for start in (0, kept + page):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(raw.ctypes.data + start), page, 0) == 0
    return raw[page:][:length].view("f4")

def allocated(self):
    shape = self.batch + self.flat
    loan = pool.Loan(between_walls(4 * math.prod(shape)).reshape(shape), weakref.ref(self), {})
    loan.twins[self.flat] = loan
    return loan

def address(tensor, dtype, entries, held=None, gate=memory.address):
    if held is not None and dtype is torch.float32:
        held.append(tensor := torch.from_numpy(between_walls(4 * entries)).copy_(tensor.detach().flatten()))
    return gate(tensor, dtype, entries, held)

pool.Pool._allocated, memory.address = allocated, address
torch.manual_seed(0)
radius = torch.linspace(-1.2, 1.2, 256).clamp(-1, 1)
counts = torch.poisson(1e4 * torch.exp(-(1 - radius**2).sqrt()).expand(16, 2, 256))
for prior in ("tv", "hessian", "rdp"):
    given = dict(mode="transmission", flat=1e4, prior=prior, weight=1, max_iter=3, calibrate=False)
    mm.reconstruct(counts, torch.arange(16) * 11.25, **given)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="protects pages of memory")
def test_a_sweep_reads_nothing_beyond_its_vectors():
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", GUARDED]).returncode == 0
