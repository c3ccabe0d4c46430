"""Gradients to whatever a user's own product computes with: a parameter, a buffer, or a tensor that it closes over.

Only running the product can show the last kind, so each call that autograd may follow looks at what came out.
From the first sign of such a tensor on, the product is left to autograd.
"""

from functools import partial
from typing import Any

import torch
from torch import Size, Tensor

from .._vectors import normal_probes
from ._autodiff import (
    Function,
    NotDifferentiable,
    Trace,
    differentiable_product,
    is_differentiated,
    is_recording,
    is_transformed,
)
from ._given import Given, tensors_of, wants_derivative
from ._support import Cache, has_values, leading


class Tracked(Given):
    """The side of an operator that faces autograd."""

    _cache: Cache

    @property
    def input_shape(self) -> Size:
        raise NotImplementedError

    @property
    def output_shape(self) -> Size:
        raise NotImplementedError

    def _matvec(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _rmatvec(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _recorded(self, x: Tensor, transposed: bool = False) -> Tensor:
        """The user's `forward` or `adjoint`, with whatever graph it makes."""
        raise NotImplementedError

    def _derives_adjoint(self) -> bool:
        raise NotImplementedError

    def _trace(self) -> Trace:
        return self._cache.setdefault("trace", Trace(self._get_name()))

    def _learns(self) -> bool:
        """Whether autograd may now have more to reach than x."""
        return is_recording()

    def _tracked(self, x: Tensor, transposed: bool = False) -> Tensor:
        """A x or Aᵀ x, from which autograd reaches x and the operator's tensors."""
        if not self._learns():
            return self._constant(x, transposed)
        if "learns" not in self._cache and not self._holds_learnt():
            if is_transformed(x):
                if not self._closes_over_learnt(x):
                    return self._constant(x, transposed)
            elif (y := self._unless_learnt(x, transposed)) is not None:
                return self._linked(y, x, transposed)
            self._cache["learns"] = True
        if is_transformed(x) or self._is_transparent(x):
            return self._pulled_back(x) if transposed else self._recorded(x)
        y = self._recorded(x.detach(), transposed)
        if not y.requires_grad and (self._holds_learnt() or self._closes_over_learnt(x)):
            raise ValueError(
                f"a tensor in {self._get_name()} requires grad, but autograd cannot follow it through the product; "
                "write the product in torch, or call requires_grad_(False) on that tensor"
            )
        return self._linked(y, x, transposed)

    def _constant(self, x: Tensor, transposed: bool) -> Tensor:
        """The product, from which autograd reaches only x."""
        product, adjoint = (self._rmatvec, self._matvec) if transposed else (self._matvec, self._rmatvec)
        return differentiable_product(x, product, adjoint) if is_differentiated(x) else product(x)

    def _linked(self, y: Tensor, x: Tensor, transposed: bool) -> Tensor:
        return _Linear.apply(y, x, partial(self._tracked, transposed=not transposed)) if x.requires_grad else y

    def _holds_learnt(self) -> bool:
        return any(map(wants_derivative, tensors_of(self)))

    def _closes_over_learnt(self, like: Tensor) -> bool:
        try:
            return wants_derivative(self._recorded(torch.zeros(self.input_shape, dtype=like.dtype, device=like.device)))
        except RuntimeError:  # under torch.func, a product that leaves torch can run only inside an autograd node
            return False

    def _unless_learnt(self, x: Tensor, transposed: bool) -> Tensor | None:
        """The plain product, or None if making it showed a tensor that requires grad."""
        if self._derives_adjoint():
            y = self._rmatvec(x) if transposed else self._matvec(x)
            return None if self._trace().has_other_leaves() else y
        y = self._recorded(x.detach(), transposed)
        return None if y.requires_grad else y

    def _is_transparent(self, like: Tensor) -> bool:
        """Whether autograd sees all of `forward`. A part that leaves torch would be missing from its adjoint."""
        if "transparent" not in self._cache and has_values(like):
            self._matvec(like.new_zeros(self.input_shape))
            y = normal_probes(1, self.output_shape.numel(), like).reshape(self.output_shape)
            given = self._rmatvec(y)
            try:
                error = (Trace("").pull_back(self._recorded, y, given.shape) - given).abs().max()
                self._cache["transparent"] = bool(error <= torch.finfo(torch.float32).eps ** 0.5 * given.abs().max())
            except NotDifferentiable:
                self._cache["transparent"] = False
        return self._cache.get("transparent", True)

    def _pulled_back(self, y: Tensor) -> Tensor:
        """Aᵀ y by autograd, in a form that can be differentiated again."""
        x = y.new_zeros(leading(y, self.output_shape) + self.input_shape)
        if torch._C._are_functorch_transforms_active():
            return torch.func.vjp(self._recorded, x)[1](y)[0]
        with torch.enable_grad():
            return torch.autograd.grad(self._recorded(x.requires_grad_()), x, y, create_graph=True)[0]


class _Linear(torch.autograd.Function):
    """Passes on `product`, which was made from x out of autograd's sight, and gives x its gradient by the adjoint."""

    @staticmethod
    def forward(ctx: Any, product: Tensor, x: Tensor, adjoint: Function) -> Tensor:
        ctx.adjoint = adjoint
        return product.detach()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        return gradients[0], ctx.adjoint(gradients[0]), None
