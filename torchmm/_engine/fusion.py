"""`torch.compile` for the stretches of an iteration that are pure elementwise work."""

import types
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Method = TypeVar("Method", bound=Callable[..., Any])


class Fuser:
    """Compiles bound methods. They change nothing, so when compiling fails they are simply run again as they are."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._compiled: dict[tuple[int, str], Callable[..., Any]] = {}

    def __call__(self, method: Method, possible: bool = True) -> Method:
        if not (self.enabled and possible):
            return method
        return cast(Method, lambda *arguments: self._run(method, arguments))

    def _run(self, method: Any, arguments: tuple[Any, ...]) -> Any:
        name = id(method.__self__), method.__qualname__
        try:
            if name not in self._compiled:
                self._compiled[name] = torch.compile(_own_copy(method.__func__), dynamic=False, fullgraph=True)
            return self._compiled[name](method.__self__, *arguments)
        except Exception as error:  # a missing compiler shows up under many types
            self.enabled = False
            result = method(*arguments)
            cause = next((line for line in str(error).splitlines() if line.strip()), type(error).__name__)
            warnings.warn(f"compile=True did not work, so MM goes on without it: {cause}", RuntimeWarning, stacklevel=2)
            return result


def _own_copy(function: Any) -> Callable[..., Any]:
    """torch keeps a few compiled versions for each code object; one for each problem never runs out of them."""
    return types.FunctionType(function.__code__.replace(), function.__globals__, closure=function.__closure__)
