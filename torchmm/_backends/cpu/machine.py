"""Turning LLVM's instructions into code for this processor."""

import functools
import threading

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


def register_bytes() -> int:
    return 64 if "+avx512f" in _features() else 32


@functools.cache
def _target() -> llvm.Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


@functools.cache
def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on some processors, and the name alone will do
        return ""
