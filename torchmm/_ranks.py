"""Talk among torchrun's ranks, and stop them all when one is lost.

The ranks solve alone for as long as they need, so no timeout on the final exchange could tell a slow rank from a dead
one. A thread on each rank therefore calls the roll a few times a second. It also carries finished work to rank 0.
"""

import atexit
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

from ._messages import LOG, InputError, Refusal

ROLL_CALL_SECONDS = 0.2
ARRIVAL_SECONDS = 300  # for every rank to start and import torch
GRACE_SECONDS = 1  # torchrun kills every rank when one exits; the one that failed must first say why
WORKING, STOPPING, DONE, FAILED = range(4)
Value = TypeVar("Value")


class Alone:
    """A single process, with the methods of `Ranks`."""

    rank, size = 0, 1

    def __init__(self) -> None:
        self.undisturbed = threading.RLock()  # while it is held, losing a rank does not end this one
        self.stop = threading.Event()  # once it is set on one rank, it is set on all
        self.receive: Callable[[Any], None] = lambda parcel: None  # on rank 0, takes what any rank sends
        self.clean_up: Callable[[], None] = lambda: None  # before this process ends because another was lost

    def exchange(self, value: Value) -> list[Value]:
        """Every rank's value, once all that was sent has been received."""
        return [value]

    def send(self, parcel: object) -> None:
        with self.undisturbed:
            self.receive(parcel)


class Ranks(Alone):
    """One of several processes started by torchrun."""

    def __init__(self, device: object, timeout: float) -> None:
        import torch
        import torch.distributed as dist

        super().__init__()
        if str(device) == "cuda" and torch.cuda.is_available():
            local, present = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
            if local >= present:
                raise InputError(f"local rank {local} has no GPU; this machine has {present}", "device")
            torch.cuda.set_device(local)
        with self._talking():
            if not dist.is_initialized():
                dist.init_process_group("gloo", timeout=timedelta(seconds=max(timeout, ARRIVAL_SECONDS)))
                atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
            self._roll: Any = dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))
            self._group: Any = dist.new_group(backend="gloo", timeout=timedelta(days=365))
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self._state, self._outbox = WORKING, queue.Queue[object](1)
        self._failure: Exception | None = None  # of `receive`, for the main thread to raise
        self._roll_call = threading.Thread(target=self._call_the_roll, daemon=True)
        self._roll_call.start()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, ValueError) as error:
            raise Refusal(f"lost contact with another rank ({str(error).splitlines()[0]})") from error

    def _call_the_roll(self) -> None:
        import torch
        import torch.distributed as dist

        while True:
            roll = torch.zeros(2, self.size, dtype=torch.int64, device="cpu")
            roll[0, self.rank] = max(self._state, STOPPING * self.stop.is_set())
            roll[1, self.rank] = self._outbox.qsize()
            try:
                dist.all_reduce(roll, group=self._roll)
                states, senders = roll[0], roll[1].nonzero().flatten().tolist()
                for sender in senders:
                    self._carry(sender)
            except RuntimeError:
                return self._abandon("another rank died or fell silent")
            if (states == FAILED).any():
                return self._abandon(f"rank {states.tolist().index(FAILED)} failed")
            if (states == DONE).all():
                return None
            if (states == STOPPING).any():
                self.stop.set()
            time.sleep(0 if senders else ROLL_CALL_SECONDS)

    def _carry(self, sender: int) -> None:
        import torch
        import torch.distributed as dist

        if self.rank == sender:
            dist.send_object_list([self._outbox.get()], 0, self._roll, torch.device("cpu"))
            dist.recv_object_list([None], 0, self._roll, torch.device("cpu"))
            self._outbox.task_done()
        elif self.rank == 0:
            dist.recv_object_list(box := [None], sender, self._roll, torch.device("cpu"))
            try:
                super().send(box[0])
            except Exception as error:
                self._failure = error
                self.stop.set()
            dist.send_object_list([None], sender, self._roll, torch.device("cpu"))

    def _abandon(self, cause: str) -> None:
        with self.undisturbed:
            if self._state != FAILED:  # a rank that failed has its own error to print
                LOG.error(f"rank {self.rank} stops, because {cause}")
                self.clean_up()
                time.sleep(GRACE_SECONDS)
                os._exit(1)  # the main thread may be blocked where no exception can reach it

    def leave(self, state: int) -> None:
        self._state = state
        self._roll_call.join()

    def exchange(self, value: Value) -> list[Value]:
        import torch.distributed as dist

        values: list[Any] = [None] * self.size
        self._outbox.join()
        with self._talking():
            dist.all_gather_object(values, value, self._group)
        if self._failure is not None:
            raise self._failure
        return values

    def send(self, parcel: object) -> None:
        super().send(parcel) if self.rank == 0 else self._outbox.put(parcel)


_joined: list[Ranks] = []


@contextmanager
def join_ranks(device: object, timeout: float) -> Iterator[Alone]:
    """The ranks that torchrun started, or this process alone. Joining again within gives the same."""
    if _joined or os.environ.get("WORLD_SIZE", "1") == "1" or not {"RANK", "MASTER_ADDR"} <= set(os.environ):
        yield _joined[0] if _joined else Alone()
        return
    _joined.append(ranks := Ranks(device, timeout))
    state = FAILED
    try:
        yield ranks
        state = DONE
    finally:
        _joined.clear()
        ranks.leave(state)
