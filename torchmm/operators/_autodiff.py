"""Autograd in both directions: derivatives from an adjoint, and an adjoint from derivatives."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor
from torch.autograd import forward_ad

from ._support import has_values

Function = Callable[[Tensor], Tensor]


def is_differentiated(x: Tensor) -> bool:
    return (
        (x.requires_grad and torch.is_grad_enabled())
        or torch._C._are_functorch_transforms_active()
        or _is_vectorized(x)
        or forward_ad.unpack_dual(x).tangent is not None
    )


def is_recording() -> bool:
    return torch.is_grad_enabled() or forward_ad._current_level >= 0


def is_transformed(x: Tensor) -> bool:
    """Whether more is at work than a plain backward pass: `torch.func`, `vectorize=True` or forward mode."""
    return torch._C._are_functorch_transforms_active() or _is_vectorized(x) or forward_ad._current_level >= 0


def leaves(tensor: Tensor) -> Iterator[Tensor]:
    """The tensors whose `.grad` a backward pass from this one would fill."""
    if tensor.grad_fn is None and tensor.requires_grad:
        yield tensor
    yield from (node.variable for node in nodes_behind(tensor) if hasattr(node, "variable"))


def nodes_behind(tensor: Tensor) -> Iterator[Any]:
    """Each node of autograd's graph that leads to this tensor."""
    nodes: list[Any] = [tensor.grad_fn]
    seen = set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            nodes += [parent for parent, _ in node.next_functions]


def differentiable_product(x: Tensor, product: Function, adjoint: Function) -> Tensor:
    """`product(x)` as one node of autograd.

    With `vectorize=True` or `is_grads_batched=True`, autograd hides batch axes inside x, one for each level of nesting,
    and does not ask `Product.vmap`. They are brought to the front for the product, and then hidden again.
    """
    levels: list[int] = []
    level = 0
    while _is_vectorized(x):
        level += 1
        exposed = torch._remove_batch_dim(x, level, 0, len(levels))  # an empty axis if x has none at this level
        if exposed.shape[len(levels)] or not _is_vectorized(exposed):
            x = exposed
            levels.append(level)
    y = Product.apply(x, product, adjoint)
    for level in levels:
        y = torch._add_batch_dim(y, 0, level)
    return y


def _is_vectorized(x: Tensor) -> bool:
    return not torch.compiler.is_compiling() and torch._C._functorch.is_legacy_batchedtensor(x)


class Product(torch.autograd.Function):
    """A linear map as one autograd node. Its backward is the same node with the two products swapped."""

    @staticmethod
    def forward(x: Tensor, product: Function, adjoint: Function) -> Tensor:
        # Autograd forbids in-place edits to a view made in here, and detach() hides that it is one.
        return product(x).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Function, Function], output: Tensor) -> None:
        _, ctx.product, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return differentiable_product(gradients[0], ctx.adjoint, ctx.product), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return differentiable_product(tangents[0], ctx.product, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, None, None], *inputs: Any) -> tuple[Tensor, int]:
        x, product, adjoint = inputs
        return Product.apply(x.movedim(in_dims[0], 0), product, adjoint), 0


class NotDifferentiable(TypeError):
    def __init__(self, name: str) -> None:
        super().__init__(f"autograd cannot see through the forward of {name}, so it needs an explicit adjoint")


class Graph(NamedTuple):
    leaf: Tensor
    output: Tensor


class Trace:
    """The graph of the latest forward product. The map is linear, so that graph is its adjoint at every point."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.graph: Graph | None = None

    def recording(self, function: Function) -> Function:
        def record(x: Tensor) -> Tensor:
            self.graph = None
            with torch.inference_mode(False), torch.enable_grad():
                leaf = x.clone().requires_grad_()
                try:
                    y = function(leaf.clone())
                except RuntimeError as error:
                    if "requires grad" in str(error):
                        raise NotDifferentiable(self.name) from error
                    raise
            if isinstance(y, Tensor) and y.requires_grad:
                self.graph = Graph(leaf, y)
            return y

        return record

    def has_other_leaves(self) -> bool:
        return self.graph is not None and any(leaf is not self.graph.leaf for leaf in leaves(self.graph.output))

    def pull_back(self, function: Function, y: Tensor, input_shape: Size) -> Tensor:
        if self.graph is not None:
            x = self.graph.leaf
            if (x.shape, x.dtype, x.device, has_values(x)) == (input_shape, y.dtype, y.device, has_values(y)):
                try:
                    return self._gradient(y)
                except RuntimeError:
                    pass  # a tensor that the graph saved has since been edited: record it again
        self.recording(function)(y.new_zeros(input_shape))
        return self._gradient(y)

    def _gradient(self, y: Tensor) -> Tensor:
        if self.graph is not None:
            x, output = self.graph
            with torch.inference_mode(False):
                (gradient,) = torch.autograd.grad(output, x, y.to(output), retain_graph=True, allow_unused=True)
            if gradient is not None:
                return gradient
        raise NotDifferentiable(self.name)
