import re

import pytest
import torch

from torchmm.cli import check, main
from torchmm.operators.projection import _device
from torchmm.operators.projection._cone_compiled import CompiledCone


@pytest.mark.slow
def test_a_sound_machine_passes(capsys):
    assert main(["check"]) == 0
    output = capsys.readouterr().out
    assert f"torch {torch.__version__}" in output and f"threads: {torch.get_num_threads()} " in output
    assert len(re.findall(r"^ok .*compiled CPU loop.* ms ", output, re.M)) == 4 and "FAILED" not in output


def test_wrong_numbers_and_kernels_that_do_not_build_are_reported(capsys, monkeypatch):
    def unbuilt(*arguments):
        raise RuntimeError("no\ncompiler")

    project = CompiledCone.project
    monkeypatch.setattr(CompiledCone, "project", lambda *arguments: 1.001 * project(*arguments))
    monkeypatch.setattr(_device, "is_offered", lambda device: True)
    monkeypatch.setattr(_device, "kernel_error", unbuilt)
    monkeypatch.setattr(check, "BEAMS", ["cone"])
    monkeypatch.setattr(check, "_solver", lambda device: check.Outcome(0, 0, ""))
    assert main(["check"]) == 1
    output = capsys.readouterr().out
    assert "RuntimeError: no compiler" in output and re.search(r"FAILED cone beam +error 1e-03", output)
    assert output.endswith("FAILED: Triton cone, float32; Triton cone, float64; cone beam\n")


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta"])
def test_a_missing_device_still_gives_the_versions(name, capsys):
    assert main(["check", "--device", name]) == 1
    output, complaint = capsys.readouterr()
    assert "Python" in output and re.fullmatch(rf"torchmm: error: --device {name} cannot be used: .+\n", complaint)
