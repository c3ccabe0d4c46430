"""Train a network of the adaptive prior, on drawn scenes alone. docs/adaptive-prior.md has the commands."""

import argparse
import math
import time
from collections import deque
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adaptive.blurs import blurred
from adaptive.scans import scanned
from adaptive.scenes import Stock
from adaptive.soap import Soap
from torchmm.imaging.adaptive._features import ANCHORS
from torchmm.imaging.adaptive._network import FORMAT, ROUNDS, layer_shapes

KINDS = {"planes": (2, blurred), "stacks": (3, blurred), "slices": (2, scanned)}
AVERAGED = 150  # steps, over which the layers that are saved are a running mean
AT_ONCE = 5  # batches whose rounds take turns, so that one step is unlike the next
LENGTHS = (2 / 3, 5 / 6, 1, 1, 1, 1, 1.5)  # of a round, over the usual: a longer or a shorter solve must do no harm


def first_layers(ndim: int) -> dict[str, Tensor]:
    """They start as something like total variation: each weight falls with its own filter's response."""
    layers = {name: torch.randn(shape) / math.sqrt(math.prod(shape[1:])) for name, shape in layer_shapes(ndim).items()}
    for name in ("biases", "wide", "wider", "mix", "last"):
        layers[name] *= 0.1
    outputs = len(layers["direct"])
    layers["direct"].zero_().diagonal()[:-ANCHORS] = -2
    layers["biases"][:outputs, -ROUNDS:] = torch.tensor([-2.5] * (outputs - ANCHORS - 1) + [-6.0, -7.0, -6.0, 0.0])[
        :, None
    ]
    if ndim == 3:  # from a stiff start, a stack's solve moves too little to show that a weaker prior is better
        layers["biases"][: outputs - 1, -ROUNDS:] -= 2.5
    return layers


def save(layers: dict[str, Tensor], path: Path) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, format=FORMAT, **{name: layer.detach().half().numpy() for name, layer in layers.items()})
    partial.replace(path)


def train(kind: str, steps: int, seed: int, rate: float, out: Path, start: Path | None, stop: int | None) -> None:
    torch.manual_seed(seed)
    (ndim, draw), random, began = KINDS[kind], np.random.default_rng([99, seed]), time.perf_counter()
    layers, stock = first_layers(ndim), Stock(ndim, random)
    if start is not None:
        with np.load(start) as stored:
            layers = {name: torch.from_numpy(stored[name]).float() for name in layers}
    parameters = [layer.requires_grad_() for layer in layers.values()]
    optimizer, lessons, gains, usual = Soap(layers), [None] * AT_ONCE, [[] for _ in range(ROUNDS)], math.inf
    sizes = deque[float](maxlen=500)
    means = {name: layer.detach().clone() for name, layer in layers.items()}
    for step in range(stop or steps):
        place = random.integers(AT_ONCE)
        if lessons[place] is None or lessons[place].round == ROUNDS:
            lessons[place] = draw(stock, ndim, random)
        lesson = lessons[place]
        gains[lesson.round].append(lesson.learn(layers, round(lesson.steps * random.choice(LENGTHS)), sizes))
        size = float(torch.nn.utils.clip_grad_norm_(parameters, 2 * usual))
        if math.isfinite(size):
            usual = size if usual == math.inf else 0.98 * usual + 0.02 * min(size, 2 * usual)
            now = rate * min(1, (step + 1) / 30, (1 - step / steps) / 0.7)
            optimizer.step({name: now * (1 if layer.ndim > 2 else 3) for name, layer in layers.items()})
        for name, layer in layers.items():
            layer.grad = None
            means[name].lerp_(layer.detach(), max(1 / AVERAGED, 4 / (step + 4)))
        if (step + 1) % 200 == 0 or step + 1 == (stop or steps):
            shown = " ".join(f"{np.nanmean(own):+.2f}" for own in gains if own)
            print(f"step {step + 1}, {time.perf_counter() - began:.0f} s: dB over the pilot {shown}", flush=True)
            gains = [[] for _ in range(ROUNDS)]
            save(means, out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("out", type=Path, help="the .npz file to write")
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--stop", type=int, help="end after this many of them, before the rate has come down")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rate", type=float, default=1.6e-3)
    parser.add_argument("--start", type=Path, help="a network to go on from")
    given = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    train(given.kind, given.steps, given.seed, given.rate, given.out, given.start, given.stop)
