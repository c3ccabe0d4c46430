"""The numbers that are learned. Each filter comes with its turned and mirrored copies: no axis is favoured."""

import itertools
import math

import numpy as np
import torch
from numpy.polynomial.hermite_e import HermiteE
from torch import Tensor, nn

from torchmm.terms.experts._bank import Bank

NARROWEST = 0.003  # of `scale`: narrower potentials would take many more iterations

# Each family starts as a derivative of a Gaussian: its order, its direction, and the Gaussian's width.
_NEAR, _FAR, _MIDDLE = ((math.cos(angle), math.sin(angle)) for angle in (math.pi / 16, 3 * math.pi / 16, math.pi / 8))
FAMILIES = {
    2: [(2, _NEAR, 0.8), (2, _FAR, 0.8), (2, _MIDDLE, 1.3), (1, _MIDDLE, 0.7), (3, _MIDDLE, 0.9), (4, _MIDDLE, 0.9)],
    3: [(2, (1, 0, 0), 0.7), (2, (1, 1, 0), 0.8), (2, (1, 1, 1), 0.9), (1, (1, 0, 0), 0.6)],
}
RADIUS = {2: 3.2, 3: 1.8}
LEADING = {2: 4, 3: 3}  # the first so many families have an expert for each filter
START = {2: (10, 0.002, 0.004, 0.12), 3: (3, 0.003, 0.02, 0.1)}  # the gain, width, tail and core of a filter of norm 1


class Family(nn.Module):
    def __init__(self, order: int, direction: tuple[float, ...], width: float) -> None:
        super().__init__()
        ndim = len(direction)
        self.taps = (2 * int(RADIUS[ndim]) + 1,) * ndim
        places = np.indices(self.taps).reshape(ndim, -1).T - self.taps[0] // 2
        squares, along = (places**2).sum(1), places @ direction / np.linalg.norm(direction)
        support = squares <= RADIUS[ndim] ** 2
        bell = np.exp(-squares / (2 * width**2)) * support
        seed = HermiteE.basis(order)(along / width) * bell
        seed -= bell * seed.sum() / bell.sum()
        if ndim == 3 and order == 2:  # three taps cannot hold a Gaussian's derivative, so take the plain difference
            seed = np.isclose(along**2, squares) - 3.0 * (squares == 0)
        seed /= np.linalg.norm(seed)

        turns = _symmetries(self.taps)
        overlaps = seed[turns] @ seed[turns].T
        same = np.isclose(abs(overlaps), 1)
        self.copies = torch.from_numpy(turns[same.argmax(1) == np.arange(len(turns))])
        # A change keeps the seed's own symmetries. Images are smooth, so its slow waves count most and are damped.
        symmetric = np.mean([overlaps[0, n].round() * np.eye(len(seed))[turns[n]] for n in np.flatnonzero(same[0])], 0)
        linked = (abs(places - places[:, None]).sum(-1) == 1) * np.outer(support, support)
        levels, waves = np.linalg.eigh(np.diag(linked.sum(1)) - linked)
        damping = waves * np.sqrt((levels / levels.max()).round(12).clip(0)) @ waves.T
        self.seed, self.changes = torch.from_numpy(seed), torch.from_numpy(symmetric @ damping * support[:, None])
        self.parity = (-1) ** order
        self.change = nn.Parameter(torch.zeros_like(self.seed))
        self.logs = nn.Parameter(torch.tensor(START[ndim], dtype=torch.float64).log())

    def forward(self) -> tuple[Tensor, Tensor]:
        """The filters, and a potential for each."""
        taps, (gain, width, tail, core) = self.seed + self.changes @ self.change, self.logs.exp()
        taps = taps + self.parity * taps.flip(0)  # exactly, since the CPU's short cut depends on it
        potential = torch.stack([(width + NARROWEST) * gain, tail / gain, core / gain])
        filters = (gain * taps / taps.norm())[self.copies]
        return filters.view(-1, *self.taps), potential.expand(len(filters), 3)


class Model(nn.Module):
    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.families = nn.ModuleList(Family(*family) for family in FAMILIES[ndim])
        self.experts = sum(len(family.copies) for family in self.families[: LEADING[ndim]])
        # Pairs of an expert and a filter that a symmetry turns into each other share one entry of the pooling.
        seeds = np.concatenate([family.seed[family.copies] for family in self.families])
        moves = [abs(seeds[:, turn] @ seeds.T).argmax(1) for turn in _symmetries(self.families[0].taps)]
        self.entries = torch.from_numpy(np.min([move[: self.experts, None] * len(seeds) + move for move in moves], 0))
        axes = np.array([_axis(seed.reshape(self.families[0].taps)) for seed in seeds])
        pooling = 0.02 + 0.15 * (axes[: self.experts] @ axes.T) ** 8 + 0.8 * np.eye(self.experts, len(seeds))
        self.pooling = nn.Parameter(torch.from_numpy(np.log(pooling)).flatten())
        self.powers = nn.Parameter(torch.zeros(2, dtype=torch.float64))  # of the clarity, in the weight and the scale

    def bank(self) -> Bank:
        filters, potentials = map(torch.cat, zip(*(family() for family in self.families), strict=True))
        return Bank(filters, self.pooling[self.entries].exp(), potentials[: self.experts])

    def settings(self, noise: float, bright: float) -> Tensor:
        """A weight and a scale for a problem. docs/learned-prior.md says what `noise` is."""
        return torch.tensor([noise, bright]) * (bright * noise / 4) ** self.powers


def _axis(taps: np.ndarray) -> np.ndarray:
    """The direction along which a filter varies most."""
    slopes = np.reshape(np.gradient(np.pad(taps, 2)), (taps.ndim, -1))
    return np.linalg.eigh(slopes @ slopes.T)[1][:, -1]


def _symmetries(taps: tuple[int, ...]) -> np.ndarray:
    """Every way to turn or mirror a filter, as an order of its taps. The first leaves it alone."""
    index, axes = np.arange(math.prod(taps)).reshape(taps), range(len(taps))
    flips = [chosen for count in range(len(taps) + 1) for chosen in itertools.combinations(axes, count)]
    return np.array(
        [np.flip(index.transpose(order), flip).ravel() for order in itertools.permutations(axes) for flip in flips]
    )
