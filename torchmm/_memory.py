"""How much memory a job may use. The readers and the planner both ask here."""

import ctypes
import functools
import gc
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from ._messages import TooLarge
from ._sizes import read_size, show_size

if TYPE_CHECKING:  # reading a file does not wait for torch
    import torch

_SAFE_SHARE = 0.7  # of what is free
_STILL_TO_LOAD = 176 * 2**20  # compiled loops, FFT plans and libraries that the first solve brings in
LEAST_ROOM = 96 * 2**20  # for a job in a process that is at its limit already; in less, tiles are mostly overlap
_M_MMAP_THRESHOLD = -3
_NO_LIMIT = 2**62  # and above, in the first version of cgroups
_Group = tuple[Path, str, str, str]  # its folder, the files of its limit and its usage, and its statistics' prefix
_CGROUPS = [
    (Path("/sys/fs/cgroup"), "memory.max", "memory.current", ""),
    (Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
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

    @property
    def is_overdrawn(self) -> bool:
        """Whether the process has next to none of its limit left, which then holds only for what the job adds."""
        return self.limit is not None and self.limit - self.held < LEAST_ROOM

    def room(self, device: "torch.device | None" = None) -> int:
        """The bytes that the job may add on `device`, or on the host. A larger limit never gives less."""
        free, is_host = free_memory(device), device is None or device.type == "cpu"
        if self.limit is None:
            neighbours = os.environ.get("LOCAL_WORLD_SIZE", "")  # torchrun's ranks on this machine
            return int(_SAFE_SHARE * free) // (max(1, int(neighbours)) if neighbours.isdecimal() and is_host else 1)
        return min(free, self.limit, max(self.limit - self.held, LEAST_ROOM) if is_host else free)

    def most(self, device: "torch.device | None" = None) -> int:
        """The bytes that what cannot be cut smaller may take."""
        if self.limit is None:
            return free_memory(device)
        return min(free_memory(device), self.limit) if self.is_overdrawn else self.room(device)

    def require(self, need: int, device: "torch.device", subject: str) -> None:
        """`subject` starts with the name of the argument that is to blame."""
        require_memory(need, device, subject)
        if self.limit is not None and need > self.most(device):
            total = show_size(1.05 * (need + self.held * (device.type == "cpu")))
            found = f"{subject} needs {total} in all, of which {show_size(1.05 * need)} are the job's own"
            raise TooLarge(f"memory of {show_size(self.limit)} is too little: {found}", "memory")

    def notes(self) -> list[str]:
        if self.limit is None or not self.is_overdrawn:
            return []
        held, limit = show_size(self.held), show_size(self.limit)
        return [
            f"The process takes about {held} without the job, so the limit of {limit} holds only for what is added."
        ]


def free_memory(device: "torch.device | None" = None) -> int:
    """Bytes that can still be had on `device`, or on the host."""
    if device is not None and device.type == "cuda":
        import torch

        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([psutil.virtual_memory().available, *_room_in_cgroups()])


def require_memory(need: int, device: "torch.device", subject: str) -> None:
    if need > (free := free_memory(device)):
        found = f"{subject} needs {need / 2**30:.3g} GiB, but {free / 2**30:.3g} GiB is free on {device}"
        raise TooLarge(found, subject.split()[0])


def give_back(*, is_thorough: bool = False) -> None:
    """Return what the last solve freed to the system. glibc would keep it, in holes that the next one may not fit."""
    gc.collect(2 if is_thorough else 1)
    _ask_glibc("malloc_trim", 0)


def _ask_glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            getattr(ctypes.CDLL(None), function)(*arguments)


def _room_in_cgroups() -> list[int]:
    """What the limits of a container or a cluster's job leave; psutil sees only the whole machine."""
    rooms = []
    for folder, limit, usage, prefix in _limited_groups(_MEMBERSHIP, *_CGROUPS):
        with suppress(OSError, ValueError):  # the group has gone, or has lost its limit
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            rooms.append(max(0, room + _reclaimable(statistics, prefix)))
    return rooms


@functools.lru_cache(1)
def _limited_groups(membership: Path, *kinds: _Group) -> list[_Group]:
    """Those of this process that have a limit. Looking takes longer than a small job's plan, which asks often."""
    try:
        groups = {Path(line.split(":", 2)[-1].lstrip("/")) for line in membership.read_text().splitlines()}
    except OSError:
        return []
    found = []
    for root, limit, usage, prefix in kinds:
        for folder in {root / level for group in groups for level in (group, *group.parents)}:
            with suppress(OSError, ValueError):  # no such group, or its limit is "max"
                if int((folder / limit).read_text()) < _NO_LIMIT:
                    found.append((folder, limit, usage, prefix))
    return found


def _reclaimable(statistics: dict[str, str], prefix: str) -> int:
    """The kernel gives back clean page cache on demand, however lately it was read. Mapped pages are our own code."""

    def total(*names: str) -> int:
        return sum(int(statistics.get(prefix + name, 0)) for name in names)

    in_use = total("file_mapped", "mapped_file", "file_dirty", "dirty")
    return max(total("inactive_file"), total("inactive_file", "active_file") - in_use)
