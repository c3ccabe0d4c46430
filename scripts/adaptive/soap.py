"""SOAP (Vyas et al., 2024): Adam in the eigenbases of each layer's gradients. A small network learns far sooner."""

from collections.abc import Mapping

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _REFRESH = 0.95, 0.99, 30


class _Layer:
    def __init__(self, layer: Tensor) -> None:
        self.layer, (rows, columns) = layer, layer.flatten(1).shape
        self.mean, self.square = torch.zeros(2, rows, columns)
        self.covariances = [torch.zeros(rows, rows), torch.zeros(columns, columns)]
        self.bases = [torch.eye(rows), torch.eye(columns)]

    def step(self, rate: float, count: int) -> None:
        gradient = self.layer.grad.flatten(1)
        for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
            covariance.addmm_(side, side.T, beta=_MEMORY)
        left, right = self.bases
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        self.square.lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
        size = (self.square / (1 - _MEMORY**count)).sqrt()
        move = left @ (left.T @ self.mean @ right / (size + 1e-3 * size.mean() + 1e-30)).clamp(-2, 2) @ right.T
        self.layer.sub_(move.view(self.layer.shape), alpha=rate)
        if count < 10 or count % (_REFRESH * (1 + 2 * (len(right) > 500))) == 0:
            self.bases = [
                torch.linalg.eigh(each.double() / (each.trace() + 1e-30))[1].float() for each in self.covariances
            ]
            turns = [(new.T @ old).square() for new, old in zip(self.bases, (left, right), strict=True)]
            self.square = turns[0] @ self.square @ turns[1].T


class Soap:
    def __init__(self, layers: Mapping[str, Tensor]) -> None:
        self.layers, self.count = {name: _Layer(layer) for name, layer in layers.items()}, 0

    @torch.no_grad()
    def step(self, rates: Mapping[str, float]) -> None:
        self.count += 1
        for name, layer in self.layers.items():
            layer.step(rates[name], self.count)
