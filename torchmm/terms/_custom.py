"""The binding of a user's term, made from its public methods."""

from typing import Any

import torch
from torch import Tensor

from .._backends.vocabulary import finite
from .._scalars import Scalar, as_tensor, on_host
from .._vectors import column, dot, normal_probes
from ..linesearch import Line, Sample
from ..operators import Operator
from ._binding import Binding, Setting
from ._formulas import Local


class CustomBinding(Binding):
    fused = False

    def __init__(self, term: Any, operator: Operator | None, setting: Setting) -> None:
        super().__init__(term, operator, setting)
        # A flat probe would miss a term made of differences.
        self.signs = normal_probes(1, self.output_shape.numel(), self.like)[0].sign()

    def evaluate(self, u: Tensor) -> Local:
        curvature = self._call("curvature", u, self.signs.expand_as(u)).clamp(min=0)
        if curvature.shape == u.shape:
            curvature = curvature + 0.01 * curvature.mean(-1, keepdim=True)
        else:
            curvature = (curvature.sum(-1, keepdim=True) / u.shape[-1]).expand_as(u)
        value = on_host(self._call("value", u).sum(-1))
        return Local(value, self._call("gradient", u), curvature)

    def line(self, u: Tensor, delta: Tensor, kept: Tensor | None = None) -> Line:
        first = self._call("gradient", u)

        def sample(step: Scalar | None, both_ways: bool) -> Sample:
            here = u if step is None else torch.addcmul(u, column(as_tensor(step, u)), delta)
            curvature = self._call("curvature", here, delta).sum(-1).clamp(min=0)
            rise = torch.zeros_like(curvature) if step is None else dot(self._call("gradient", here) - first, delta)
            reach = self.term.reach(self._shaped(here), self._shaped(delta))
            reaches = [] if reach is None else [finite(self._rows(reach, "reach"), torch.inf).amin(-1)]
            return _sample(*self.backend.read(rise, curvature, *reaches))

        return sample

    def hessian(self, u: Tensor, delta: Tensor) -> Tensor:
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(self._call("value", u).sum(), u, create_graph=True)
            if not gradient.requires_grad:
                return torch.zeros_like(delta)
            products = [
                torch.autograd.grad(gradient, u, one, retain_graph=True, materialize_grads=True)[0]
                for one in delta.reshape(-1, *u.shape)
            ]
        return torch.stack(products).reshape(delta.shape)

    def _shaped(self, vector: Tensor) -> Tensor:
        return vector.reshape(self.batch + self.output_shape)

    def _call(self, method: str, *vectors: Tensor) -> Tensor:
        return self._rows(getattr(self.term, method)(*map(self._shaped, vectors)), method)

    def _rows(self, result: Any, method: str) -> Tensor:
        rows = torch.as_tensor(result, dtype=self.like.dtype, device=self.like.device)
        if method == "reach" and not rows.ndim:
            rows = rows.expand(self.batch)
        if rows.shape[: len(self.batch)] != self.batch:
            raise ValueError(
                f"{self.name}.{method} returned shape {tuple(rows.shape)}; with batch_dims it must keep the "
                f"leading axes {tuple(self.batch)}"
            )
        return rows.reshape(*self.batch, -1)


def _sample(rise: Scalar, curvature: Scalar, reach: Scalar | None = None) -> Sample:
    return Sample(rise, curvature, reach=reach, reversible=False)
