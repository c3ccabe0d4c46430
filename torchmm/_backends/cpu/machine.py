"""Turning LLVM's instructions into code for this processor."""

import ctypes
import functools
import threading
from collections.abc import Callable

import llvmlite.binding as llvm
from llvmlite import ir

WORD = ir.IntType(64)

_lock = threading.Lock()
_engines: list[llvm.ExecutionEngine] = []  # they own the code


def machine_code(function: ir.Function) -> int:
    """The function's address. No optimiser runs, so this takes milliseconds and needs no cache."""
    with _lock:
        machine = _target().create_target_machine(llvm.get_host_cpu_name(), _features(), opt=2, jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(function.module)), machine)
        engine.finalize_object()
        _engines.append(engine)
        return int(engine.get_function_address(function.name))


def word(builder: ir.IRBuilder, words: ir.Value, number: int) -> ir.Value:
    return builder.load(builder.gep(words, [WORD(number)]))


def same_bytes(first: int, second: int, length: int) -> bool:
    return not _memcmp()(first, second, length)


@functools.cache
def _memcmp() -> Callable[[int, int, int], int]:
    """The C library's, which LLVM finds on every system."""
    module, kind = ir.Module(), ir.FunctionType(ir.IntType(32), [ir.IntType(8).as_pointer()] * 2 + [WORD])
    function = ir.Function(module, kind, "compare")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(builder.call(ir.Function(module, kind, "memcmp"), function.args))
    return ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)(machine_code(function))


@functools.cache
def _target() -> llvm.Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on some processors, and the name alone will do
        return ""
