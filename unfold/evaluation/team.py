"""The processes that share an evaluation, through torch.distributed."""

import atexit
import datetime
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch.distributed as dist

from unfold.errors import UnfoldError
from unfold.processes import launched_machines, launched_outside

T = TypeVar("T")
PATIENCE = datetime.timedelta(days=1)  # a process may be generating drops; a dead one shows at once


@dataclass(frozen=True)
class Team:
    """This process's place among them. By default it works alone."""

    rank: int = 0
    size: int = 1

    @classmethod
    def launched(cls) -> Self:
        """Join the processes that torchrun or srun has started, if there are any."""
        if not launched_outside():
            return cls()
        if not dist.is_initialized():
            if "TORCHELASTIC_RUN_ID" not in os.environ:
                _take_slurms_addresses()
            dist.init_process_group("gloo", timeout=PATIENCE)
            atexit.register(dist.destroy_process_group)
        return cls(dist.get_rank(), dist.get_world_size())

    def gathered(self, own: T) -> list[T]:
        """Return every process's value, by rank."""
        if self.size == 1:
            return [own]
        values: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(values, own)
        except RuntimeError:
            raise UnfoldError("Another process of this evaluation has stopped.") from None
        return values

    def in_order(self, own: Iterable[tuple[int, T]]) -> Iterable[tuple[int, T]]:
        """Return all processes' numbered items by rising number. Alone, each comes when made."""
        if self.size == 1:
            return own
        return sorted((x for each in self.gathered(list(own)) for x in each), key=lambda x: x[0])


def _take_slurms_addresses() -> None:
    from lightning.fabric.plugins.environments.slurm import SLURMEnvironment

    machines = launched_machines()
    os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(machines["devices"]))  # Lightning asks it
    slurm = SLURMEnvironment()
    os.environ |= {
        "MASTER_ADDR": slurm.main_address,
        "MASTER_PORT": str(slurm.main_port),
        "RANK": os.environ["SLURM_PROCID"],
        "WORLD_SIZE": str(machines["devices"] * machines["num_nodes"]),
    }
