"""compile=True gives the same answers, compiles once, and does without a compiler."""

import os
import subprocess
import sys
import warnings

import pytest
import torch
from torch._dynamo.utils import counters

import torchmm as mm

pytestmark = pytest.mark.slow


def test_same_answers_and_no_recompiling(device):
    blur = mm.Convolution(mm.psf.gaussian(1.0), (12, 14)).to(device)
    counts = torch.poisson(blur(30 * torch.rand(12, 14) ** 4) + 1).double()
    images = []
    for compiled in (False, True):
        x, prior = torch.ones_like(counts), mm.TotalVariation(0.1, 1.0)
        optimizer = mm.MM([x], [mm.Poisson(counts, blur, 1.0), prior], bounds=(0, None), compile=compiled)
        before = counters["stats"]["unique_graphs"]
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            optimizer.step()
            after_one_step = counters["stats"]["unique_graphs"]
            for step in range(130):
                if step == 8:
                    images.append(x.clone())
                    x.mul_(1.1)
                    prior.weight, optimizer.param_groups[0]["lr"] = 0.05, 0.95
                optimizer.step()
        images.append(x)
        assert (after_one_step > before) == compiled
        assert counters["stats"]["unique_graphs"] == after_one_step
    torch.testing.assert_close(images[2], images[0], rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(images[3], images[1], rtol=1e-4, atol=1e-4)


@pytest.mark.skipif(sys.platform == "win32", reason="CXX does not choose the compiler there")
def test_without_a_compiler_it_warns_and_goes_on(tmp_path):
    program = (
        "import torch, torchmm as mm\n"
        "print(mm.minimize(torch.ones(3), [mm.Poisson([1.0, 0.0, 4.0])], bounds=(0, None), compile=True).x.round())"
    )
    environment = {**os.environ, "CXX": str(tmp_path / "missing"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True)
    assert "[1., 0., 4.]" in done.stdout and done.stderr.count("compile=True did not work") == 1
