"""The problems and objects that the fixtures hold, built through the public interface alone."""

import io
import lzma
import pickle
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchmm as mm

FIXTURES = Path(__file__).parent / "fixtures"
SINGLE, DOUBLE = torch.float32, torch.float64
SMALL, LARGE = (8, 6), (512, 16)  # from 8,192 variables on, compiled loops write the state
PSF = np.outer([1.0, 4.0, 3.0], [2.0, 5.0, 1.0]) / 64
BEFORE_SAVING, AFTER_LOADING = 3, 3  # steps


@cache
def fixture(name):
    return pickle.loads(lzma.decompress((FIXTURES / f"{name}.pickle.xz").read_bytes()))


def saved(item):
    file = io.BytesIO()
    torch.save(item, file)
    return file.getvalue()


def loaded(content, weights_only=True):
    return torch.load(io.BytesIO(content), weights_only=weights_only)


def uniform(*shape, seed=0):
    """Numbers between 0.5 and 1.5, from the generator whose stream NumPy has frozen."""
    return 0.5 + np.random.RandomState(seed).rand(*shape)


def probe(shape, dtype=DOUBLE):
    return torch.tensor(uniform(*shape, seed=9), dtype=dtype)


def sample(tensor):
    """At most 200 entries from all over, as a list."""
    flat = tensor.detach().flatten()
    return flat[np.random.RandomState(0).permutation(len(flat))[:200]].tolist()


