"""The processes that share a job, through torch.distributed."""

import atexit
import datetime
import itertools
import logging
import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, TypeVar

import torch
import torch.distributed as dist

from unfold.errors import UnfoldError
from unfold.processes import Launch, launch

T = TypeVar("T")
PATIENCE = datetime.timedelta(days=7)  # the first has long work of its own; a death shows at once
SILENT_SECONDS = 10  # of waiting for the others to start, before a process says so
START_SECONDS = 600  # of that waiting in all
STOPPED = "Another process of this job has stopped; its output has the cause."
log = logging.getLogger(__name__)
_meetings = itertools.count()


@dataclass(frozen=True)
class ProcessGroup:
    """This process's place among them. By default it works alone."""

    rank: int = 0
    size: int = 1

    @classmethod
    def launched(cls) -> Self:
        """Join the processes that torchrun, srun or submitit has started, if there are any."""
        if (started := launch()) is None:
            return cls()
        if not dist.is_initialized():
            _joined(started)
        return cls(dist.get_rank(), dist.get_world_size())

    def if_same(self, job: object) -> Self:
        """Return this group if all have the same `job`. Otherwise each works alone on its own."""
        jobs = self.gathered(repr(job))
        return self if len(set(jobs)) == 1 else type(self)()

    def gathered(self, own: T) -> list[T]:
        """Return every process's value, by rank."""
        if self.size == 1:
            return [own]
        values: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(values, own)
        except RuntimeError:
            raise UnfoldError(STOPPED) from None
        return values

    def from_first(self, work: Callable[[], T]) -> T:
        """Let the first process do `work`. All get its result, or its refusal."""
        outcome: Any = None
        try:
            outcome = None if self.rank else work()
        except UnfoldError as error:
            outcome = error
        first = self.gathered(outcome)[0]
        outcome = first if self.rank else outcome  # the first keeps its own, and not a copy
        if isinstance(outcome, UnfoldError):
            raise outcome
        return outcome  # type: ignore[no-any-return]

    def in_order(self, own: Iterable[tuple[int, T]]) -> Iterable[tuple[int, T]]:
        """Return all processes' numbered items by rising number. Alone, each comes when made."""
        if self.size == 1:
            return own
        return sorted((x for each in self.gathered(list(own)) for x in each), key=lambda x: x[0])

    def all_arrive(self, seconds: float) -> bool:
        """Wait so long for the others to call this too. It is safe while they are in `gathered`."""
        if self.size == 1 or (started := launch()) is None:
            return True
        store, key, end = _joined(started), f"meeting {next(_meetings)}", time.monotonic() + seconds
        try:
            store.add(key, 1)
            while store.add(key, 0) < self.size:
                if time.monotonic() > end:
                    return False
                time.sleep(0.05)
        except RuntimeError:  # the first process, which holds the store, is gone
            return False
        return True


@cache
def _joined(started: Launch) -> Any:
    """Return the store of the new group. A thread waits for it, so that signals still act."""
    joined: Future[Any] = Future()

    def join() -> None:
        try:
            joined.set_result(_join(started))
        except (RuntimeError, ValueError) as error:
            joined.set_exception(error)

    threading.Thread(target=join, daemon=True).start()
    waiting = (
        f"Process {started.rank} is waiting at {started.host}:{started.port} for the rest of the "
        f"{started.size} that {started.launcher} started"
    )
    remedy = "If no other runs this command, unset SLURM_STEP_NUM_TASKS."
    remedy = remedy if started.launcher == "srun" else "Look at the output of the others."
    if not wait([joined], SILENT_SECONDS).done:
        log.warning("%s. %s", waiting, remedy)
    if not wait([joined], START_SECONDS - SILENT_SECONDS).done:
        raise UnfoldError(f"{waiting}, and gives up after {START_SECONDS} s. {remedy}")
    if error := joined.exception():
        raise UnfoldError(
            f"The processes cannot meet at {started.host}:{started.port} "
            f"({str(error).splitlines()[0]}); set MASTER_ADDR and MASTER_PORT."
        )
    atexit.register(dist.destroy_process_group)
    return joined.result()


def _join(started: Launch) -> Any:
    address, place = f"tcp://{started.host}:{started.port}", (started.rank, started.size)
    store = next(dist.rendezvous(address, *place, timeout=PATIENCE))[0]  # type: ignore[attr-defined]
    # torchrun keeps its store over a restart, with the addresses of the processes that died.
    restarts = os.environ.get("TORCHELASTIC_RESTART_COUNT")
    store = dist.PrefixStore(f"start {restarts}", store)  # type: ignore[attr-defined]
    backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
    dist.init_process_group(
        backend, store=store, rank=started.rank, world_size=started.size, timeout=PATIENCE
    )
    return store
