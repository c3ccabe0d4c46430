"""Under `DistributedDataParallel` a closure gives the mean gradient but only its own rank's loss.

Ranks that searched on different losses would part ways, so the loss is averaged over the same ranks as the gradient.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel


def has_other_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


@contextmanager
def noticing_replicas(params: Sequence[Tensor]) -> Iterator[list["dist.ProcessGroup"]]:
    """Lists the process group of each such wrapper of these parameters that runs meanwhile."""
    groups: list[dist.ProcessGroup] = []
    if not (dist.is_available() and dist.is_initialized()):
        yield groups
        return

    def notice(module: nn.Module, arguments: object) -> None:
        if isinstance(module, DistributedDataParallel) and set(map(id, params)) & set(map(id, module.parameters())):
            groups.append(module.process_group)

    with register_module_forward_pre_hook(notice):
        yield groups


def mean_over_replicas(loss: Tensor, groups: Sequence["dist.ProcessGroup"]) -> Tensor:
    if not groups:
        return loss
    share = loss / dist.get_world_size(groups[0])
    dist.all_reduce(share, group=groups[0])
    return share
