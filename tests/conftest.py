import contextlib
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torchmm.io.draft import Draft

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and oversubscribed OpenMP threads spin.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(params=DEVICES)
def device(request):
    """Every device present. It is torch's default device for the length of the test."""
    torch.manual_seed(0)
    # The context slows every call, and the CPU is the default already.
    with contextlib.nullcontext() if request.param == "cpu" else torch.device(request.param):
        yield torch.device(request.param)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def dying(monkeypatch):
    """Has a job fail, once, when so many blocks are finished. The list that it returns gains an entry for each."""

    def arrange(after):
        finish, finished = Draft.finish, []

        def counted(draft, block, *rest):
            finish(draft, block, *rest)
            finished.append(block)
            if len(finished) == after:
                raise KeyboardInterrupt

        monkeypatch.setattr(Draft, "finish", counted)
        return finished

    return arrange


@pytest.fixture
def data_dir():
    if not os.environ.get("TORCHMM_DATA"):
        pytest.skip("set TORCHMM_DATA to the folder of public measured data")
    return Path(os.environ["TORCHMM_DATA"])
