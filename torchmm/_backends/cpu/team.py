"""Running machine code on every core.

Threads of ours would fight torch's, which keep spinning between its calls. So the work goes to the OpenMP runtime
that torch has loaded, through the entry point that OpenMP programs use. Only where there is none do we start our own.

The work is cut into tasks, each one span of one problem, and the code is called as `code(start, stop, words, task)`.
The cut does not depend on the number of threads, so neither do the results.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import torch
from llvmlite import ir

from .machine import WORD, machine_code, word

# The work from which threads gain more than waking them costs: torch's, and our own, which sleep.
THREADED, THREADED_BY_US = 2**15, 2**17

SIGNATURE = ir.FunctionType(ir.VoidType(), [WORD, WORD, WORD.as_pointer(), WORD])
_TAKEN, _DONE, _SHARES, _CODE, _LAST, _WORDS, _PROBLEMS, _SIZE, _SPAN = range(9)
_Frame = ctypes.c_int64 * 9


class Job:
    """Code and its tasks. Fill in `words` before each run.

    `work` is roughly the number of entries touched. The code `last`, if any, is called once all tasks are done.
    """

    def __init__(self, code: int, length: int, problems: int, size: int, span: int, work: int, last: int = 0) -> None:
        self.words, self.work = ctypes.create_string_buffer(length), work
        self._frame = _Frame(0, 0, 1, code, last, ctypes.addressof(self.words), problems, size, span)
        self._alone, self._worker = _worker()

    def run(self) -> None:
        """Call the code for every task, without the GIL, and wait."""
        start_team, frame = openmp(), self._frame
        threads = torch.get_num_threads() if self.work >= (THREADED if start_team else THREADED_BY_US) else 1
        frame[_TAKEN], frame[_DONE], frame[_SHARES] = 0, 0, threads
        if threads == 1:
            self._alone(frame)
        elif start_team is not None:
            start_team(self._worker, frame, threads, 0)
        else:
            others = [_pool(os.getpid(), threads - 1).submit(self._alone, frame) for _ in range(threads - 1)]
            try:
                self._alone(frame)
            finally:
                _wait(others)


@functools.cache
def openmp() -> Callable[..., None] | None:
    """The function that starts a team of torch's threads. The Windows build of torch has none."""
    try:
        start_team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start_team.argtypes, start_team.restype = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return start_team


@functools.lru_cache(1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it needs a pool of its own."""
    return ThreadPoolExecutor(threads, "torchmm")


def _wait(others: list[Future[None]]) -> None:
    """Even through Ctrl-C: the caller is about to free the memory that they write to."""
    try:
        for other in others:
            if not other.cancel():
                other.result()
    except KeyboardInterrupt:
        _wait(others)
        raise


@functools.cache
def _worker() -> tuple[Callable[..., None], int]:
    """What each thread runs, and its address: take the next share of the tasks, until none is left."""
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [WORD.as_pointer()]), "worker")
    entry, take, share, more, task, shared, done = (function.append_basic_block() for _ in range(7))
    b, frame, one = ir.IRBuilder(entry), function.args[0], WORD(1)
    shares, code, finish, words, problems, size, span = (word(b, frame, at) for at in range(_SHARES, _SPAN + 1))
    words = b.inttoptr(words, WORD.as_pointer())
    spans = b.udiv(b.add(size, b.sub(span, one)), span)
    tasks = b.mul(problems, spans)
    b.branch(take)

    b.position_at_end(take)
    taken = b.atomic_rmw("add", b.gep(frame, [WORD(_TAKEN)]), one, "monotonic")
    b.cbranch(b.icmp_unsigned("<", taken, shares), share, done)
    b.position_at_end(share)
    first, last = (b.udiv(b.mul(tasks, number), shares) for number in (taken, b.add(taken, one)))
    b.branch(more)

    b.position_at_end(more)
    number = b.phi(WORD)
    number.add_incoming(first, share)
    b.cbranch(b.icmp_unsigned("<", number, last), task, shared)
    b.position_at_end(task)
    start = b.mul(b.urem(number, spans), span)
    stop = b.select(b.icmp_unsigned("<", b.add(start, span), size), b.add(start, span), size)
    b.call(b.inttoptr(code, SIGNATURE.as_pointer()), [start, stop, words, number])
    number.add_incoming(b.add(number, one), task)
    b.branch(more)

    b.position_at_end(shared)
    others = b.atomic_rmw("add", b.gep(frame, [WORD(_DONE)]), one, "acq_rel")
    with b.if_then(b.and_(b.icmp_unsigned("==", b.add(others, one), shares), b.icmp_unsigned("!=", finish, WORD(0)))):
        b.call(b.inttoptr(finish, SIGNATURE.as_pointer()), [WORD(0), WORD(0), words, WORD(0)])
    b.branch(take)

    b.position_at_end(done)
    b.ret_void()
    worker = machine_code(function)
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(worker), worker
