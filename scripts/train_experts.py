"""Train the filters of `FieldOfExperts`, on drawn scenes or on clean images of your own.

Each step solves one small reconstruction with `minimize`, and moves the filters so that its solution comes closer to
the truth. The gradient comes from the condition that the solution meets, not from the iterations that found it.
"""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
import torch
from PIL import Image
from torch import Tensor

import torchmm as mm
from experts.model import Model
from experts.problems import Problem, draw
from torchmm.terms._binding import Setting
from torchmm.terms.experts._bank import FORMAT, Bank
from torchmm.terms.experts._field import Field

FRESH, WARM, LINEAR = 30, 10, 15  # iterations: of a solve from the start, of one from the last solution, of the adjoint
RESTART = 6  # rounds, after which a problem is solved afresh, as a user's would be


def conjugate_gradients(product: Callable[[Tensor], Tensor], right: Tensor, scaling: Tensor) -> Tensor:
    """It stops where the curvature is negative, as it may be short of a minimum."""
    solution, direction, before = torch.zeros_like(right), torch.zeros_like(right), 1.0
    for _ in range(LINEAR):
        now = right @ (scaling * right)
        direction = scaling * right + now / before * direction
        image = product(direction)
        if not (curvature := direction @ image) > 0:
            break
        solution, right, before = solution + now / curvature * direction, right - now / curvature * image, now
    return solution


@torch.no_grad()
def sensitivity(x: Tensor, terms: list[mm.Term], gradient: Tensor) -> Tensor:
    """The inverse of the Hessian, among the pixels that are off their bound, times the error's gradient."""
    data, prior = (term._bind(Setting(x, 0)) for term in terms)
    flat = x.flatten()
    image, stiffness = data.project(flat), prior.evaluate(flat).curvature

    def of_data(vector: Tensor) -> Tensor:
        return data.back(data.hessian(image, data.project(vector)))

    def product(vector: Tensor) -> Tensor:
        return of_data(vector) + prior.hessian(flat, vector) + 0.003 * stiffness * vector

    scaling = (flat > 0) / (of_data(torch.ones_like(flat)).abs() / (1 if data.steep else x.shape[-1]) + stiffness)
    return conjugate_gradients(product, gradient.flatten(), scaling).view(x.shape)


def visit(model: Model, problem: Problem, afresh: bool, pace: float) -> float:
    """Solve, add the gradient of the error's logarithm to the model's, and return the error in dB below the start's."""
    offset = torch.tensor(problem.offset, dtype=torch.float64, requires_grad=True)
    bank, (weight, scale) = model.bank(), model.settings(problem.noise, problem.bright)
    weight = weight * offset.exp()
    terms = [problem.data, mm.FieldOfExperts(weight.item(), scale.item(), bank._asdict())]
    start, iterations = (problem.start, FRESH) if afresh or problem.x is None else (problem.x, WARM)
    x = problem.x = mm.minimize(start, terms, bounds=(0, None), max_iter=iterations, mm_iters=2).x

    # A few stars far brighter than the rest must not be all that counts.
    care = 1 / (problem.start / problem.bright).clamp(min=1)
    error, first = ((care * (image - problem.truth).square()).sum() for image in (x, problem.start))
    change = sensitivity(x, terms, 2 * care * (x - problem.truth) / error)
    field = Field(bank, x.shape, x)
    here, along = (field.padding.place(image[None] / scale.float()) for image in (x, change))
    (-weight * scale * field.along(here, along, x.new_zeros(1))[0, 0]).backward()
    problem.offset = 0.95 * problem.offset - pace * math.tanh(20 * offset.grad.item())
    return 10 * math.log10(first / error)


def train(ndim: int, steps: int, count: int, seed: int, images: list[np.ndarray], output: Path) -> None:
    random, model = np.random.default_rng(seed), Model(ndim)
    rates = {"change": 0.02, "logs": 0.04, "pooling": 0.08, "powers": 0.01}
    groups = [{"params": [value], "lr": rates[name.split(".")[-1]]} for name, value in model.named_parameters()]
    adam = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.LambdaLR(adam, lambda step: min((step + 1) / 30, 1.02 - step / steps))
    problems, gains = list[Problem](), list[float]()
    for step in range(steps):
        lap, number = divmod(step, count)
        if not lap:
            problems.append(draw(random, ndim, images))
        adam.zero_grad()
        gains.append(visit(model, problems[number], (lap + number) % RESTART == 0, 0.3 - 0.2 * step / steps))
        # Clipped, so that the scenes that gain the most do not drown the photographs, which gain little.
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 1.5).isfinite():
            adam.step()
        schedule.step()
        if number == count - 1 or step == steps - 1:
            save(model.bank(), output)
            powers, offsets = model.powers.tolist(), [problem.offset for problem in problems]
            print(
                f"step {step + 1}: {np.mean(gains[-count:]):.3f} dB above the starts; with clarity = bright·noise/4, "
                f"weight = {math.exp(np.mean(offsets)):.2f}·noise·clarity^{powers[0]:.2f} "
                f"(within a factor of {math.exp(np.std(offsets)):.1f}), scale = bright·clarity^{powers[1]:.2f}",
                flush=True,
            )


def save(bank: Bank, path: Path) -> None:
    arrays = {name: values.detach().float().numpy() for name, values in bank._asdict().items()}
    partial = path.with_name(path.name + ".partial")
    with open(partial, "wb") as file:
        np.savez(file, format=FORMAT, **arrays)
    os.replace(partial, path)


def read(path: Path, ndim: int) -> np.ndarray:
    readers = {".npy": np.load, ".tif": tifffile.imread, ".tiff": tifffile.imread}
    try:
        image = np.squeeze(readers.get(path.suffix.lower(), lambda name: Image.open(name).convert("F"))(path))
    except (OSError, ValueError, EOFError) as error:
        raise SystemExit(f"cannot read {path}: {error}") from error
    if image.ndim != ndim or min(image.shape) < 5 or not np.isfinite(image).all():
        raise SystemExit(f"{path} has shape {image.shape}; it must be one channel of finite values, with {ndim} axes")
    return image


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the .npz file to write; it is saved anew after each round")
    parser.add_argument("--ndim", type=int, choices=(2, 3), default=2)
    parser.add_argument("--images", type=Path, nargs="+", default=[], help="sharp and clean: .npy, TIFF or pictures")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--problems", type=int, default=150, help="how many are drawn; a round visits each once")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if min(options.steps, options.problems) < 1:
        parser.error("--steps and --problems must be at least 1")
    if not options.output.parent.is_dir():
        parser.error(f"there is no folder {options.output.parent}")
    images = [read(path, options.ndim) for path in options.images]
    train(options.ndim, options.steps, options.problems, options.seed, images, options.output)


if __name__ == "__main__":
    main()
