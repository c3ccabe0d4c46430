"""`torchmm check`: what runs on this machine, whether it gives the right numbers and how fast, for a bug report."""

import importlib.metadata
import math
import os
import platform
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch

from torchmm import _backends, psf
from torchmm._messages import Refusal
from torchmm._version import __version__
from torchmm.cli import console
from torchmm.imaging import phantoms
from torchmm.operators import Convolution
from torchmm.operators.projection import _device
from torchmm.operators.projection._checkup import check_projector
from torchmm.operators.projection._trial import BEAMS, TOLERANCE
from torchmm.solve import minimize
from torchmm.terms import Poisson, TotalVariation

PACKAGES = "torch", "triton", "numpy", "scipy", "numba", "llvmlite", "tifffile", "pillow", "h5py", "astropy"
SIDE = 128  # of the picture that is deblurred


class Outcome(NamedTuple):
    error: float  # relative
    allowed: float
    details: str


def run(flags: Namespace) -> int:
    console.say(*_machine())
    device = _usable(flags.device or "cpu")
    console.say(f"device: {_named(device)}", "")
    checks: dict[str, Callable[[], Outcome]] = {}
    if _device.is_offered(device):
        for beam in BEAMS:
            for dtype in (torch.float32, torch.float64):
                checks[f"Triton {beam}, {str(dtype).removeprefix('torch.')}"] = partial(_kernels, beam, dtype, device)
    checks |= {f"{beam} beam": partial(_projector, beam, device) for beam in BEAMS}
    checks["solver"] = partial(_solver, device)
    failed = [name for name, check in checks.items() if not _passes(name, check)]
    console.say("", f"FAILED: {'; '.join(failed)}" if failed else "All checks passed.")
    return int(bool(failed))


def _passes(name: str, check: Callable[[], Outcome]) -> bool:
    try:
        error, allowed, details = check()
        passed, outcome = error <= allowed, f"error {error:.0e}  {details}"
    except Exception as failure:  # whatever it is belongs in the report, and the other checks still tell something
        passed, outcome = False, f"{type(failure).__name__}: {' '.join(str(failure).split())}"
    console.say(f"{'ok' if passed else 'FAILED':7}{name:26}{outcome}".rstrip())
    return passed


def _machine() -> Iterator[str]:
    yield f"torchmm {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(f"{name} {_version(name)}" for name in PACKAGES)
    cores = f"{os.cpu_count()} cores, {torch.backends.cpu.get_cpu_capability()}"
    yield f"threads: {torch.get_num_threads()} ({cores})"
    if not _backends.compiles(torch.empty(0, device="cpu"), _backends.SMALLEST):
        yield "compiled CPU code: off, since numba is missing or disabled"
        return
    from torchmm._backends.cpu.team import openmp  # it loads LLVM

    yield f"compiled CPU code: on, with {'the OpenMP threads of torch' if openmp() else 'threads of its own'}"


def _version(package: str) -> str:
    try:
        return torch.__version__ if package == "torch" else importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _usable(name: str) -> torch.device:
    try:
        probe = torch.ones(1, device=name)
        probe.item()
    except Exception as error:  # each kind of device is missing in a way of its own
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise Refusal(f"--device {name} cannot be used: {reason}") from None
    return probe.device


def _named(device: torch.device) -> str:
    if device.type != "cuda":
        return str(device)
    card = torch.cuda.get_device_properties(device)
    memory = f"{card.total_memory / 2**30:.0f} GiB"
    return f"{device}, {card.name}, sm_{card.major}{card.minor}, {memory}, CUDA {torch.version.cuda}"


def _kernels(beam: str, dtype: torch.dtype, device: torch.device) -> Outcome:
    return Outcome(_device.kernel_error(beam, dtype, device), TOLERANCE * torch.finfo(dtype).eps, "")


def _projector(beam: str, device: torch.device) -> Outcome:
    form, error, problem, seconds = check_projector(beam, device)
    allowed = TOLERANCE * torch.finfo(torch.float32).eps
    return Outcome(error, allowed, f"{form}; {1000 * seconds:.1f} ms a pair at {problem}")


def _solver(device: torch.device) -> Outcome:
    """Deblurs in float32, and compares the fall in loss with what torch makes of it, in float64 on the CPU."""
    blur, prior = Convolution(psf.gaussian(1.5).numpy(), (SIDE, SIDE)), TotalVariation(0.02, 2.0)
    counts, flat = (
        blur(100 * phantoms.scene(SIDE).double()).round(),
        torch.full((SIDE, SIDE), 50.0, dtype=torch.float64),
    )
    for _ in range(2):  # the first also sets up
        terms = [Poisson(counts.float().to(device), blur, background=1.0), prior]
        start = time.perf_counter()
        result = minimize(flat.float().to(device), terms, bounds=(0, None), max_iter=20, tol=0)
        x, seconds = result.x.cpu().double(), time.perf_counter() - start
    before, after = (float(Poisson(counts, blur, background=1.0)(one) + prior(one)) for one in (flat, x))
    error = abs(float(result.loss) - after) / (before - after) if after < before else math.inf
    form = "compiled CPU loops" if _backends.compiles(result.x, x.numel()) else "torch"
    return Outcome(error, 1e-4, f"{form}; {1000 * seconds / result.iterations:.1f} ms an iteration at {SIDE} x {SIDE}")
