"""The seven problems: Poisson data, a total variation prior, x >= 0, and a flat start."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import skimage
import torch
from torch import Tensor

import torchmm as mm

DEBLURRING = ("camera", "stars", "bead", "fermi")
TOMOGRAPHY = ("phantom", "pet", "tooth")
MEASURED = ("bead", "fermi", "pet", "tooth")


@dataclass
class Problem:
    name: str
    operator: mm.Operator
    counts: Tensor
    weight: float
    eps: float
    background: Any = 0.0
    mask: Tensor | None = None
    blank: Tensor | None = None  # makes it a transmission problem
    level: float | None = None  # of the flat start; by default it matches the total count

    def data_term(self, operator: mm.Operator | None = None, views: Any = slice(None)) -> mm.Term:
        operator = self.operator if operator is None else operator
        if self.blank is not None:
            return mm.Transmission(self.counts[views], operator, self.blank)
        return mm.Poisson(
            self.counts[views], operator, self.background, None if self.mask is None else self.mask[views]
        )

    def prior(self) -> mm.Term:
        return mm.TotalVariation(self.weight, self.eps)

    def terms(self) -> list[mm.Term]:
        return [self.data_term(), self.prior()]

    def start(self) -> Tensor:
        ones = self.counts.new_ones(self.operator.input_shape)
        if self.level is None:
            self.level = float((self.counts - self.background).sum() / self.operator(ones).sum())
        return ones * self.level

    def to(self, dtype: torch.dtype, device: torch.device | str = "cpu") -> "Problem":
        arrays = {name: getattr(self, name) for name in ("counts", "background", "mask", "blank")}
        moved = {
            name: array.to(device, dtype if array.is_floating_point() else None)
            for name, array in arrays.items()
            if isinstance(array, Tensor)
        }
        if torch.device(device) != self.counts.device:
            self.operator.to(device)
        return replace(self, **moved)


def data_folder() -> Path | None:
    return Path(os.environ["TORCHMM_DATA"]) if os.environ.get("TORCHMM_DATA") else None


def _file(name: str) -> Path:
    folder = data_folder()
    if folder is None:
        raise FileNotFoundError("set TORCHMM_DATA to the folder of public measured data")
    return folder / name


def _tensor(array: Any) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float64))


def _noisy(mean: Tensor) -> Tensor:
    return _tensor(np.random.default_rng(0).poisson(mean.clamp(min=0).numpy()))


def _blurred(name: str, scene: Any, background: float, weight: float, eps: float) -> Problem:
    blur = mm.Convolution(mm.psf.gaussian(2.0), scene.shape, "periodic")
    return Problem(name, blur, _noisy(blur(_tensor(scene)) + background), weight, eps, background)


def camera() -> Problem:
    scene = skimage.transform.resize(skimage.data.camera(), (256, 256), anti_aliasing=True)
    return _blurred("camera", 500 * scene / scene.max(), 1.0, 0.015, 5.0)


def stars() -> Problem:
    grey = skimage.color.rgb2gray(skimage.data.hubble_deep_field())[300:556, 300:556]
    return _blurred("stars", 2000 * np.clip(grey - 1.3 * np.median(grey), 0, None), 2.0, 0.005, 2.0)


def bead() -> Problem:
    import tifffile

    stack, psf = (_tensor(tifffile.imread(_file(f"microscopy_bead/{name}.tif"))) for name in ("data", "kernel"))
    return Problem("bead", mm.Convolution(psf / psf.sum(), stack.shape, "periodic"), stack, 0.002, 50.0, 200.0)


def fermi() -> Problem:
    from astropy.io import fits

    counts, background, exposure, psf = (
        _tensor(fits.getdata(_file(f"gamma_fermi/fermi-3fhl-gc-{name}.fits.gz")))
        for name in ("counts", "background", "exposure", "psf")
    )
    operator = mm.Convolution(psf / psf.sum(), counts.shape, "periodic") @ mm.Diagonal(exposure)
    return Problem("fermi", operator, counts, 1e10, 1e-12, background, level=1.6e-13)


def phantom() -> Problem:
    scene = _tensor(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (128, 128), anti_aliasing=True))
    radon = mm.Radon(scene.shape, np.arange(180.0))
    scene *= 2e6 / radon(scene).sum()
    clean = radon(scene)
    background = 0.1 * float(clean.mean())
    return Problem("phantom", radon, _noisy(clean + background), 10.0, 0.1 * float(scene.mean()), background)


def pet() -> Problem:
    with np.load(_file("pet_mmr/sinogram_2d.npz")) as scan:
        counts, live, angles = _tensor(scan["prompts"]), torch.from_numpy(scan["live"]), scan["theta_deg"]
    return Problem("pet", mm.Radon((160, 160), angles, counts.shape[1]), counts, 15.0, 0.01, 0.516, live, level=0.035)


def tooth() -> Problem:
    import h5py

    with h5py.File(_file("ct_tooth/tooth.h5")) as file:
        data, flat, dark = (_tensor(file[f"exchange/{key}"][:, 0]) for key in ("data", "data_white", "data_dark"))
        angles = file["exchange/theta"][()]
    counts, blank = ((frames - dark.mean(0)).unflatten(-1, (-1, 2)).sum(-1) for frames in (data, flat.mean(0)))
    radon = mm.Radon((256, 256), angles, counts.shape[1], center=147.85)
    return Problem("tooth", radon, counts, 3000.0, 1e-3, blank=blank, level=1e-3)


BUILDERS: dict[str, Callable[[], Problem]] = {
    build.__name__: build for build in (camera, stars, bead, fermi, phantom, pet, tooth)
}


def reference(problem: Problem, cache: Path | None = None) -> Tensor:
    """The float64 solution. Autograd checks its projected gradient, also when it comes from the cache."""
    problem = problem.to(torch.float64)
    path = None if cache is None else cache / f"{problem.name}.npy"
    if path is not None and path.exists() and _is_optimal(problem, solution := torch.from_numpy(np.load(path))):
        return solution
    solution = mm.minimize(problem.start(), problem.terms(), bounds=(0, None), tol=1e-9, max_iter=20000).x
    if not _is_optimal(problem, solution):
        raise RuntimeError(f"the reference solution of {problem.name} is not optimal")
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, solution.numpy())
    return solution


def _is_optimal(problem: Problem, x: Tensor) -> bool:
    def projected_gradient(point: Tensor) -> float:
        point = point.clone().requires_grad_()
        (gradient,) = torch.autograd.grad([term(point) for term in problem.terms()], point)
        return float(torch.where(point > 0, gradient, gradient.clamp(max=0)).norm())

    return x.shape == problem.operator.input_shape and projected_gradient(x) <= 1e-6 * projected_gradient(
        problem.start()
    )
