"""How much memory is free, so that a job is cut to fit or refused at once."""

from pathlib import Path

import psutil
import torch

# Arrays the size of the unknown that a solve holds at its peak, with the default direction; fewer if it is huge.
ARRAYS_IN_A_SOLVE = 44

_BATCH_BYTES = 2**31  # larger batches are no faster
_CGROUPS = [
    (Path("/sys/fs/cgroup"), "memory.max", "memory.current", "inactive_file"),
    (Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
]
_MEMBERSHIP = Path("/proc/self/cgroup")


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


def batch_size(each: int, results: int, device: torch.device, home: torch.device, subject: str) -> int:
    """How many problems of `each` bytes to solve at once on `device`, with `results` bytes kept on `home`."""
    require_memory(results, home, subject)
    spare = require_memory(each + results * (device == home), device, subject)
    return max(1, min(1 + spare // 2 // each, _BATCH_BYTES // each))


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
