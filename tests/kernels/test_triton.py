"""What can be shown of the GPU kernels without a GPU: their numbers, that they build, and the way back to torch."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchmm as mm
from torchmm.operators.projection import _device
from torchmm.operators.projection._cone_geometry import BlockedCone
from torchmm.operators.projection._forms import Blocked
from torchmm.operators.projection._trial import BEAMS, TOLERANCE

BUILD = {
    "parallel": lambda: mm.Radon((4, 5), [0, 50]),
    "fan": lambda: mm.FanBeam((4, 5), [0, 50], 9, 3),
    "cone": lambda: mm.ConeBeam((3, 4, 5), [0, 50], 9, 3),
}


@pytest.mark.slow
def test_the_interpreter_gives_the_torch_numbers():
    pytest.importorskip("triton")
    program, environment = Path(__file__).with_name("interpreted.py"), {**os.environ, "TRITON_INTERPRET": "1"}
    run = subprocess.run([sys.executable, program], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    errors = json.loads(run.stdout)
    assert len(errors) == 15 and all(error < TOLERANCE for error in errors.values()), errors


@pytest.mark.slow
@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("real", ["fp32", "fp64"])
@pytest.mark.parametrize("beam", BEAMS)
def test_kernels_build_without_spills_or_atomics(beam, real, capability, tmp_path):
    triton = pytest.importorskip("triton", minversion="3.3")  # whose way to build ahead of time this is
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchmm.operators.projection import _triton

    # Doubles take long to build, so only their widest tiling is.
    for tiling in [_device.CONE_TILING] if beam == "cone" else _device.PLANE_TILINGS[-1 if real == "fp64" else 0 :]:
        constants = {"FAN": beam != "parallel", "CONE": beam == "cone", "ITEMS": tiling.items, "LANES": tiling.lanes}
        for kernel in (_triton.project, _triton.backproject):
            kinds = [f"*{real}"] * 4 + ["i32"] * 8 + ["constexpr"] * 4
            aligned = {(pointer,): [["tt.divisibility", 16]] for pointer in range(4)}
            source = ASTSource(kernel, dict(zip(kernel.arg_names, kinds, strict=True)), constants, aligned)
            built = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": tiling.warps})
            (tmp_path / "kernel.cubin").write_bytes(built.asm["cubin"])
            command = triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"
            report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            usage = {name: int(count) for name, count in re.findall(r"([A-Z]+):(\d+)", report)}
            assert usage["REG"] > 0 and usage["STACK"] == usage["LOCAL"] == 0, report
            assert not re.search(r"\b(atom|red)\.", built.asm["ptx"])
            assert real == "fp64" or ".f64" not in built.asm["ptx"]


class Faithful:
    """Stands in for the kernels."""

    factor, made = 1.0, []

    def __init__(self, geometry, cos, sin, like):
        self.form = (BlockedCone if hasattr(geometry, "fan") else Blocked)(geometry, cos, sin)
        self.made.append(geometry)

    def project(self, images):
        return self.form.project(images)

    def backproject(self, sinograms):
        return self.form.backproject(sinograms) * self.factor


class Wrong(Faithful):
    factor = 1.001


class NotANumber(Faithful):
    factor = float("nan")


class Unbuilt(Faithful):
    def project(self, images):
        raise RuntimeError("Failed to find C compiler.\nPlease specify via CC")


@pytest.fixture
def offered(monkeypatch):
    monkeypatch.setattr(_device, "is_offered", lambda device: True)
    _device._passes.cache_clear(), Faithful.made.clear()
    yield
    _device._passes.cache_clear()


@pytest.mark.parametrize("beam", BEAMS)
def test_kernels_are_checked_once_and_then_used(beam, offered, monkeypatch, recwarn):
    monkeypatch.setattr(_device, "Launched", Faithful)
    for op in (BUILD[beam](), BUILD[beam]()):
        op.T(op(torch.ones(op.input_shape)))
    assert [geometry is BEAMS[beam] for geometry in Faithful.made] == [True, False, False] and not recwarn


@pytest.mark.parametrize(("kernels", "cause"), [(Wrong, "differ"), (NotANumber, "by nan"), (Unbuilt, "C compiler")])
@pytest.mark.parametrize("beam", BEAMS)
def test_failing_kernels_give_one_warning_and_the_right_numbers(beam, kernels, cause, offered, monkeypatch):
    monkeypatch.setattr(_device, "Launched", kernels)
    op, plain = BUILD[beam](), BUILD[beam]()
    x = torch.rand(op.input_shape)
    with pytest.warns(UserWarning, match=f"{beam} beam .*{cause}.*torchmm check") as caught:
        found = op.T(op(x))
    monkeypatch.undo()
    assert len(caught) == 1 and torch.equal(found, plain.T(plain(x)))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("beam", BEAMS)
def test_kernels_on_a_real_device(beam, dtype):
    pytest.importorskip("triton")
    assert _device.kernel_error(beam, dtype, torch.device("cuda")) < TOLERANCE * torch.finfo(dtype).eps
