"""Talk among torchrun's ranks, and stop them all when one is lost.

The ranks solve alone for as long as they need, so no timeout on the final exchange could tell a slow rank from a dead
one. A thread on each rank therefore calls the roll a few times a second.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from torchmm.cli import console

ROLL_CALL_SECONDS = 0.2
ARRIVAL_SECONDS = 300  # for every rank to start and import torch
GRACE_SECONDS = 1  # torchrun kills every rank when one exits; the one that failed must first say why
WORKING, STOPPING, DONE, FAILED = range(4)


class Alone:
    """A single process, with the methods of `Ranks`."""

    rank, size = 0, 1

    def __init__(self, is_quiet: bool = False) -> None:
        self.is_quiet = is_quiet  # whether to leave the progress bar to another process
        self.undisturbed = threading.Lock()  # while it is held, losing a rank does not end this one
        self._stop = threading.Event()

    def spread(self, stop: threading.Event) -> None:
        """Have `stop` set on every rank once it is set on any."""
        self._stop = stop

    def exchange(self, value: Any) -> list[Any]:
        """Every rank's value."""
        return [value]

    def fetch(self, value: Any, owner: int) -> Any:
        """On rank 0, the value that the rank `owner` gave."""
        return value


class Ranks(Alone):
    """One of several processes started by torchrun."""

    def __init__(self, device: str | None, timeout: float) -> None:
        import torch
        import torch.distributed as dist

        super().__init__()
        if device == "cuda" and torch.cuda.is_available():
            local, present = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
            if local >= present:
                raise console.Refusal(f"--device cuda: local rank {local} has no GPU; this machine has {present}")
            torch.cuda.set_device(local)
        with self._talking():
            dist.init_process_group("gloo", timeout=timedelta(seconds=max(timeout, ARRIVAL_SECONDS)))
            self._roll: Any = dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))
            self._group: Any = dist.new_group(backend="gloo", timeout=timedelta(days=365))
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self._state = WORKING
        self._roll_call = threading.Thread(target=self._call_the_roll, daemon=True)
        self._roll_call.start()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, ValueError) as error:
            raise console.Refusal(f"lost contact with another rank ({str(error).splitlines()[0]})") from error

    def _call_the_roll(self) -> None:
        import torch
        import torch.distributed as dist

        while True:
            states = torch.zeros(self.size, dtype=torch.int64, device="cpu")
            states[self.rank] = max(self._state, STOPPING * self._stop.is_set())
            try:
                dist.all_reduce(states, group=self._roll)
            except RuntimeError:
                return self._abandon("another rank died or fell silent")
            if (states == FAILED).any():
                return self._abandon(f"rank {states.tolist().index(FAILED)} failed")
            if (states == DONE).all():
                return None
            if (states == STOPPING).any():
                self._stop.set()
            time.sleep(ROLL_CALL_SECONDS)

    def _abandon(self, cause: str) -> None:
        with self.undisturbed:
            if self._state != FAILED:  # a rank that failed has its own error to print
                console.complain(f"error: rank {self.rank} stops, because {cause}")
                time.sleep(GRACE_SECONDS)
                os._exit(1)  # the main thread may be blocked where no exception can reach it

    def leave(self, state: int) -> None:
        import torch.distributed as dist

        self._state = state
        self._roll_call.join()
        if state == DONE:
            dist.destroy_process_group()

    def exchange(self, value: Any) -> list[Any]:
        import torch.distributed as dist

        values = [None] * self.size
        with self._talking():
            dist.all_gather_object(values, value, self._group)
        return values

    def fetch(self, value: Any, owner: int) -> Any:
        import torch.distributed as dist

        box = [value]
        with self._talking():
            if self.rank == owner:
                dist.send_object_list(box, 0, self._group)
            elif self.rank == 0:
                dist.recv_object_list(box, owner, self._group)
        return box[0]


@contextmanager
def join_ranks(device: str | None, timeout: float) -> Iterator[Alone]:
    """The ranks that torchrun started, or this process alone."""
    if os.environ.get("WORLD_SIZE", "1") == "1" or not {"RANK", "MASTER_ADDR"} <= set(os.environ):
        yield Alone()
        return
    ranks = Ranks(device, timeout)
    try:
        yield ranks
    except BaseException:
        ranks.leave(FAILED)
        raise
    ranks.leave(DONE)
