"""This process's place among those that torchrun or Slurm started."""

import os

from unfold.errors import UnfoldError


def launched_outside() -> bool:
    """Tell whether a launcher runs the same command in several processes."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    return "TORCHELASTIC_RUN_ID" in os.environ or int(tasks) > 1


def is_first() -> bool:
    """Tell whether this process owns the run folder."""
    return not launched_outside() or os.environ.get("RANK", os.environ.get("SLURM_PROCID")) == "0"


def launched_machines() -> dict[str, int]:
    """Return the `devices` on each node and the `num_nodes` that the launcher has started."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        total = int(os.environ["WORLD_SIZE"])
        nodes = max(1, total // int(os.environ["LOCAL_WORLD_SIZE"]))
    else:
        total = int(os.environ["SLURM_STEP_NUM_TASKS"])
        nodes = int(os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_NNODES", "1"))
    if total % nodes:
        raise UnfoldError(
            f"{total} processes do not divide among {nodes} nodes; give each as many."
        )
    return {"devices": total // nodes, "num_nodes": nodes}