def counts_of(shape, seed=0):
    """Blurred counts. They repeat every 8 rows, so that a large problem's state compresses well."""
    truth = 20 * uniform(8, shape[1], seed=seed) ** 4
    counts = np.random.RandomState(seed).poisson(scipy.ndimage.convolve(truth, PSF) + 2)
    return np.tile(counts, (shape[0] // 8, 1)).astype(float)


class Cosh(mm.Term):
    def value(self, u):
        return u.cosh()

    def curvature(self, u, delta):
        return (u.abs() + 1).cosh() * delta**2

    def reach(self, u, delta):
        return 1 / delta.abs()


class Mosaic(mm.Operator):
    def __init__(self, pattern):
        super().__init__(input_shape=pattern.shape, output_shape=pattern.shape[1:])
        self.register_buffer("pattern", pattern)

    def forward(self, x):
        return (self.pattern * x).sum(0)


class HeavyBall(mm.directions.Direction):
    def propose(self, position, memory):
        return 0.2 * memory.get("last", 0) - position.precondition(position.gradient)

    def update(self, move, memory):
        memory["last"] = move.step


def running_sum(x):
    return x.cumsum(0)


def running_sum_adjoint(y):
    return y.flip(0).cumsum(0).flip(0)


def smooth_loss(x):
    target = torch.tensor(counts_of(x.shape, seed=3), dtype=x.dtype)
    return 0.05 * (x - target).square().sum() + (1 + x.diff(dim=0).square()).sqrt().sum()


def deblurring(shape, dtype):
    blur = mm.Convolution(torch.tensor(PSF, dtype=dtype), shape)
    counts = torch.tensor(counts_of(shape), dtype=dtype)
    return [mm.Poisson(counts, blur, background=2.0), mm.TotalVariation(0.05, eps=2.0)]


def batch_of_deblurrings(shape, dtype):
    counts = torch.tensor(np.stack([counts_of(shape[1:], seed) for seed in range(shape[0])]), dtype=dtype)
    weights = torch.linspace(0.01, 0.03, shape[0], dtype=dtype)
    return [mm.Poisson(counts, mm.Convolution(PSF, shape[1:]), background=2.0), mm.Huber(weights, delta=5.0)]


def tomography(shape, dtype):
    """Six views of a disc, whose chords are known in closed form."""
    bins, radius = 3 * shape[0] // 2, 0.4 * shape[0]
    chords = 2 * np.sqrt(np.maximum(radius**2 - (np.arange(bins) - (bins - 1) / 2) ** 2, 0))
    counts = np.random.RandomState(0).poisson(1000 * np.exp(-chords / radius), (6, bins))
    projector = mm.Radon(shape, np.arange(0, 180, 30.0), detectors=bins)
    return [mm.Transmission(torch.tensor(counts, dtype=dtype), projector, 1000.0), mm.Roughness(2000.0)]


class Run(NamedTuple):
    """A problem, and the optimizer's options for it."""

    shape: tuple[int, ...] = SMALL
    dtype: torch.dtype = DOUBLE
    terms: Callable | None = deblurring
    loss: Callable | None = None
    direction: str | mm.directions.Direction | None = "lbfgs"  # None leaves it to the default
    preconditioner: str | None = "auto"
    bounds: tuple | None = (0, None)
    start: float = 10.0
    steps: int = BEFORE_SAVING

    def optimizer(self):
        x = torch.full(self.shape, self.start, dtype=self.dtype, requires_grad=True)
        terms = self.terms(self.shape, self.dtype) if self.terms else []
        options = {name: getattr(self, name) for name in ("direction", "preconditioner", "bounds")}
        if self.direction is None:
            del options["direction"]
        return mm.MM([x], terms, batch_dims=len(self.shape) - 2, **options)

    def step(self, optimizer):
        def closure():
            optimizer.zero_grad()
            loss = self.loss(variable(optimizer))
            loss.backward()
            return loss

        return optimizer.step(closure if self.loss else None)

    def finish(self, optimizer):
        for _ in range(2000):
            self.step(optimizer)
            if optimizer.status.reason != "running":
                return


def variable(optimizer):
    return optimizer.param_groups[0]["params"][0]


PARTS = {"terms": {}, "closure": {"terms": None, "loss": smooth_loss}, "both": {"loss": smooth_loss}}
RUNS = {
    **{
        f"{direction}-{parts}-{bits}": Run(direction=direction, dtype=dtype, **PARTS[parts])
        for direction in ("lbfgs", "nlcg", "bfgs", "newton", "steepest")
        for parts in PARTS
        for bits, dtype in ((32, SINGLE), (64, DOUBLE))
    },
    "truncated-newton": Run(direction="truncated-newton"),
    "own-direction": Run(direction=HeavyBall()),
    "full-history": Run(direction=mm.directions.LBFGS(3), steps=8),
    "unbounded": Run(bounds=None),
    "active-bounds": Run(bounds=(12.0, 40.0), start=20.0),
    "plain": Run(preconditioner=None),
    "plain-nlcg": Run(preconditioner=None, direction="nlcg"),
    "plain-closure": Run(preconditioner=None, **PARTS["closure"]),
    "unstarted": Run(steps=0),
    "converged": Run(steps=400),
    "batch": Run((3, *SMALL), terms=batch_of_deblurrings),
    "batch-nlcg-32": Run((3, *SMALL), SINGLE, batch_of_deblurrings, direction="nlcg"),
    "tomography": Run((12, 12), terms=tomography, start=0.02),
    "large-lbfgs-32": Run(LARGE, SINGLE, steps=7),
    "large-lbfgs-64": Run(LARGE),
    "large-nlcg": Run(LARGE, SINGLE, direction="nlcg"),
    "large-steepest": Run(LARGE, SINGLE, direction="steepest"),
    "large-both": Run(LARGE, SINGLE, loss=smooth_loss),
    "large-closure": Run(LARGE, SINGLE, **PARTS["closure"]),
    "large-plain": Run(LARGE, SINGLE, preconditioner=None),
    "large-batch": Run((2, *LARGE), SINGLE, batch_of_deblurrings),
    "large-tomography": Run((92, 92), SINGLE, tomography, start=0.002),
}
# Of commit 340ddbd, whose default direction was L-BFGS. All are large enough for "auto" to choose another.
DEFAULT_RUNS = {
    "deblurring": Run((32, 16), direction=None),
    "in machine code": Run(LARGE, SINGLE, direction=None),
    "batch": Run((2, 32, 16), SINGLE, batch_of_deblurrings, direction=None),
    "tomography": Run((24, 24), terms=tomography, direction=None, start=0.01),
}


class BarrierPath(NamedTuple):
    optimizer: mm.MM
    schedule: mm.BarrierSchedule

    def follow(self, steps=2000):
        for _ in range(steps):
            if not self.schedule.finished:
                self.optimizer.step()
                self.schedule.step()


# The point nearest (2, 2) with x + y <= 2 and x <= 0.5 is (0.5, 1.5).
WALLS, OFFSETS, NEAREST = np.array([[-1.0, -1.0], [-1.0, 0.0]]), np.array([2.0, 0.5]), [0.5, 1.5]


def barrier_path(direction):
    barrier = mm.LogBarrier(torch.tensor(WALLS), torch.tensor(OFFSETS))
    terms = [mm.LeastSquares(torch.full((2,), 2.0, dtype=DOUBLE)), barrier]
    optimizer = mm.MM([torch.zeros(2, dtype=DOUBLE, requires_grad=True)], terms, direction=direction)
    return BarrierPath(optimizer, mm.BarrierSchedule(optimizer, barrier))


def terms_with(kind):
    """Every term, with its arguments as Python numbers, NumPy values or tensors."""
    array = {"python": np.ndarray.tolist, "numpy": np.asarray, "tensor": torch.tensor}[kind]
    number = {"python": float, "numpy": np.float64, "tensor": partial(torch.tensor, dtype=DOUBLE)}[kind]

    def field(seed):
        return 0.75 if kind == "python" else array(uniform(*SMALL, seed=seed))

    counts, mask = array(counts_of(SMALL)), array(uniform(*SMALL) > 0.7)
    blur = mm.Convolution(array(PSF), SMALL)
    return {
        "Poisson": mm.Poisson(counts, blur, background=field(1), mask=mask),
        "bare-Poisson": mm.Poisson(counts),
        "Transmission": mm.Transmission(counts, blur, number(90), dark=field(2), mask=mask),
        "LeastSquares": mm.LeastSquares(counts, blur, weights=field(3), mask=mask),
        "matrix-LeastSquares": mm.LeastSquares(array(uniform(5)), uniform(5, 48)),
        "LogBarrier": mm.LogBarrier(blur, offset=field(4), weights=field(5), mu=number(0.5)),
        "Entropy": mm.Entropy(number(0.5), prior=field(6)),
        "TotalVariation": mm.TotalVariation(number(0.5), number(0.25), spacing=(2.0, 1.0)),
        "Huber": mm.Huber(number(0.5), number(0.25), dims=(-1,)),
        "Roughness": mm.Roughness(number(0.5), spacing=2.0),
        "RelativeDifference": mm.RelativeDifference(number(0.5), number(0.25), gamma=1.5),
        "own": Cosh(blur),
    }


def minimum_with(term):
    """Where the term and a pull towards a fixed point balance."""
    point = probe(SMALL)
    return mm.minimize(point, [term, mm.LeastSquares(point, weights=20.0)], bounds=(0, None), tol=1e-9).x


def operators():
    dense, angles = uniform(5, 48), np.arange(0, 180, 22.5)
    sparse, wide = dense * (dense > 1.2), uniform(5, 4)
    blur, diagonal = partial(mm.Convolution, PSF, SMALL), partial(mm.Diagonal, torch.tensor(uniform(*SMALL)))
    radon = partial(mm.Radon, SMALL, angles)
    return {
        **{f"blur-{edge}": mm.Convolution(wide, SMALL, edge) for edge in ("reflect", "periodic", "zero", "valid")},
        "blur-direct": mm.Convolution(torch.tensor(PSF, dtype=SINGLE), SMALL, method="direct"),
        "blur-volume": mm.Convolution(uniform(3, 3, 3), (4, 5, 6)),
        "radon": radon(detectors=13, center=5.7, pixel_size=0.8),
        "radon-square": mm.Radon((8, 8), torch.tensor(angles)),
        "radon-unstored": radon(memory=1),
        "radon-large": mm.Radon((92, 92), angles),
        "fan": mm.FanBeam(SMALL, 2 * angles, 30, 10, pixel_size=0.75),
        "diagonal": diagonal(),
        "diagonal-numpy": mm.Diagonal(uniform(*SMALL)),
        "dense": mm.as_operator(torch.tensor(dense)),
        "dense-numpy": mm.as_operator(dense, input_shape=SMALL),
        "sparse-scipy": mm.as_operator(scipy.sparse.csr_matrix(sparse), input_shape=SMALL),
        "sparse-torch": mm.as_operator(torch.tensor(sparse).to_sparse()),
        "scipy-operator": mm.as_operator(scipy.sparse.linalg.aslinearoperator(dense), input_shape=SMALL),
        "function": mm.LinearMap(running_sum, SMALL),
        "function-with-adjoint": mm.LinearMap(running_sum, SMALL, adjoint=running_sum_adjoint),
        "own": Mosaic(torch.tensor(uniform(3, *SMALL))),
        "composed": radon() @ blur() @ diagonal(),
        "composed-with-matrix": mm.as_operator(dense) @ blur(),
        "transposed": radon().T,
        "transposed-composition": (blur() @ diagonal()).T,
    }


def products(operator, dtype):
    image = operator(probe(operator.input_shape, dtype))
    return {"forward": sample(image), "adjoint": sample(operator.T(probe(image.shape, dtype)))}


def directions():
    kinds = mm.directions
    return {
        "LBFGS": kinds.LBFGS(),
        "LBFGS-2": kinds.LBFGS(2),
        "NLCG": kinds.NLCG("dy"),
        "NLCG-pair": kinds.NLCG((0.5, 0.25)),
        "Steepest": kinds.Steepest(),
        "BFGS": kinds.BFGS(100),
        "Newton": kinds.Newton(100),
        "TruncatedNewton": kinds.TruncatedNewton(2),
        "own": HeavyBall(),
    }


def descend(direction):
    start = torch.full(SMALL, 10.0, dtype=DOUBLE)
    return mm.minimize(start, deblurring(SMALL, DOUBLE), bounds=(0, None), direction=direction, max_iter=5)


def nearest_within(inequality):
    terms = [mm.LeastSquares(torch.full((2,), 2.0, dtype=DOUBLE))]
    return mm.minimize(torch.zeros(2, dtype=DOUBLE), terms, constraints=[inequality])


STATUS_FIELDS = ("iteration", "loss", "step_size", "residual", "reason", "reasons")
RESULT_FIELDS = ("x", "loss", "converged", "reason", "iterations", "gap")
IMAGING_FIELDS = (*RESULT_FIELDS, "weight", "eps", "noise", "gain", "center", "prediction", "notes")


def fields(item, names):
    """Attributes as plain Python values."""
    values = {name: getattr(item, name) for name in names}
    return {name: value.tolist() if torch.is_tensor(value) else value for name, value in values.items()}


RESULT_FORMATS = ("tif", "ome.tif", "zarr", "mrc", "fits", "npy", "npz", "h5", "csv", "png")
