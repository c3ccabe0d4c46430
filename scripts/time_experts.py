"""What `FieldOfExperts` and a separable PSF cost on the CPU, as ratios from one run. Run it on a quiet machine."""

import argparse
from collections.abc import Callable, Iterator

import torch

import torchmm as mm
from bench.race import seconds_per_call
from bench.tables import table

SIZES = [((512, 512), (2.0, 2.0)), ((40, 256, 256), (2.5, 1.6, 1.6))]


def ratios(shape: tuple[int, ...], widths: tuple[float, ...]) -> Iterator[tuple[str, float]]:
    blur, by_fft = (mm.Convolution(mm.psf.gaussian(widths), shape, method=method) for method in ("auto", "fft"))
    counts = torch.poisson(blur(400 * torch.rand(shape) ** 8) + 5)

    def seconds(call: Callable[[], object]) -> float:
        return seconds_per_call(call, counts.device, 3, 2)

    def richardson_lucy(operator: mm.Operator) -> float:
        return seconds(lambda: counts * operator.T(counts / (operator(counts) + 5)))

    def iteration(prior: mm.Term, moves: int) -> float:
        return seconds(
            mm.MM([blur.T(counts)], [mm.Poisson(counts, blur, 5), prior], bounds=(0, None), mm_iters=moves).step
        )

    unit = richardson_lucy(by_fft)
    yield "Richardson-Lucy, one axis at a time", richardson_lucy(blur) / unit
    yield "Hessian", iteration(mm.Hessian(0.003, 1), 3) / unit
    for moves in (3, 1):
        yield f"FieldOfExperts, mm_iters={moves}", iteration(mm.FieldOfExperts(0.01, 100), moves) / unit


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.manual_seed(0)
    columns = [dict(ratios(*size)) for size in SIZES]
    header = ["an iteration, over Richardson-Lucy's by FFT", *("×".join(map(str, shape)) for shape, _ in SIZES)]
    print(table(header, ([name, *(f"{column[name]:.2f}" for column in columns)] for name in columns[0])))
