"""What SIGTERM and SIGUSR1 do to a job. Its files are always whole, so it only has to stop."""

import logging
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from unfold.processes import is_first

log = logging.getLogger(__name__)


def gets_signals() -> bool:
    """Tell whether this is the thread in which Python handles them."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Handle the signals that have no handler yet. So submitit, or the caller, keeps its own."""
    ours = {signal.SIGTERM: _stop, signal.SIGUSR1: _stop_and_requeue} if gets_signals() else {}
    ours = {number: x for number, x in ours.items() if signal.getsignal(number) == signal.SIG_DFL}
    for number, handler in ours.items():
        signal.signal(number, handler)
    try:
        yield
    finally:  # torchrun also signals the processes that are already on their way out
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


def _stop(number: int, _: object) -> None:
    raise SystemExit(128 + number)


def _stop_and_requeue(number: int, _: object) -> None:
    """The other processes stop when the first does. Any sooner, and srun might kill it too soon."""
    if is_first():
        if job := os.environ.get("SLURM_JOB_ID"):
            _requeue(job)
        raise SystemExit(128 + number)


def _requeue(job: str) -> None:
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
    except (OSError, subprocess.SubprocessError) as error:
        log.warning("\nWarning: Slurm did not requeue job %s (%s); submit it again.", job, error)
    else:
        log.warning("\nSlurm has requeued job %s.", job)
