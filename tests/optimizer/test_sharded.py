"""Two ranks on loopback give the one-process answer. Each rank is this file, run as a program."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchmm as mm

SHAPE, ANGLES = (12, 12), np.arange(0, 180, 12)
SHARES = [slice(0, 4), slice(4, None)]
PATIENCE = 300  # seconds, far beyond the tests' own: a rank must not merely time out
CASES = {
    "poisson": ("poisson", {}),
    "transmission": ("transmission", {}),
    "least squares": ("least squares", {}),
    "closure": ("poisson", {"fn": lambda x: 0.01 * x.pow(4).sum()}),
    "nlcg, global": ("poisson", {"direction": "nlcg", "majorant": "global"}),
    "truncated newton": ("least squares", {"direction": "truncated-newton", "max_iter": 2}),
    "batch": ("transmission", {"batch_dims": 1}),
    "to the end": ("poisson", {"max_iter": 1000, "tol": 1e-3}),
}

pytestmark = pytest.mark.skipif(not dist.is_available(), reason="this torch has no torch.distributed")


def data_term(kind, views, batch=()):
    generator = torch.Generator().manual_seed(0)
    lines = mm.Radon(SHAPE, ANGLES)(torch.rand(*batch, *SHAPE, dtype=torch.float64, generator=generator))
    counts = torch.poisson(500 * (-0.2 * lines).exp() if kind == "transmission" else 5 * lines, generator)
    counts, operator = counts[..., views, :], mm.Radon(SHAPE, ANGLES[views])
    if kind == "transmission":
        return mm.Transmission(counts, operator, 500, dark=2)
    return (mm.Poisson if kind == "poisson" else mm.LeastSquares)(counts, operator)


def solve(case, views=slice(None), wrap=lambda term: term, **more):
    kind, options = CASES[case]
    batch = (2,) * options.get("batch_dims", 0)
    terms = [wrap(data_term(kind, views, batch)), mm.TotalVariation(0.3, 0.5)]
    start = torch.zeros(*batch, *SHAPE, dtype=torch.float64)
    result = mm.minimize(start, terms, bounds=(0, None), **{"max_iter": 5, **options, **more})
    return {"x": result.x, "loss": result.loss, "reason": result.reason}


def loss_and_gradient(term):
    x = torch.ones(SHAPE, dtype=torch.float64, requires_grad=True)
    loss = term(x)
    return loss.detach(), torch.autograd.grad(loss, x)[0]


def regression():
    generator = torch.Generator().manual_seed(0)
    return torch.randn(60, 7, dtype=torch.float64, generator=generator).split([6, 1], 1)


def fit_in_parallel(rank):
    """The usual closure, which returns only its own rank's loss."""
    inputs, targets = (values[rank::2] for values in regression())
    net = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(6, 1, bias=False).double())
    optimizer, calls = mm.MM(net.parameters(), max_iter=40), []

    def closure():
        calls.append(loss := (net(inputs) - targets).square().mean())
        loss.backward()
        return loss

    optimizer.step(closure)
    return len(calls), net.module.weight.detach(), optimizer.converged


def run_rank(rank, folder):
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(seconds=PATIENCE))
    found = {case: solve(case, SHARES[rank], mm.distributed.Sharded) for case in CASES}
    term = mm.distributed.Sharded(data_term("poisson", SHARES[rank]))
    found["replicas"] = fit_in_parallel(rank)
    found["as a loss"] = loss_and_gradient(term)
    try:
        mm.minimize(torch.full(SHAPE, 1.0 + rank), [term])
    except ValueError as error:
        found["different starts"] = str(error)
    torch.save(found, folder / f"{rank}.pt")
    try:
        solve("poisson", SHARES[rank], mm.distributed.Sharded, callback=lambda *_: rank == 1 and os._exit(7))
    except RuntimeError:
        os._exit(3)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """What each rank found, and its exit code."""
    folder = tmp_path_factory.mktemp("ranks")
    loopback = {"linux": "lo", "darwin": "lo0"}.get(sys.platform)
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **({"GLOO_SOCKET_IFNAME": loopback} if loopback else {})}
    processes = [subprocess.Popen([sys.executable, __file__, str(rank), folder], env=environment) for rank in (0, 1)]
    try:
        codes = [process.wait(PATIENCE / 2) for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [{**torch.load(folder / f"{rank}.pt"), "code": code} for rank, code in enumerate(codes)]


@pytest.mark.parametrize("case", CASES)
def test_two_ranks_give_the_one_process_answer(case, ranks):
    first, second, alone = ranks[0][case], ranks[1][case], solve(case)
    assert torch.equal(first["x"], second["x"]) and first["reason"] == second["reason"] == alone["reason"]
    torch.testing.assert_close(first["x"], alone["x"], rtol=1e-8, atol=1e-8)
    torch.testing.assert_close(first["loss"], alone["loss"], rtol=1e-10, atol=0)


def test_as_a_loss_it_is_the_whole_sum(ranks):
    for rank in ranks:
        torch.testing.assert_close(rank["as a loss"], loss_and_gradient(data_term("poisson", slice(None))))


def test_replicas_of_a_module_stay_in_step(ranks):
    (calls, weights, converged), (other_calls, other_weights, _) = (rank["replicas"] for rank in ranks)
    assert converged and calls == other_calls and torch.equal(weights, other_weights)
    torch.testing.assert_close(weights.T, torch.linalg.lstsq(*regression()).solution, rtol=1e-6, atol=1e-7)


def test_different_starts_are_refused_on_every_rank(ranks):
    assert all("start differs between ranks" in rank["different starts"] for rank in ranks)


def test_a_rank_that_dies_makes_the_other_raise(ranks):
    assert [rank["code"] for rank in ranks] == [3, 7]


def test_a_process_group_is_needed():
    with pytest.raises(RuntimeError, match="init_process_group"):
        solve("poisson", wrap=mm.distributed.Sharded)


if __name__ == "__main__":
    run_rank(int(sys.argv[1]), Path(sys.argv[2]))
