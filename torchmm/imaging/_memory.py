"""How much memory a job may use, so that it is cut to fit or refused at once."""

import ctypes
import gc
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

from .._sizes import read_size, show_size
from ..terms.experts._field import MOST_SLABS_ON_A_DEVICE, NUMBERS_PER_SAMPLE

# Arrays the size of the unknown that a solve holds at its peak, with the learned prior and a PSF that needs the FFT.
ARRAYS_IN_A_SOLVE = 50

_BATCH_BYTES = 2**31  # larger batches are no faster
_SAFE_SHARE = 0.7  # of what is free
_STILL_TO_LOAD = 176 * 2**20  # compiled loops, FFT plans and libraries that the first solve brings in
_M_MMAP_THRESHOLD = -3
_CGROUPS = [
    (Path("/sys/fs/cgroup"), "memory.max", "memory.current", "inactive_file"),
    (Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
]
_MEMBERSHIP = Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Budget:
    """`limit` bounds the process's peak resident memory, of which `held` was taken before the job."""

    limit: int | None = None
    held: int = 0

    @classmethod
    def of(cls, memory: object) -> "Budget":
        if memory is None or (isinstance(memory, str) and memory == "auto"):
            return cls()
        limit, held = read_size(memory, "memory"), psutil.Process().memory_info().rss + _STILL_TO_LOAD
        if held < limit < 3 * held:
            # Arrays of a few MiB leave holes in glibc's heap, which a tight budget cannot spare: map each apart.
            _ask_glibc("mallopt", _M_MMAP_THRESHOLD, 2**20)
        return cls(limit, held)

    def room(self, device: torch.device) -> int:
        """The bytes that the job may add on `device`."""
        free = free_memory(device)
        if self.limit is None:
            neighbours = os.environ.get("LOCAL_WORLD_SIZE", "")  # torchrun's ranks on this machine
            return int(_SAFE_SHARE * free) // (
                max(1, int(neighbours)) if neighbours.isdecimal() and device.type == "cpu" else 1
            )
        if device.type != "cpu" or self.held >= self.limit:
            return min(free, self.limit)
        return min(free, max(self.limit - self.held, self.limit // 8))

    def require(self, need: int, device: torch.device, subject: str) -> int:
        """The room that `need` leaves. With no limit, what cannot be cut smaller may take all that is free."""
        require_memory(need, device, subject)
        if need > (room := self.room(device)) and self.limit is not None:
            total = show_size(1.05 * (need + self.held * (device.type == "cpu")))
            found = f"{subject} needs {total} in all, of which {show_size(1.05 * need)} are the job's own"
            raise MemoryError(f"memory of {show_size(self.limit)} is too little: {found}")
        return max(0, room - need)

    def notes(self) -> list[str]:
        if self.limit is None or self.limit - self.held >= self.limit // 8:
            return []
        held, limit = show_size(self.held), show_size(self.limit)
        return [
            f"The process takes about {held} without the job, so the limit of {limit} holds only for what is added."
        ]


def arrays_in_a_solve(device: torch.device) -> int:
    """Off the CPU, the learned prior's workspace grows with the unknown too."""
    return ARRAYS_IN_A_SOLVE + (device.type != "cpu") * NUMBERS_PER_SAMPLE // MOST_SLABS_ON_A_DEVICE


def free_memory(device: torch.device) -> int:
    """Bytes that can still be had on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([psutil.virtual_memory().available, *_room_in_cgroups()])


def require_memory(need: int, device: torch.device, subject: str) -> int:
    """The bytes that `need` leaves free."""
    free = free_memory(device)
    if need > free:
        raise MemoryError(f"{subject} needs {need / 2**30:.3g} GiB, but {free / 2**30:.3g} GiB is free on {device}")
    return free - need


def batch_size(
    each: int, results: int, device: torch.device, home: torch.device, subject: str, budget: Budget | None = None
) -> int:
    """How many problems of `each` bytes to solve at once on `device`, with `results` bytes kept on `home`."""
    budget = budget or Budget()
    budget.require(results, home, subject)
    spare = budget.require(each + results * (device == home), device, subject)
    return max(1, min(1 + spare * 3 // 4 // each, _BATCH_BYTES // each))


def is_slight(size: int, budget: Budget, device: torch.device) -> bool:
    """Whether `size` bytes, and the few copies that checking them makes, take little from the solves."""
    return size <= budget.room(device) // 8


def give_back() -> None:
    """Return what the last solve freed to the system. glibc would keep it, in holes that the next one may not fit."""
    gc.collect(1)
    _ask_glibc("malloc_trim", 0)


def _ask_glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            getattr(ctypes.CDLL(None), function)(*arguments)


def _room_in_cgroups() -> list[int]:
    """What the limits of a container or a cluster's job leave; psutil sees only the whole machine."""
    try:
        groups = {Path(line.split(":", 2)[-1].lstrip("/")) for line in _MEMBERSHIP.read_text().splitlines()}
    except OSError:
        return []
    rooms = []
    for root, limit, usage, reclaimable in _CGROUPS:
        for folder in {root / level for group in groups for level in (group, *group.parents)}:
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                rooms.append(max(0, room + int(statistics.get(reclaimable, 0))))
            except (OSError, ValueError):  # no such group, or its limit is "max"
                continue
    return rooms
