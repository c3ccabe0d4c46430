"""Keeping autocast and TF32 away from our arithmetic. A product that they rounded would be neither linear nor the
adjoint of its partner, and a gradient would not be that of its value.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch


class _Switches:
    """torch's permissions to round products. They belong to the process, so the last thread out puts them back."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, list[Callable[[], None]]()

    def hold(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo = _forbid_rounding()
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                for undo in self._undo:
                    undo()


_SWITCHES = _Switches()
# Each of the older switches, with its setting for full precision and the newer ones that it sets too.
_OLDER: list[tuple[Callable[[], Any], Callable[[Any], None], Any, list[tuple[str, str]]]] = [
    (
        torch.get_float32_matmul_precision,
        torch.set_float32_matmul_precision,
        "highest",
        [("cuda", "matmul"), ("mkldnn", "matmul")],
    ),
    (torch._C._get_cudnn_allow_tf32, torch._C._set_cudnn_allow_tf32, False, [("cuda", "conv"), ("cuda", "rnn")]),
]
_get_newer: Any = getattr(torch._C, "_get_fp32_precision_getter", None)
_set_newer: Any = getattr(torch._C, "_set_fp32_precision_setter", None)


def _forbid_rounding() -> list[Callable[[], None]]:
    """Returns what undoes it."""
    undo: list[Callable[[], None]] = []
    for read, write, full, newer in _OLDER:
        try:
            if (before := read()) != full:
                write(full)
                undo.append(functools.partial(write, before))
        except RuntimeError:  # the newer switches have been used, and torch refuses to mix the two
            for switch in newer:
                undo.append(functools.partial(_put_back, switch, _get_newer(*switch)))
                _set_newer(*switch, "ieee")
    return undo


def _put_back(switch: tuple[str, str], setting: str) -> None:
    """A switch that followed a more general one goes on following it."""
    _set_newer(*switch, "none")
    if _get_newer(*switch) != setting:
        _set_newer(*switch, setting)


class FullPrecision:
    """A context in which products on this device keep all their digits."""

    def __init__(self, device: torch.device) -> None:
        self._kind = device.type
        is_on = self._kind != "meta" and torch.amp.is_autocast_available(self._kind)
        self._autocast = (
            torch.autocast(self._kind, enabled=False) if is_on and torch.is_autocast_enabled(self._kind) else None
        )
        self._holds = not torch.compiler.is_compiling()  # a compiled graph cannot set switches

    def __enter__(self) -> None:
        if self._autocast is not None:
            self._autocast.__enter__()
        if self._holds:
            _SWITCHES.hold()

    def __exit__(self, *error: Any) -> None:
        if self._holds:
            _SWITCHES.release()
        if self._autocast is not None:
            self._autocast.__exit__(*error)

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Inside the context, the caller's settings again."""
        _SWITCHES.release()
        try:
            with nullcontext() if self._autocast is None else torch.autocast(self._kind):
                yield
        finally:
            _SWITCHES.hold()
