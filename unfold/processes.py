"""Who started this process, and its place among the others. Nothing else reads these variables."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Launch:
    """One command that `launcher` runs in `size` processes. They meet at `host` and `port`."""

    launcher: str
    rank: int
    size: int
    local_rank: int
    nodes: int
    host: str
    port: int

    def machines(self) -> dict[str, int]:
        """Return the `devices` on each node and the `num_nodes`, as Lightning counts them.

        Nodes that cannot have as many processes each count as one.
        """
        nodes = 1 if self.size % self.nodes else self.nodes
        return {"devices": self.size // nodes, "num_nodes": nodes}


def launch() -> Launch | None:
    """Return the innermost launcher's processes, or None if this one was started alone."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        size = _number("WORLD_SIZE", 1)
        nodes = max(1, size // _number("LOCAL_WORLD_SIZE", size))
        place = _number("RANK"), size, _number("LOCAL_RANK"), nodes
        return Launch("torchrun", *place, *_address("127.0.0.1", 0))
    if (size := _number("SUBMITIT_LOCAL_NTASKS")) > 1:
        rank, job = _number("SUBMITIT_LOCAL_GLOBALID"), _number("SUBMITIT_LOCAL_JOB_ID")
        return Launch("submitit", rank, size, rank, 1, *_address("127.0.0.1", job))
    if (size := _number("SLURM_STEP_NUM_TASKS")) > 1 and not _is_typed_in_a_task():
        nodes = _number("SLURM_STEP_NUM_NODES", _number("SLURM_NNODES", 1))
        place = _number("SLURM_PROCID"), size, _number("SLURM_LOCALID"), nodes
        step = _number("SLURM_JOB_ID") + 997 * _number("SLURM_STEP_ID")  # steps may share a node
        return Launch("srun", *place, *_address(_first_node(), step))
    return None


def scheduled_job() -> str | None:
    """Return a name for the job of Slurm or torchrun that stays the same when it is restarted."""
    if job := os.environ.get("SLURM_JOB_ID"):
        return f"slurm {job}"
    if run := os.environ.get("TORCHELASTIC_RUN_ID"):
        return f"torchrun {os.getppid() if run == 'none' else run}"
    return None


def is_restarted() -> bool:
    """Tell whether Slurm has requeued this job, or torchrun has restarted it."""
    return _number("SLURM_RESTART_COUNT") + _number("TORCHELASTIC_RESTART_COUNT") > 0


def is_first() -> bool:
    """Tell whether this process was started alone, or is the first of a launcher's."""
    started = launch()
    return started is None or started.rank == 0


def _number(variable: str, default: int = 0) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else default


def _address(host: str, job: int) -> tuple[str, int]:
    return os.environ.get("MASTER_ADDR", host), _number("MASTER_PORT", 15000 + job % 10000)


def _first_node() -> str:
    from lightning.fabric.plugins.environments.slurm import SLURMEnvironment  # slow to import

    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
    return SLURMEnvironment.resolve_root_node_address(nodes)


def _is_typed_in_a_task() -> bool:
    """A shell of `srun --pty` has the variables of all its tasks, but only it runs the command.

    An srun that is typed there hands SLURM_PTY_PORT on to its own tasks, but not the terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_TASK_PID") == os.getpid():
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return os.isatty(0)
    return True
