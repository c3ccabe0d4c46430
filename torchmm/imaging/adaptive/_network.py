"""The network: one hidden layer at each sample, and a small U-Net on coarser grids that tells it of the neighbourhood.

The instrument's traits and the round's number set its biases. It works in float32, whatever the image's dtype.
"""

import functools
from collections.abc import Callable, Mapping
from importlib import resources

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ._evidence import TRAITS
from ._features import ANCHORS, feature_count, output_count

FORMAT = 1
ROUNDS = 3
_HIDDEN, _MIDDLE, _COARSE, _TRAIT_UNITS = 16, {2: 24, 3: 16}, 32, 32


def layer_shapes(ndim: int) -> dict[str, tuple[int, ...]]:
    taps, middle, seen, given = (3,) * ndim, _MIDDLE[ndim], feature_count(ndim), output_count(ndim) + 1
    return {
        "traits": (_TRAIT_UNITS, TRAITS + ROUNDS),
        "biases": (sum(_bias_counts(ndim)), _TRAIT_UNITS + TRAITS + ROUNDS),
        "first": (_HIDDEN, seen),
        "down": (middle, _HIDDEN, *taps),
        "further": (_COARSE, middle, *taps),
        "wide": (_COARSE, _COARSE, *taps),
        "wider": (_COARSE, _COARSE, *taps),
        "back": (middle, _COARSE, *(1,) * ndim),
        "mix": (middle, middle, *taps),
        "up": (_HIDDEN, middle, *taps),
        "last": (given, _HIDDEN),
        "direct": (given, seen),
    }


def _bias_counts(ndim: int) -> list[int]:
    return [output_count(ndim) + 1, _HIDDEN, _MIDDLE[ndim], _COARSE, _COARSE, _MIDDLE[ndim]]


class Network:
    """At work on one round of some problems.

    Features and logarithms are (channels, problems, *grid). The rest is (problems, channels, *grid), with the channels
    last in memory, which is how convolutions are fast.
    """

    def __init__(self, layers: Mapping[str, Tensor], traits: Tensor, round_: int) -> None:
        self.layers, self.ndim = layers, layers["down"].ndim - 2
        given = functional.pad(traits.to(layers["traits"]), (0, ROUNDS))
        given[:, TRAITS + round_] = 1
        units = torch.cat([(given @ layers["traits"].T).tanh(), given], 1)
        biases = (units @ layers["biases"].T).view(len(units), -1, *[1] * self.ndim).split(_bias_counts(self.ndim), 1)
        self.output_bias, self.hidden_bias, *self.inner_biases = biases

    def hidden(self, features: Tensor) -> Tensor:
        rows = features.flatten(1).T @ self.layers["first"].T
        return rows.unflatten(0, features.shape[1:]).movedim(-1, 1).add_(self.hidden_bias)

    def pooled(self, values: Tensor) -> Tensor:
        """To the next coarser grid."""
        values = _by_planes(lambda planes: functional.avg_pool2d(planes, 2, ceil_mode=True), _rectified(values))
        if self.ndim == 2:
            return values
        planes = values.movedim(1, -1)
        planes = torch.cat([planes, planes[:, -1:]], 1) if planes.shape[1] % 2 else planes
        return planes.unflatten(1, (-1, 2)).mean(2).movedim(-1, 1)

    def context(self, pooled: Tensor) -> Tensor:
        biases = self.inner_biases
        middle = self._convolved("down", pooled).add_(biases[0])
        coarse = self._convolved("further", self.pooled(middle)).add_(biases[1])
        coarse = self._convolved("wide", _rectified(coarse)).add_(coarse).add_(biases[2])
        coarse = self._convolved("wider", _rectified(coarse), 2).add_(coarse)
        middle = middle + self.enlarged(self._convolved("back", _rectified(coarse, True)), middle.shape[2:])
        middle = self._convolved("mix", _rectified(middle)).add_(middle).add_(biases[3])
        return self._convolved("up", _rectified(middle, True))

    def enlarged(self, values: Tensor, shape: tuple[int, ...]) -> Tensor:
        """To the next finer grid, which has this shape."""
        if self.ndim == 3:
            planes = values.movedim(1, -1)
            edged = torch.cat([planes[:, :1], planes, planes[:, -1:]], 1)
            halves = [planes.lerp(edged[:, :-2], 0.25), planes.lerp(edged[:, 2:], 0.25)]
            values = torch.stack(halves, 2).flatten(1, 2).movedim(-1, 1)
        values = _by_planes(lambda planes: functional.interpolate(planes, scale_factor=2.0, mode="bilinear"), values)
        return values if values.shape[2:] == shape else values[tuple(map(slice, (*values.shape[:2], *shape)))]

    def logarithms(self, features: Tensor, hidden: Tensor, context: Tensor) -> Tensor:
        """Of the weights. The context is on the features' grid."""
        units = _rectified(hidden + context, True).movedim(1, -1).flatten(0, -2)
        rows = (self.layers["direct"] @ features.flatten(1)).addmm_(self.layers["last"], units.T)
        rows = rows.unflatten(1, features.shape[1:]).add_(self.output_bias.transpose(0, 1))
        # The last row sets how fast each weight falls with its own response: slowly in texture, and fast at edges.
        weights, anchors, tilt = rows.split([len(rows) - ANCHORS, ANCHORS - 1, 1])
        return torch.cat([weights.addcmul(tilt, features[: len(weights)]), anchors])

    def _convolved(self, name: str, values: Tensor, dilation: int = 1) -> Tensor:
        convolve, taps = functional.conv2d if self.ndim == 2 else functional.conv3d, self.layers[name]
        return convolve(
            values,
            taps.movedim(1, -1).contiguous().movedim(-1, 1),
            padding=dilation * (taps.shape[-1] // 2),
            dilation=dilation,
        )


def _rectified(values: Tensor, is_spent: bool = False) -> Tensor:
    return functional.leaky_relu(values, 0.05, inplace=is_spent)


def _by_planes(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """torch pools and interpolates several times faster in two dimensions than in three."""
    if values.ndim == 4:
        return function(values)
    planes = function(values.movedim(1, -1).flatten(0, 1).movedim(-1, 1))
    return planes.movedim(1, -1).unflatten(0, (len(values), -1)).movedim(-1, 1)


@functools.cache
@torch.inference_mode(False)
def shipped(kind: str) -> dict[str, Tensor]:
    with (resources.files(__package__) / f"{kind}.npz").open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return {name: torch.from_numpy(arrays[name]).float() for name in arrays if name != "format"}
