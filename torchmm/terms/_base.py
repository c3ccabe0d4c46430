"""A term is a function of u = operator(x): a loss for any optimizer, and a source of majorants for ours."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import real_tensor
from ..operators import Operator, as_operator, fit_operator
from ._custom import CustomKernel
from ._kernel import Kernel, Setting


class Term(nn.Module):
    """A function of `u = operator(x)`; `operator=None` is the identity. `term(x)` is its value, as a loss.

    A subclass writes `value` and `curvature`, and may add `gradient` and `reach`. All four return one number for each
    row of the term, and the optimizer does the summing. Axes of a batch stay in front.
    """

    _kernel: type[Kernel] = CustomKernel
    _data: str | None = None  # the buffer that has u's shape
    _tunable: tuple[str, ...] = ("weight", "mu")  # settings whose edits the optimizer notices
    _watcher: Callable[[Tensor, Tensor], None] | None = None

    def __init__(self, operator: Any = None) -> None:
        super().__init__()
        self.operator: Operator | None = None if operator is None else as_operator(operator)
        self._placed: set[str] = set()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_kernel" not in vars(cls) and "value" in vars(cls):
            cls._kernel = CustomKernel  # a parent's kernel would go on minimising the parent's function

    def value(self, u: Tensor) -> Tensor:
        """The rows whose sum is the term, differentiable by autograd."""
        raise NotImplementedError(f"{type(self).__name__} must define value(u)")

    def gradient(self, u: Tensor) -> Tensor:
        """The gradient of that sum with respect to u. By default it comes from autograd."""
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            return torch.autograd.grad(self.value(u).sum(), u)[0]

    def curvature(self, u: Tensor, delta: Tensor) -> Tensor:
        """Rows whose sum m makes `value + t·slope + m·t²/2` lie above the term at `u + t·delta`, for 0 <= t <= reach.

        Any bound on the second derivative along `delta` will do.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define curvature(u, delta); a loss with no known bound goes in the closure"
        )

    def reach(self, u: Tensor, delta: Tensor) -> Tensor | None:
        """Rows whose minimum is the largest t for which `curvature` holds. None, the default, means every t."""
        return None

    def forward(self, x: Tensor) -> Tensor:
        """The term at x, summed over every axis."""
        if not isinstance(x, Tensor) or not x.is_floating_point():
            x = real_tensor(x, "x")
        self._require_device(x)
        operator = self._operator_for(x)
        u = x if operator is None else operator(x)
        self._require_shape(u.shape, range(u.ndim + 1))
        loss = self.value(u).sum()
        if self._watcher is not None:
            self._watcher(x, loss)
        return loss

    def _bind(self, setting: Setting) -> Kernel:
        self._require_device(setting.x)
        return setting.substitutes.get(self._kernel, self._kernel)(self, self._operator_for(setting.x), setting)

    def _settings(self) -> list[Any]:
        return [value for name in self._tunable if (value := getattr(self, name, None)) is not None]

    def _identity(self) -> list[Tensor]:
        """What tells this term from another of its class, apart from the operator and the weight."""
        return [buffer for buffer in self.buffers(recurse=False) if buffer.layout == torch.strided]

    def _hold(self, name: str, value: Any) -> None:
        """Keep an array as a buffer. One that was not given as a tensor has no device of its own, and follows x."""
        if isinstance(value, Tensor) and value.ndim:
            self._placed.add(name)
        self.register_buffer(name, None if value is None else real_tensor(value, name))

    def _operator_for(self, x: Tensor) -> Operator | None:
        if self.operator is None:
            return None
        data = None if self._data is None else getattr(self, self._data)
        return fit_operator(self.operator, x.shape, data.shape if data is not None and data.ndim else None)

    def _require_device(self, x: Tensor) -> None:
        for name in sorted(self._placed):
            if (device := getattr(self, name).device) != x.device:
                raise ValueError(
                    f"{name} of {type(self).__name__} is on device {device} but x is on {x.device}; "
                    "move the term with .to(x.device)"
                )

    def _require_shape(self, shape: torch.Size, batch_dims: Any) -> None:
        """Data must be one number or match u exactly, less any of these numbers of leading axes."""
        data = None if self._data is None else getattr(self, self._data)
        if data is None or not data.ndim or data.numel() == shape.numel() == 1:
            return
        if not any(data.shape == shape[skip:] for skip in batch_dims):
            raise ValueError(
                f"{self._data} of {type(self).__name__} has shape {tuple(data.shape)}, but "
                f"{'x' if self.operator is None else 'operator(x)'} has shape {tuple(shape)}"
            )
